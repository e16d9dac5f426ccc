"""What all descents of one search learn and share."""

import numpy as np

from asem_cli.engine.plus.archive import Archive
from asem_cli.engine.plus.parameters import PlusParameters
from asem_cli.engine.protocol import FAILURE, Log, Steps, Value
from asem_cli.engine.space import Space, Vector

# Bounds this many times wider than the start say nothing about a variable's scale.
LOOSE_BOUNDS = 1e6


class Terrain:
    def __init__(self, space: Space, parameters: PlusParameters, log: Log, seed: int | None) -> None:
        self.space, self.log, self._parameters = space, log, parameters
        self.rng = np.random.default_rng(seed)
        self.integers, self.reals = np.flatnonzero(space.integer), np.flatnonzero(~space.integer)
        size, width = np.where(space.start == 0, 1.0, abs(space.start)), space.upper - space.lower
        self.boxed = space.bounded & (width <= LOOSE_BOUNDS * np.maximum(size, 1.0))
        # The distance over which each variable is expected to matter.
        self.scale = np.where(self.boxed, width, np.minimum(width, 2 * np.maximum(size, 2.0 * space.integer)))
        self.curvature = np.zeros(space.size)
        self.archive = Archive(space, self.scale)
        self.best_x, self.best = space.start, FAILURE
        # For each integer, the mixed second difference with each integer that it is coupled to.
        self.couplings: dict[int, list[tuple[float, int]]] = {}
        # Of the objective and the constraints in the reals, from the last trust region.
        self.hessians: Vector | None = None

    def uses(self, part: str) -> bool:
        return part != self._parameters.without

    def snap(self, x: Vector) -> Vector:
        return self.space.clip(np.where(self.space.integer, np.rint(x), x))

    def evaluate(self, x: Vector) -> Steps[Value]:
        if np.isnan(x @ x):  # a model overflowed
            return FAILURE
        value = yield x
        self.archive.add(x, value)
        if value < self.best:
            self.best_x, self.best = x, value
        return value

    def finest(self, x: Vector) -> Vector:
        """The step below which each real counts as converged. Near 0, its scale sets the floor."""
        tolerance = max(self._parameters.tolerance, 1e-15)
        finest: Vector = tolerance * np.maximum(abs(x), tolerance**0.7 * self.scale)
        return finest

    def are_close(self, first: Vector, second: Vector) -> bool:
        """Whether two points have the same integers and nearly the same reals."""
        return bool((abs(first - second) <= np.where(self.space.integer, 0, 0.02 * self.scale)).all())
