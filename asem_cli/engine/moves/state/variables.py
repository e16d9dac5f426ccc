"""The variables by kind, and the points that they allow. Nothing here changes during a search."""

import numpy as np

from asem_cli.engine.core.space import Space, Vector

# Bounds this many times wider than the start say nothing about a variable's scale.
LOOSE_BOUNDS = 1e6
# A start on a bound of 0 has no size of its own, so the other bound gives the scale, up to this.
WIDEST_FROM_ZERO = 999e6


class Variables:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.choices, self.reals = np.flatnonzero(space.unordered), np.flatnonzero(~space.integer)
        self.integers = np.flatnonzero(space.integer & ~space.unordered)
        self.ordered, self.ordered_space = np.flatnonzero(~space.unordered), space.select(~space.unordered)
        # The size of each at the start.
        self.sizes = np.where(space.start == 0, 1.0, abs(space.start))
        is_on_zero_bound = (space.start == 0) & ((space.lower == 0) | (space.upper == 0))
        widest = np.where(is_on_zero_bound, WIDEST_FROM_ZERO, LOOSE_BOUNDS * np.maximum(self.sizes, 1.0))
        self.boxed = space.bounded & (space.upper - space.lower <= widest)

    def snap(self, x: Vector) -> Vector:
        return self.space.clip(np.where(self.space.integer, np.rint(x), x))

    def moved(self, x: Vector, steps: Vector) -> Vector:
        """The valid points that steps in the ordered variables lead to."""
        points = np.tile(x, (*steps.shape[:-1], 1))
        points[..., self.ordered] += steps
        return self.snap(points)
