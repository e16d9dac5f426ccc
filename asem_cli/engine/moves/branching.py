"""Under constraints: branch and bound on a fitted model, to find integers worth solving the reals for."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from asem_cli.engine.core.protocol import Steps, any_of
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable, outputs
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.trust_region import solve_reals
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.subproblem.quadratic import Quadratic
from asem_cli.engine.subproblem.tree import leaves
from asem_cli.engine.surrogate.regression import count_terms, fit_quadratic


def branch_and_bound(walker: Walker) -> Steps[bool]:
    terrain, value = walker.terrain, walker.value
    applies = len(terrain.variables.integers) and len(terrain.variables.ordered) <= tuning.MAX_MODELLED
    if not (applies and value.constraints and is_usable(value)):
        return False

    def attempt(x: Vector) -> Steps[bool]:
        candidate = yield from walker.branch(x)
        yield from solve_reals(candidate, value)
        return walker.adopt(candidate)

    return (yield from any_of(map(attempt, _candidates(walker))))


def _candidates(walker: Walker) -> Iterator[Vector]:
    """Near ones first. The model is fitted anew for each reach, with what the last one's failures showed."""
    terrain, origin, centre = walker.terrain, walker.x, outputs(walker.value)
    space = terrain.variables.ordered_space
    scale = terrain.scales.widths[terrain.variables.ordered]
    x = origin[terrain.variables.ordered]
    tried = {tuple(origin[terrain.variables.integers])}
    for steps, share in tuning.REACHES:
        terrain.log.iterations += 1
        whole = np.maximum(steps, np.rint(share * scale) if steps > 3 else np.zeros(len(scale)))
        units = np.where(space.integer, 1.0, share * scale)
        box = np.where(space.integer, whole, 1)
        low, high = (np.clip((bound - x) / units, -box, box) for bound in (space.lower, space.upper))
        with suppress(*MODEL_FAILURES):
            spread = np.where(space.integer, np.maximum(np.minimum(whole, scale) / 3, 1), 1.0)
            model = _fit(walker, origin, centre, units * spread).stretched(1 / spread)
            points = (
                terrain.variables.moved(origin, step * units)
                for step in leaves(model, low, high, space.integer)
            )
            for point in islice(
                (each for each in points if tuple(each[terrain.variables.integers]) not in tried),
                tuning.LEAVES_PER_REACH,
            ):
                tried.add(tuple(point[terrain.variables.integers]))
                yield point


def _fit(walker: Walker, origin: Vector, centre: Vector, units: Vector) -> Quadratic:
    offsets, found = walker.terrain.cells.around(origin)
    offsets = offsets / units
    # A tenth of a real's range counts as far as one integer step.
    squares = offsets**2 @ np.where(walker.terrain.variables.ordered_space.integer, 1.0, 4.0)
    rows = np.argsort(squares, kind="stable")[
        : min(tuning.BRANCHING_POINTS_PER_TERM * count_terms(len(units)), tuning.MAX_BRANCHING_POINTS)
    ]
    fitted = fit_quadratic(
        offsets[rows], found[rows] - centre, (1 + squares[rows]) ** -1.5, tuning.BRANCHING_RIDGE
    )
    return fitted._replace(values=centre)
