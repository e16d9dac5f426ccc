"""What a forecast promises: the gain that it is expected to bring, times its chance to be feasible.

The gain is the hypervolume that it adds to the front. With one objective, that is the fall of the best value.
"""

import numpy as np

from asem_cli.engine.core.pareto import MARGIN, Extent, is_on_front
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.forecast import CHANCES, MEDIAN, Forecast
from asem_cli.engine.moves.global_step.gaps import Gaps

# Of a longer front, only the gaps between half so many designs near the anchor count.
WINDOW = 120
# To find the ends, gains count at least this many times the front's extent beyond it.
END_MARGIN = 3.0
# A call under way is believed to fill its gap if it has this chance to be feasible.
BELIEVED = 0.3
# As a share of how the objective varies.
GAIN = 0.01


class Prospect:
    def __init__(self, front: Vector, calls: Vector, anchor: Vector, *, seeks_ends: bool) -> None:
        """All are objectives: of the front, of other calls, and of the design to search around."""
        self._gaps: Gaps | None = None
        # With one objective, a value that would be a gain.
        self.ceiling: float | None = None
        if not len(front):
            return
        self._extent = _extent(front, calls)
        shares = self._extent.shares(front)
        self.ceiling = float(front[0, 0] - GAIN * self._extent.span[0]) if front.shape[1] == 1 else None
        low, high = np.full(front.shape[1], -np.inf), np.full(front.shape[1], 1 + MARGIN)
        if seeks_ends:
            high = self._extent.shares(calls.max(axis=0)).clip(1 + END_MARGIN, 1e6)
        if len(front) > WINDOW:
            distances = abs(shares - self._extent.shares(anchor)).max(axis=1)
            near = shares[np.argpartition(distances, WINDOW // 2)[: WINDOW // 2]]
            low = np.where(near.min(axis=0) > 0, near.min(axis=0), low)
            high = np.where(near.max(axis=0) < shares.max(axis=0), near.max(axis=0), high)
            shares = np.maximum(shares[(shares < high).all(axis=1)], low)
            shares = shares[is_on_front(shares)]
        self._gaps = Gaps(shares, low, high)

    def believe(self, forecast: Forecast) -> None:
        """Take each design to give its median, so that the next fills another gap."""
        if self._gaps:
            for objectives in forecast.objectives[MEDIAN, forecast.log_chances > np.log(BELIEVED)]:
                self._gaps.add(self._extent.shares(objectives))

    def score(self, forecast: Forecast) -> Vector:
        """The logarithm of the promise. Where that is nil, the nearer a design is to gaining the better."""
        if self._gaps is None:
            return forecast.log_chances.copy()
        shares = self._extent.shares(forecast.objectives).clip(-1e6, 1e12)
        gains = self._gaps.expected_gain(shares, CHANCES)
        scores: Vector = np.log(gains + 1e-30) + forecast.log_chances
        if np.count_nonzero(gains) < len(gains):
            scores[gains == 0] -= np.log1p(1e3 * self._gaps.shortfall(shares[0, gains == 0]).clip(0, 1e12))
        return scores

    def batch(self, points: Vector, forecast: Forecast, count: int) -> list[Vector]:
        """The first point, and then always the one that promises most if those before it do as expected."""
        chosen = [0]
        while len(chosen) < min(count, len(points)):
            self.believe(Forecast(forecast.objectives[:, chosen[-1:]], forecast.log_chances[chosen[-1:]]))
            scores = self.score(forecast)
            scores[chosen] = -np.inf
            chosen.append(int(scores.argmax()))
        return list(points[chosen])


def _extent(front: Vector, calls: Vector) -> Extent:
    """A front of a few designs may have next to none of its own, and borrows from the other calls."""
    ideal = front.min(axis=0)
    span = np.maximum(np.ptp(front, axis=0), np.median(abs(calls - ideal), axis=0) / len(front) ** 2)
    return Extent(ideal, np.where(span > 0, span, Extent.of(calls).span))
