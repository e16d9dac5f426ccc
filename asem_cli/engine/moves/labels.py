"""Unordered choices: every label is a neighbour of every other."""

from collections.abc import Callable

from asem_cli.engine.core.protocol import Steps, Value, any_of, together
from asem_cli.engine.moves.state.walker import Walker


def try_labels(walker: Walker, index: int) -> Steps[bool]:
    """Change one choice and nothing else."""
    walker.terrain.log.iterations += 1
    others = yield from _relabelled(walker, index)
    return bool(others) and walker.adopt(min(others, key=lambda other: other.value))


def solve_under_labels(walker: Walker, descend: Callable[[Walker, Value], Steps[None]]) -> Steps[bool]:
    """Solve for the other variables again under each other label, the most promising first."""

    def attempt(other: Walker) -> Steps[bool]:
        yield from descend(other, walker.value)
        return walker.adopt(other)

    found = yield from together(
        _relabelled(walker, index) for index in walker.terrain.variables.choices.tolist()
    )
    others = sorted((other for each in found for other in each), key=lambda other: other.value)
    return (yield from any_of(map(attempt, others)))


def _relabelled(walker: Walker, index: int) -> Steps[list[Walker]]:
    terrain = walker.terrain
    labels = terrain.rng.permutation(int(terrain.space.upper[index]) + 1).tolist()
    points = [walker.placed(index, label) for label in labels if label != walker.x[index]]
    return (yield from together(map(walker.branch, points)))
