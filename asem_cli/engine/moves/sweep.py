"""One move along each of several variables, side by side."""

from collections.abc import Callable, Iterable

import numpy as np

from asem_cli.engine.core.protocol import Steps, Value, together
from asem_cli.engine.moves.state.walker import Walker

Gain = tuple[Value, int, float]


def sweep(
    walker: Walker, variables: Iterable[int], move: Callable[[Walker, int], Steps[bool]]
) -> Steps[bool]:
    """Return whether any move succeeded."""
    gains: list[Gain] = []

    def along(index: int) -> Steps[bool]:
        scout = walker.scout()
        origin = scout.x[index]
        succeeded = yield from move(scout, index)
        if scout.x[index] != origin:
            gains.append((scout.value, index, scout.x[index]))
        return succeeded

    successes = yield from together(map(along, walker.terrain.rng.permutation(list(variables)).tolist()))
    if missed := [(value, index, place) for value, index, place in gains if walker.x[index] != place]:
        yield from _combine(walker, missed)
    return any(successes)


def _combine(walker: Walker, missed: list[Gain]) -> Steps[None]:
    """Of moves that overlap, the walker can follow only one. Add the best other, the best two, and so on."""
    points = [walker.x]
    for _, index, place in sorted(missed):
        points.append(points[-1].copy())
        points[-1][index] = place
    counts = np.linspace(len(missed), 1, min(walker.terrain.log.workers, len(missed)))
    yield from together(walker.visit(points[round(count)]) for count in counts)
