"""What all descents of one search learn and share."""

import math
from typing import TYPE_CHECKING

import numpy as np

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.parameters import PlusParameters
from asem_cli.engine.plus.state.archive import Archive
from asem_cli.engine.plus.state.blur import Blur
from asem_cli.engine.plus.state.values import is_usable
from asem_cli.engine.protocol import FAILURE, Steps, Value
from asem_cli.engine.space import Vector
from asem_cli.engine.tallies import Tally

if TYPE_CHECKING:
    from asem_cli.engine.plus.state.walker import Walker


class Terrain:
    def __init__(self, gateway: Gateway, parameters: PlusParameters, seed: int | None) -> None:
        space = self.space = gateway.space
        self.log, self._parameters = gateway.log, parameters
        self.log.listener = self._learn
        self.has_budget = gateway.budget is not None
        self.rng = np.random.default_rng(seed)
        self.choices, self.reals = np.flatnonzero(space.unordered), np.flatnonzero(~space.integer)
        self.integers = np.flatnonzero(space.integer & ~space.unordered)
        self.ordered, self.ordered_space = np.flatnonzero(~space.unordered), space.select(~space.unordered)
        size, width = np.where(space.start == 0, 1.0, abs(space.start)), space.upper - space.lower
        self.boxed = space.bounded & (width <= tuning.LOOSE_BOUNDS * np.maximum(size, 1.0))
        # The distance over which each variable is expected to matter.
        self.scale = np.where(self.boxed, width, np.minimum(width, 2 * np.maximum(size, 2.0 * space.integer)))
        self.curvature = np.zeros(space.size)
        self.blur = Blur(gateway.tallies, bool(len(self.reals)))
        # The best point in each small cell, and the latest calls as they came.
        self.archive, self.history = Archive(space, self.scale), Archive(space, None)
        # Too large for the lattice, so that only a population models all its variables.
        self.is_large = len(self.ordered) > tuning.MAX_LATTICE_VARIABLES
        self.populations = 0
        # Whether a scan has shown several valleys along one variable.
        self.is_rugged = False
        # The walkers of the populations that are running.
        self.evolving: list[Walker] = []
        # Under noise the gateway calls any point again, and these are not worth it.
        self._failed: set[bytes] = set()
        if gateway.tallies:
            gateway.tallies.capacity = self.history.capacity
        self.best_x, self.best = space.start, FAILURE
        # For each integer, the mixed second difference with each integer that it is coupled to.
        self.couplings: dict[int, list[tuple[float, int]]] = {}
        # For each integer, how the best reals moved when it last rose by one.
        self.drifts: dict[int, Vector] = {}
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

    def tighten(self, x: Vector) -> None:
        """Bounds far out on both sides of a real stand for none, and say nothing of its scale."""
        size = tuning.LOOSE_AROUND * np.maximum(abs(x), 1.0)
        is_loose = ~self.space.integer & (np.minimum(x - self.space.lower, self.space.upper - x) > size)
        self.scale[is_loose] = np.minimum(self.scale, size)[is_loose]
        self.archive.rescale(self.scale)

    def suits_population(self, value: Value) -> bool:
        """Under constraints the models of a descent do better, unless values are blurred."""
        has_room = (
            0 < len(self.ordered) <= tuning.MAX_MODELLED and self.uses("population") and is_usable(value)
        )
        # Rounding does not hide the way to the feasible region, and no random sample keeps an equality.
        is_hidden = self.blur.is_rounded and not value.violation and not self.archive.has_equalities()
        is_free = len(self.ordered) > 1 and not value.constraints
        return has_room and (is_free or self.blur.tallies is not None or is_hidden)

    def evaluate(self, x: Vector) -> Steps[Value]:
        """Under noise, the mean of a point's calls. It gets a new one only if it has none."""
        if math.isnan(x @ x):  # a model overflowed
            return FAILURE
        if self.blur.tallies:
            if tally := self.blur.tallies.find(x):
                return tally.value
            if x.tobytes() in self._failed:
                return FAILURE
        value: Value = yield x
        return value

    def repeat(self, x: Vector) -> Steps[Value]:
        value: Value = yield x
        tally = self.blur.tallies.find(x) if self.blur.tallies else None
        return tally.value if tally else value

    def nominate(self, tally: Tally) -> None:
        self.best_x = self.log.nominee = tally.x
        self.best = tally.value

    def _learn(self, x: Vector, value: Value) -> None:
        self.archive.add(x, value)
        self.blur.note(value.f)
        if self.blur.may_be_present:
            self.history.add(x, value)
        if self.blur.tallies and value is FAILURE:
            self._failed.add(x.tobytes())
        if value < self.best and self.log.nominee is None:
            self.best_x, self.best = x, value

    def finest(self, x: Vector) -> Vector:
        """The step below which each real counts as converged. Near 0, its scale sets the floor."""
        tolerance = max(self._parameters.tolerance, 1e-15)
        finest: Vector = tolerance * np.maximum(abs(x), tolerance**0.7 * self.scale)
        return finest

    def are_close(self, first: Vector, second: Vector) -> bool:
        """Whether two points have the same integers and nearly the same reals."""
        return bool((abs(first - second) <= np.where(self.space.integer, 0, 0.02 * self.scale)).all())
