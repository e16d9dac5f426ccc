"""The part of the space that one turn models and searches."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.pareto import Extent
from asem_cli.engine.core.space import Mask, Vector

# A model takes no more calls than this, since it costs their cube.
SAMPLE = 120
# A local one takes so many for each variable and at least, or by chance twice that.
CALLS_PER_VARIABLE, FEWEST_CALLS = 6, 24
# The anchor is the loneliest of so many designs of the front.
RIVALS = 4


class Metric(NamedTuple):
    units: Vector
    is_label: Mask

    def squares(self, points: Vector, centre: Vector) -> Vector:
        offsets = np.where(self.is_label, points != centre, points - centre) / self.units
        squares: Vector = np.einsum("ij,ij->i", offsets, offsets)
        return squares


class Area(NamedTuple):
    sample: list[Call]
    # A long step of each variable.
    reach: Vector
    metric: Metric
    centre: Vector
    radius: float = np.inf

    def contains(self, points: Vector) -> Mask:
        """Beyond, the model lacks calls that were made, and would hope for what they have ruled out."""
        return self.metric.squares(points, self.centre) <= self.radius**2


def fewest_for_local(size: int) -> int:
    return min(max(CALLS_PER_VARIABLE * size, FEWEST_CALLS), SAMPLE)


def choose_anchor(front: Vector, rng: np.random.Generator, *, is_an_end: bool) -> int:
    """The row of the front to search around."""
    if len(front) < 2:
        return 0
    shares = Extent.of(front).shares(front)
    if is_an_end:
        return int(shares[:, rng.integers(shares.shape[1])].argmin())
    rivals = rng.integers(len(front), size=RIVALS)
    distances = np.sort(abs(shares - shares[rivals, None]).sum(axis=2), axis=1)
    return int(rivals[distances[:, : 2 * shares.shape[1]].sum(axis=1).argmax()])


def local_area(calls: list[Call], anchor: Vector, metric: Metric, rng: np.random.Generator) -> Area:
    points = np.array([each.x for each in calls])
    count = min(fewest_for_local(len(anchor)) * int(rng.integers(1, 3)), SAMPLE, len(points) - 1)
    squares = metric.squares(points, anchor)
    rows = np.sort(np.argpartition(squares, count)[:count])
    radius = float(np.sqrt(squares[rows].max()))
    reach = np.maximum(np.ptp(points[rows], axis=0), 0.1 * radius * metric.units)
    return Area([calls[row] for row in rows.tolist()], reach, metric, anchor, radius)


def spread_sample(calls: list[Call], first: list[Call], metric: Metric, count: int = SAMPLE) -> list[Call]:
    """Of many calls: the first ones, then always the one that is farthest from those taken."""
    if len(calls) <= count:
        return calls
    points, taken = np.array([each.x for each in calls]), dict.fromkeys(first)
    squares = np.min([metric.squares(points, each.x) for each in first], axis=0)
    for _ in range(count - len(first)):
        farthest = calls[int(squares.argmax())]
        taken[farthest], squares = None, np.minimum(squares, metric.squares(points, farthest.x))
    return list(taken)
