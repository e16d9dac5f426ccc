"""Slopes by finite differences, with steps just long enough to rise above rounding and noise."""

import numpy as np

from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.local_step.local import Point, axis_steps, first_that_works
from asem_cli.engine.moves.state.walker import Walker

# As shares of a variable's size: for exact outputs, for rounded ones whose slopes are not yet known, and at
# most.
SHORTEST, FIRST_ROUNDED, LONGEST = 1e-7, 1e-2, 0.2
# A change must be this many times the rounding to show a slope. Otherwise the step is widened by a factor.
AUDIBLE, WIDENING = 10, 30


class Differences:
    def __init__(self, walker: Walker, held: Mask) -> None:
        self._walker, self._terrain, self._held = walker, walker.terrain, held
        self._shortest = SHORTEST
        # How much all outputs together change for a unit step of each variable. 0 until it is known.
        self._slopes = np.zeros(len(held))

    def sizes(self, x: Vector) -> Vector:
        """Of each variable here. Near 0, its start or its bounds must say what is small."""
        variables, widths = self._terrain.variables, self._terrain.scales.widths
        floors = np.where(self._terrain.space.start == 0, 0.1 * widths, 1e-3 * variables.sizes)
        sizes: Vector = np.minimum(np.maximum(abs(x), floors), np.where(variables.boxed, widths, np.inf))
        return sizes

    def widen(self) -> bool:
        """For a model that is rougher than its digits show.

        Return whether longer steps are still worth trying.
        """
        self._shortest *= WIDENING
        return self._shortest < LONGEST / 10

    def lengths(self, x: Vector, noise: float) -> Vector:
        sizes = self.sizes(x)
        # The error of rounding falls with the step, and that of curvature grows with it.
        balanced = np.where(
            self._slopes > 0,
            2 * np.sqrt(noise / (self._slopes * sizes + 1e-300)),
            FIRST_ROUNDED if noise else 0.0,
        )
        return np.where(self._terrain.space.integer, 1.0, sizes * balanced.clip(self._shortest, LONGEST))

    def points(self, x: Vector, noise: float, held: Mask) -> list[Vector]:
        """Those that `measure` would ask for first."""
        return [
            axis[0]
            for axis in axis_steps(self._terrain, x, self.lengths(x, noise), held | self._held)
            if axis
        ]

    def measure(self, centre: Point, held: Mask) -> Steps[None]:
        yield from together(
            [self._along(centre, index) for index in np.flatnonzero(~(held | self._held)).tolist()]
        )

    def _along(self, centre: Point, index: int) -> Steps[None]:
        terrain, x, noise = self._terrain, centre.x, noise_of(centre)
        lengths, others = self.lengths(x, noise), np.arange(len(x)) != index
        size = self.sizes(x)[index]
        for _ in range(2):
            axes = axis_steps(terrain, x, lengths, others)
            found = yield from together([first_that_works(self._walker, x, axis) for axis in axes])
            if terrain.space.integer[index] or not found or (point := found[0]) is None:
                return
            change = float(np.linalg.norm(point.outputs - centre.outputs))
            floor = max(noise_of(point), 1e-15 * float(np.linalg.norm(centre.outputs)))
            longer = min(max(WIDENING * lengths[index], FIRST_ROUNDED * size), LONGEST * size)
            is_first, self._slopes[index] = not self._slopes[index], max(change, floor) / lengths[index]
            if change > AUDIBLE * floor or not is_first:
                return
            lengths[index] = longer


def noise_of(point: Point) -> float:
    learnt = point.call.learnt
    return 0.0 if learnt is None or learnt.errors is None else float(np.linalg.norm(learnt.errors))
