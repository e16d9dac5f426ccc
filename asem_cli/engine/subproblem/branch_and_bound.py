"""Branch and bound round the solutions of a relaxation. It dives, so that whole solutions come early."""

import heapq
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from asem_cli.engine.core.space import Mask, Vector

WHOLE = 1e-6
# From a box and the parent's solution to the box's own, with the change of the objective there.
Relaxation = Callable[[Vector, Vector, Vector], tuple[Vector, float] | None]


def whole_solutions(
    relaxed: Relaxation, low: Vector, high: Vector, start: Vector, integer: Mask, most_nodes: int
) -> Iterator[Vector]:
    """Roughly the best first."""
    order = count()
    nodes = [(0.0, next(order), low, high, start)]
    for _ in range(most_nodes):
        if not nodes:
            return
        *_, low, high, near = heapq.heappop(nodes)
        if (found := relaxed(low, high, near)) is None:
            continue
        place, bound = found
        fractions = np.where(integer & (low < high), abs(place - np.rint(place)), -1.0)
        is_whole = fractions.max() < WHOLE
        # At the most fractional integer. A whole solution is split at all of them, so that it cannot recur.
        for index in np.flatnonzero(fractions >= 0).tolist() if is_whole else [int(fractions.argmax())]:
            nearest = np.rint(place[index])
            for first, last in ((low[index], nearest - 1), (nearest + 1, high[index])):
                if first <= last:
                    distance = min(abs(first - place[index]), abs(last - place[index]))
                    rank = bound / (1 + distance) if bound < 0 else bound
                    heapq.heappush(
                        nodes, (rank, next(order), *narrowed(low, high, index, first, last), place)
                    )
            low, high = narrowed(low, high, index, nearest, nearest)
        if is_whole:
            yield place
        else:
            heapq.heappush(nodes, (-np.inf, next(order), low, high, place))


def narrowed(low: Vector, high: Vector, index: int, first: float, last: float) -> tuple[Vector, Vector]:
    low, high = low.copy(), high.copy()
    low[index], high[index] = first, last
    return low, high
