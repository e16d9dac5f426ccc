"""Under constraints: branch and bound on a fitted model, to find integers worth solving the reals for."""

import heapq
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice

import numpy as np

from asem_cli.engine.plus.models.quadratic import Quadratic, Subproblem
from asem_cli.engine.plus.models.regression import MAX_VARIABLES, count_terms, fit_quadratic
from asem_cli.engine.plus.moves.neighbours import follow_with_reals
from asem_cli.engine.plus.state.values import is_usable, outputs
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps, any_of
from asem_cli.engine.space import Mask, Vector

# How many integer steps from the walker the model is trusted, in the order tried.
REACHES = (3, 1, 8)
LEAVES_PER_REACH = 3
MAX_NODES = 100
WHOLE = 1e-6


def branch_and_bound(walker: Walker) -> Steps[bool]:
    terrain, value = walker.terrain, walker.value
    space, integers = terrain.space, terrain.integers
    if not (len(integers) and value.constraints and is_usable(value) and space.size <= MAX_VARIABLES):
        return False
    tried = {tuple(walker.x[integers])}
    x0, space = walker.x, terrain.ordered_space
    units = np.where(space.integer, 1.0, 0.2 * terrain.scale[terrain.ordered])

    def attempt(x: Vector) -> Steps[bool]:
        return (yield from follow_with_reals(walker, (yield from walker.branch(x))))

    def candidates() -> Iterator[Vector]:
        for reach in REACHES:
            terrain.log.iterations += 1
            # The reals stay near, because their trust region starts where the model puts them.
            box = np.where(space.integer, reach, 1)
            low, high = (
                np.clip((bound - x0[terrain.ordered]) / units, -box, box)
                for bound in (space.lower, space.upper)
            )
            with suppress(np.linalg.LinAlgError):
                points = (
                    terrain.moved(x0, step * units)
                    for step in _leaves(_fit(walker, units), low, high, space.integer)
                )
                for x in islice((x for x in points if tuple(x[integers]) not in tried), LEAVES_PER_REACH):
                    tried.add(tuple(x[integers]))
                    yield x

    return (yield from any_of(map(attempt, candidates())))


def _fit(walker: Walker, units: Vector) -> Quadratic:
    archive, centre = walker.terrain.archive, outputs(walker.value)
    offsets = (archive.points[: archive.count] - walker.x) / units
    # A tenth of a real's range counts as far as one integer step.
    squares = offsets**2 @ np.where(walker.terrain.space.integer, 1.0, 4.0)
    rows = np.argsort(squares, kind="stable")[: 2 * count_terms(len(units))]
    fitted = fit_quadratic(offsets[rows], archive.outputs[rows] - centre, (1 + squares[rows]) ** -1.5, 1e-4)
    return fitted._replace(values=centre)


def _leaves(model: Quadratic, low: Vector, high: Vector, integer: Mask) -> Iterator[Vector]:
    """Steps that are whole where they must be and promise a gain, roughly the best first."""
    zeros = np.zeros(len(model.values) - 1)
    relaxed = Subproblem(model, zeros).advise(low, high, zeros + 1)
    if relaxed.multipliers is None:
        return
    problem, order = Subproblem(model, relaxed.multipliers), count()
    ceiling = np.inf if model.values[1:].max() > 0 else 0.0
    nodes = [(0.0, next(order), low, high, relaxed.step)]
    for _ in range(MAX_NODES):
        if not nodes:
            return
        *_, low, high, near = heapq.heappop(nodes)
        advice = problem.solve(low, high, near)
        if advice is None or not (bound := model.change(advice.step)[0]) < ceiling:
            continue
        step = advice.step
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
                        nodes, (rank, next(order), *_narrowed(low, high, index, first, last), step)
                    )
            low, high = _narrowed(low, high, index, whole, whole)
        if is_leaf:
            yield step
        else:
            heapq.heappush(nodes, (-np.inf, next(order), low, high, step))


def _narrowed(low: Vector, high: Vector, index: int, first: float, last: float) -> tuple[Vector, Vector]:
    low, high = low.copy(), high.copy()
    low[index], high[index] = first, last
    return low, high
