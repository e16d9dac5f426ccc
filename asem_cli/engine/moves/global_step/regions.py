"""The part of the space that one turn models and searches."""

from dataclasses import dataclass

import numpy as np

from asem_cli.engine.core.pareto import Extent
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.global_step.record import Record, Rows

# A model takes no more calls than this, since it costs their cube.
SAMPLE = 120
# A local one takes so many for each variable and at least, or by chance twice that.
CALLS_PER_VARIABLE, FEWEST_CALLS = 6, 24
# While no call is feasible, the search starts from so many that are nearest to it.
NEAREST_TO_FEASIBLE = 8
# The anchor is the loneliest of so many designs of the front.
RIVALS = 4
# A wide sample of many calls is spread over no more than these.
MAX_SPREAD_OVER = 1_000


@dataclass(frozen=True)
class Region:
    # The design of the front that it lies around.
    anchor: int
    sample: Rows
    parents: Vector
    # A long step of each variable.
    reach: Vector
    metric: "Metric"
    centre: Vector
    radius: float = np.inf

    def contains(self, points: Vector) -> Mask:
        """Beyond, the model lacks calls that were made, and would hope for what they have ruled out."""
        return self.metric.squares(points, self.centre) <= self.radius**2


@dataclass(frozen=True)
class Metric:
    units: Vector
    is_label: Mask

    def squares(self, points: Vector, centre: Vector) -> Vector:
        offsets = np.where(self.is_label, points != centre, points - centre) / self.units
        squares: Vector = np.einsum("ij,ij->i", offsets, offsets)
        return squares


def fewest_for_local(size: int) -> int:
    return min(max(CALLS_PER_VARIABLE * size, FEWEST_CALLS), SAMPLE)


def leaders_of(record: Record) -> Rows:
    return (
        record.front
        if len(record.front)
        else np.argsort(record.violations, kind="stable")[:NEAREST_TO_FEASIBLE]
    )


def choose_anchor(record: Record, rng: np.random.Generator, *, is_an_end: bool) -> int:
    leaders = leaders_of(record)
    if len(record.front) < 2:
        return int(leaders[0])
    shares = Extent.of(record.objectives[leaders]).shares(record.objectives[leaders])
    if is_an_end:
        return int(leaders[shares[:, rng.integers(shares.shape[1])].argmin()])
    rivals = rng.integers(len(leaders), size=RIVALS)
    distances = np.sort(abs(shares - shares[rivals, None]).sum(axis=2), axis=1)
    return int(leaders[rivals[distances[:, : 2 * shares.shape[1]].sum(axis=1).argmax()]])


def local_region(record: Record, anchor: int, metric: Metric, rng: np.random.Generator) -> Region:
    points = record.points
    count = min(fewest_for_local(points.shape[1]) * int(rng.integers(1, 3)), SAMPLE, len(points) - 1)
    squares = metric.squares(points, points[anchor])
    sample = np.sort(np.argpartition(squares, count)[:count])
    radius = float(np.sqrt(squares[sample].max()))
    reach = np.maximum(np.ptp(points[sample], axis=0), 0.1 * radius * metric.units)
    parents = points[np.intersect1d(leaders_of(record), np.append(sample, anchor))]
    return Region(anchor, sample, parents, reach, metric, points[anchor], radius)


def wide_region(
    record: Record, anchor: int, metric: Metric, widths: Vector, rng: np.random.Generator
) -> Region:
    """Of many calls: some of the front, then always the one that is farthest from those taken."""
    points, leaders, sample = record.points, leaders_of(record), np.arange(len(record))
    if len(points) > SAMPLE:
        pool = np.union1d(rng.permutation(sample)[:MAX_SPREAD_OVER], sample[:SAMPLE])
        taken = rng.permutation(leaders)[: SAMPLE // 3].tolist()
        squares = np.min([metric.squares(points[pool], points[row]) for row in taken], axis=0)
        while len(taken) < SAMPLE:
            taken.append(pool[squares.argmax()])
            squares = np.minimum(squares, metric.squares(points[pool], points[taken[-1]]))
        sample = np.unique(taken)
    return Region(anchor, sample, points[np.intersect1d(leaders, sample)], widths, metric, points[anchor])
