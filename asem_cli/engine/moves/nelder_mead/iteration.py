"""The first simplex of a stage, and its iterations."""

import math

import numpy as np

from asem_cli.engine.core.protocol import Log, Steps, evaluate, together
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.nelder_mead import reflections
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters
from asem_cli.engine.moves.nelder_mead.simplex import Simplex

# Nothing holds the integer padding back, so μ may grow far past 2**53 in a run that ends well.
LARGEST_MU = 1e140


class Padding:
    """Places the variables in a vertex, whose halves are both padded to w = max(n, m)."""

    def __init__(self, space: Space) -> None:
        self.integers = int(space.integer.sum())
        self.reals = space.size - self.integers
        self.width = max(self.reals, self.integers)
        self.shown = np.empty(space.size, dtype=np.intp)
        self.shown[~space.integer] = np.arange(self.reals)
        self.shown[space.integer] = self.width + np.arange(self.integers)
        self.lower = self.pad(space.lower, -math.inf)
        self.upper = self.pad(space.upper, math.inf)
        self.box = (self.lower, self.upper) if space.has_bounds else None

    def pad(self, point: Vector, filling: float) -> Vector:
        vertex = np.full(2 * self.width, filling)
        vertex[self.shown] = point
        return vertex


def first_simplex(base: Vector, step: float, padding: Padding, p: AsemParameters) -> Steps[Simplex]:
    """CSEM, which builds the simplex, then MSEM, which turns its bad edges around."""
    width = padding.width
    # With no integers, nothing would see their padding or keep it from overflowing.
    steps = np.repeat([step, p.integer_step if padding.integers else 0], width)
    # The paper has no hard bounds. At one, step to the side with more room.
    steps[(base + steps > padding.upper) & (base - padding.lower > padding.upper - base)] *= -1
    edges = np.vstack([np.zeros(2 * width), np.tile(np.eye(width), 2) * steps])
    vertices, turned = np.clip([base + edges, base - edges], padding.lower, padding.upper)
    values = yield from together(map(evaluate, vertices[:, padding.shown]))
    if p.improve_simplex:
        rows = [row for row in range(1, width + 1) if values[row] > values[0] and (turned[row] != base).any()]
        # Kept even if it is worse still: taking the better one stalls FC[5+10] near f = 400.
        vertices[rows] = turned[rows]
        renewed = yield from together(map(evaluate, turned[rows][:, padding.shown]))
        for row, value in zip(rows, renewed, strict=True):
            values[row] = value
    return Simplex(vertices, values, padding.box)


def iterate(simplex: Simplex, kappa: float, padding: Padding, p: AsemParameters, log: Log) -> Steps[bool]:
    """Move the simplex until its real diameter is below κ. Return whether the integers overflowed."""
    shown = padding.shown
    for _ in range(p.max_stage_iterations):
        mu = simplex.aim()
        if mu > LARGEST_MU:
            return True
        log.iterations += 1
        values = simplex.values
        vertex = reflections.reflect(simplex, mu, p)
        value = yield vertex[shown]
        if value < values[0]:
            expanded = reflections.expand(simplex, mu, p)
            expanded_value = yield expanded[shown]
            if expanded_value < value:
                vertex, value = expanded, expanded_value
            simplex.replace_worst(vertex, value)
        elif value < values[-2]:
            simplex.replace_worst(vertex, value)
        else:
            beats_worst = value < values[-1]
            contracted = reflections.contract(simplex, mu, p, beats_worst)
            contracted_value = yield contracted[shown]
            if contracted_value < value and contracted_value < values[-1]:
                simplex.replace_worst(contracted, contracted_value)
            else:
                if beats_worst:
                    simplex.replace_worst(vertex, value)
                vertices, values = reflections.shrink(simplex, p), values[:1]
                values += yield from together(map(evaluate, vertices[1:, shown]))
                simplex.reset(vertices, values)
        if simplex.is_smaller_than(kappa):
            break
    return False
