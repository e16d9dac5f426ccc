"""Coordinates for the reals alone, in units in which they matter about equally."""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.walker import Walker


class Frame:
    def __init__(self, walker: Walker) -> None:
        self._terrain = terrain = walker.terrain
        self._reals = reals = terrain.variables.reals
        self.units: Vector = np.maximum(terrain.scales.widths, 1e-100)[reals]
        stiffness = self.units * np.sqrt(terrain.scales.curvatures[reals])
        if walker.value.constraints:
            proportional = np.clip(tuning.PROPORTION * walker.x[reals], 1e-3 * self.units, self.units)
            self.units = np.where(terrain.space.lower[reals] > 0, proportional, self.units)
        elif stiffness.any():
            self.units /= np.clip(stiffness / stiffness[stiffness > 0].min() / tuning.STIFFNESS, 1, 1e30)

    def position(self, x: Vector) -> Vector:
        position: Vector = x[self._reals] / self.units
        return position

    def moved(self, x: Vector, step: Vector) -> Vector:
        x = x.copy()
        x[self._reals] += step * self.units
        return self._terrain.space.clip(x)

    def room(self, x: Vector, radius: float) -> tuple[Vector, Vector]:
        """The box of steps from a point that stay within the bounds and the radius."""
        low, high = (
            self.position(bound - x) for bound in (self._terrain.space.lower, self._terrain.space.upper)
        )
        return np.maximum(low, -radius), np.minimum(high, radius)

    def finest(self, x: Vector) -> float:
        """The step at which the first of the reals has converged."""
        return float(self.position(self._terrain.scales.finest(x)).max(initial=0.0))
