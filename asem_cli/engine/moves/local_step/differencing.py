"""A region for an objective that is a known function of the outputs, whose slopes are all that it needs."""

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.local_step.differences import Differences
from asem_cli.engine.moves.local_step.local import Local
from asem_cli.engine.moves.local_step.region import MAX_RADIUS, Region
from asem_cli.engine.moves.probe import probe_difference, probe_jitter
from asem_cli.engine.moves.state.walker import Walker

# Steps that fail at this share of the differences' length show that those were wrong.
FAR_SHORTER = 0.03
# Fresh slopes that fail on so short a step may be those of a ripple.
SUSPECT_LENGTH = 3e-3


class DifferencingRegion(Region):
    """Slopes are measured at an anchor, and serve the steps from there until one fails."""

    def __init__(self, walker: Walker, centre: Call, held: Mask) -> None:
        super().__init__(walker, centre, held)
        self._differences, self._anchor = Differences(walker, held), centre
        # Where other workers have measured slopes, in case the centre moves there.
        self._measured_ahead: Vector | None = None

    def local(self, radius: float | None = None) -> Local:
        reach = self.reach(radius or self.radius)
        # In jitter, the nearest calls say less than the long differences do.
        needed = [
            self._anchor,
            self.centre,
            *(self._differences.calls.values() if self.terrain.roughness.spacing else ()),
        ]
        return Local(self.terrain, self.centre, reach, needed=needed)

    def move_to(self, point: Call) -> None:
        self.centre = point
        if self._measured_ahead is not None and np.array_equal(point.x, self._measured_ahead):
            self._anchor = point

    def grow(self, length: float) -> None:
        self.radius = min(max(self.radius, 2 * length), MAX_RADIUS)

    def is_too_short(self, length: float) -> bool:
        return False

    def learn_slopes(self) -> Steps[list[Call]]:
        yield from self._differences.measure(self.centre, self.still)
        self._anchor = self.centre
        return []

    def mend(self) -> Steps[list[Call] | None]:
        return None if self._anchor is self.centre else (yield from self.learn_slopes())

    def side_points(self, local: Local, x: Vector, count: int) -> list[Vector]:
        points = self._differences.points(x, self._differences.noise_of(self.centre), self.still)
        self._measured_ahead = x if len(points) <= count else None
        return points if len(points) <= count else []

    def finds_jitter(self, failed_length: float) -> Steps[bool]:
        near = next((each for each in self._differences.calls.values() if each is not self.centre), None)
        is_beside = near is not None and np.count_nonzero(near.x != self.centre.x) == 1
        if near and is_beside and (yield from probe_difference(self.walker, self.centre, near)):
            return True
        return failed_length < SUSPECT_LENGTH and (yield from probe_jitter(self.walker))

    def has_settled(self, accuracy: float) -> bool:
        return True

    def can_go_finer(self) -> bool:
        lengths = self._differences.lengths(self.centre.x, self._differences.noise_of(self.centre))
        return bool((self.radius * self.units() > FAR_SHORTER * lengths)[self.terrain.variables.reals].any())
