"""Branch and bound on quadratic models of the objective and the constraints."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.models.quadratic import Quadratic, Subproblem
from asem_cli.engine.plus.models.quadratic_program import row_lengths
from asem_cli.engine.space import Mask, Vector

WHOLE = 1e-6


def leaves(model: Quadratic, low: Vector, high: Vector, integer: Mask) -> Iterator[Vector]:
    """Steps in a box that are whole where they must be and promise a gain, roughly the best first."""
    # The subproblem wants steps of about 1.
    units = np.maximum(np.maximum(-low, high), 1e-100)
    is_inside = model.values[1:].max() <= 0
    slopes = row_lengths(model.gradients[1:], model.values[1:])
    unit_model = model._replace(values=model.values - np.append(0, tuning.MODEL_SLACK * slopes)).stretched(
        units
    )
    zeros = np.zeros(len(slopes))
    relaxed = Subproblem(unit_model, zeros).advise(low / units, high / units, slopes)
    problem = Subproblem(unit_model, zeros if relaxed.multipliers is None else relaxed.multipliers)
    has_found = False
    for step in _tree(
        problem, model, units, (low, high, relaxed.step), integer, 0.0 if is_inside else np.inf
    ):
        has_found = True
        yield step
    if not has_found and not is_inside:
        yield _dive(problem, units, low, high, integer, slopes)


def _tree(
    problem: Subproblem,
    model: Quadratic,
    units: Vector,
    root: tuple[Vector, Vector, Vector],
    integer: Mask,
    ceiling: float,
) -> Iterator[Vector]:
    order = count()
    nodes = [(0.0, next(order), *root)]
    for _ in range(tuning.MAX_NODES):
        if not nodes:
            return
        *_, low, high, near = heapq.heappop(nodes)
        found = problem.settle(low / units, high / units, near)
        if found is None or not (bound := model.change(found * units)[0]) < ceiling:
            continue
        near, step = found, found * units
        fractions = np.where(integer & (low < high), abs(step - np.rint(step)), -1.0)
        is_leaf = fractions.max() < WHOLE
        # Fix a variable and keep the two sides for later. A leaf fixes all, so that it cannot recur.
        for index in np.flatnonzero(fractions >= 0).tolist() if is_leaf else [int(fractions.argmax())]:
            whole = np.rint(step[index])
            for first, last in ((low[index], whole - 1), (whole + 1, high[index])):
                if first <= last:
                    away = min(abs(first - step[index]), abs(last - step[index]))
                    rank = bound / (1 + away) if bound < 0 else bound
                    heapq.heappush(
                        nodes, (rank, next(order), *_narrowed(low, high, index, first, last), near)
                    )
            low, high = _narrowed(low, high, index, whole, whole)
        if is_leaf:
            yield step
        else:
            heapq.heappush(nodes, (-np.inf, next(order), low, high, near))


def _dive(
    problem: Subproblem, units: Vector, low: Vector, high: Vector, integer: Mask, sizes: Vector
) -> Vector:
    """Where no step satisfies the models: round each integer in turn, while the rest lower the violation."""
    while True:
        step: Vector = problem.advise(low / units, high / units, sizes).step * units
        fractions = np.where(integer & (low < high), abs(step - np.rint(step)), 0.0)
        if fractions.max() < WHOLE:
            return step
        index = int(fractions.argmax())
        low, high = _narrowed(low, high, index, np.rint(step[index]), np.rint(step[index]))


def _narrowed(low: Vector, high: Vector, index: int, first: float, last: float) -> tuple[Vector, Vector]:
    low, high = low.copy(), high.copy()
    low[index], high[index] = first, last
    return low, high
