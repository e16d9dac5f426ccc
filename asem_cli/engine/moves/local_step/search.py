"""The model step from a walker's point, for any mix of variables."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, Value, any_of
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import beats
from asem_cli.engine.moves.local_step.continuous import ContinuousSearch
from asem_cli.engine.moves.local_step.discrete import DiscreteSearch
from asem_cli.engine.moves.local_step.local import point_at, visit
from asem_cli.engine.moves.local_step.region import Region
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.subproblem.mixed import solve_mixed

# The reals are solved to this share of the objective before other integers are tried.
COARSE = 1e-4
# How far the reals may follow other integers, as a radius.
FOLLOWING_RADIUS = 0.5
# Other discrete values to try, for each discrete variable and at most.
TRIES_PER_VARIABLE, MAX_TRIES = 2, 12


def follow_outputs(walker: Walker, rival: Callable[[], Value]) -> Steps[bool]:
    """Return whether it settled, and did not stall on a kink or give up."""
    terrain = walker.terrain
    mended = terrain.mended(walker.x)
    if mended is None or (start := point_at(terrain, mended)) is None:
        return False
    if not len(terrain.variables.reals):
        yield from DiscreteSearch(walker, start).run()
        return True
    none, solved = np.zeros(terrain.space.size, dtype=bool), list[Vector]()
    search = ContinuousSearch(walker, start, none, rival)
    while terrain.space.integer.any():
        yield from search.run(COARSE)
        if beats(rival(), walker.value) and not terrain.uses(Step.INTEGER_RESTARTS):
            return False
        solved.append(search.region.centre.x)
        if (better := (yield from _try_other_discrete_values(walker, search, solved))) is None:
            break
        search = ContinuousSearch(walker, better, none, rival)
    return (yield from search.run())


def _try_other_discrete_values(
    walker: Walker, search: ContinuousSearch, solved: list[Vector]
) -> Steps[Call | None]:
    """Those that the models like best, each with its reals solved anew."""
    terrain, incumbent, found = walker.terrain, walker.value, list[Call]()
    labels = int(terrain.space.upper[terrain.space.unordered].sum())

    def attempt() -> Steps[bool]:
        if (x := _next_values(search.region, solved, len(solved) - before)) is None:
            return False
        solved.append(x)
        scout = yield from walker.branch(terrain.variables.snap(x))
        if (start := (yield from visit(scout, x))) is not None:
            nested = ContinuousSearch(scout, start, terrain.space.integer, lambda: incumbent)
            yield from nested.run(COARSE)
            found.extend([nested.region.centre] if beats(scout.value, incumbent) else [])
        walker.adopt(scout)
        return bool(found)

    with suppress(*MODEL_FAILURES):
        yield from search.release_integers()
    before, tries = len(solved), min(TRIES_PER_VARIABLE * len(terrain.variables.integers), MAX_TRIES) + labels
    yield from any_of(attempt() for _ in range(tries))
    return min(found, key=lambda each: each.value.standing, default=None)


def _next_values(region: Region, solved: list[Vector], turn: int) -> Vector | None:
    terrain = region.terrain
    with suppress(*MODEL_FAILURES):
        local = region.local(FOLLOWING_RADIUS)
        # By turns the reals may go far and anywhere, since a switch may free their whole range.
        reach = local.reach * (1 if turn % 2 else 2)
        cheap = region.within(local, reach, np.zeros(len(reach), dtype=bool))
        for x in solve_mixed(cheap, region.centre.x, np.array(solved)):
            if (mended := terrain.mended(terrain.variables.snap(x))) is not None:
                return mended
    return None
