"""The model step where some variables are real: a trust-region method on the question's outputs.

Where the objective is a known function of the outputs, their slopes are all that is needed, and differences
give those exactly. Where the objective is itself an output, its curvature must be learnt, from points a step
apart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asem_cli.engine.cheap.mixed import solve_mixed
from asem_cli.engine.cheap.problem import Outlook
from asem_cli.engine.cheap.smooth import restore
from asem_cli.engine.plus.models.errors import MODEL_FAILURES, NoModel
from asem_cli.engine.plus.moves.outputs.differences import Differences, noise_of
from asem_cli.engine.plus.moves.outputs.local import (
    Local,
    Point,
    axis_steps,
    exact_outlook,
    first_that_works,
    trips_a_flag,
    visit,
)
from asem_cli.engine.plus.state.values import lead
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps, Value, together
from asem_cli.engine.space import Mask, Vector

FIRST_RADIUS, FIRST_FIT_RADIUS = 0.2, 0.7
# In noise, shorter steps teach nothing.
NOISY_RADIUS = 0.02
# The shares of the predicted gain below which a step has failed, and above which the radius grows.
POOR, GOOD = 0.1, 0.7
# For other workers: the same step at other radii.
OTHER_RADII = (0.35, 2.5, 0.1)
# A model is trusted once the doubt at each step along an axis is below the first. Above the second, a slope
# is unknown.
TRUSTED, UNKNOWN = 1.0, 30
# A gain below this share of the objective is none.
NEGLIGIBLE = 1e-13
ROUNDS_PER_VARIABLE = 60
# In a fit, a variable's unit lies between its size and the step with a typical effect: this far towards the
# second, and within this factor of the first. A step is at most so many sizes, or an idle variable would run
# off.
SCALING, MOST_SCALING, LONGEST_FIT_STEP = 0.75, 10, 3
# The next step aims inside each limit by this share of the last one's error.
MARGIN = 0.3
# A search gives up when it lags by this many times what it gained on its last model.
HOPELESS = 100


class Proposal(NamedTuple):
    x: Vector
    # In units, and the fall of the merit that the model expects.
    length: float
    gain: float


class Merit(NamedTuple):
    """The objective, and a price for the distance to the limits."""

    sizes: Vector
    price: float

    def distance(self, found: Outlook) -> float:
        count = len(self.sizes)
        return float(np.linalg.norm(np.maximum(found.limits[0, :count], 0) / self.sizes))

    def __call__(self, found: Outlook) -> float:
        return float(found.objective()[0]) + self.price * self.distance(found)


class ContinuousSearch:
    def __init__(self, walker: Walker, start: Point, held: Mask, rival: Callable[[], Value]) -> None:
        """`held` variables stay as they are. It gives up when the rival is out of reach."""
        terrain = self._terrain = walker.terrain
        self._walker, self.centre, self._rival = walker, start, rival
        self._held = held | terrain.space.unordered
        at = self._exact(start)
        self.is_fit = terrain.question.is_fit
        is_shaped = self.is_fit or at.absolutes.size or at.worst.size or terrain.question.is_objective_known
        self._is_fine = bool(is_shaped) and not terrain.precision.is_noisy
        self._differences, self._anchor = Differences(walker, held), start
        self._radius = FIRST_FIT_RADIUS if self.is_fit and self._is_fine else FIRST_RADIUS
        self._merit, self._margins = Merit(np.ones(at.limits.shape[1]), 0.0), np.zeros(at.limits.shape[1])
        self._sensitivities = np.zeros(terrain.space.size)
        self._integer_misses = self._failures = 0
        self._last_merit = np.inf

    def run(self, accuracy: float = NEGLIGIBLE) -> Steps[bool]:
        """Until gains fall below this share of the objective. Return whether it got there."""
        terrain = self._terrain
        try:
            yield from self._learn_slopes(UNKNOWN)
            for _ in range(ROUNDS_PER_VARIABLE * (terrain.space.size + 2)):
                terrain.log.iterations += 1
                local = self.local()
                proposals = self._proposals(local)
                is_promising = self._is_promising(proposals[0], accuracy)
                if is_promising and (yield from self._step(local, proposals)):
                    continue
                if (yield from self._mend_model()):
                    if self._is_hopeless():
                        return False
                    continue
                if (
                    not is_promising
                    and self._holds_integers()
                    and (self._is_fine or self._is_finest(accuracy))
                ):
                    return True
                if not (yield from self._shrink(proposals[0], is_promising=is_promising)):
                    return not self._is_fine
        except MODEL_FAILURES:
            pass
        return False

    def local(self, radius: float | None = None) -> Local:
        reach = self._reach(radius or self._radius)
        anchor = self._anchor if self._is_fine else None
        return Local(self._terrain, self.centre, reach, anchor=anchor, is_plain=self._is_fine and self.is_fit)

    def box(self, reach: Vector, held: Mask) -> tuple[Vector, Vector]:
        space, x = self._terrain.space, self.centre.x
        low, high = (
            space.clip(np.where(space.integer, np.rint(side), side)) for side in (x - reach, x + reach)
        )
        low, high = np.where(space.unordered, space.lower, low), np.where(space.unordered, space.upper, high)
        return np.where(held, x, low), np.where(held, x, high)

    def mended(self, x: Vector) -> Vector | None:
        return self._terrain.record.mended(self._terrain.variables.snap(x))

    def measure_all(self) -> Steps[None]:
        """Also the slopes of the integers, which it may have been holding."""
        self._integer_misses, self._radius = 0, max(self._radius, 0.01)
        yield from self._learn_slopes(UNKNOWN)

    def _units(self) -> Vector:
        terrain, x = self._terrain, self.centre.x
        units = terrain.scales.widths.copy()
        if self.is_fit and self._is_fine:
            units = self._differences.sizes(x)
            if self._sensitivities.any():
                units = self._fit_units(units)
        for index in terrain.question.logarithmic:
            units[index] = x[index] * (
                1 if self.is_fit else np.log(terrain.space.upper[index] / terrain.space.lower[index])
            )
        return units

    def _fit_units(self, sizes: Vector) -> Vector:
        effects = self._sensitivities * sizes
        typical = np.sqrt(np.mean(effects**2))
        units: Vector = sizes * np.clip(
            (typical / (effects + 1e-300)) ** SCALING, 1 / MOST_SCALING, MOST_SCALING
        )
        return units

    def _reach(self, radius: float) -> Vector:
        space, reach = self._terrain.space, radius * self._units()
        return np.where(space.unordered, 1.0, np.where(space.integer, np.maximum(reach, 1), reach))

    def _holds_integers(self) -> bool:
        return (
            self._integer_misses >= 2
            or not (self._terrain.space.integer & ~self._held).any()
            or self._is_fine
        )

    def _still(self) -> Mask:
        """Integers that keep failing wait until the reals have settled."""
        return self._held | (self._terrain.space.integer & (self._integer_misses >= 2))

    def _exact(self, point: Point) -> Outlook:
        return exact_outlook(self._terrain, point.x[None], point.outputs[None])

    def _proposals(self, local: Local) -> list[Proposal]:
        count = min(1 + (self._terrain.log.workers - 1) // 2, 1 + len(OTHER_RADII))
        first = self._propose(local, self._radius)
        # A step that the radius did not cut short would only recur at a longer one.
        radii = [
            each * min(self._radius, first.length)
            for each in OTHER_RADII
            if each < 1 or first.length > 0.9 * self._radius
        ]
        return [
            first,
            *(self._propose(local, radius, sets_merit=False) for radius in radii[: count - 1] if radius > 0),
        ]

    def _propose(self, local: Local, radius: float, *, sets_merit: bool = True) -> Proposal:
        terrain, x, units = self._terrain, self.centre.x, self._units()
        is_damped = self.is_fit and self._is_fine
        reach = self._reach(radius * (2 if is_damped else 1))
        reach = (
            np.maximum(
                np.minimum(reach, LONGEST_FIT_STEP * self._differences.sizes(x)), terrain.space.integer
            )
            if is_damped
            else reach
        )
        cheap = replace(local.cheap(*self.box(reach, self._still())), units=self._reach(radius))
        at, slopes = cheap.linearised(x)
        damping = (
            _damping(slopes.squares * (radius * units / cheap.units)[cheap.free, None], at.squares[0])
            if is_damped
            else 0.0
        )

        def outlook(points: Vector) -> Outlook:
            found = local.outlook(points)
            limits = found.limits + np.pad(self._margins, (0, found.limits.shape[1]))[: found.limits.shape[1]]
            pull = damping * (points - x)[:, cheap.free] / (radius * units[cheap.free])
            return found._replace(
                limits=limits, squares=np.hstack([found.squares, pull]) if damping else found.squares
            )

        (best,) = solve_mixed(replace(cheap, outlook=outlook, additive=None), x, np.empty((0, len(x))))[:1]
        expected = local.outlook(best[None])
        if sets_merit:
            self._merit = self._weighed(at, slopes, expected)
        steps = (best - x) / units
        length = (
            np.linalg.norm(steps)
            if is_damped
            else abs(np.where(terrain.space.integer, np.minimum(abs(steps), radius), steps)).max()
        )
        return Proposal(best, float(length), self._merit(at) - self._merit(expected))

    def _weighed(self, at: Outlook, slopes: Outlook, expected: Outlook) -> Merit:
        """The price must be so high that a step towards the limits counts as a gain."""
        count = self._exact(self.centre).limits.shape[1]
        if len(self._margins) != count:
            self._margins = np.zeros(count)
        merit = Merit(
            np.linalg.norm(slopes.limits[:, :count], axis=0) + 1e-9 * abs(at.limits[0, :count]) + 1e-100, 0.0
        )
        rise, nearer = (
            float(expected.objective()[0] - at.objective()[0]),
            merit.distance(at) - merit.distance(expected),
        )
        worst = slopes.worst[:, at.worst.argmax()] if at.worst.size else 0.0
        slope = (
            slopes.rest.sum(axis=1)
            + 2 * slopes.squares @ at.squares[0]
            + slopes.absolutes @ np.sign(at.absolutes[0])
            + worst
        )
        return merit._replace(
            price=max(2 * float(np.linalg.norm(slope)), 3 * rise / nearer if nearer > 0 else 0.0, 1e-100)
        )

    def _is_promising(self, proposal: Proposal, accuracy: float) -> bool:
        terrain, at = self._terrain, self._exact(self.centre)
        objective = abs(float(at.objective()[0]))
        # Rounding moves a sum of squares by about this much.
        blur = 2 * noise_of(self.centre) * (objective / at.squares.size) ** 0.5 if self.is_fit else 0.0
        least = max(accuracy * objective, 0.3 * blur, terrain.precision.luck(self.centre.call.value) / 2)
        is_long = (abs(proposal.x - self.centre.x) > terrain.scales.finest(self.centre.x)).any()
        is_mending = (
            self.centre.call.value.violation > 0 and proposal.gain > 0 and (proposal.x != self.centre.x).any()
        )
        is_in_scale = self._is_fine or proposal.length > 0.05 * self._radius
        return bool((proposal.gain > least and is_long and is_in_scale) or is_mending)

    def _step(self, local: Local, proposals: list[Proposal]) -> Steps[bool]:
        """Return whether the model served well."""
        terrain, first, origin = self._terrain, proposals[0], self.centre
        spare = terrain.log.workers - len(proposals)
        ahead = (
            self._differences.points(first.x, noise_of(origin), self._still())
            if self._is_fine and spare > 1
            else []
        )
        others = ahead if len(ahead) <= spare else []
        if not self._is_fine and spare > 0:
            others = self._doubtful(local, TRUSTED)[:spare]
        found = yield from together(
            [visit(self._walker, x) for x in [*(each.x for each in proposals), *others]]
        )
        before = self._merit(self._exact(origin))
        gains = [
            before - self._merit(self._exact(each)) if each and not trips_a_flag(terrain, each) else -np.inf
            for each in found[: len(proposals)]
        ]
        number = 0 if ahead and others and gains[0] > 0.7 * max(gains) else int(np.argmax(gains))
        point, proposal = found[number], proposals[number]
        moved_integers = bool((proposal.x != origin.x)[terrain.space.integer].any())
        if point and self._margins.size:
            errors = (
                self._exact(point).limits - local.outlook(point.x[None]).limits[:, : self._margins.size]
            )[0]
            self._margins = (
                np.minimum(MARGIN * np.maximum(errors, 0), 0.05 * self._merit.sizes)
                + 1e-11 * self._merit.sizes
            )
        if point is None or not gains[number] > 0:
            self._integer_misses += moved_integers
            self._failures += 1 if point is None or trips_a_flag(terrain, point) else 0
            # A call beyond the border has moved it, so the same radius is worth a few more.
            has_learnt = (
                gains[number] == -np.inf
                and local.border is not None
                and self._failures % (terrain.space.size + 1) > 0
            )
            return bool(has_learnt or (moved_integers and self._integer_misses == 2))
        self.centre, share = point, gains[number] / max(proposal.gain, 1e-300)
        self._anchor = point if ahead and others and number == 0 else self._anchor
        if share > GOOD:
            self._radius = min(
                max(self._radius if self._is_fine else self._radius / 2, 2 * proposal.length), 1e3
            )
        return share > POOR

    def _mend_model(self) -> Steps[bool]:
        """Return whether the model was in doubt, and has new points."""
        if not self._is_fine:
            return (yield from self._improve_geometry(TRUSTED, self._terrain.log.workers))
        if self._anchor.call is self.centre.call:
            return False
        yield from self._learn_slopes(UNKNOWN)
        return True

    def _shrink(self, proposal: Proposal, *, is_promising: bool) -> Steps[bool]:
        """Return whether there is room for that."""
        terrain = self._terrain
        if not is_promising and not self._holds_integers():
            self._integer_misses = 2
            return True
        shortened = min(self._radius, proposal.length) if is_promising and proposal.length else self._radius
        self._radius = shortened * (0.5 if is_promising else 0.1)
        if not self._is_fine:
            return not self._is_finest(0.0)
        lengths = self._differences.lengths(self.centre.x, noise_of(self.centre))
        if ((self._radius * self._units() > 0.03 * lengths) & ~terrain.space.integer).any():
            return True
        # Steps shorter than the differences fail, so those were wrong.
        objective = abs(float(self._exact(self.centre).objective()[0]))
        if noise_of(self.centre) or not self._differences.widen() or proposal.gain < 1e-9 * objective:
            return False
        self._radius *= 1e3
        yield from self._learn_slopes(UNKNOWN)
        return True

    def _is_finest(self, accuracy: float) -> bool:
        terrain = self._terrain
        if terrain.precision.is_noisy:
            return self._radius < NOISY_RADIUS
        reals = terrain.variables.reals
        steps = self._reach(self._radius)[reals]
        return self._radius < max(accuracy**0.5, 1e-8) or bool(
            (steps < terrain.scales.finest(self.centre.x)[reals]).all()
        )

    def _is_hopeless(self) -> bool:
        """Whether it lags by many times what it has gained since its model was last mended."""
        terrain, value, rival = self._terrain, self.centre.call.value, self._rival()
        gained, self._last_merit = self._last_merit - value.f, value.f
        if value.violation or not lead(rival, value) > 0:
            return False
        is_slow = 0 < HOPELESS * gained < lead(rival, value)
        return is_slow or terrain.scales.are_close(self.centre.x, terrain.record.best_x)

    def _learn_slopes(self, unknown: float) -> Steps[None]:
        terrain, x = self._terrain, self.centre.x
        if self._is_fine:
            yield from self._differences.measure(self.centre, self._still())
            self._anchor = self.centre
            if self.is_fit:
                cheap = self.local().cheap(*self.box(self._reach(self._radius), self._still()))
                slopes = np.linalg.norm(cheap.linearised(x)[1].squares, axis=1) / cheap.units[cheap.free]
                self._sensitivities[cheap.free] = np.maximum(self._sensitivities[cheap.free], slopes)
            return
        axes = axis_steps(terrain, x, self._reach(self._radius), self._still())
        try:
            local = self.local()
            axes = [axis for axis in axes if axis and local.doubt(axis[0][None])[0] > unknown]
        except NoModel:
            pass
        if terrain.allowed and terrain.log.workers == 1 and axes:
            # Equalities leave fewer directions than there are axes.
            yield from first_that_works(self._walker, x, axes[0])
            for _ in axes:
                if not (yield from self._improve_geometry(unknown, 1)):
                    return
        yield from together([first_that_works(self._walker, x, axis) for axis in axes])

    def _improve_geometry(self, doubt: float, count: int) -> Steps[bool]:
        points = self._doubtful(self.local(), doubt)[:count]
        found = yield from together([visit(self._walker, x) for x in points])
        for point in filter(None, found):
            is_better = self._merit.price and self._merit(self._exact(point)) < self._merit(
                self._exact(self.centre)
            )
            self.centre = point if is_better and not trips_a_flag(self._terrain, point) else self.centre
        return bool(points)

    def _doubtful(self, local: Local, doubt: float) -> list[Vector]:
        """New points a step away about which the model knows too little, the least known first."""
        terrain, x = self._terrain, self.centre.x
        steps = [each for axis in axis_steps(terrain, x, local.reach, self._still()) for each in axis]
        if terrain.record.calls.has_border:
            steps = [self._inside(local, each) for each in steps]
        mended = (terrain.record.mended(each) for each in steps)
        points = [each for each in mended if each is not None and (abs(each - x) > 0.05 * local.reach).any()]
        points = [each for each in points if terrain.record.calls.find(each) is None]
        doubts = local.doubt(np.array(points)) if points else np.empty(0)
        return [points[row] for row in np.argsort(-doubts, kind="stable").tolist() if doubts[row] > doubt]

    def _inside(self, local: Local, x: Vector) -> Vector:
        """Where calls fail beyond the limits, only a point within them teaches anything."""
        cheap = local.cheap(*self.box(2 * local.reach, self._terrain.space.integer)).holding(
            x, self._terrain.space.integer
        )

        def outlook(points: Vector) -> Outlook:
            found = local.outlook(points)
            return found._replace(limits=found.limits + margins)

        margins = 0.1 * np.linalg.norm(cheap.linearised(x)[1].limits, axis=0)
        found = restore(
            replace(cheap, outlook=outlook),
            x,
            lambda each: bool((local.outlook(each[None]).limits <= -margins / 2).all()),
        )
        return x if found is None else found


def _damping(slopes: Vector, residuals: Vector) -> float:
    """The root of Levenberg and Marquardt's λ at which the step has the length 1, or less."""
    _, values, axes = np.linalg.svd(slopes, full_matrices=False)
    pulls = values * (axes @ residuals)
    if not pulls.any():
        return 0.0
    dampings = np.linalg.norm(pulls) * np.geomspace(1e-24, 1, 400)
    lengths = np.linalg.norm(pulls / (values**2 + dampings[:, None]), axis=1)
    return float(np.sqrt(dampings[np.argmax(lengths <= 1)]))
