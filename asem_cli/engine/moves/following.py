"""Integer steps that lose alone, but gain once the reals follow."""

from asem_cli.engine.core.protocol import Steps, any_of, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.population import Populations
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.trust_region import solve_reals


class Drifts:
    def __init__(self) -> None:
        # For each integer, how the best reals moved when it last rose by one.
        self.by_integer: dict[int, Vector] = {}


def re_solve(walker: Walker) -> Steps[bool]:
    """Solve for the reals again after each integer step, the most promising first, while that might pay."""
    terrain, start = walker.terrain, walker.value
    if not len(terrain.variables.reals):
        return False
    steps = [
        (index, step)
        for index in terrain.variables.integers.tolist()
        for step in (1, -1)
        if walker.can_step(index, step)
    ]
    found = yield from together([_stepped(walker, *each) for each in steps])
    order = sorted(range(len(steps)), key=lambda number: found[number].value)
    moved: set[int] = set()
    # A population has moved integers and reals together already.
    patience = 0 if terrain.memory(Populations).wide else len(steps) * tuning.FOLLOWED

    # An equality may allow only some values of a long integer, such as the sizes on sale.
    longest = tuning.STRIDE if terrain.cells.has_equalities() else 1

    def attempt(rank: int, number: int) -> Steps[None]:
        index, step = steps[number]
        # A step that breaks a constraint says nothing of its promise until the reals have followed.
        if index in moved or not (moved or start.constraints or rank <= patience):
            return
        strides = range(1, 1 + (longest if terrain.scales.widths[index] > 2 * longest else 1))
        while walker.can_step(index, step):
            lengths = [*_way_back(walker, index, step), *strides]
            if not (yield from any_of(_follow(walker, index, step * each) for each in lengths)):
                return
            moved.add(index)

    yield from together(attempt(*each) for each in enumerate(order))
    return bool(moved)


def _way_back(walker: Walker, index: int, step: int) -> list[int]:
    """A long stride towards the start: line searches side by side can carry an unbounded integer far off."""
    terrain = walker.terrain
    distance = int((terrain.space.start[index] - walker.x[index]) * step)
    return (
        [distance // 3]
        if terrain.log.workers > 1 and not terrain.variables.boxed[index] and distance >= 6
        else []
    )


def _follow(walker: Walker, index: int, step: int) -> Steps[bool]:
    terrain, origin = walker.terrain, walker.x
    if walker.shifted(index, step)[index] != origin[index] + step:
        return False
    radius = tuning.DRIFT_RADIUS if index in terrain.memory(Drifts).by_integer else tuning.FIRST_RADIUS
    candidate = yield from _stepped(walker, index, step)
    yield from solve_reals(candidate, walker.value, radius)
    terrain.memory(Drifts).by_integer[index] = (candidate.x - origin)[terrain.variables.reals] / step
    return walker.adopt(candidate)


def _stepped(walker: Walker, index: int, step: int) -> Steps[Walker]:
    """The reals start from where they went the last time that this integer moved."""
    terrain, x = walker.terrain, walker.shifted(index, step)
    x[terrain.variables.reals] += step * terrain.memory(Drifts).by_integer.get(index, 0.0)
    return walker.branch(terrain.variables.snap(x))
