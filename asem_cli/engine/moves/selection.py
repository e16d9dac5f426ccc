"""Under noise: choosing the point that is best in expectation, and repeating only those that might be it."""

import math
import sys
from contextlib import suppress

import numpy as np

from asem_cli.engine.core.history import CAUTION, Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable, outputs
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.probe import FINE
from asem_cli.engine.moves.state.terrain import MAX_REFRESHES, Terrain
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.surrogate.fitting import MAX_TRAINING_POINTS, Focus, fit_model
from asem_cli.engine.surrogate.roughness import NOISE_FREEDOM
from asem_cli.engine.surrogate.smoothing import fit_surrogate
from asem_cli.engine.surrogate.surrogate import Surrogate


class Contenders:
    """Each candidate's outputs are a blend of its own mean and of a regression through its neighbours."""

    def __init__(self, terrain: Terrain, favourite: Call) -> None:
        self._terrain, history, count = terrain, terrain.history, terrain.draws.capacity
        self._noise = terrain.roughness.deviations(favourite.value)
        latest = [
            favourite,
            history.find(history.best_x),
            *history.repeated[-count:],
            *history.calls[-count:],
        ]
        self.candidates = [
            each
            for each in dict.fromkeys(latest)
            if each and is_usable(each.value) and each.value.violation < math.inf
        ]
        self._means = np.array([outputs(each.value) for each in self.candidates])
        self._counts = np.array([[each.count] for each in self.candidates], dtype=float)
        self._priors, self._strengths = np.zeros((2, len(self.candidates), len(self._noise)))
        if found := (_from_surrogate if terrain.has_surrogate else _from_regression)(
            terrain, self.candidates, self._noise
        ):
            self._priors, errors = found
            variance = self._noise**2
            # The model counts for as many calls as would be as accurate as it is.
            errors = np.maximum(errors, variance / tuning.MAX_PRIOR_CALLS) + 1e-300
            # Where it is far from a point's own mean, it does not hold there.
            is_borne_out = (self._means - self._priors) ** 2 <= 16 * (variance / self._counts + errors)
            self._strengths = np.where(is_borne_out, variance / errors, 0.0)

    def repeat(self, number: int) -> Steps[None]:
        candidate = self.candidates[number]
        yield from self._terrain.repeat(candidate.x)
        self._means[number], self._counts[number] = outputs(candidate.value), candidate.count

    def reject(self, number: int) -> None:
        """Its limits did not hold, or its calls failed."""
        self._means[number] = np.inf

    def best(self, caution: float, planned: float = math.inf, *, is_tested: bool = False) -> int:
        """Each output is taken for worse than it looks, by that many standard errors.

        A limit must also hold on the mean of the calls that are planned, which the result is judged by.
        """
        weights = self._counts + self._strengths
        blend = (self._counts * self._means + self._strengths * self._priors) / weights
        margins = tuning.LIMIT_CAUTION * self._noise * np.sqrt(1 / weights + 1 / planned)
        violations = np.maximum(blend + margins, self._means)[:, 1:].max(axis=1, initial=0.0)
        objectives = blend[:, 0] + caution * self._noise[0] / np.sqrt(weights[:, 0])
        # A point with one call has no standard error, and yields to any that is as feasible.
        return int(np.lexsort((objectives, is_tested & (self._counts[:, 0] < 2), violations))[0])


def _from_regression(terrain: Terrain, candidates: list[Call], noise: Vector) -> tuple[Vector, Vector] | None:
    """The values that a quadratic around the first candidate expects of each, and their variances."""
    variables, centre = terrain.variables, candidates[0].x
    offsets, found = terrain.draws.around(centre)
    is_whole = variables.ordered_space.integer
    scale = terrain.scales.widths[variables.ordered] + is_whole + 1e-100
    near = np.argsort(((offsets / scale) ** 2).sum(axis=1))[: len(offsets) // 3 + 1]
    spread = np.maximum(offsets[near].std(axis=0), np.where(is_whole, 0.5, 1e-9 * scale))
    if not (model := fit_surrogate(offsets, found, np.zeros(len(spread)), spread, noise)):
        return None
    steps = np.array([each.x for each in candidates]) - centre
    is_covered = (abs(steps[:, variables.ordered]) <= 3 * spread).all(axis=1) & ~steps[
        :, variables.choices
    ].any(axis=1)
    errors = np.where(is_covered[:, None], model.misfit - tuning.BELIEVED_MISFIT * noise**2, np.inf)
    return model(steps[:, variables.ordered]), errors


def _from_surrogate(terrain: Terrain, candidates: list[Call], noise: Vector) -> tuple[Vector, Vector] | None:
    """The same from the surrogate, where calls are too few and too far apart for a quadratic."""
    surrogate = Surrogate(terrain.space, terrain.question, is_noisy=True)
    with suppress(*MODEL_FAILURES):
        fit_model(
            surrogate,
            candidates,
            Focus(candidates[0].x[None], MAX_TRAINING_POINTS),
            outputs_of=lambda calls: np.array([outputs(each.value) for each in calls]),
            hyperparameter_searches=2,
        )
        medians, errors = surrogate.predict(np.array([each.x for each in candidates]))
        return medians, errors**2
    return None


def select_best(
    terrain: Terrain, x: Vector, calls: int, *, is_thorough: bool = False
) -> Steps[Contenders | None]:
    """Make the most credible point the terrain's best, with at most about this many calls.

    `x` is a favourite.
    """
    history, log = terrain.history, terrain.log
    favourite = terrain.call_at(x) or terrain.call_at(history.best_x)
    if not favourite:
        return None
    end = log.evaluations + calls
    # The noise there must be known.
    wanted = min(NOISE_FREEDOM + 1 - favourite.count, max(calls, 1))
    yield from together([terrain.repeat(favourite.x) for _ in range(wanted)])
    contenders = Contenders(terrain, favourite)
    while True:
        hopeful, safe = contenders.best(0.0), contenders.best(CAUTION)
        history.nominate(contenders.candidates[contenders.best(CAUTION / 2)])
        if hopeful == safe and contenders.candidates[safe].count > 1:
            # The leader holds. Another may still have been unlucky.
            hopeful = contenders.best(-CAUTION) if is_thorough else safe
            if hopeful == safe:
                return contenders
        if log.evaluations >= end:
            return contenders
        yield from contenders.repeat(hopeful)


def count_closing_calls(budget: int | None) -> int:
    """Return how much of the budget is kept for selecting the result and measuring it."""
    fewest, most = tuning.CLOSING_CALLS
    return min(max(round(tuning.CLOSING_SHARE * budget), fewest), most, budget // 4) if budget else 2 * fewest


def conclude(terrain: Terrain, closing: int, budget: int | None) -> Steps[None]:
    """Select a point, and measure it. A budget that the search has not used serves the selection."""
    log, history = terrain.log, terrain.history
    spare = max((budget or 0) - log.evaluations - closing, 0)
    calls = min(spare, tuning.MAX_SPARE_CALLS) + int(closing * tuning.SELECTION_SHARE)
    end = log.evaluations + closing
    leader = min(history.repeated, key=lambda each: each.value.standing, default=None)
    contenders = yield from select_best(
        terrain, leader.x if leader else terrain.history.best_x, calls, is_thorough=spare > 0
    )
    end = min(max(end, log.evaluations + (closing if spare else 0)), budget or sys.maxsize)
    while contenders and (left := end - log.evaluations - len(log.pending)) > 0:
        number = contenders.best(CAUTION / 2, left)
        winner = contenders.candidates[number]
        fallback = contenders.candidates[contenders.best(CAUTION, left, is_tested=True)]
        # It won in part by luck. Its twin, too near to differ, starts with no draws, so its mean is unbiased.
        nudge = np.where(terrain.space.integer, 0.0, FINE * np.maximum(terrain.scales.widths, abs(winner.x)))
        twin = terrain.variables.snap(
            winner.x + nudge * np.where(winner.x + nudge > terrain.space.upper, -1, 1)
        )
        while left > 0:
            yield from together([terrain.repeat(twin) for _ in range(min(log.workers, left))])
            measured, left = terrain.call_at(twin), end - log.evaluations - len(log.pending)
            is_sound = measured is not None and measured.value.violation <= winner.value.violation
            history.nominate(measured if measured and is_sound and measured.count > 1 else fallback)
            if not measured or (not is_sound and measured.count >= MAX_REFRESHES):
                contenders.reject(number)
                break
