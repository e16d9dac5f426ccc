"""The reals for fixed integers: a trust-region method on models of the objective and the constraints."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.protocol import Steps, Value, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import ROUND_OFF, beats, height, is_usable, lead, outputs
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.restoration import restore
from asem_cli.engine.moves.state.frame import Frame
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.errors import MODEL_FAILURES, NoModel
from asem_cli.engine.subproblem.merit import Merit
from asem_cli.engine.subproblem.quadratic import Advice, Quadratic, Subproblem
from asem_cli.engine.surrogate.interpolation import Interpolation

# A step, and the point of the model that it is to replace.
Trial = tuple[Vector, int | None]


class Curvature:
    # Of the objective and the constraints in the reals, from the last trust region.
    hessians: Vector | None = None


def solve_reals(walker: Walker, rival: Value, radius: float = tuning.FIRST_RADIUS) -> Steps[None]:
    """Far enough to tell whether this walker can beat the rival."""
    region = TrustRegion(walker, radius)
    while not beats(walker.value, rival) and region.resolution > 1e-5:
        if not (yield from region.run(region.resolution / 2, rival)):
            return


def update_radius(radius: float, length: float, ratio: float) -> float:
    """Return the radius after a step of this length, given the ratio of its actual to its predicted gain.

    It is ½‖s‖ below a ratio of 0.1, max(½Δ, ‖s‖) up to 0.7, and max(½Δ, 2‖s‖) above, as in Powell's NEWUOA.
    """
    return length / 2 if ratio < 0.1 else max(radius / 2, length * (2 if ratio > 0.7 else 1))


class TrustRegion:
    """The resolution only falls. The radius, which is never below it, follows how well the model predicts.

    The centre may cut through constraints, while the walker keeps the best feasible point.
    """

    def __init__(
        self, walker: Walker, radius: float = tuning.FIRST_RADIUS, *, stops_at_border: bool = False
    ) -> None:
        self._stops_at_border = stops_at_border
        self._walker, self._terrain, self.frame = walker, walker.terrain, Frame(walker)
        self._memory = self._terrain.memory(Curvature)
        self._radius = self.resolution = radius
        size = len(self.frame.units)
        # Whether it met a kink or a failed point, or cannot be used at all.
        self.rough = not (
            0 < size <= tuning.MAX_REALS and is_usable(walker.value) and self._terrain.uses(Step.TRUST_REGION)
        )
        self._steps_left = tuning.STEPS_PER_REAL * (size + 2)
        self._points: Interpolation | None = None
        self.centre, self._at_centre = walker.x, outputs(walker.value)
        self._merit = Merit(len(walker.value.constraints))
        self.error = np.zeros(len(self._at_centre))
        self._least_curvature = np.inf

    def run(self, finest: float, rival: Value | None = None) -> Steps[bool]:
        """Refine down to a resolution. Return whether a finer one might still gain, and beat the rival."""
        while self.resolution > finest:
            if self.rough or self.resolution <= self.frame.finest(self.centre):
                return False
            try:
                self._points = self._points or (yield from self._first_points())
                model = yield from self._exhaust_resolution(self._points, rival)
                if model is None:
                    return False
                yield from self._finish(model)
            except MODEL_FAILURES:
                self.rough, self._memory.hessians = True, None
                return False
            reach, value = self._learn(model), self._walker.value
            if reach <= max(ROUND_OFF * abs(height(value)), self._terrain.roughness.least_gain(value)):
                return False
            self._radius, self.resolution = self.resolution / 2, self.resolution / 10
            if rival is not None and lead(rival, min(value, self._merit.hope(self._at_centre))) > reach:
                return False
        return True

    def _exhaust_resolution(self, points: Interpolation, rival: Value | None) -> Steps[Quadratic | None]:
        """Step until no gain is left at this resolution. Give no model if the rival is out of reach."""
        model = self._fit(points)
        # A search that is still infeasible at a fine resolution must give the least violation as it is.
        self._merit.reset(model, by_distance=self.resolution > 1e-4)
        while self._steps_left:
            self._steps_left -= 1
            self._terrain.log.iterations += 1
            step, multipliers = self._advise(model)
            self._merit.update(model, multipliers)
            if multipliers is None and self._is_priced_out(rival):
                return None
            merit, length = self._merit(model.values), float(abs(step).max())
            expected, share = merit - self._merit(model.values + model.change(step)), 0.0
            if expected > ROUND_OFF * abs(merit) / 10 and length >= self.resolution / 2:
                yield from self._try(points, model, step, others=self._side_steps(points, model, step))
                model = self._fit(points)
                share = (merit - self._merit(self._at_centre)) / expected
                radius = update_radius(self._radius, length, share)
                settled = radius <= 0.51 * self.resolution
            else:
                radius, settled = self._radius / 10, True
            self._radius = min(max(radius, self.resolution), 1e30)
            if share >= 0.1:
                continue
            if length >= self.resolution / 2 and points.vacancies and self._terrain.log.workers == 1:
                # Steps along a valley teach the model too little of the other directions.
                yield from self._try(points, model, self._random_step())
                model = self._fit(points)
            # A failure counts only once the points are near enough for the model to be trusted.
            near = max(2 * self._radius, 5 * self.resolution) * len(step) ** 0.5
            if points.distances.max() > near:
                if not points.forget_beyond(tuning.FORGET * near):
                    row = int(points.distances.argmax())
                    step = points.replacement(row, self._radius, *self.frame.room(self.centre, np.inf))
                    if not (yield from self._try(points, model, step, row, self._side_steps(points, model))):
                        break
                model = self._fit(points)
            elif settled:
                return model
        self.rough = True
        return model

    def _is_priced_out(self, rival: Value | None) -> bool:
        """Whether the way towards the feasible region has already cost more than a feasible rival."""
        if rival is None or rival.violation:
            return False
        return self._walker.value.violation > 0 and self._at_centre[0] > rival.f

    def _finish(self, model: Quadratic) -> Steps[None]:
        """Take the last, short step, unless it promises nothing."""
        (step, multipliers), best = self._advise(model), self._walker.value
        expected = model.values[0] + model.change(step)[0]
        if multipliers is None or best.violation or expected < best.f - ROUND_OFF * abs(best.f) / 10:
            yield from restore(self._walker, self.frame, self.centre, model, step, 4 * self._radius)

    def _learn(self, model: Quadratic) -> float:
        """Note what the model shows of the terrain, and return what a finer resolution might gain."""
        bends, slopes = abs(model.hessians).max(axis=(1, 2)), abs(model.gradients).sum(axis=1)
        curvature = float(bends @ np.append(1.0, self._merit.multipliers))
        self._least_curvature = min(self._least_curvature, max(curvature, slopes[0]) or np.inf)
        self.rough |= curvature > tuning.KINK * self._least_curvature
        value = self._walker.value
        # Constraints may bend wildly far from the best point, and that would mislead the next model.
        if self.resolution > 1e-4 and (not value.constraints or value <= self._terrain.history.best):
            self._memory.hessians = model.stretched(1 / self.frame.units).hessians
        row = 1 + int(np.argmax(value.constraints)) if value.violation and value.constraints else 0
        return float((slopes[row] + bends[row] * self.resolution) * self.resolution + self.error[row])

    def _random_step(self) -> Vector:
        step = self._terrain.rng.normal(size=len(self.frame.units))
        step *= self._radius / np.linalg.norm(step)
        return step.clip(*self.frame.room(self.centre, np.inf))

    def _fit(self, points: Interpolation) -> Quadratic:
        return points.fit(self.frame.position(self.centre), self._at_centre)

    def _advise(self, model: Quadratic, factor: float = 1.0) -> Advice:
        radius = factor * self._radius
        low, high = (side / radius for side in self.frame.room(self.centre, radius))
        problem = Subproblem(model.stretched(radius), self._merit.multipliers)
        step, multipliers = problem.advise(low, high, self._merit.sizes)
        return Advice(step * radius, multipliers)

    def _side_steps(self, points: Interpolation, model: Quadratic, step: Vector | None = None) -> list[Trial]:
        """Work for other workers: steps at other radii, and points that would make the model better."""
        count = min(int(tuning.SIDE_STEPS * (self._terrain.log.workers - 1)), 2 * len(self.frame.units) + 1)
        if not count:
            return []
        trials: list[Trial] = []
        if step is not None:
            length = float(abs(step).max()) / self._radius
            factors = tuning.OTHER_RADII if length > 0.9 else (length * min(tuning.OTHER_RADII),)
            trials += [(self._advise(model, factor).step, None) for factor in factors]
        room = self.frame.room(self.centre, np.inf)
        distant = np.argsort(-points.distances)[1 if step is None else 0 : count].tolist()
        for row in [row for row in distant if points.distances[row] > 2 * self._radius * len(room[0]) ** 0.5]:
            trials.append((points.replacement(row, self._radius, *room), row))
        trials += [(self._random_step(), None) for _ in range(min(count, points.vacancies))]
        return trials[:count]

    def _try(
        self,
        points: Interpolation,
        model: Quadratic,
        step: Vector,
        row: int | None = None,
        others: Sequence[Trial] = (),
    ) -> Steps[bool]:
        """Evaluate steps and add them to the points. Return whether that could be done for the first."""
        trials = [(step, row), *others]
        places = [self.frame.moved(self.centre, each) for each, _ in trials]
        values = yield from together(map(self._walker.visit, places))
        # A simulator may print a huge value for a failure, and one such would spoil the model.
        wall = self._at_centre[0] + tuning.WALL * max(points.span, abs(model.change(step)[0]))
        usable = [is_usable(value) and not (points.span and value.f > wall) for value in values]
        if usable[0]:
            self.error = abs(outputs(values[0]) - model.values - model.change(step))
            points.drop_wild_hessians(self.frame.position(places[0]), outputs(values[0]), self.error)
        if not all(usable):
            self._least_curvature = 0.0  # a border of failed points is a kink that no curvature shows
            self._steps_left = max(self._steps_left - tuning.STEPS_PER_FAILURE, 0)
        if self._stops_at_border and self._terrain.history.has_border_near(
            places[0], np.zeros(len(places[0]))
        ):
            self._steps_left = 0
        for number in np.flatnonzero(usable).tolist():
            x, found, place = places[number], outputs(values[number]), self.frame.position(places[number])
            if number:
                self._fit(points)
                if not points.is_new(place, self._radius):
                    continue
            row = trials[number][1]
            points.include(place, found, self._radius, row if row is None or points.distances[row] else None)
            if self._merit(found) < self._merit(self._at_centre):
                self.centre, self._at_centre = x, found
        return usable[0]

    def _first_points(self) -> Steps[Interpolation]:
        """One step along each variable, and a second unless Hessians are known from an earlier model."""
        walker, known, units = self._walker, self._memory.hessians, self.frame.units

        def probe(axis: Vector, length: float) -> Steps[list[tuple[Vector, Vector]]]:
            x = self.frame.moved(self.centre, axis * length)
            value = yield from walker.visit(x)
            return [(x, outputs(value))] if is_usable(value) else []

        def along(axis: Vector, *sides: float) -> Steps[list[tuple[Vector, Vector]]]:
            narrow, wide = sorted(sides, key=abs)
            first = probe(axis, wide / 2)
            second = probe(axis, -wide / 2 if abs(narrow) >= abs(wide / 2) else wide)
            if known is None:
                return [each for found in (yield from together([first, second])) for each in found]
            return (yield from first) or (yield from second)

        axes = yield from together(
            map(along, np.eye(len(units)), *self.frame.room(self.centre, 2 * self._radius))
        )
        rises = sorted(abs(each[0] - self._at_centre[0]) for axis in axes for _, each in axis)
        wall = self._at_centre[0] + tuning.WALL**2 * (
            next(filter(None, rises), np.inf) + abs(self._at_centre[0])
        )
        if rises and self._at_centre[0] + rises[-1] > wall:
            axes = [[each for each in axis if each[1][0] <= wall] for axis in axes]
            self._least_curvature = 0.0
        if not all(axes) or not is_usable(walker.value):
            raise NoModel
        found = [(self.centre, self._at_centre), *(each for axis in axes for each in axis)]
        if not walker.value.constraints:
            self.centre, self._at_centre = walker.x, outputs(walker.value)
        hessians = np.zeros((len(self._at_centre), 1, 1)) if known is None else known
        places = np.array([self.frame.position(x) for x, _ in found])
        return Interpolation(places, np.array([each for _, each in found]), hessians * np.outer(units, units))
