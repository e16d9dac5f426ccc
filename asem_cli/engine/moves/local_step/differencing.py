"""Regions for an objective that is a known function of the outputs.

Their slopes are then all that is needed.
"""

from dataclasses import replace

import numpy as np

from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.local_step.differences import Differences, noise_of
from asem_cli.engine.moves.local_step.local import Local, Point
from asem_cli.engine.moves.local_step.region import MAX_RADIUS, Region
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.problem import Cheap, Outlook

# Steps that fail at this share of the differences' length show that those were wrong. The radius then grows
# again.
FAR_SHORTER, REGROWTH = 0.03, 1e3
# Unless they promised less than this share of the objective.
WORTH_LONGER_DIFFERENCES = 1e-9
# In a fit, a variable's unit lies between its size and the step with a typical effect: this far towards the
# second, and within this factor of the first.
SCALING, MOST_SCALING = 0.75, 10
# A step of a fit is at most so many sizes, or a variable with little effect would run off.
LONGEST_STEP = 3


class DifferencingRegion(Region):
    """Slopes are measured at an anchor, and serve the steps from there until one fails."""

    def __init__(self, walker: Walker, centre: Point, held: Mask) -> None:
        super().__init__(walker, centre, held)
        self._differences, self._anchor = Differences(walker, held), centre
        # Where other workers have measured slopes, in case the centre moves there.
        self._measured_ahead: Vector | None = None

    def local(self, radius: float | None = None) -> Local:
        reach = self.reach(radius or self.radius)
        return Local(
            self.terrain, self.centre, reach, anchor=self._anchor, is_plain=self.terrain.question.is_fit
        )

    def move_to(self, point: Point) -> None:
        self.centre = point
        if self._measured_ahead is not None and np.array_equal(point.x, self._measured_ahead):
            self._anchor = point

    def grow(self, length: float) -> None:
        self.radius = min(max(self.radius, 2 * length), MAX_RADIUS)

    def is_too_short(self, length: float) -> bool:
        return False

    def learn_slopes(self) -> Steps[list[Point]]:
        yield from self._differences.measure(self.centre, self.still)
        self._anchor = self.centre
        return []

    def mend(self) -> Steps[list[Point] | None]:
        return None if self._anchor.call is self.centre.call else (yield from self.learn_slopes())

    def side_points(self, local: Local, x: Vector, count: int) -> list[Vector]:
        points = self._differences.points(x, noise_of(self.centre), self.still)
        self._measured_ahead = x if len(points) <= count else None
        return points if len(points) <= count else []

    def has_settled(self, accuracy: float) -> bool:
        return True

    def go_finer(self, missed_gain: float) -> Steps[bool]:
        noise, reals = noise_of(self.centre), self.terrain.variables.reals
        if (self.radius * self.units() > FAR_SHORTER * self._differences.lengths(self.centre.x, noise))[
            reals
        ].any():
            return True
        is_worthwhile = missed_gain >= WORTH_LONGER_DIFFERENCES * abs(self.exact(self.centre).objective()[0])
        if noise or not self._differences.widen() or not is_worthwhile:
            return False
        self.radius *= REGROWTH
        yield from self.learn_slopes()
        return True


class FitRegion(DifferencingRegion):
    """For a sum of squares: a ball and not a box, by Levenberg and Marquardt's damping."""

    first_radius = 0.7

    def __init__(self, walker: Walker, centre: Point, held: Mask) -> None:
        super().__init__(walker, centre, held)
        # The greatest length so far of each column of the Jacobian, as in MINPACK.
        self._sensitivities = np.zeros(len(held))

    def units(self) -> Vector:
        sizes = self._differences.sizes(self.centre.x)
        if not (effects := self._sensitivities * sizes).any():
            return sizes
        factors = (np.sqrt(np.mean(effects**2)) / (effects + 1e-300)) ** SCALING
        units: Vector = sizes * factors.clip(1 / MOST_SCALING, MOST_SCALING)
        return units

    def subproblem(self, local: Local, radius: float) -> Cheap:
        x, ball = self.centre.x, radius * self.units()
        longest = np.maximum(LONGEST_STEP * self._differences.sizes(x), self.terrain.space.integer)
        cheap = self.within(local, np.minimum(self.reach(2 * radius), longest), self.still)
        cheap, free = replace(cheap, units=self.reach(radius)), cheap.free
        at, slopes = cheap.linearised(x)
        damping = _damping(slopes.squares * (ball / cheap.units)[free, None], at.squares[0])

        def damped(points: Vector) -> Outlook:
            found = local.outlook(points)
            return found._replace(
                squares=np.hstack([found.squares, damping * ((points - x) / ball)[:, free]])
            )

        return replace(cheap, outlook=damped)

    def length(self, x: Vector, radius: float) -> float:
        return float(np.linalg.norm((x - self.centre.x) / self.units()))

    def least_gain(self) -> float:
        """Rounding moves a sum of squares by about twice its own length times a typical residual."""
        typical = float(np.sqrt(np.mean(self.exact(self.centre).squares ** 2)))
        return 0.6 * noise_of(self.centre) * typical

    def learn_slopes(self) -> Steps[list[Point]]:
        yield from super().learn_slopes()
        cheap = self.within(self.local(), self.reach(self.radius), self.still)
        slopes = np.linalg.norm(cheap.linearised(self.centre.x)[1].squares, axis=1) / cheap.units[cheap.free]
        self._sensitivities[cheap.free] = np.maximum(self._sensitivities[cheap.free], slopes)
        return []


def _damping(slopes: Vector, residuals: Vector) -> float:
    """The root of the least λ at which the step is no longer than 1."""
    _, values, axes = np.linalg.svd(slopes, full_matrices=False)
    pulls = values * (axes @ residuals)
    if not pulls.any():
        return 0.0
    dampings = np.linalg.norm(pulls) * np.geomspace(1e-24, 1, 400)
    lengths = np.linalg.norm(pulls / (values**2 + dampings[:, None]), axis=1)
    return float(np.sqrt(dampings[np.argmax(lengths <= 1)]))
