"""The question on models of its outputs, near one point."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.problem import Cheap, Outlook
from asem_cli.engine.surrogate.border import fit_border
from asem_cli.engine.surrogate.encoding import Encoding
from asem_cli.engine.surrogate.outputs import NOISY_PRIORS, Form, OutputModel, Sample, best_form
from asem_cli.engine.surrogate.regression import count_terms

# Above this doubt, a slope counts as unknown.
UNKNOWN = 30
# A fit takes this many points for each term of a quadratic, within these bounds.
POINTS_PER_TERM, FEWEST_POINTS, MOST_POINTS = 1.5, 30, 160
# A step that made a fit this many times worse says nothing of the curvature near by.
WILD = 100
# The scales of the model are chosen anew after this many calls.
CALLS_PER_FORM = 6
# A border is fitted to the calls within this many steps, and to no more than so many for each variable.
BORDER_REACH, BORDER_POINTS = 300, 25


class Forms:
    """The scales that fitted best when they were last chosen."""

    form: Form | None = None
    chosen_at = 0
    encoding: Encoding | None = None


def visit(walker: Walker, x: Vector) -> Steps[Call | None]:
    """None if it fails, or cannot be made to keep the rules."""
    if (mended := walker.terrain.mended(walker.terrain.variables.snap(x))) is None:
        return None
    yield from walker.visit(mended)
    return point_at(walker.terrain, mended)


def point_at(terrain: Terrain, x: Vector) -> Call | None:
    call = terrain.history.find(x)
    return None if call is None or terrain.history.has_failed(call) else call


def exact_outlook(terrain: Terrain, points: Vector, outputs: Vector) -> Outlook:
    terms = terrain.question.terms(points, outputs)
    limits, flags = terms.limits, terrain.history.flags
    # A flag has no slope. The border stands in for it.
    if flags and limits.shape[1] == len(terrain.history.best.constraints):
        limits = np.delete(limits, flags, axis=1)
    return Outlook(*terms[:4], limits, *terrain.question.rules(points))


class Local:
    def __init__(self, terrain: Terrain, centre: Call, reach: Vector, needed: Sequence[Call] = ()) -> None:
        """`reach` is a usual step. The sample has the `needed` calls, and the slopes are at the first."""
        self._terrain, self.centre, self.reach = terrain, centre, reach
        # A fit's differences want few points, and the scales as they are.
        self._is_plain = terrain.uses(Step.GAUSS_NEWTON) and bool(needed)
        forms, history = terrain.memory(Forms), terrain.history
        encoding = forms.encoding = forms.encoding or Encoding(terrain.space, terrain.question)
        points = history.points
        distances = (
            np.where(terrain.space.unordered, points != centre.x, (points - centre.x) / reach) ** 2
        ).sum(axis=1)
        sample = self._sample(distances, needed or [centre])
        form = Form() if self._is_plain else self._form(sample, encoding)
        self._model = OutputModel(sample, encoding, form, terrain.roughness.errors(centre))
        self.border = None
        if history.has_border:
            near = np.argsort(distances, kind="stable")[: BORDER_POINTS * (len(reach) + 1)]
            near = near[distances[near] < BORDER_REACH**2]
            is_bad = np.array([history.is_bad(history.calls[row]) for row in near.tolist()])
            self.border = fit_border(points[near], is_bad, centre.x, reach)

    def outputs(self, points: Vector) -> Vector:
        return self._model(self._terrain.question.held(points))

    def outlook(self, points: Vector) -> Outlook:
        return self._with_border(exact_outlook(self._terrain, points, self.outputs(points)), points)

    def doubt(self, points: Vector) -> Vector:
        return self._model.doubt(points)

    def cheap(self, low: Vector, high: Vector) -> Cheap:
        return Cheap(self.outlook, self._terrain.space, low, high, self.reach, self._additive)

    def _with_border(self, found: Outlook, points: Vector) -> Outlook:
        return found._replace(limits=np.hstack([found.limits, self.border(points)])) if self.border else found

    def _additive(self, points: Vector) -> Outlook:
        """Each limit on one output, in that output's warp. A stress may multiply where its logarithm adds."""
        terrain, warp, outputs = self._terrain, self._model.warp, self.outputs(points)
        found = exact_outlook(terrain, points, outputs)
        if warp is not None and found.limits.size:
            centre = self.centre.outputs
            steps = 1e-6 * (abs(centre) + np.ptp(outputs, axis=0)) + 1e-100
            moved = np.vstack([centre, centre + np.diag(steps)])
            limits = exact_outlook(terrain, np.tile(self.centre.x, (len(moved), 1)), moved).limits
            slopes = (limits[1:] - limits[0]) / steps[:, None]
            columns = np.flatnonzero(np.count_nonzero(slopes, axis=0) == 1)
            owners = abs(slopes[:, columns]).argmax(axis=0)
            slope = slopes[owners, columns]
            own = warp._replace(pole=warp.pole[owners], width=warp.width[owners])
            allowed = outputs[:, owners] - found.limits[:, columns] / slope
            found.limits[:, columns] = np.sign(slope) * (
                own.forward(outputs[:, owners]) - own.forward(allowed)
            )
        return self._with_border(found, points)

    def _sample(self, distances: Vector, needed: Sequence[Call]) -> Sample:
        terrain, size = self._terrain, len(self.reach)
        wanted = min(
            max(int(POINTS_PER_TERM * count_terms(size)), FEWEST_POINTS), max(MOST_POINTS, size + 40)
        )
        wanted = MOST_POINTS if terrain.roughness.is_noisy else wanted
        wanted = 2 * size + 4 if self._is_plain else wanted
        chosen = {each: (each.x, each.outputs) for each in needed}
        for row in np.argsort(distances, kind="stable").tolist():
            call = terrain.history.calls[row]
            if self._is_plain and distances[row] > 0.01 and call.value.f > WILD * self.centre.value.f > 0:
                continue
            if call not in chosen and np.isfinite(outputs := terrain.history.outputs(call)).any():
                chosen[call] = call.x, outputs
            if len(chosen) >= wanted:
                break
        if len(chosen) < 2:
            raise NoModel
        points, found = (np.array(each) for each in zip(*chosen.values(), strict=True))
        return Sample(points, found, 0, int(needed[0] is not self.centre), self.reach)

    def _form(self, sample: Sample, encoding: Encoding) -> Form:
        terrain = self._terrain
        forms, is_noisy = terrain.memory(Forms), terrain.roughness.is_noisy or terrain.log.seems_noisy
        if forms.form is None:
            forms.form = Form(0.0 if terrain.question.catalogues else 1.0, is_warped=True)
            forms.form = Form(forms.form.power, NOISY_PRIORS[0], False) if is_noisy else forms.form
        has_spare_points = len(sample.points) > len(self.reach) + 3
        if has_spare_points and terrain.log.evaluations - forms.chosen_at >= CALLS_PER_FORM:
            few = sample._replace(outputs=sample.outputs[:, :: sample.outputs.shape[1] // 60 + 1])
            forms.form = best_form(few, encoding, forms.form, is_noisy=is_noisy)
            forms.chosen_at = terrain.log.evaluations
        return forms.form


def axis_steps(terrain: Terrain, x: Vector, lengths: Vector, held: Mask) -> list[list[Vector]]:
    """For each variable that may move: the points a step up and down, or those with its other labels."""
    space, found = terrain.space, []
    for index in np.flatnonzero(~held).tolist():
        values = [x[index] + lengths[index], x[index] - lengths[index]]
        if space.unordered[index]:
            values = np.arange(space.upper[index] + 1).tolist()
        points = np.tile(x, (len(values), 1))
        points[:, index] = values
        points = terrain.variables.snap(points)
        # A step that a bound cuts short goes last.
        order = np.argsort(abs(points[:, index] - x[index]) < 0.5 * lengths[index], kind="stable")
        moved = [each for each in points[order] if each[index] != x[index]]
        found += [[each] for each in moved] if space.unordered[index] else [moved]
    return found


def first_that_works(walker: Walker, origin: Vector, points: list[Vector]) -> Steps[Call | None]:
    for x in points:
        point = yield from visit(walker, x)
        if point is not None and (point.x != origin).any():
            return point
    return None
