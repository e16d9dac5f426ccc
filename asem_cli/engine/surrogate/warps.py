"""Scales in which an output may be simpler: the logarithm of its distance from 0, a floor or a ceiling."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector

# How far beyond the values seen a floor or a ceiling lies, as shares of their spread near the centre.
GAPS = (1.0, 0.1)
# A warp counts as logarithmic from this share of the distance to its pole on. Nearer, it is a straight line.
BEND = 1e-2


class Warp(NamedTuple):
    """asinh((y − pole) / width), for each output. A very large width leaves the output as it is."""

    pole: Vector
    width: Vector

    def forward(self, outputs: Vector) -> Vector:
        return np.arcsinh((outputs - self.pole) / self.width)

    def back(self, warped: Vector) -> Vector:
        found: Vector = self.pole + self.width * np.sinh(warped.clip(-200, 200))
        return found


def candidates(outputs: Vector, centre: Vector) -> list[Warp]:
    """The first is no warp, and the second the logarithm."""
    low, high = outputs.min(axis=0), outputs.max(axis=0)
    spread = np.median(abs(outputs - centre), axis=0) + 1e-6 * (high - low) + 1e-100
    nearest = np.where(
        low * high > 0, BEND * np.minimum(abs(low), abs(high)), np.median(abs(outputs), axis=0) + 1e-100
    )
    found = [Warp(centre, 1e4 * (high - low) + 1e-100), Warp(np.zeros(len(low)), nearest)]
    for gap in GAPS:
        found += [
            Warp(low - gap * spread, BEND * gap * spread),
            Warp(high + gap * spread, BEND * gap * spread),
        ]
    return found


def chosen(warps: list[Warp], numbers: np.ndarray) -> Warp:
    """For each output, the warp of that number."""
    outputs = np.arange(len(numbers))
    return Warp(*np.array(warps)[numbers, :, outputs].T)
