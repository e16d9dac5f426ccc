"""What the surrogate expects of a design: its objectives in a few cases, and its chance to be feasible."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.front import Front, objectives_of
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.surrogate.surrogate import Surrogate

# The cases, in standard deviations from the median, and their chances.
SCORES = np.array([-3.2, -2.1, -1.3, -0.6, 0.0, 0.6, 1.3, 2.1, 3.2])
CHANCES = np.array([0.004, 0.04, 0.127, 0.211, 0.236, 0.211, 0.127, 0.04, 0.004])
MEDIAN = len(SCORES) // 2
# The chance that a call works counts to this power. One that fails teaches nothing of the outputs.
CAUTION = 2
# So does the chance that noisy limits hold, since a result is judged by the mean of a few calls.
NOISY_CAUTION = 3
# With more outputs than this, the objectives and the constraints are modelled in their place.
MAX_OUTPUTS = 100


class Forecast(NamedTuple):
    # For each case, a row for each design.
    objectives: Vector
    log_chances: Vector


class Forecaster:
    """The question on the surrogate of its outputs. Its formulas stay exact."""

    def __init__(self, terrain: Terrain, front: Front) -> None:
        self._question, self._history, self._front = terrain.question, terrain.history, front
        self._size = terrain.space.size
        self.surrogate = Surrogate(terrain.space, terrain.question, is_noisy=terrain.history.is_noisy)

    def fit(self, calls: list[Call], corners: Vector) -> None:
        if sum(not self._front.has_failed(each) for each in calls) < 2:
            raise NoModel
        outputs = self._outputs(calls)
        counts = np.array([each.count for each in calls], dtype=float)
        self.surrogate.fit(np.array([each.x for each in calls]), outputs, counts, corners)
        self._scores = error_scores(outputs.shape[1])

    def __call__(self, points: Vector) -> Forecast:
        objectives, limits = self._terms(points, self._scores)
        chances = np.sort(log_chances_to_hold(limits), axis=1)
        # No more limits than variables can bind, and the others mostly say the same again.
        log_chances = chances[:, : self._size + 1].sum(axis=1)
        log_chances *= NOISY_CAUTION if self._history.is_noisy else 1
        log_chances += CAUTION * self.surrogate.log_chances_to_work(points)
        return Forecast(np.sort(objectives, axis=0), log_chances)

    def limits(self, points: Vector, errors: Vector | float = 0.0, ceiling: float | None = None) -> Vector:
        """Their medians, with what those are known to miss. A ceiling on the objective is one more."""
        (objectives,), (limits,) = self._terms(points, self._scores[[MEDIAN]])
        return np.hstack([limits + errors, *([] if ceiling is None else [objectives - ceiling])])

    def exact(self, calls: list[Call]) -> tuple[Vector, Vector]:
        """The objectives and the limits of calls that worked. A lone objective has the formulas' scale."""
        objectives, limits = self._worked_out(np.array([each.x for each in calls]), self._outputs(calls))
        return objectives, limits

    def _outputs(self, calls: list[Call]) -> Vector:
        history, front = self._history, self._front
        if history.count_outputs <= MAX_OUTPUTS:
            found = np.array(list(map(history.outputs, calls)))
            found[[front.has_failed(each) and not history.has_failed(each) for each in calls]] = np.nan
            return found
        worked = [each for each in calls if not front.has_failed(each)]
        rows = {each: np.append(objectives_of(each), each.value.constraints) for each in worked}
        lacking = np.full(max(map(len, rows.values()), default=1), np.nan)
        return np.array([rows.get(each, lacking) for each in calls])

    def _terms(self, points: Vector, scores: Vector) -> tuple[Vector, Vector]:
        """The objectives and the limits, for each case and point."""
        outputs = self.surrogate.cases(points, scores).reshape(len(scores) * len(points), -1)
        objectives, limits = self._worked_out(np.tile(points, (len(scores), 1)), outputs)
        return objectives.reshape(len(scores), len(points), -1), limits.reshape(len(scores), len(points), -1)

    def _worked_out(self, points: Vector, outputs: Vector) -> list[Vector]:
        question, count = self._question, self._question.traits.count_objectives
        if self._history.count_outputs > MAX_OUTPUTS:
            objectives, limits = outputs[:, :count], outputs[:, count:]
            if question.traits.is_objective_known and count == 1:
                objectives = question.known_objective(points)[:, None]
        else:
            terms = question.terms(points, outputs)
            objectives, limits = terms.rest if count > 1 else terms.objective()[:, None], terms.limits
        return [np.nan_to_num(each, nan=1e150).clip(-1e150, 1e150) for each in (objectives, limits)]


def error_scores(count_outputs: int) -> Vector:
    """For each case and output. Several outputs of one formula must not all err to the same side."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (MEDIAN, count_outputs))
    return np.asarray(SCORES[:, None] * np.vstack([signs, signs[:1], signs[::-1]]))


def log_chances_to_hold(limits: Vector) -> Vector:
    """Of each limit, from the score at which its cases pass 0. A warp makes them lopsided."""
    from scipy.special import log_ndtr

    ordered = np.sort(limits, axis=0)
    held = (ordered <= 0).sum(axis=0)
    rows = held.clip(1, len(SCORES) - 1)
    below, above = (np.take_along_axis(ordered, each[None], axis=0)[0] for each in (rows - 1, rows))
    scores = SCORES[rows - 1] - below / (above - below + 1e-300) * np.diff(SCORES)[rows - 1]
    # A limit that is cut off at 0, or is met exactly, holds.
    scores = np.where(held == len(SCORES), np.maximum(scores, SCORES[-1]), scores)
    chances: Vector = log_ndtr(scores.clip(-1e4, 1e4))
    return chances
