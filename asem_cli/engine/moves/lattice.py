"""Moves of many variables at once, to the lattice points at which a fitted quadratic is lowest."""

from itertools import islice

import numpy as np

from asem_cli.engine.core.protocol import Steps, any_of, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.beam import lowest_points
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.surrogate.regression import count_terms, fit_quadratic


def lattice_moves(walker: Walker, patience: int, *, leading: bool = True) -> Steps[bool]:
    """Try the model's best new points, refitting as they come, until `patience` in a row fail.

    A leading walker fits the best points and the nearest by turns. One that lags fits only the nearest,
    because the best would draw it back to the leader.
    """
    terrain, start, size = walker.terrain, walker.value, len(walker.terrain.variables.ordered)
    applies = (
        len(terrain.variables.integers)
        and size <= tuning.MAX_LATTICE_VARIABLES
        and is_usable(start)
        and not start.constraints
    )
    failures, by_value, moves = 0, False, walker.moves
    while applies and failures < patience:
        terrain.log.iterations += 1
        by_value, before = leading and not by_value, walker.moves
        most = max(size // 5 + 1, int(tuning.LATTICE_WIDTH * terrain.log.workers) if leading else 0)
        points = list(islice((x for x in _candidates(walker, by_value) if x not in terrain.cells), most))
        yield from (any_of if size <= tuning.FEW_VARIABLES else together)(map(walker.gains, points))
        if walker.moves == before:
            failures += min(len(points), size // 5 + 1) or patience // 2 + 1
        else:
            failures = 0
    return walker.moves > moves


def _candidates(walker: Walker, by_value: bool) -> Vector:
    terrain = walker.terrain
    space = terrain.variables.ordered_space
    x = walker.x[terrain.variables.ordered]
    scale = terrain.scales.widths[terrain.variables.ordered]
    whole, (offsets, outputs) = space.integer, terrain.cells.around(walker.x)
    if len(offsets) < 2 * space.size:
        return offsets[:0]
    f = outputs[:, 0]
    scaled = offsets / (scale + whole)
    order = np.argsort(f if by_value else np.einsum("ij,ij->i", scaled, scaled), kind="stable")
    rows = order[: min(tuning.POINTS_PER_TERM * count_terms(space.size), tuning.MAX_LATTICE_POINTS)]
    offsets, rises = offsets[rows], f[rows] - f[rows].min()
    typical = np.sort(rises)[len(rises) // 4] or rises.max()
    if not typical:
        return offsets[:0]
    rises = np.minimum(rises / typical, 1e30)
    spread = np.maximum(np.sqrt((offsets**2).mean(axis=0)), np.where(whole, 0.5, 0.01 * scale))
    # Trust the model as far as its points reach, and one integer step beyond.
    reach = abs(offsets).max(axis=0) + np.where(whole, 1, 0.01 * scale)
    low, high = np.maximum(space.lower - x, -reach), np.minimum(space.upper - x, reach)
    try:
        # Errors count in proportion to the rise, so that the floor of a valley is fitted best.
        model = fit_quadratic(offsets / spread, rises[:, None], 1 / (1 + rises), 1e-10).stretched(1 / spread)
        steps = lowest_points(model.gradients[0], model.hessians[0], spread, low, high, whole)
    except MODEL_FAILURES:
        return offsets[:0]
    return terrain.variables.moved(walker.x, steps)
