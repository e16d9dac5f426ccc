"""The scales in which an output may be modelled. None depends on its unit."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector

# How far below the least value the pole of a logarithm lies, as shares of the median's distance from it.
GAPS = (1.0, 0.1, 0.01)
# So far off, a logarithm is a straight line.
STRAIGHT = 1e4


class Scale(NamedTuple):
    """log(side × (y − pole)), for each output."""

    side: Vector
    pole: Vector

    def forward(self, outputs: Vector) -> Vector:
        found: Vector = np.log(np.maximum(self.side * (outputs - self.pole), 1e-300))
        return found

    def stretch(self, outputs: Vector) -> Vector:
        """The mean logarithm of 1 / slope. Values that crowd at the pole must not decide it."""
        distances = abs(outputs - self.pole)
        stretch: Vector = np.log(distances + GAPS[-1] / 10 * _usual(distances, distances.max(axis=0))).mean(
            axis=0
        )
        return stretch

    def back(self, scaled: Vector) -> Vector:
        found: Vector = self.pole + self.side * np.exp(np.minimum(scaled, 700.0))
        return found


def candidates(outputs: Vector) -> list[Scale]:
    """A straight one, the plain logarithm if there is one, and logarithms from below and from above."""
    low, high, up = outputs.min(axis=0), outputs.max(axis=0), np.ones(outputs.shape[1])
    extent = np.where(high > low, high - low, abs(low) + 1e-100)
    straight = Scale(up, low - STRAIGHT * extent)
    has_one_sign = (low > 0) | (high < 0)
    found = [straight, Scale(np.where(high < 0, -up, up), np.where(has_one_sign, 0.0, straight.pole))]
    for side, end in ((up, low), (-up, high)):
        usual = _usual(abs(outputs - end), extent)
        found += [Scale(side, end - side * (gap * usual + 1e-15 * abs(end))) for gap in GAPS]
    return found


def chosen(scales: list[Scale], numbers: np.ndarray) -> Scale:
    """For each output, the scale of that number."""
    return Scale(*np.array(scales)[numbers, :, np.arange(len(numbers))].T)


def _usual(distances: Vector, extent: Vector) -> Vector:
    """The median of those that are more than round-off."""
    counted = np.where(distances > 1e-13 * extent, distances, np.nan)
    usual: Vector = np.nanmedian(np.vstack([counted, extent]), axis=0)
    return usual
