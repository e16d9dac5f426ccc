"""Slopes by finite differences, with steps just long enough to rise above rounding and noise."""

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.local_step.local import axis_steps, first_that_works
from asem_cli.engine.moves.state.walker import Walker

# As shares of a variable's size: for exact outputs, for rounded ones whose slopes are not yet known, and at
# most.
SHORTEST, FIRST_ROUNDED, LONGEST = 1e-7, 1e-2, 0.2
# A change must be this many times the rounding to show a slope. Otherwise the step is widened by a factor.
AUDIBLE, WIDENING = 10, 30


class Differences:
    def __init__(self, walker: Walker, held: Mask) -> None:
        self._walker, self._terrain, self._held = walker, walker.terrain, held
        # How much all outputs together change for a unit step of each variable. 0 until it is known.
        self.slopes = np.zeros(len(held))
        # For each variable, the call of its latest difference.
        self.calls: dict[int, Call] = {}

    def noise_of(self, call: Call) -> float:
        return float(np.linalg.norm(self._terrain.roughness.errors(call)))

    def lengths(self, x: Vector, noise: float) -> Vector:
        sizes = self._terrain.scales.sizes(x)
        # The error of rounding falls with the step, and that of curvature grows with it.
        balanced = np.where(
            self.slopes > 0,
            2 * np.sqrt(noise / (self.slopes * sizes + 1e-300)),
            FIRST_ROUNDED if noise else 0.0,
        )
        shortest = max(SHORTEST, 2 * self._terrain.roughness.spacing)
        return np.where(self._terrain.space.integer, 1.0, sizes * balanced.clip(shortest, LONGEST))

    def points(self, x: Vector, noise: float, held: Mask) -> list[Vector]:
        """Those that `measure` would ask for first."""
        return [
            axis[0]
            for axis in axis_steps(self._terrain, x, self.lengths(x, noise), held | self._held)
            if axis
        ]

    def measure(self, centre: Call, held: Mask) -> Steps[None]:
        yield from together(
            [self._along(centre, index) for index in np.flatnonzero(~(held | self._held)).tolist()]
        )

    def _along(self, centre: Call, index: int) -> Steps[None]:
        terrain, x, noise = self._terrain, centre.x, self.noise_of(centre)
        lengths, others = self.lengths(x, noise), np.arange(len(x)) != index
        size = self._terrain.scales.sizes(x)[index]
        for _ in range(2):
            axes = axis_steps(terrain, x, lengths, others)
            found = yield from together([first_that_works(self._walker, x, axis) for axis in axes])
            if terrain.space.integer[index] or not found or (point := found[0]) is None:
                return
            change = float(np.linalg.norm(point.outputs - centre.outputs))
            floor = max(self.noise_of(point), 1e-15 * float(np.linalg.norm(centre.outputs)))
            self.calls[index] = point
            is_first, self.slopes[index] = not self.slopes[index], max(change, floor) / lengths[index]
            if change > AUDIBLE * floor or not is_first:
                return
            longer = min(max(WIDENING * lengths[index], FIRST_ROUNDED * size), LONGEST * size)
            lengths[index] = self.lengths(x, noise)[index] if terrain.roughness.spacing else longer
