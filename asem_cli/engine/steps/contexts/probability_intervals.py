"""This module gives the interval of each of a design's probabilities, as the result reports it.

An interval allows for the surrogate's error, for the sampling error, and for the tails that no evaluation has
tested (see `tail_tests`).
"""

import math

import numpy as np

from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.reliability import (
    ProbabilityInterval,
    ReliabilityEstimate,
    ReliabilityEstimator,
)
from asem_cli.engine.core.contexts import ChanceConstraint, Context
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.fitting import TrainingFocus, fit_surrogate, output_matrix
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.engine.steps.contexts.acquisition_source import fit_around_design, new_posterior
from asem_cli.engine.steps.contexts.neighbourhood import Neighbourhood
from asem_cli.engine.steps.contexts.tail_tests import (
    MAX_AXIAL_DISTANCE,
    nearby_draws,
    other_axial_contexts,
    untested_probabilities,
)
from asem_cli.engine.subproblem.errors import MODEL_FIT_ERRORS

UNINFORMATIVE_INTERVAL = ProbabilityInterval(0.0, 0.0, 1.0)
# An evaluation is mispredicted if it is off by more standard deviations than this.
MAX_STANDARDISED_ERROR = 4.0
# The worst few of those join the training set, in each of a few rounds.
MISPREDICTED_PER_ROUND, MAX_VALIDATION_ROUNDS = 12, 4


def estimate_intervals(
    evaluator: Evaluator, x: Vector, shared_posterior: Posterior | None = None
) -> list[ProbabilityInterval]:
    """Return the interval of each probability of passing, at the design x and the highest fidelity.

    With a `shared_posterior`, which is refitted, the estimate is quick, and its interval shows only the
    untested tails. Without one it is thorough and has a surrogate of its own, so it depends on the
    evaluations alone. If the fit fails, each interval is [0, 1].
    """
    try:
        posterior = shared_posterior or new_posterior(evaluator)
        estimates = _estimate(evaluator, posterior, x, is_thorough=shared_posterior is None)
    except MODEL_FIT_ERRORS:
        return [UNINFORMATIVE_INTERVAL] * evaluator.context_history.contexts.n_probabilities
    return [estimate.interval for estimate in estimates]


def narrowing_contexts(evaluator: Evaluator, x: Vector) -> list[Context]:
    """List what to evaluate so as to narrow the thorough intervals of x, if one reaches past its threshold.

    That either confirms x or shows the race, which has accepted it, where it fails. With no chance
    constraint, only a missing tail test is worth making.
    """
    posterior = new_posterior(evaluator)
    try:
        estimates = _estimate(evaluator, posterior, x, is_thorough=True)
        missing_tests = other_axial_contexts(posterior, x, nearby_draws(evaluator, posterior, x))
    except MODEL_FIT_ERRORS:
        return []
    if not (constraints := evaluator.context_history.contexts.chance_constraints):
        return missing_tests
    slacks = [bound_slack(each, estimates[each.probability].interval) for each in constraints]
    tightest = estimates[constraints[int(np.argmin(slacks))].probability]
    return (missing_tests or [tightest.next_context]) if min(slacks) < 0 else []


def meets_chance_constraints(
    evaluator: Evaluator, x: Vector, shared_posterior: Posterior | None = None
) -> bool:
    """Return whether x meets each chance constraint at both bounds of its interval, as the result must."""
    intervals = estimate_intervals(evaluator, x, shared_posterior)
    constraints = evaluator.context_history.contexts.chance_constraints
    return all(bound_slack(each, intervals[each.probability]) >= 0 for each in constraints)


def bound_slack(constraint: ChanceConstraint, interval: ProbabilityInterval) -> float:
    """Return by how much the less favourable confidence bound meets a constraint."""
    from scipy.special import ndtr

    bound = interval.low if constraint.side > 0 else interval.high
    return float(constraint.side * (bound - ndtr(constraint.target_beta)))


def _estimate(
    evaluator: Evaluator, posterior: Posterior, x: Vector, *, is_thorough: bool
) -> list[ReliabilityEstimate]:
    """Fit the posterior around x, and return each probability's estimate, widened for what is untested."""
    history, contexts = evaluator.context_history, evaluator.context_history.contexts
    n_fidelities = len(contexts.costs)
    posterior.fidelity = n_fidelities - 1
    posterior.active_scenarios = np.arange(contexts.n_scenarios)
    evaluated = _in_canonical_order(history.training_data(*range(n_fidelities)))
    training_set = fit_around_design(posterior, evaluated, x)
    if is_thorough:
        nearby = Neighbourhood(evaluator, x, MAX_AXIAL_DISTANCE).evaluated()
        learn_mispredicted(posterior.surrogate, training_set, _in_canonical_order(nearby))
    estimator = ReliabilityEstimator(posterior)
    estimates = [
        estimator.estimate(probability_index, x, is_thorough=is_thorough)
        for probability_index in range(contexts.n_probabilities)
    ]
    posterior.target_points = [estimate.target_points for estimate in estimates]
    untested = untested_probabilities(posterior, x, nearby_draws(evaluator, posterior, x))

    def widened(estimate: ReliabilityEstimate, margin: float) -> ReliabilityEstimate:
        value, low, high = estimate.interval
        if not is_thorough:
            low = high = value
        interval = ProbabilityInterval(value, max(low - margin, 0.0), min(high + margin, 1.0))
        return estimate._replace(interval=interval)

    return list(map(widened, estimates, untested))


def _in_canonical_order(points: list[EvaluatedPoint]) -> list[EvaluatedPoint]:
    """Sort the points, so that the order in which they were evaluated does not matter."""
    return sorted(points, key=lambda point: point.x.tolist())


def learn_mispredicted(
    surrogate: Surrogate, training_set: list[EvaluatedPoint], nearby: list[EvaluatedPoint]
) -> None:
    """Validate the surrogate on the nearby evaluations that its training set lacks, and add those it misses.

    One test of a tail may be the only sign of a failure mode, so a fit must not leave it out unchecked.
    """
    for _ in range(MAX_VALIDATION_ROUNDS):
        trained = {point.x.tobytes() for point in training_set}
        left_out = [point for point in nearby if point.x.tobytes() not in trained]
        if not left_out or not (mispredicted := _worst_predicted(surrogate, left_out)):
            return
        training_set = [*training_set, *mispredicted]
        size = len(training_set)
        all_points = TrainingFocus(training_set[0].x[None], n_nearest=size, max_points=size)
        fit_surrogate(surrogate, training_set, all_points, hyperparameter_searches=1)


def _worst_predicted(surrogate: Surrogate, evaluated: list[EvaluatedPoint]) -> list[EvaluatedPoint]:
    """List the evaluations with the largest standardised errors. An unexpected failure is the largest."""
    points, outputs = np.array([point.x for point in evaluated]), output_matrix(evaluated)
    medians, stds = surrogate.predict(points)
    errors = (abs(outputs - medians) / (stds + 1e-300)).max(axis=1)
    seems_to_work = surrogate.log_success_probabilities(points) > math.log(0.5)
    errors = np.where(np.isnan(errors), np.where(seems_to_work, np.inf, 0.0), errors)
    worst_rows = np.argsort(-errors, kind="stable")[:MISPREDICTED_PER_ROUND]
    return [evaluated[row] for row in worst_rows if errors[row] > MAX_STANDARDISED_ERROR]
