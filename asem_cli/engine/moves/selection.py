"""Under noise: choosing the point that is best in expectation, and repeating only those that might be it."""

import math
import sys

import numpy as np

from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.tallies import CAUTION, Tally
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.precision import NOISE_FREEDOM
from asem_cli.engine.moves.state.record import NoisyRecord
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.values import outputs
from asem_cli.engine.surrogate.smoothing import fit_surrogate


class Contenders:
    """Each candidate's outputs are a blend of its own mean and of a regression through its neighbours."""

    def __init__(self, terrain: Terrain, favourite: Tally) -> None:
        self._record, tallies = _noisy(terrain), _noisy(terrain).tallies
        self._noise = terrain.precision.deviations(favourite.value)
        incumbent = tallies.find(terrain.record.best_x)
        self.candidates = list(
            {id(each): each for each in (favourite, incumbent, *tallies.latest()) if each}.values()
        )
        points = np.array([each.x for each in self.candidates])
        self._means = np.array([outputs(each.value) for each in self.candidates])
        self._counts = np.array([[each.count] for each in self.candidates], dtype=float)
        self._priors, self._strengths = np.zeros((2, len(points), len(self._noise)))
        offsets, found = terrain.record.history.around(favourite.x)
        scale = (
            terrain.scales.widths[terrain.variables.ordered]
            + terrain.variables.ordered_space.integer
            + 1e-100
        )
        near = np.argsort(((offsets / scale) ** 2).sum(axis=1))[: len(offsets) // 3 + 1]
        spread = np.maximum(
            offsets[near].std(axis=0), np.where(terrain.variables.ordered_space.integer, 0.5, 1e-9 * scale)
        )
        if surrogate := fit_surrogate(offsets, found, np.zeros(len(spread)), spread, self._noise):
            steps = (points - favourite.x)[:, terrain.variables.ordered]
            is_covered = (abs(steps) <= 3 * spread).all(axis=1) & ~(points - favourite.x)[
                :, terrain.variables.choices
            ].any(axis=1)
            variance = self._noise**2
            # The regression counts for as many calls as would be as accurate as it is.
            error = (
                np.maximum(
                    surrogate.misfit - tuning.BELIEVED_MISFIT * variance, variance / tuning.MAX_PRIOR_CALLS
                )
                + 1e-300
            )
            self._priors = surrogate(steps)
            # Where it is far from a point's own mean, it does not hold there.
            is_borne_out = (self._means - self._priors) ** 2 <= 16 * (variance / self._counts + error)
            self._strengths = np.where(is_borne_out & is_covered[:, None], variance / error, 0.0)

    def repeat(self, number: int) -> Steps[None]:
        candidate = self.candidates[number]
        yield from self._record.repeat(candidate.x)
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


def select_best(
    terrain: Terrain, x: Vector, calls: int, *, is_thorough: bool = False
) -> Steps[Contenders | None]:
    """Make the most credible point the terrain's best, with at most about this many calls.

    `x` is a favourite.
    """
    record, log = _noisy(terrain), terrain.log
    favourite = record.tally(x) or record.tally(record.best_x)
    if not favourite:
        return None
    end = log.evaluations + calls
    # The noise there must be known.
    wanted = min(NOISE_FREEDOM + 1 - favourite.count, max(calls, 1))
    yield from together([record.repeat(favourite.x) for _ in range(wanted)])
    contenders = Contenders(terrain, favourite)
    while True:
        hopeful, safe = contenders.best(0.0), contenders.best(CAUTION)
        record.nominate(contenders.candidates[contenders.best(CAUTION / 2)])
        if hopeful == safe and contenders.candidates[safe].count > 1:
            # The leader holds. Another may still have been unlucky.
            hopeful = contenders.best(-CAUTION) if is_thorough else safe
            if hopeful == safe:
                return contenders
        if log.evaluations >= end:
            return contenders
        yield from contenders.repeat(hopeful)


def conclude(terrain: Terrain, closing: int, budget: int | None) -> Steps[None]:
    """Select a point, and measure it. A budget that the search has not used serves the selection."""
    log, record = terrain.log, _noisy(terrain)
    tallies = record.tallies
    spare = max((budget or 0) - log.evaluations - closing, 0)
    calls = min(spare, tuning.MAX_SPARE_CALLS) + int(closing * tuning.SELECTION_SHARE)
    end = log.evaluations + closing
    leader = min(tallies.repeated, key=lambda each: each.value.standing, default=None)
    contenders = yield from select_best(
        terrain, leader.x if leader else terrain.record.best_x, calls, is_thorough=spare > 0
    )
    end = min(max(end, log.evaluations + (closing if spare else 0)), budget or sys.maxsize)
    while contenders and (left := end - log.evaluations - len(log.pending)) > 0:
        number = contenders.best(CAUTION / 2, left)
        winner, fallback = (
            contenders.candidates[number],
            contenders.candidates[contenders.best(CAUTION, left, is_tested=True)],
        )
        # It won in part by luck. Its twin, too near to differ, starts with no draws, so its mean is unbiased.
        nudge = np.where(
            terrain.space.integer, 0.0, tuning.PROBE_STEP * np.maximum(terrain.scales.widths, abs(winner.x))
        )
        twin = terrain.variables.snap(
            winner.x + nudge * np.where(winner.x + nudge > terrain.space.upper, -1, 1)
        )
        while left > 0:
            yield from together([record.repeat(twin) for _ in range(min(log.workers, left))])
            measured, left = record.tally(twin), end - log.evaluations - len(log.pending)
            is_sound = measured is not None and measured.value.violation <= winner.value.violation
            record.nominate(measured if measured and is_sound and measured.count > 1 else fallback)
            if not measured or (not is_sound and measured.count >= record.MAX_REFRESHES):
                contenders.reject(number)
                break


def _noisy(terrain: Terrain) -> NoisyRecord:
    assert isinstance(terrain.record, NoisyRecord)
    return terrain.record
