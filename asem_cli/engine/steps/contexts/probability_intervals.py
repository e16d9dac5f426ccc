"""This module gives the interval of each of a design's probabilities, as the result reports it.

An interval allows for the surrogate's error, for the sampling error, and for the tails that no evaluation has
tested (see `tail_tests`).
"""

import math

import numpy as np

from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.reliability import ProbabilityInterval, ReliabilityEstimator
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.fitting import TrainingFocus, fit_surrogate, output_matrix
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.engine.steps.contexts.acquisition_source import (
    N_INITIAL_HYPERPARAMETER_FITS,
    fit_around_design,
    new_posterior,
)
from asem_cli.engine.steps.contexts.neighbourhood import Neighbourhood, axial_distances
from asem_cli.engine.steps.contexts.tail_tests import untested_probability
from asem_cli.engine.subproblem.errors import MODEL_FIT_ERRORS

UNINFORMATIVE_INTERVAL = ProbabilityInterval(0.0, 0.0, 1.0)
# An evaluation is mispredicted if it is off by more standard deviations than this. The worst few are learned.
MAX_STANDARDISED_ERROR, MAX_MISPREDICTED_POINTS = 4.0, 16


def estimate_intervals(
    evaluator: Evaluator, x: Vector, shared_posterior: Posterior | None = None
) -> list[ProbabilityInterval]:
    """Return the interval of each probability of passing, at the design x and the highest fidelity.

    With a `shared_posterior`, which is refitted, the estimate is quick, and its interval shows only the
    untested tails. Without one it is thorough and has a surrogate of its own, so it depends on the
    evaluations alone. If the fit fails, each interval is [0, 1].
    """
    history, contexts = evaluator.context_history, evaluator.context_history.contexts
    n_fidelities, is_thorough = len(contexts.costs), shared_posterior is None
    # The points are sorted, so that the order in which they were evaluated does not matter.
    evaluated = sorted(history.training_data(*range(n_fidelities)), key=lambda point: point.x.tolist())
    posterior = shared_posterior or new_posterior(evaluator)
    posterior.fidelity = n_fidelities - 1
    posterior.active_scenarios = np.arange(contexts.n_scenarios)
    neighbourhood = Neighbourhood(evaluator, x)
    try:
        training_set = fit_around_design(posterior, evaluated, x)
        if is_thorough:
            nearby = [point for point in evaluated if neighbourhood.contains(point.x)]
            learn_mispredicted(posterior.surrogate, training_set, nearby)
        estimator = ReliabilityEstimator(posterior)
        estimates = [
            estimator.estimate(probability_index, x, is_thorough=is_thorough)
            for probability_index in range(contexts.n_probabilities)
        ]
    except MODEL_FIT_ERRORS:
        return [UNINFORMATIVE_INTERVAL] * contexts.n_probabilities
    axial = min(axial_distances(draws).min(initial=math.inf) for draws in neighbourhood.draws_by_scenario())
    intervals = []
    for estimate in estimates:
        value, low, high = estimate.interval
        if not is_thorough:
            low = high = value
        untested = untested_probability(estimate.target_points, axial)
        intervals.append(ProbabilityInterval(value, max(low - untested, 0.0), min(high + untested, 1.0)))
    return intervals


def learn_mispredicted(
    surrogate: Surrogate, training_set: list[EvaluatedPoint], nearby: list[EvaluatedPoint]
) -> None:
    """Validate the surrogate on the nearby evaluations that its training set lacks, and add those it misses.

    One test of a tail may be the only sign of a failure mode, so a fit must not leave it out unchecked.
    """
    trained = {point.x.tobytes() for point in training_set}
    if not (left_out := [point for point in nearby if point.x.tobytes() not in trained]):
        return
    medians, stds = surrogate.predict(np.array([point.x for point in left_out]))
    # A failed evaluation has NaN for its outputs, and counts as the worst miss.
    errors = np.nan_to_num(abs(output_matrix(left_out) - medians) / (stds + 1e-300), nan=np.inf).max(axis=1)
    worst_rows = np.argsort(-errors, kind="stable")[:MAX_MISPREDICTED_POINTS]
    if mispredicted := [left_out[row] for row in worst_rows if errors[row] > MAX_STANDARDISED_ERROR]:
        points = [*training_set, *mispredicted]
        all_points = TrainingFocus(points[0].x[None], n_nearest=len(points), max_points=len(points))
        fit_surrogate(surrogate, points, all_points, hyperparameter_searches=N_INITIAL_HYPERPARAMETER_FITS)


def is_worth_narrowing(evaluator: Evaluator, x: Vector) -> bool:
    """Return whether an interval reaches past its threshold, though its estimate does not."""
    return 0 < least_slack_ratio(evaluator, x) < 1


def least_slack_ratio(evaluator: Evaluator, x: Vector) -> float:
    """Return the least slack of any chance constraint, in half-widths of its thoroughly estimated interval.

    It is NaN if the surrogate cannot be fitted.
    """
    from scipy.special import ndtr

    intervals = estimate_intervals(evaluator, x)
    if UNINFORMATIVE_INTERVAL in intervals:
        return math.nan
    slack_ratios = []
    for probability_index, side, target_beta in evaluator.context_history.contexts.chance_constraints:
        estimate, low, high = intervals[probability_index]
        slack = side * (estimate - ndtr(target_beta))
        half_width = estimate - low if side > 0 else high - estimate
        slack_ratios.append(slack / (half_width + 1e-300))
    return float(min(slack_ratios, default=1.0))
