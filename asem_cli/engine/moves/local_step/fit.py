"""The region for a sum of squares."""

from dataclasses import replace

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.core.values import lead
from asem_cli.engine.moves.local_step.differencing import DifferencingRegion
from asem_cli.engine.moves.local_step.local import Local, axis_steps, first_that_works, visit
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.problem import Cheap, Outlook

# In a fit, a variable's unit lies between its size and the step with a typical effect: this far towards the
# second, and within this factor of the first.
SCALING, MOST_SCALING = 0.75, 10
# A step of a fit is at most so many sizes, or a variable with little effect would run off.
LONGEST_STEP = 3
# Of a leap: the singular value below which one is tried, each difference's share of the outputs, and the
# shares of its step.
NEARLY_SINGULAR, LEAP_EFFECT, LEAP_SHARES = 1e-5, 1e-4, (1.0, 0.1)


class FitRegion(DifferencingRegion):
    """A ball and not a box, by Levenberg and Marquardt's damping."""

    first_radius = 0.7

    def __init__(self, walker: Walker, centre: Call, held: Mask) -> None:
        super().__init__(walker, centre, held)
        # The greatest length so far of each column of the Jacobian, as in MINPACK.
        self._sensitivities = np.zeros(len(held))

    def units(self) -> Vector:
        sizes = self.terrain.scales.sizes(self.centre.x)
        if not (effects := self._sensitivities * sizes).any():
            return sizes
        factors = (np.sqrt(np.mean(effects**2)) / (effects + 1e-300)) ** SCALING
        units: Vector = sizes * factors.clip(1 / MOST_SCALING, MOST_SCALING)
        return units

    def subproblem(self, local: Local, radius: float) -> Cheap:
        x, ball = self.centre.x, radius * self.units()
        longest = np.maximum(LONGEST_STEP * self.terrain.scales.sizes(x), self.terrain.space.integer)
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
        return 0.6 * self._differences.noise_of(self.centre) * typical

    def learn_slopes(self) -> Steps[list[Call]]:
        yield from super().learn_slopes()
        jacobian, free = self._jacobian()
        self._sensitivities[free] = np.maximum(self._sensitivities[free], np.linalg.norm(jacobian, axis=1))
        return []

    def leap(self) -> Steps[Call | None]:
        """Where variables nearly repeat one another, as a level and a slope against Unix time do.

        Their valley is too flat for short differences to show, and too long for a region. This takes
        differences of one effect, whose errors cancel, and the whole Gauss–Newton step.
        """
        terrain, centre, slopes = self.terrain, self.centre, self._differences.slopes
        residuals, is_moved = self.exact(centre).squares[0], (slopes > 0) & ~terrain.space.integer
        if not 1 < is_moved.sum() <= len(residuals) or not self._is_nearly_singular():
            return None
        lengths = LEAP_EFFECT * np.linalg.norm(centre.outputs) / (slopes + 1e-300)
        axes = axis_steps(terrain, centre.x, lengths, ~is_moved)
        found = yield from together([first_that_works(self.walker, centre.x, axis) for axis in axes])
        if not (calls := list(filter(None, found))):
            return None
        changes = np.array([self.exact(each).squares[0] - residuals for each in calls])
        step = np.linalg.lstsq(changes.T, -residuals, rcond=1e-11)[0] @ [each.x - centre.x for each in calls]
        for share in LEAP_SHARES:
            call = yield from visit(self.walker, centre.x + share * step)
            if call and lead(call.value, centre.value) > 1e-6 * abs(centre.value.f):
                return call
        return None

    def _is_nearly_singular(self) -> bool:
        jacobian = self._jacobian()[0]
        jacobian = jacobian[jacobian.any(axis=1)]
        values = np.linalg.svd(jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True), compute_uv=False)
        return bool(values.min(initial=1.0) < NEARLY_SINGULAR)

    def _jacobian(self) -> tuple[Vector, Mask]:
        """A row for each variable that is free, and which those are."""
        cheap = self.within(self.local(), self.reach(self.radius), self.still)
        return cheap.linearised(self.centre.x)[1].squares / cheap.units[cheap.free, None], cheap.free


def _damping(slopes: Vector, residuals: Vector) -> float:
    """The root of the least λ at which the step is no longer than 1."""
    _, values, axes = np.linalg.svd(slopes, full_matrices=False)
    pulls = values * (axes @ residuals)
    if not pulls.any():
        return 0.0
    dampings = np.linalg.norm(pulls) * np.geomspace(1e-24, 1, 400)
    lengths = np.linalg.norm(pulls / (values**2 + dampings[:, None]), axis=1)
    return float(np.sqrt(dampings[np.argmax(lengths <= 1)]))
