"""A trust region on the question's outputs. Its kinds differ in how they keep their model sound."""

from abc import ABC, abstractmethod

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.local_step.local import Local, exact_outlook
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.problem import Cheap, Outlook

MAX_RADIUS = 1e3
# The shares of the predicted gain below which a step has failed, and above which the radius grows.
POOR, GOOD = 0.1, 0.7


class Region(ABC):
    """Its radius is in units, which are steps that matter about equally."""

    first_radius = 0.2

    def __init__(self, walker: Walker, centre: Call, held: Mask) -> None:
        """`held` variables stay as they are."""
        self.walker, self.terrain, self.centre = walker, walker.terrain, centre
        self.radius, self.holds_integers = self.first_radius, False
        self._held = held | self.terrain.space.unordered

    @property
    def still(self) -> Mask:
        """The variables that the next step leaves alone."""
        return self._held | (self.terrain.space.integer & self.holds_integers)

    @property
    def moves_integers(self) -> bool:
        return bool((self.terrain.space.integer & ~self.still).any())

    def units(self) -> Vector:
        space, units = self.terrain.space, self.terrain.scales.widths.copy()
        for index in self.terrain.question.logarithmic:
            units[index] = self.centre.x[index] * np.log(space.upper[index] / space.lower[index])
        return units

    def reach(self, radius: float) -> Vector:
        """How far each variable may move. An integer may always move by one."""
        space, reach = self.terrain.space, radius * self.units()
        return np.where(space.unordered, 1.0, np.where(space.integer, np.maximum(reach, 1), reach))

    def within(self, local: Local, reach: Vector, held: Mask) -> Cheap:
        space, x = self.terrain.space, self.centre.x
        low, high = (self.terrain.variables.snap(side) for side in (x - reach, x + reach))
        low, high = np.where(space.unordered, space.lower, low), np.where(space.unordered, space.upper, high)
        return local.cheap(low, high).holding(x, held)

    def exact(self, point: Call) -> Outlook:
        return exact_outlook(self.terrain, point.x[None], point.outputs[None])

    def local(self, radius: float | None = None) -> Local:
        return Local(self.terrain, self.centre, self.reach(radius or self.radius))

    def subproblem(self, local: Local, radius: float) -> Cheap:
        """What one step minimises."""
        return self.within(local, self.reach(radius), self.still)

    def length(self, x: Vector, radius: float) -> float:
        """Of the step to a point. An integer's single step counts for no more than the radius."""
        steps = abs(x - self.centre.x) / self.units()
        return float(np.where(self.terrain.space.integer, np.minimum(steps, radius), steps).max())

    def least_gain(self) -> float:
        """That can be told from noise or rounding."""
        return self.terrain.roughness.luck(self.centre.value) / 2

    def move_to(self, point: Call) -> None:
        self.centre = point

    def ratio_test(self, ratio: float, length: float) -> bool:
        """Say whether a step's actual gain is enough of the predicted one. If it is most of that, grow."""
        if ratio > GOOD:
            self.grow(length)
        return ratio > POOR

    def shorten(self, failed_length: float | None) -> None:
        """After a step that failed, or else because the model promises nothing."""
        self.radius = min(self.radius, failed_length) / 2 if failed_length else self.radius / 10

    def finds_jitter(self, failed_length: float) -> Steps[bool]:
        """After a step that failed on a sound model."""
        yield from ()
        return False

    @abstractmethod
    def grow(self, length: float) -> None:
        """After a step that did as the model said."""

    @abstractmethod
    def is_too_short(self, length: float) -> bool:
        """For the model to be good for such a step."""

    @abstractmethod
    def learn_slopes(self) -> Steps[list[Call]]:
        """Give any points that the centre might move to."""

    @abstractmethod
    def mend(self) -> Steps[list[Call] | None]:
        """Like `learn_slopes`, after a step that failed. None if the model was sound."""

    @abstractmethod
    def side_points(self, local: Local, x: Vector, count: int) -> list[Vector]:
        """Work for that many other workers, beside a step to x."""

    @abstractmethod
    def has_settled(self, accuracy: float) -> bool:
        """Given that a sound model promises nothing."""

    @abstractmethod
    def can_go_finer(self) -> bool:
        """After `shorten`. Whether steps this short are worth trying."""
