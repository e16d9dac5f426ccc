"""Scales in which an output may be simpler: the logarithm of its distance from 0, a floor or a ceiling.

None depends on the output's unit.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector

# How far beyond the values seen a floor or a ceiling lies, as shares of their usual distance from it.
GAPS = (1.0, 0.1, 0.01)
STRAIGHT, LOGARITHM = 0, 1


class Warp(NamedTuple):
    """asinh((y − pole) / width), for each output. A very large width leaves the output as it is."""

    pole: Vector
    width: Vector

    def forward(self, outputs: Vector) -> Vector:
        return np.arcsinh((outputs - self.pole) / self.width)

    def back(self, warped: Vector) -> Vector:
        found: Vector = self.pole + self.width * np.sinh(warped.clip(-200, 200))
        return found

    def stretch(self, outputs: Vector) -> Vector:
        """The mean logarithm of 1 / slope. Values that crowd at the pole must not decide it."""
        distances = np.hypot(outputs - self.pole, self.width)
        stretch: Vector = np.log(distances + 1e-3 * np.median(distances, axis=0)).mean(axis=0)
        return stretch


def candidates(outputs: Vector, bend: float, centre: Vector | None = None) -> list[Warp]:
    """Each is logarithmic from the share `bend` of the distance to its pole on, and straight nearer to it.

    With a centre, the usual distance is that from the centre.
    """
    low, high = outputs.min(axis=0), outputs.max(axis=0)
    extent = np.where(high > low, high - low, abs(low) + 1e-100)
    has_one_sign = (low > 0) | (high < 0)
    nearest = np.where(has_one_sign, bend * np.minimum(abs(low), abs(high)), _usual(abs(outputs), extent))
    found = [
        Warp(low if centre is None else centre, 1e4 * extent),
        Warp(np.zeros(len(low)), nearest + 1e-200),
    ]
    for side, end in ((1, low), (-1, high)):
        usual = _usual(abs(outputs - (end if centre is None else centre)), extent) + 1e-13 * abs(end)
        found += [Warp(end - side * gap * usual, bend * gap * usual) for gap in GAPS]
    return found


def chosen(warps: list[Warp], numbers: np.ndarray) -> Warp:
    """For each output, the warp of that number."""
    return Warp(*np.array(warps)[numbers, :, np.arange(len(numbers))].T)


def _usual(distances: Vector, extent: Vector) -> Vector:
    """The median of those that are more than round-off."""
    is_counted = distances > 1e-13 * extent
    ordered = np.sort(np.where(is_counted, distances, 2 * distances.max(axis=0) + extent), axis=0)
    usual: Vector = ordered[is_counted.sum(axis=0) // 2, np.arange(distances.shape[1])]
    return usual
