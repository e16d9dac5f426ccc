"""The samples along one variable through a walker, and the curves that they suggest."""

import math

from asem_cli.engine.core.protocol import Steps, Value
from asem_cli.engine.core.values import height
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.walker import Walker

Sample = tuple[float, Value]


class Line:
    def __init__(self, walker: Walker, index: int) -> None:
        self._walker, self._index = walker, index
        self.samples = {self.here: walker.value}
        walker.terrain.log.iterations += 1

    @property
    def here(self) -> float:
        return float(self._walker.x[self._index])

    def probe(self, place: float) -> Steps[Sample]:
        """Sample the nearest valid place, and move the walker there if it is better."""
        x = self._walker.placed(self._index, place)
        place = float(x[self._index])
        if place not in self.samples:
            self.samples[place] = yield from self._walker.visit(x)
        return place, self.samples[place]

    def gains(self, place: float) -> Steps[bool]:
        before = self.here
        yield from self.probe(place)
        return self.here != before

    def bracket(self, at: float) -> list[Sample]:
        """The sample at a place with its two neighbours, which at a bound lie on one side."""
        places = sorted(self.samples)
        first = max(0, min(places.index(at) - 1, len(places) - 3))
        return [(place, self.samples[place]) for place in places[first : first + 3]]


def parabola(samples: list[Sample]) -> tuple[float, float] | None:
    """The vertex and curvature of the parabola through three samples, if it is lowest between them."""
    if len(samples) < 3 or len({value.violation > 0 for _, value in samples}) > 1:
        return None
    (a, fa), (b, fb), (c, fc) = ((place, height(value)) for place, value in samples)
    slope = (fb - fa) / (b - a)
    other = (fc - fb) / (c - b)
    curvature, (gentle, steep) = (other - slope) / (c - a), sorted((abs(slope), abs(other)))
    if not 0 < curvature < math.inf or 0 < tuning.WALL**2 * gentle < steep:
        return None
    vertex = (a + b) / 2 - slope / (2 * curvature)
    return (vertex, curvature) if a < vertex < c else None


def kink(samples: list[Sample], fourth: Sample) -> float | None:
    """The tip of a V through three samples, if that foretells a fourth far better than their parabola."""
    (a, fa), (b, fb), (c, fc), (d, fd) = ((place, height(value)) for place, value in (*samples, fourth))
    left, right = (fb - fa) / (b - a), (fc - fb) / (c - b)
    slope = max(-left, right)
    if not (left <= 0 <= right and 0 < slope < math.inf):
        return None
    # The steeper side lies wholly on one arm, so the tip is on the other.
    tip = (a + b + (fa - fb) / slope) / 2 if slope == right else (b + c + (fb - fc) / slope) / 2
    by_kink = fb + slope * (abs(d - tip) - abs(b - tip))
    by_parabola = fa + (d - a) * (left + (d - b) * (right - left) / (c - a))
    return tip if 3 * abs(by_kink - fd) < abs(by_parabola - fd) else None
