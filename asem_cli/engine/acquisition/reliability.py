"""The probability that a design passes, estimated on the surrogate by importance sampling.

    u      a draw: a standard normal score for each tolerance and uncertain input
    g      a limit state at a draw, in one scenario. A draw passes if all are ≤ 0.
    σ      how far the draws move a limit state
    r      the target reliability index, or else the one that the design has
    q      the value that the worst g/σ stays below with the probability Φ(r)

The design's index is β = r − q, as in the performance measure approach (Tu, Choi and Park, 1999). That is
exact where q is 0, and keeps a slope where all draws pass or fail. Most draws are made around the most
probable point of each failure mode, which lies at the distance r.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from asem_cli.engine.acquisition.posterior import MEDIAN, MEDIAN_LEVEL, NODES, FailurePoints, Posterior
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.space import Vector

# The batches' scatter gives the sampling error. Each has so many draws while searching, and for a result.
BATCHES, QUICK_DRAWS, THOROUGH_DRAWS = 8, 128, 1024
# These bound the failure modes with draws of their own, and the scenarios of a quick and a thorough estimate.
MAX_MODES, MAX_QUICK_SCENARIOS, MAX_SCENARIOS = 6, 6, 32
# In units of β, a failure mode counts within so much of r, and a scenario within so much of the worst one.
MODE_MARGIN, SCENARIO_MARGIN = 2.5, 1.5
# The interval allows for an error of so many standard deviations, to the same side at every draw.
INTERVAL_DEVIATIONS = 2.5
# So many earlier failure points are kept, if the cosine to every new one in their scenario is below this.
MAX_EARLIER_POINTS, MAX_COSINE = 4, 0.9
MAX_BETA, MAX_SCORE = 3.5, 5.0


class Interval(NamedTuple):
    """This is a probability, with bounds for the surrogate's error and the sampling error."""

    estimate: float
    low: float
    high: float


class Estimate(NamedTuple):
    """This is all that importance sampling shows of one probability at one design."""

    interval: Interval
    # β at each quadrature node, from the best to the worst.
    betas: Vector
    failure_points: FailurePoints
    # An evaluation here would teach the most.
    next_context: Context


class FailureModes(NamedTuple):
    """These come from a linear model of each limit state. A mode is one limit state in one scenario."""

    scenarios: np.ndarray
    spreads: Vector
    # For each mode: its row in `scenarios` with its limit state, its failure point, and whether it is likely.
    pairs: list[tuple[int, int]]
    draws: Vector
    is_likely: np.ndarray


class ReliabilityEstimator:
    """This estimates probabilities at the posterior's fidelity."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._composite = posterior, posterior.composite

    def estimate(
        self, chance: int, x: Vector, earlier: FailurePoints | None = None, *, is_thorough: bool = False
    ) -> Estimate:
        """The failure points of `earlier` designs stay among the new ones, since they may bind again."""
        from scipy.special import ndtr, ndtri

        posterior, composite = self._posterior, self._composite
        target = next((each.target for each in composite.chance_constraints if each.chance == chance), None)
        modes = self._failure_modes(chance, x, target, MAX_SCENARIOS if is_thorough else MAX_QUICK_SCENARIOS)
        count = THOROUGH_DRAWS if is_thorough else QUICK_DRAWS
        draws, weights = importance_sample(modes.draws[modes.is_likely], composite.count_draws, count)
        means, errors = (
            each / modes.spreads for each in self._limit_states(chance, x, modes.scenarios, draws)
        )
        interval = probability_interval(means, errors, weights)
        index = float(ndtri(interval.estimate).clip(0, MAX_BETA)) if target is None else target
        betas = _betas(index, means, errors, weights)
        worst = means.max(axis=(1, 2))
        is_failing = worst >= _weighted_quantile(worst, weights, ndtr(index))
        points = self._failure_points(modes, draws, weights * is_failing, means, index)
        points = points if earlier is None or composite.couples_scenarios else _with_earlier(points, earlier)
        inputs = posterior.inputs(x[None], points.scenarios, points.draws)
        (states,) = posterior.limit_states(chance, inputs, MEDIAN_LEVEL)
        points = points._replace(offset=float(betas[MEDIAN] - points.betas(states)))
        draw, scenario = _most_informative(draws, means, errors)
        context = Context(int(modes.scenarios[scenario]), posterior.fidelity, draws[draw])
        return Estimate(interval, betas, points, context)

    def _limit_states(self, chance: int, x: Vector, scenarios: np.ndarray, draws: Vector) -> list[Vector]:
        """Return the medians and their errors, each as (draws, scenarios, limit states)."""
        inputs = self._posterior.inputs(
            x[None], np.tile(scenarios, len(draws)), np.repeat(draws, len(scenarios), axis=0)
        )
        quantiles = self._posterior.limit_states(chance, inputs, slice(1, MEDIAN + 1))
        quantiles = quantiles.reshape(MEDIAN, len(draws), len(scenarios), -1)
        errors = abs(quantiles[:-1] - quantiles[-1]) / abs(NODES[1:MEDIAN, None, None, None])
        return [quantiles[-1], errors.max(axis=0)]

    def _failure_modes(
        self, chance: int, x: Vector, target: float | None, max_scenarios: int
    ) -> FailureModes:
        """Rank each limit state in each scenario by its mean-value β, and keep those that may decide."""
        composite, size = self._composite, self._composite.count_draws
        scenarios = np.arange(composite.count_scenarios)
        if len(scenarios) > MAX_SCENARIOS and not composite.couples_scenarios:
            (means,), (errors,) = self._limit_states(chance, x, scenarios, np.zeros((1, size)))
            ranks = np.argsort(np.argsort(-means - errors, axis=0), axis=0).min(axis=1)
            scenarios = np.argsort(ranks, kind="stable")[:MAX_SCENARIOS]
        draws = _normal_sobol(size, 2 ** int(np.log2(2 * size + 32) + 1), 0)
        means, errors = self._limit_states(chance, x, scenarios, draws)
        medians, deviations = np.median(means, axis=0), means.std(axis=0)
        # A limit state has one scale in all scenarios: that of the scenario in which it is worst.
        spreads = deviations[(medians + 3 * deviations).argmax(axis=0), np.arange(deviations.shape[1])]
        spreads = np.maximum(spreads, 1e-3 * abs(medians).min(axis=0)) + 1e-100
        betas = -(medians + np.median(errors, axis=0)) / np.maximum(deviations, 1e-3 * spreads)
        index = float(betas.min().clip(0, MAX_BETA)) if target is None else target
        is_near = betas < np.minimum(
            betas.min(axis=0) + SCENARIO_MARGIN, max(index, betas.min()) + MODE_MARGIN
        )
        is_worst = betas == betas.min(axis=0)
        # Each limit state's worst scenario comes first if it is near, and then the other modes by their β.
        order = np.lexsort((betas.ravel(), ~(is_worst & is_near).ravel(), ~(is_near | is_worst).ravel()))
        rows, columns = np.unravel_index(order[: np.count_nonzero(is_near | is_worst)], betas.shape)
        kept = list(dict.fromkeys(rows.tolist()))[:max_scenarios]
        kept = list(range(len(scenarios))) if composite.couples_scenarios else kept
        is_kept = np.isin(rows, kept) & (is_worst[rows, columns] | (np.count_nonzero(is_worst) < MAX_MODES))
        rows, columns = rows[is_kept][:MAX_MODES], columns[is_kept][:MAX_MODES]
        # On a plane, the most probable failure point lies along the gradient.
        slopes = np.linalg.lstsq(draws, means[:, rows, columns] - medians[rows, columns], rcond=None)[0].T
        pairs = list(zip(map(kept.index, rows.tolist()), columns.tolist(), strict=True))
        return FailureModes(scenarios[kept], spreads, pairs, index * _unit(slopes), is_near[rows, columns])

    def _failure_points(
        self, modes: FailureModes, draws: Vector, failing: Vector, means: Vector, index: float
    ) -> FailurePoints:
        # A limit state's worst scenario comes first if it is near, and then the other modes by their β.
        found, causes = modes.draws.copy(), means.max(axis=1).argmax(axis=1)
        for row, (_, state) in enumerate(modes.pairs):
            if index > 0 and np.count_nonzero(weights := failing * (causes == state)) > 2 * BATCHES:
                centre = weights @ draws / weights.sum()
                found[row] = centre * min(index / (np.linalg.norm(centre) + 1e-300), 1.5)
        scenarios = modes.scenarios[[row for row, _ in modes.pairs]]
        if self._composite.couples_scenarios:
            scenarios = np.tile(modes.scenarios, len(found))
            found = np.repeat(found, len(modes.scenarios), axis=0)
        return FailurePoints(scenarios, found, modes.spreads, max(abs(index), 1.0), 0.0)


def importance_sample(centres: Vector, size: int, count: int) -> tuple[Vector, Vector]:
    """Return batches of draws from normals around 0 and around these centres, and each draw's weight."""
    from scipy.special import logsumexp

    centres = np.vstack([np.zeros((1 + len(centres) // 3, size)), centres])
    # Each centre gets a run of consecutive draws, which a Sobol sequence spreads evenly.
    own = np.arange(count) * len(centres) // count
    draws = np.vstack([_normal_sobol(size, count, batch + 1) + centres[own] for batch in range(BATCHES)])
    exponents = draws @ centres.T - (centres**2).sum(axis=1) / 2
    weights = np.exp(-logsumexp(exponents, axis=1, b=np.bincount(own, minlength=len(centres)) / count))
    return draws, weights


def probability_interval(means: Vector, errors: Vector, weights: Vector) -> Interval:
    """The limit states' medians and errors are (draws, scenarios, limit states)."""
    optimistic, median, pessimistic = _worst_limit_states(means, errors)
    # This is the rule of three, for failures too rare to have been drawn.
    unseen = 3 * np.median(weights[np.argsort(abs(median))[: len(median) // 10]]) / weights.sum()

    def passing(states: Vector, side: float) -> float:
        shares = np.average((states > 0).reshape(BATCHES, -1), axis=1, weights=weights.reshape(BATCHES, -1))
        margin = np.hypot(INTERVAL_DEVIATIONS * shares.std(ddof=1) / BATCHES**0.5, unseen)
        return 1 - float(np.clip(shares.mean() - side * margin, 0, 1))

    return Interval(passing(median, 0), passing(pessimistic, -1), passing(optimistic, 1))


def _worst_limit_states(means: Vector, errors: Vector) -> list[Vector]:
    """Return each draw's worst limit state if the surrogate errs to the good side, to neither, to the bad."""
    return [(means + side * INTERVAL_DEVIATIONS * errors).max(axis=(1, 2)) for side in (-1, 0, 1)]


def _betas(index: float, means: Vector, errors: Vector, weights: Vector) -> Vector:
    """Return β = r − q at each quadrature node, with the surrogate's error and the sampling error."""
    from scipy.special import ndtr

    states, share = _worst_limit_states(means, errors), ndtr(index)
    low, middle, high = (_weighted_quantile(each, weights, share) for each in states)
    batches = zip(np.split(states[1], BATCHES), np.split(weights, BATCHES), strict=True)
    sampling_error = np.std([_weighted_quantile(*each, share) for each in batches], ddof=1) / BATCHES**0.5
    model_error = np.where(NODES < 0, middle - low, high - middle) / INTERVAL_DEVIATIONS
    # Designs share their draws, so only a part of the sampling error is in their differences.
    return np.asarray(index - middle - NODES * np.hypot(model_error, sampling_error / 2))


def _with_earlier(points: FailurePoints, earlier: FailurePoints) -> FailurePoints:
    new, old = _unit(points.draws), _unit(earlier.draws)
    is_alike = (old @ new.T > MAX_COSINE) & (earlier.scenarios[:, None] == points.scenarios)
    rows = np.flatnonzero(~is_alike.any(axis=1) & old.any(axis=1))[: min(len(new), MAX_EARLIER_POINTS)]
    return points._replace(
        scenarios=np.append(points.scenarios, earlier.scenarios[rows]),
        draws=np.vstack([points.draws, earlier.draws[rows]]),
    )


def _most_informative(draws: Vector, means: Vector, errors: Vector) -> tuple[int, int]:
    """Return the draw and the scenario that maximise Φ(−|μ|/σ) · σ · φ(u).

    That is a variant of the U criterion of AK-MCS (Echard, Gayton and Lemaire, 2011).
    """
    from scipy.special import log_ndtr

    scores = log_ndtr(-np.minimum(abs(means) / (errors + 1e-3), 1e3)) + np.log(errors + 1e-300)
    scores = scores.max(axis=2) - (draws**2).sum(axis=1, keepdims=True) / 2
    draw, scenario = np.unravel_index(scores.argmax(), scores.shape)
    return int(draw), int(scenario)


def _weighted_quantile(values: Vector, weights: Vector, share: float) -> float:
    order = np.argsort(values)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp(share, shares, values[order]))


def _unit(rows: Vector) -> Vector:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))


@cache
def _normal_sobol(size: int, count: int, seed: int) -> Vector:
    from scipy.special import ndtri
    from scipy.stats import qmc

    shares = qmc.Sobol(size, seed=seed).random(count)
    return np.asarray(ndtri(shares)).clip(-MAX_SCORE, MAX_SCORE)
