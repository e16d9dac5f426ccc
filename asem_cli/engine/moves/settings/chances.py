"""The chance that a design passes, estimated on the surrogate by importance sampling.

    u      a draw: a standard normal score for each tolerance and uncertain input
    g      an excess at a draw, in one scenario; a draw passes if all are ≤ 0
    σ      how far the draws move an excess
    r      the index that is wanted, or else the one that the design has
    q      the value that the worst g/σ stays below with the chance Φ(r)

The design's index is r − q. That is exact where q is 0, and keeps a slope where all draws pass or fail.
Most draws are made around the likeliest ways to fail, which lie at the distance r.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.settings import Setting, SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.forecast import MEDIAN, SCORES
from asem_cli.engine.moves.settings.model import SettingsModel

# Draws for each batch, while searching and for a result. The batches' scatter gives the sampling error.
BATCHES, QUICK, THOROUGH = 8, 128, 1024
# The ways to fail that get draws of their own, and the scenarios that a quick estimate looks at.
MOST_WAYS, MOST_SCENARIOS, MOST_PILOTED = 6, 6, 32
# As indices: a way to fail counts within so much of r, and a scenario within so much of the worst one.
NEAR_WAY, NEAR_SCENARIO = 2.5, 1.5
# The interval takes the surrogate to err by so many deviations, at all draws to the same side.
DEVIATIONS = 2.5
# So many earlier ways are kept, if the cosine to every new one in their scenario is below this.
MOST_EARLIER, ALIKE = 4, 0.9
HIGHEST_INDEX, FURTHEST_SCORE = 3.5, 5.0


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class Ways(NamedTuple):
    """A few draws whose excesses stand for a chance at other designs."""

    scenarios: np.ndarray
    draws: Vector
    spreads: Vector
    sharpness: float
    # The index is this, less a soft maximum of g/σ.
    base: float

    def indices(self, excesses: Vector) -> Vector:
        """The last two axes are the rows of `draws`, and the excesses."""
        from scipy.special import logsumexp

        scaled = self.sharpness * (excesses / self.spreads).max(axis=-2)
        return np.asarray(self.base - logsumexp(scaled, axis=-1) / self.sharpness)


class Estimate(NamedTuple):
    interval: Interval
    # In each case of a forecast, from the best to the worst.
    indices: Vector
    ways: Ways
    # The call that would teach the most.
    doubtful: Setting


class Chances:
    def __init__(self, question: SettingsQuestion, model: SettingsModel) -> None:
        self._question, self._model = question, model

    def estimate(
        self, chance: int, x: Vector, level: int, earlier: Ways | None = None, *, is_thorough: bool = False
    ) -> Estimate:
        """The ways to fail of `earlier` designs stay among the new ones, since they may bind again."""
        from scipy.special import ndtr, ndtri

        question, size = self._question, self._question.count_draws
        wanted = next((each.wanted for each in question.bars if each.chance == chance), None)
        pilot = self._pilot(chance, x, level, wanted, MOST_PILOTED if is_thorough else MOST_SCENARIOS)
        draws, weights = _mixture(pilot.centres, size, THOROUGH if is_thorough else QUICK)
        means, errors = (
            each / pilot.spreads for each in self._excesses(chance, x, level, pilot.scenarios, draws)
        )
        best, middle, worst = ((means + t * errors).max(axis=(1, 2)) for t in (-DEVIATIONS, 0, DEVIATIONS))
        interval = _interval(best, middle, worst, weights)
        index = float(ndtri(interval.estimate).clip(0, HIGHEST_INDEX)) if wanted is None else wanted
        quantiles = [_quantile(each, weights, ndtr(index)) for each in (best, middle, worst)]
        of_batches = map(
            _quantile, *(np.split(each, BATCHES) for each in (middle, weights)), [ndtr(index)] * BATCHES
        )
        sampling = np.std(list(of_batches), ddof=1) / BATCHES**0.5
        moved = np.where(SCORES < 0, quantiles[1] - quantiles[0], quantiles[2] - quantiles[1]) / DEVIATIONS
        indices = index - quantiles[1] - SCORES * np.hypot(moved, sampling / 2)
        ways = _ways(pilot, draws, weights * (middle >= quantiles[1]), means, index)
        ways = ways if earlier is None or question.needs_all else _with_earlier(ways, earlier)
        own = self.excesses(
            chance,
            question.places(np.tile(x, (len(ways.draws), 1)), ways.scenarios, level, ways.draws),
            MEDIAN_ONLY,
        )
        ways = ways._replace(base=float(indices[MEDIAN] - ways.indices(own[0])))
        draw, scenario = _most_doubtful(draws, means, errors)
        return Estimate(interval, indices, ways, Setting(int(pilot.scenarios[scenario]), level, draws[draw]))

    def excesses(self, chance: int, places: Vector, which: slice) -> Vector:
        """For these cases, each place and each excess. A call that would fail is one more."""
        outputs = self._model.cases(places, which)
        flat = self._question.excesses(
            chance, np.tile(places, (len(outputs), 1)), outputs.reshape(len(outputs) * len(places), -1)
        )
        found = np.nan_to_num(flat, nan=1e100).clip(-1e100, 1e100).reshape(len(outputs), len(places), -1)
        if (scores := self._model.failure_scores(places)) is None:
            return found
        return np.dstack([found, scores + SCORES[which, None] / 2])

    def _excesses(
        self, chance: int, x: Vector, level: int, scenarios: np.ndarray, draws: Vector
    ) -> tuple[Vector, Vector]:
        """The medians and their errors, by draw, scenario and excess."""
        count = len(draws) * len(scenarios)
        places = self._question.places(
            np.tile(x, (count, 1)),
            np.tile(scenarios, len(draws)),
            level,
            np.repeat(draws, len(scenarios), axis=0),
        )
        cases = self.excesses(chance, places, slice(1, MEDIAN + 1)).reshape(
            MEDIAN, len(draws), len(scenarios), -1
        )
        errors = abs(cases[:-1] - cases[-1]) / abs(SCORES[1:MEDIAN, None, None, None])
        return cases[-1], errors.max(axis=0)

    def _pilot(self, chance: int, x: Vector, level: int, wanted: float | None, most: int) -> "_Pilot":
        """A plane through each excess shows the scenarios that matter, and the ways to fail."""
        question, size = self._question, self._question.count_draws
        scenarios = np.arange(question.count_scenarios)
        if len(scenarios) > MOST_PILOTED and not question.needs_all:
            (means,), (errors,) = self._excesses(chance, x, level, scenarios, np.zeros((1, size)))
            ranks = np.argsort(np.argsort(-means - errors, axis=0), axis=0).min(axis=1)
            scenarios = np.argsort(ranks, kind="stable")[:MOST_PILOTED]
        draws = _scores(size, 2 ** int(np.log2(2 * size + 32) + 1), 0)
        means, errors = self._excesses(chance, x, level, scenarios, draws)
        middles, moves = np.median(means, axis=0), means.std(axis=0)
        # One scale for an excess in all scenarios: that of the scenario in which it is worst.
        spreads = moves[(middles + 3 * moves).argmax(axis=0), np.arange(moves.shape[1])]
        spreads = np.maximum(spreads, 1e-3 * abs(middles).min(axis=0)) + 1e-100
        indices = -(middles + np.median(errors, axis=0)) / np.maximum(moves, 1e-3 * spreads)
        index = float(indices.min().clip(0, HIGHEST_INDEX)) if wanted is None else wanted
        is_near = indices < np.minimum(
            indices.min(axis=0) + NEAR_SCENARIO, max(index, indices.min()) + NEAR_WAY
        )
        is_worst = indices == indices.min(axis=0)
        order = np.lexsort((indices.ravel(), ~(is_worst & is_near).ravel(), ~(is_near | is_worst).ravel()))
        rows, columns = np.unravel_index(order[: np.count_nonzero(is_near | is_worst)], indices.shape)
        kept = (
            np.arange(len(scenarios))
            if question.needs_all
            else np.array(list(dict.fromkeys(rows.tolist()))[:most])
        )
        is_kept = np.isin(rows, kept) & (is_worst[rows, columns] | (np.count_nonzero(is_worst) < MOST_WAYS))
        rows, columns = rows[is_kept][:MOST_WAYS], columns[is_kept][:MOST_WAYS]
        slopes = np.linalg.lstsq(draws, means[:, rows, columns] - middles[rows, columns], rcond=None)[0].T
        ways = index * slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        pairs = [
            (kept.tolist().index(row), column)
            for row, column in zip(rows.tolist(), columns.tolist(), strict=True)
        ]
        return _Pilot(scenarios[kept], spreads, pairs, ways, ways[is_near[rows, columns]], question.needs_all)


MEDIAN_ONLY = slice(MEDIAN, MEDIAN + 1)


class _Pilot(NamedTuple):
    scenarios: np.ndarray
    spreads: Vector
    # For each way to fail: its place in `scenarios` with its excess, and its draw.
    pairs: list[tuple[int, int]]
    ways: Vector
    # The draws of those that are likely.
    centres: Vector
    needs_all: bool


def _ways(pilot: _Pilot, draws: Vector, failing: Vector, means: Vector, index: float) -> Ways:
    """Where a limit is curved, the draws that fail show its way better than the pilot's plane does."""
    found, culprits = pilot.ways.copy(), means.max(axis=1).argmax(axis=1)
    for row, (_, excess) in enumerate(pilot.pairs):
        if index > 0 and np.count_nonzero(weights := failing * (culprits == excess)) > 2 * BATCHES:
            centre = weights @ draws / weights.sum()
            found[row] = centre * min(index / (np.linalg.norm(centre) + 1e-300), 1.5)
    scenarios = pilot.scenarios[[row for row, _ in pilot.pairs]]
    if pilot.needs_all:
        found, scenarios = (
            np.repeat(found, len(pilot.scenarios), axis=0),
            np.tile(pilot.scenarios, len(found)),
        )
    return Ways(scenarios, found, pilot.spreads, max(abs(index), 1.0), 0.0)


def _with_earlier(ways: Ways, earlier: Ways) -> Ways:
    new, old = (
        each.draws / (np.linalg.norm(each.draws, axis=1, keepdims=True) + 1e-300) for each in (ways, earlier)
    )
    is_twin = (old @ new.T > ALIKE) & (earlier.scenarios[:, None] == ways.scenarios)
    rows = np.flatnonzero(~is_twin.any(axis=1) & old.any(axis=1))[: min(len(new), MOST_EARLIER)]
    return ways._replace(
        scenarios=np.append(ways.scenarios, earlier.scenarios[rows]),
        draws=np.vstack([ways.draws, earlier.draws[rows]]),
    )


def _most_doubtful(draws: Vector, means: Vector, errors: Vector) -> tuple[int, int]:
    """A likely draw whose verdict may well be wrong, and its scenario."""
    from scipy.special import log_ndtr

    scores = log_ndtr(-np.minimum(abs(means) / (errors + 1e-3), 1e3)) + np.log(errors + 1e-300)
    scores = scores.max(axis=2) - (draws**2).sum(axis=1, keepdims=True) / 2
    draw, scenario = np.unravel_index(scores.argmax(), scores.shape)
    return int(draw), int(scenario)


def _interval(best: Vector, middle: Vector, worst: Vector, weights: Vector) -> Interval:
    """From each draw's worst excess, if the surrogate errs to the good side, to neither, and to the bad."""

    def failing(excesses: Vector, side: float) -> float:
        shares = np.average((excesses > 0).reshape(BATCHES, -1), axis=1, weights=weights.reshape(BATCHES, -1))
        # The rule of three, for failures too rare to have been drawn.
        unseen = 3 * np.median(weights[np.argsort(abs(middle))[: len(middle) // 10]]) / weights.sum()
        margin = np.hypot(DEVIATIONS * shares.std(ddof=1) / BATCHES**0.5, unseen)
        return float(np.clip(shares.mean() + side * margin, 0, 1))

    estimate = 1 - failing(middle, 0)
    return Interval(estimate, min(1 - failing(worst, 1), estimate), max(1 - failing(best, -1), estimate))


def _quantile(values: Vector, weights: Vector, share: float) -> float:
    order = np.argsort(values)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp(share, shares, values[order]))


def _mixture(centres: Vector, size: int, count: int) -> tuple[Vector, Vector]:
    """Batches of draws around 0 and around these centres, and each draw's weight."""
    from scipy.special import logsumexp

    centres = np.vstack([np.zeros((1 + len(centres) // 3, size)), centres])
    # Runs of consecutive draws, which a Sobol sequence spreads evenly.
    own = np.arange(count) * len(centres) // count
    draws = np.vstack([_scores(size, count, batch + 1) + centres[own] for batch in range(BATCHES)])
    exponents = draws @ centres.T - (centres**2).sum(axis=1) / 2
    weights = np.exp(-logsumexp(exponents, axis=1, b=np.bincount(own, minlength=len(centres)) / count))
    return draws, weights


@cache
def _scores(size: int, count: int, seed: int) -> Vector:
    from scipy.special import ndtri
    from scipy.stats import qmc

    shares = qmc.Sobol(size, seed=seed).random(count)
    return np.asarray(ndtri(shares)).clip(-FURTHEST_SCORE, FURTHEST_SCORE)
