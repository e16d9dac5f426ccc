"""What a forecast promises: the hypervolume that it is expected to add, times its chance to be feasible."""

import numpy as np

from asem_cli.engine.core.pareto import MARGIN, Extent, is_on_front
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.forecast import CHANCES, Forecast
from asem_cli.engine.moves.global_step.gaps import Gaps
from asem_cli.engine.moves.global_step.record import Record

# Of a longer front, only the gaps between half so many designs near the anchor count.
WINDOW = 120
# To find the ends, gains count at least this many times the front's extent beyond it.
END_MARGIN = 3.0
# A call under way is believed to fill its gap if it has this chance to be feasible.
BELIEVED = 0.3


class Prospect:
    def __init__(self, record: Record, anchor: int, *, seeks_ends: bool) -> None:
        self._gaps: Gaps | None = None
        if not len(record.front):
            return
        front, calls = record.objectives[record.front], record.objectives[record.has_worked]
        self._extent = _extent(front, calls)
        shares = self._extent.shares(front)
        low, high = np.full(front.shape[1], -np.inf), np.full(front.shape[1], 1 + MARGIN)
        if seeks_ends:
            high = self._extent.shares(calls.max(axis=0)).clip(1 + END_MARGIN, 1e6)
        if len(front) > WINDOW:
            distances = abs(shares - self._extent.shares(record.objectives[anchor])).max(axis=1)
            near = shares[np.argpartition(distances, WINDOW // 2)[: WINDOW // 2]]
            low = np.where(near.min(axis=0) > 0, near.min(axis=0), low)
            high = np.where(near.max(axis=0) < shares.max(axis=0), near.max(axis=0), high)
            shares = np.maximum(shares[(shares < high).all(axis=1)], low)
            shares = shares[is_on_front(shares)]
        self._gaps = Gaps(shares, low, high)

    def believe(self, forecast: Forecast) -> None:
        """Take each design to give its mean, so that the next fills another gap."""
        if self._gaps:
            for objectives in forecast.objectives[0, forecast.log_chances > np.log(BELIEVED)]:
                self._gaps.add(self._extent.shares(objectives))

    def score(self, forecast: Forecast) -> Vector:
        """The logarithm of the promise. Where that is nil, the nearer a design is to gaining the better."""
        if self._gaps is None:
            return forecast.log_chances.copy()
        shares = self._extent.shares(forecast.objectives).clip(-1e6, 1e12)
        gains = self._gaps.expected_gain(shares, CHANCES)
        scores: Vector = np.log(gains + 1e-30) + forecast.log_chances
        if np.count_nonzero(gains) < len(gains) / 10:
            shortfalls = self._gaps.shortfall(shares.min(axis=0)).clip(0, 1e12)
            scores -= np.where(gains > 0, 0.0, np.log1p(1e3 * shortfalls))
        return scores


def _extent(front: Vector, calls: Vector) -> Extent:
    """A front of a few designs may have next to none of its own, and borrows from the other calls."""
    ideal = front.min(axis=0)
    span = np.maximum(np.ptp(front, axis=0), np.median(abs(calls - ideal), axis=0) / len(front) ** 2)
    return Extent(ideal, np.where(span > 0, span, Extent.of(calls).span))
