"""The calls of a noisy model, averaged for each point."""

import math
from collections import deque

import numpy as np

from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector

# A mean counts as this many standard errors worse than it looks, so that luck does not decide.
CAUTION = 2.0


class Tally:
    """The mean of the objective and of each constraint at one point, by Welford's updates."""

    def __init__(self, x: Vector, value: Value) -> None:
        self.x, self.value, self.count = x, value, 1
        # For each output, the sum of squared distances from its mean.
        self.squares: Vector = np.zeros(1 + len(value.constraints))

    def add(self, value: Value) -> None:
        self.count += 1
        old, share = self.value, 1 / self.count
        limits = tuple(a + share * (b - a) for a, b in zip(old.constraints, value.constraints, strict=True))
        self.value = Value(max((0.0, *limits)), old.f + share * (value.f - old.f), limits)
        self.squares += np.subtract((value.f, *value.constraints), (old.f, *old.constraints)) ** 2 * (
            1 - share
        )

    @property
    def stderr(self) -> float:
        return math.sqrt(self.squares[0] / (self.count - 1) / self.count) if self.count > 1 else math.nan


class Tallies:
    def __init__(self) -> None:
        self._by_point: dict[bytes, Tally] = {}
        self.repeated: list[Tally] = []
        # How many points with one call are kept, in case they get a second.
        self.capacity = 300
        self._singles: deque[bytes] = deque()

    def find(self, x: Vector) -> Tally | None:
        return self._by_point.get((x + 0.0).tobytes())

    def latest(self) -> list[Tally]:
        return [*self.repeated[-self.capacity :], *map(self._by_point.__getitem__, self._singles)]

    def add(self, x: Vector, value: Value) -> Tally | None:
        """A value that is not finite has no place in a mean."""
        tally = self.find(x)
        if not abs(value.f) + sum(map(abs, value.constraints)) < 1e150:
            return tally
        if tally is None:
            self._singles.append((x + 0.0).tobytes())
            tally = self._by_point[self._singles[-1]] = Tally(x, value)
            if (
                len(self._singles) > self.capacity
                and self._by_point[oldest := self._singles.popleft()].count == 1
            ):
                del self._by_point[oldest]
        else:
            tally.add(value)
            self.repeated += [tally] if tally.count == 2 else []
        return tally

    def most_credible(self, luckiest: Tally) -> Tally:
        """Of the repeated points and the luckiest, the best once each is charged for its uncertainty."""
        deviations = [each.stderr * math.sqrt(each.count) for each in self.repeated]
        deviation = float(np.median(deviations)) if deviations else 0.0
        return min(
            [*self.repeated, self.find(luckiest.x) or luckiest],
            key=lambda each: (
                each.value.violation,
                each.value.f + CAUTION * deviation / math.sqrt(each.count),
            ),
        )
