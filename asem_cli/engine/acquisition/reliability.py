"""This module estimates the probability that a design passes, by importance sampling on the surrogate.

    u      a draw: a standard normal score for each tolerance and uncertain input
    g      a limit state at a draw, in one scenario. A draw passes if all are ≤ 0, as with a constraint.
           The literature on reliability has the opposite sign.
    σ      the standard deviation of a limit state over the draws
    r      the target reliability index, or with no target the one that the design has
    q      the value that the worst g/σ stays below with the probability Φ(r)

In place of the reliability index Φ⁻¹(P), the search uses β = r − q, where q is the performance measure of Tu,
Choi and Park, "A new study on reliability-based design optimization", 1999. The two agree where q is 0, and
this one keeps a gradient where all draws pass or all fail. Most draws are made around the most probable point
of each failure mode, which lies at the distance r.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from asem_cli.engine.acquisition.posterior import (
    MEDIAN_INDEX,
    QUADRATURE_NODES,
    Posterior,
    TargetPoints,
)
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.space import Mask, Vector

# The scatter between batches of draws gives the sampling error.
N_BATCHES = 8
# A quick estimate serves the search, and a thorough one serves a result.
QUICK_BATCH_SIZE, THOROUGH_BATCH_SIZE = 128, 1024
MAX_QUICK_SCENARIOS, MAX_THOROUGH_SCENARIOS = 6, 32
# At most this many failure modes get a target point.
MAX_FAILURE_MODES = 6
# A failure mode is critical if its β is less than the first above r (or above the lowest β, if that is
# higher), and less than the second above the β that its limit state has in its worst scenario.
MODE_MARGIN, SCENARIO_MARGIN = 2.5, 1.5
# The scan for further modes looks this far beyond r, and adds a few whose cosine to all others is below this.
SCAN_MARGIN, MAX_NONLINEAR_MODES, MAX_NEW_MODE_COSINE = 0.8, 3, 0.6
# Each direction is scanned again after adding this multiple of the dominant mode's unit vector.
SCAN_TILT = 0.6
# A scenario is sampled if the scan finds its g/σ above this.
MIN_SCANNED_LIMIT_STATE = -0.8
# A limit state's worst scenario, which gives its σ, is judged this many standard deviations above the median.
WORST_SCENARIO_Z_SCORE = 3
# A limit state that the draws hardly move has a standard deviation of at least this fraction of its size.
MIN_RELATIVE_STD = 1e-3
# It counts as flat if its own is less than this fraction.
MAX_FLAT_RELATIVE_STD = 0.01
# A target point moves to the centroid of its draws in the tail if they are more than this many. That
# centroid is then scaled to the distance r, by at most this factor.
MIN_TAIL_DRAWS, MAX_CENTROID_STRETCH = 2 * N_BATCHES, 1.5
# The interval allows for an error of this many standard deviations, to the same side at every draw.
INTERVAL_Z_SCORE = 2.5
# A standard deviation is also estimated at this z-score, since a jump makes the posterior bimodal.
INNER_Z_SCORE = 0.6
# The search's β is lower than its estimate by this many sampling errors, so that a thorough estimate agrees.
SAMPLING_Z_SCORE = 1.5
# A few earlier target points are kept, if their cosine to each new one in their scenario is at most this.
MAX_EARLIER_POINTS, MAX_COSINE = 4, 0.9
# With no target, r is at most this.
MAX_BETA = 3.5
# The normal scores of a Sobol sequence are clipped to this magnitude.
MAX_Z_SCORE = 5.0
# In the U criterion, the error of g/σ counts as at least the first, and U as at most the second.
MIN_ERROR, MAX_U = 1e-3, 1e3


class ProbabilityInterval(NamedTuple):
    """A probability interval is an estimate, with bounds for the surrogate's error and the sampling error."""

    estimate: float
    low: float
    high: float


class LimitStates(NamedTuple):
    """These arrays sum up the posterior of g or g/σ. Each is (draws, scenarios, limit states)."""

    lows: Vector
    medians: Vector
    highs: Vector
    # The posterior may be skewed, so this is the largest |quantile − median| / |z|.
    stds: Vector

    def worst(self) -> list[Vector]:
        """Return each draw's worst limit state three times: optimistic, median and pessimistic."""
        return [states.max(axis=(1, 2)) for states in (self.lows, self.medians, self.highs)]


class ReliabilityEstimate(NamedTuple):
    """A reliability estimate is all that importance sampling shows of one probability at one design."""

    interval: ProbabilityInterval
    # β at each quadrature node, from the best to the worst.
    betas: Vector
    # The same with the surrogate's error alone, which is all that more evaluations can narrow.
    model_betas: Vector
    target_points: TargetPoints
    # An evaluation in this context would teach the most.
    next_context: Context


class FailureModes(NamedTuple):
    """Failure modes come from a linear model of each limit state. A mode is one limit state in a scenario."""

    # These are the scenarios to sample in, and σ for each limit state.
    scenarios: np.ndarray
    limit_state_scales: Vector
    # Each mode has an index into `scenarios`, a limit state, and a most probable target point.
    scenario_indices: list[int]
    limit_state_indices: list[int]
    draws: Vector
    # Only critical modes get draws of their own.
    is_critical: Mask
    is_flat: bool
    # This is the distance r of the points.
    distance: float


class ReliabilityEstimator:
    """A reliability estimator estimates probabilities on a posterior, at that posterior's fidelity."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._composite = posterior, posterior.composite

    def estimate(
        self,
        probability_index: int,
        x: Vector,
        earlier: TargetPoints | None = None,
        *,
        is_thorough: bool = False,
    ) -> ReliabilityEstimate:
        """Estimate one probability at the design x.

        A few of the `earlier` target points, from other designs, stay among the new ones, since their modes
        may become critical again.
        """
        from scipy.special import ndtri

        posterior, composite = self._posterior, self._composite
        max_scenarios = MAX_THOROUGH_SCENARIOS if is_thorough else MAX_QUICK_SCENARIOS
        batch_size = THOROUGH_BATCH_SIZE if is_thorough else QUICK_BATCH_SIZE
        target_beta = self._target_beta(probability_index)
        scenarios = self._screen_scenarios(probability_index, x, target_beta)
        linear_modes = self._failure_modes(probability_index, x, target_beta, scenarios, max_scenarios)
        modes = self._with_nonlinear_modes(probability_index, x, linear_modes, scenarios, max_scenarios)
        if len(modes.draws) > len(linear_modes.draws):
            # A scan places a mode roughly, so one step of the cross-entropy method moves it.
            sample = self._sample(probability_index, x, modes, QUICK_BATCH_SIZE)
            modes = modes._replace(draws=_tail_centroids(modes, *sample, modes.distance))
        draws, weights, states = self._sample(probability_index, x, modes, batch_size)
        interval = probability_interval(states, weights)
        r = float(ndtri(interval.estimate).clip(0, MAX_BETA)) if target_beta is None else target_beta
        betas, model_betas = _betas(r, states, weights)

        points = self._target_points(modes, _tail_centroids(modes, draws, weights, states, r), r)
        if earlier is not None and not composite.couples_scenarios:
            points = _merge_earlier_failure_points(points, earlier)
        # The offsets are set so that the target points give the sampled quantiles of β at this design.
        points = points._replace(
            offsets=betas + posterior.soft_maxima(probability_index, x[None], points)[:, 0]
        )

        draw_index, scenario_index = _most_informative_context(draws, states.medians, states.stds, r)
        if composite.couples_scenarios:
            # A formula that joins the scenarios has the same error in all of them.
            scenario_index = self._least_known_scenario(x, modes.scenarios, draws[draw_index])
        context = Context(int(modes.scenarios[scenario_index]), posterior.fidelity, draws[draw_index])
        return ReliabilityEstimate(interval, betas, model_betas, points, context)

    def _least_known_scenario(self, x: Vector, scenarios: np.ndarray, draw: Vector) -> int:
        """Return the index of the scenario whose outputs are the most uncertain at one draw."""
        inputs = self._posterior.inputs(x[None], scenarios, np.tile(draw, (len(scenarios), 1)))
        spreads = np.ptp(self._posterior.output_quantiles(inputs), axis=0)
        return int((spreads / (spreads.max(axis=0) + 1e-300)).sum(axis=1).argmax())

    def _target_beta(self, probability_index: int) -> float | None:
        """Return this probability's target, a lower bound if there is one, or None if it has no bound."""
        constraints = [
            each for each in self._composite.chance_constraints if each.probability == probability_index
        ]
        return max(constraints, key=lambda each: each.side).target_beta if constraints else None

    def limit_states(
        self, probability_index: int, x: Vector, scenarios: np.ndarray, draws: Vector
    ) -> LimitStates:
        """Return the posterior of g at each draw in each scenario.

        The outputs' errors may cancel in g, so the bounds are the extremes over several patterns of signs.
        """
        repeated_draws = np.repeat(draws, len(scenarios), axis=0)
        inputs = self._posterior.inputs(x[None], np.tile(scenarios, len(draws)), repeated_draws)
        signs = np.unique(np.sign(np.delete(self._posterior.nodes, MEDIAN_INDEX, axis=0)), axis=0)
        z_scores = np.vstack([0 * signs[:1], INNER_Z_SCORE * signs, INTERVAL_Z_SCORE * signs])
        quantiles = self._posterior.limit_states(probability_index, inputs, z_scores)
        quantiles = quantiles.reshape(len(z_scores), len(draws), len(scenarios), -1)
        magnitudes = np.repeat([INNER_Z_SCORE, INTERVAL_Z_SCORE], len(signs))[:, None, None, None]
        stds = abs(quantiles[1:] - quantiles[0]) / magnitudes
        return LimitStates(quantiles.min(axis=0), quantiles[0], quantiles.max(axis=0), stds.max(axis=0))

    def _screen_scenarios(self, probability_index: int, x: Vector, target_beta: float | None) -> np.ndarray:
        """Return all scenarios or, of very many, those that rank worst in any limit state at a few draws.

        The draws are 0 and the axial ones, since a scenario may fail in the tail of one input alone.
        """
        composite = self._composite
        scenarios = np.arange(composite.n_scenarios)
        if len(scenarios) <= MAX_THOROUGH_SCENARIOS or composite.couples_scenarios:
            return scenarios
        dimension = composite.n_uncertain_inputs
        radius = abs(MAX_BETA if target_beta is None else target_beta) + SCAN_MARGIN
        draws = np.vstack([np.zeros(dimension), radius * axial_directions(dimension)])
        states = self.limit_states(probability_index, x, scenarios, draws)
        upper_bounds = states.medians + states.stds
        ranks = np.argsort(np.argsort(-upper_bounds, axis=1), axis=1)
        n_violations = (upper_bounds > 0).sum(axis=(0, 2))
        # Many scenarios may each rank first somewhere. Among those, the ones that fail most often go first.
        return np.lexsort((-n_violations, ranks.min(axis=(0, 2))))[:MAX_THOROUGH_SCENARIOS]

    def _failure_modes(
        self,
        probability_index: int,
        x: Vector,
        target_beta: float | None,
        scenarios: np.ndarray,
        max_scenarios: int,
    ) -> FailureModes:
        """Find the modes that may decide the probability, by their mean-value β in a small pilot sample."""
        draws = _pilot_draws(self._composite.n_uncertain_inputs)
        _, samples, _, errors = self.limit_states(probability_index, x, scenarios, draws)
        # These arrays are (scenarios, limit states).
        centres, stds = np.median(samples, axis=0), samples.std(axis=0)
        scales = _limit_state_scales(centres, stds)
        betas = -(centres + np.median(errors, axis=0)) / np.maximum(stds, MIN_RELATIVE_STD * scales)
        r = float(betas.min().clip(0, MAX_BETA)) if target_beta is None else target_beta
        worst_betas = betas.min(axis=0)
        is_worst = betas == worst_betas
        is_critical = betas < np.minimum(worst_betas + SCENARIO_MARGIN, max(r, betas.min()) + MODE_MARGIN)

        rows, columns = _rank_modes(betas, is_worst, is_critical)
        if self._composite.couples_scenarios:
            kept_rows = list(range(len(scenarios)))
        else:
            kept_rows = list(dict.fromkeys(rows.tolist()))[:max_scenarios]
        is_kept = np.isin(rows, kept_rows)
        if np.count_nonzero(is_worst) >= MAX_FAILURE_MODES:
            # There is no room for a second scenario of any limit state.
            is_kept &= is_worst[rows, columns]
        rows, columns = rows[is_kept][:MAX_FAILURE_MODES], columns[is_kept][:MAX_FAILURE_MODES]

        # For a linear limit state, the most probable target point lies along the gradient.
        changes = samples[:, rows, columns] - centres[rows, columns]
        gradients = np.linalg.lstsq(draws, changes, rcond=None)[0].T
        return FailureModes(
            scenarios=scenarios[kept_rows],
            limit_state_scales=scales,
            scenario_indices=[kept_rows.index(row) for row in rows.tolist()],
            limit_state_indices=columns.tolist(),
            draws=r * _normalise_rows(gradients),
            is_critical=is_critical[rows, columns],
            distance=r,
            is_flat=bool((stds <= MAX_FLAT_RELATIVE_STD * abs(centres)).all()),
        )

    def _with_nonlinear_modes(
        self,
        probability_index: int,
        x: Vector,
        modes: FailureModes,
        scenarios: np.ndarray,
        max_scenarios: int,
    ) -> FailureModes:
        """Add the modes that no gradient points to, such as a second side, by scanning a sphere beyond r.

        Any of the `scenarios` that nearly fails on that sphere is sampled too, up to `max_scenarios` more.
        """
        if not (dimension := self._composite.n_uncertain_inputs):
            return modes
        directions = np.vstack([axial_directions(dimension), _normalise_rows(_pilot_draws(dimension))])
        # A jump may cause failure only where the dominant mode is also partly loaded.
        tilted = _normalise_rows(directions + SCAN_TILT * _normalise_rows(modes.draws[:1]))
        directions = np.vstack([directions, tilted])
        radius = abs(modes.distance) + SCAN_MARGIN
        n_kept = len(modes.scenarios)
        scenarios = np.append(modes.scenarios, np.setdiff1d(scenarios, modes.scenarios))
        states = self.limit_states(probability_index, x, scenarios, radius * directions)
        scanned = (states.medians + states.stds) / modes.limit_state_scales
        worst_by_scenario = scanned.max(axis=(0, 2))
        further = n_kept + np.argsort(-worst_by_scenario[n_kept:], kind="stable")[:max_scenarios]
        sampled = np.append(np.arange(n_kept), further[worst_by_scenario[further] >= MIN_SCANNED_LIMIT_STATE])
        upper_bounds = scanned[:, sampled].reshape(len(directions), -1)
        worst = upper_bounds.max(axis=1)
        covered, rows = _normalise_rows(modes.draws[modes.is_critical]), list[int]()
        for row in np.argsort(-worst).tolist():
            # With no direction to go by, any will do to take the draws out as far as a failure would matter.
            is_needed = worst[row] >= 0 or (modes.is_flat and not rows)
            if not is_needed or len(rows) == MAX_NONLINEAR_MODES:
                break
            if (covered @ directions[row] < MAX_NEW_MODE_COSINE).all():
                covered, rows = np.vstack([covered, directions[row]]), [*rows, row]
        scenario_indices, limit_state_indices = np.unravel_index(
            upper_bounds[rows].argmax(axis=1), (len(sampled), scanned.shape[2])
        )
        return modes._replace(
            scenarios=scenarios[sampled],
            scenario_indices=modes.scenario_indices + scenario_indices.tolist(),
            limit_state_indices=modes.limit_state_indices + limit_state_indices.tolist(),
            draws=np.vstack([modes.draws, modes.distance * directions[rows]]),
            is_critical=np.append(modes.is_critical, np.ones(len(rows), dtype=bool)),
        )

    def _sample(
        self, probability_index: int, x: Vector, modes: FailureModes, batch_size: int
    ) -> tuple[Vector, Vector, LimitStates]:
        """Return draws around the critical modes, their weights, and g/σ at them."""
        centres = modes.draws[modes.is_critical]
        draws, weights = importance_sample(centres, self._composite.n_uncertain_inputs, batch_size)
        unscaled = self.limit_states(probability_index, x, modes.scenarios, draws)
        return draws, weights, LimitStates(*(each / modes.limit_state_scales for each in unscaled))

    def _target_points(self, modes: FailureModes, failure_draws: Vector, r: float) -> TargetPoints:
        """Return each mode's draw in its scenario. The result has no offsets yet."""
        scenarios = modes.scenarios[modes.scenario_indices]
        if self._composite.couples_scenarios:
            # A formula that joins the scenarios needs each draw in all of them.
            scenarios = np.tile(modes.scenarios, len(failure_draws))
            failure_draws = np.repeat(failure_draws, len(modes.scenarios), axis=0)
        return TargetPoints(scenarios, failure_draws, modes.limit_state_scales, r, modes.is_flat)


def axial_directions(dimension: int) -> Vector:
    """Return the unit draws that move one input alone: first each one down, and then each one up."""
    return np.vstack([-np.eye(dimension), np.eye(dimension)])


def importance_sample(centres: Vector, dimension: int, batch_size: int) -> tuple[Vector, Vector]:
    """Return draws from a mixture of unit normals, and each draw's weight, φ(u) over the mixture's density.

    The components lie at `centres`, (modes, dimension), and a quarter or more of them at 0, which bounds the
    weights. The draws are (`N_BATCHES` × `batch_size`, dimension), one batch after the other.
    """
    from scipy.special import logsumexp

    centres = np.vstack([np.zeros((1 + len(centres) // 3, dimension)), centres])
    # Each component gets a run of consecutive draws, which a Sobol sequence spreads evenly.
    components = np.arange(batch_size) * len(centres) // batch_size
    batches = [_normal_sobol(dimension, batch_size, seed) for seed in range(1, N_BATCHES + 1)]
    draws = np.vstack([batch + centres[components] for batch in batches])
    log_density_ratios = draws @ centres.T - (centres**2).sum(axis=1) / 2
    mixture_weights = np.bincount(components, minlength=len(centres)) / batch_size
    return draws, np.exp(-logsumexp(log_density_ratios, axis=1, b=mixture_weights))


def probability_interval(states: LimitStates, weights: Vector) -> ProbabilityInterval:
    """Return the probability that a draw passes. Each bound has both kinds of error to its own side."""
    optimistic, median, pessimistic = states.worst()
    # Failures may be too rare to have been drawn. The rule of three allows for three of them, with the weight
    # of a typical draw near g = 0: the median over the nearest tenth. If many draws fail, no more than their
    # number count as near.
    n_near, n_failures = len(median) // 10, int(np.count_nonzero(median > 0))
    if n_failures > MIN_TAIL_DRAWS:
        n_near = min(n_near, n_failures)
    near_boundary = np.lexsort((weights, abs(median)))[:n_near]
    rule_of_three_bound = 3 * np.median(weights[near_boundary]) / weights.sum()

    def pass_probability(worst: Vector, side: float) -> float:
        has_failed = (worst > 0).reshape(N_BATCHES, -1)
        failure_fractions = np.average(has_failed, axis=1, weights=weights.reshape(N_BATCHES, -1))
        sampling_margin = INTERVAL_Z_SCORE * failure_fractions.std(ddof=1) / N_BATCHES**0.5
        margin = np.hypot(sampling_margin, rule_of_three_bound)
        return 1 - float(np.clip(failure_fractions.mean() - side * margin, 0, 1))

    return ProbabilityInterval(
        estimate=pass_probability(median, 0),
        low=pass_probability(pessimistic, -1),
        high=pass_probability(optimistic, 1),
    )


def _tail_centroids(
    modes: FailureModes, draws: Vector, weights: Vector, states: LimitStates, r: float
) -> Vector:
    """Return for each mode the weighted centroid of the tail draws that it governs, scaled towards r."""
    from scipy.special import ndtr

    worst, worst_limit_states = states.medians.max(axis=(1, 2)), states.medians.max(axis=1).argmax(axis=1)
    tail_weights = weights * (worst >= _weighted_quantile(worst, weights, ndtr(r)))
    corrected, projections = modes.draws.copy(), draws @ modes.draws.T
    for mode, limit_state in enumerate(modes.limit_state_indices):
        # Modes of one limit state that lie in different directions share its draws out between them.
        is_rival = np.equal(modes.limit_state_indices, limit_state)
        is_rival &= modes.draws @ modes.draws[mode] < MAX_NEW_MODE_COSINE * modes.distance**2
        is_nearest = projections[:, mode] >= projections[:, is_rival].max(axis=1, initial=-np.inf)
        own_weights = tail_weights * (worst_limit_states == limit_state) * is_nearest
        if r > 0 and np.count_nonzero(own_weights) > MIN_TAIL_DRAWS:
            centroid = own_weights @ draws / own_weights.sum()
            corrected[mode] = centroid * min(r / (np.linalg.norm(centroid) + 1e-300), MAX_CENTROID_STRETCH)
    return corrected


def _limit_state_scales(centres: Vector, stds: Vector) -> Vector:
    """Return each limit state's σ, which is the same in all scenarios: that of its worst scenario."""
    worst_scenarios = (centres + WORST_SCENARIO_Z_SCORE * stds).argmax(axis=0)
    scales = stds[worst_scenarios, np.arange(stds.shape[1])]
    return np.asarray(np.maximum(scales, MIN_RELATIVE_STD * abs(centres).min(axis=0)) + 1e-100)


def _rank_modes(betas: Vector, is_worst: Mask, is_critical: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the modes that are critical or their limit state's worst.

    Those that are both come first, and then the others, each in the order of their β.
    """
    is_first, is_listed = is_worst & is_critical, is_worst | is_critical
    order = np.lexsort((betas.ravel(), ~is_first.ravel(), ~is_listed.ravel()))
    rows, columns = np.unravel_index(order[: np.count_nonzero(is_listed)], betas.shape)
    return rows, columns


def _betas(r: float, states: LimitStates, weights: Vector) -> tuple[Vector, Vector]:
    """Return β = r − q at each quadrature node: with both kinds of error, and with the surrogate's alone.

    A thorough estimate has other draws, so both keep a margin for the sampling error.
    """
    from scipy.special import ndtr

    probability = ndtr(r)
    optimistic, median, pessimistic = states.worst()
    low, q, high = (
        _weighted_quantile(worst, weights, probability) for worst in (optimistic, median, pessimistic)
    )
    batches = zip(np.split(median, N_BATCHES), np.split(weights, N_BATCHES), strict=True)
    q_by_batch = [_weighted_quantile(worst, batch_weights, probability) for worst, batch_weights in batches]
    sampling_error = np.std(q_by_batch, ddof=1) / N_BATCHES**0.5
    model_error = np.where(QUADRATURE_NODES < 0, q - low, high - q) / INTERVAL_Z_SCORE
    # Designs share their draws, so only a part of the sampling error is in their differences.
    error = np.hypot(model_error, sampling_error / 2)
    beta = r - q - SAMPLING_Z_SCORE * sampling_error
    return beta - QUADRATURE_NODES * error, beta - QUADRATURE_NODES * model_error


def _merge_earlier_failure_points(points: TargetPoints, earlier: TargetPoints) -> TargetPoints:
    """Append a few earlier target points that lie in other directions or scenarios than the new ones."""
    new, old = _normalise_rows(points.draws), _normalise_rows(earlier.draws)
    is_duplicate = (old @ new.T > MAX_COSINE) & (earlier.scenarios[:, None] == points.scenarios)
    rows = np.flatnonzero(~is_duplicate.any(axis=1) & old.any(axis=1))[: min(len(new), MAX_EARLIER_POINTS)]
    return points._replace(
        scenarios=np.append(points.scenarios, earlier.scenarios[rows]),
        draws=np.vstack([points.draws, earlier.draws[rows]]),
    )


def _most_informative_context(draws: Vector, medians: Vector, errors: Vector, r: float) -> tuple[int, int]:
    """Return the indices of the draw and the scenario that maximise Φ(−U) · error · φ(u).

    U = |median| / error is the criterion of Echard, Gayton and Lemaire's AK-MCS, 2011, and Φ(−U) is the
    probability that the sign of g is wrong. The other two factors are ours, and favour large, likely errors.
    All draws within the distance r count as equally likely, since a failure at any of them is too many.
    """
    from scipy.special import log_ndtr

    u_criterion = np.minimum(abs(medians) / (errors + MIN_ERROR), MAX_U)
    log_scores = log_ndtr(-u_criterion) + np.log(errors + 1e-300)
    log_scores = log_scores.max(axis=2) - np.maximum((draws**2).sum(axis=1, keepdims=True), r**2) / 2
    draw_index, scenario_index = np.unravel_index(log_scores.argmax(), log_scores.shape)
    return int(draw_index), int(scenario_index)


def _weighted_quantile(values: Vector, weights: Vector, probability: float) -> float:
    order = np.argsort(values)
    cumulative = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp(probability, cumulative, values[order]))


def _normalise_rows(rows: Vector) -> Vector:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))


def _pilot_draws(dimension: int) -> Vector:
    """Return enough draws to fit a gradient. Their number is a power of 2, as suits a Sobol sequence."""
    return _normal_sobol(dimension, 2 ** int(np.log2(2 * dimension + 32) + 1), 0)


@cache
def _normal_sobol(dimension: int, n_draws: int, seed: int) -> Vector:
    """Return standard normal draws from a scrambled Sobol sequence, as (draws, dimension)."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    uniform = qmc.Sobol(dimension, seed=seed).random(n_draws)
    return np.asarray(ndtri(uniform)).clip(-MAX_Z_SCORE, MAX_Z_SCORE)
