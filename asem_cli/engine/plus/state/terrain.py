"""What all descents of one search learn and share."""

import math

import numpy as np

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.plus.parameters import PlusParameters
from asem_cli.engine.plus.state.archive import Archive
from asem_cli.engine.protocol import FAILURE, Steps, Value
from asem_cli.engine.space import Vector

# Bounds this many times wider than the start say nothing about a variable's scale.
LOOSE_BOUNDS = 1e6


class Terrain:
    def __init__(self, gateway: Gateway, parameters: PlusParameters, seed: int | None) -> None:
        space = self.space = gateway.space
        self.log, self._parameters = gateway.log, parameters
        self.log.listener = self._learn
        self.rng = np.random.default_rng(seed)
        self.choices, self.reals = np.flatnonzero(space.unordered), np.flatnonzero(~space.integer)
        self.integers = np.flatnonzero(space.integer & ~space.unordered)
        self.ordered, self.ordered_space = np.flatnonzero(~space.unordered), space.select(~space.unordered)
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

    def moved(self, x: Vector, steps: Vector) -> Vector:
        """The valid points that steps in the ordered variables lead to."""
        points = np.tile(x, (*steps.shape[:-1], 1))
        points[..., self.ordered] += steps
        return self.snap(points)

    def evaluate(self, x: Vector) -> Steps[Value]:
        if math.isnan(x @ x):  # a model overflowed
            return FAILURE
        value: Value = yield x
        return value

    def _learn(self, x: Vector, value: Value) -> None:
        self.archive.add(x, value)
        if value < self.best:
            self.best_x, self.best = x, value

    def finest(self, x: Vector) -> Vector:
        """The step below which each real counts as converged. Near 0, its scale sets the floor."""
        tolerance = max(self._parameters.tolerance, 1e-15)
        finest: Vector = tolerance * np.maximum(abs(x), tolerance**0.7 * self.scale)
        return finest

    def are_close(self, first: Vector, second: Vector) -> bool:
        """Whether two points have the same integers and nearly the same reals."""
        return bool((abs(first - second) <= np.where(self.space.integer, 0, 0.02 * self.scale)).all())
