"""These tests compare expected improvement, probabilities and the training set with closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from asem_cli.engine.acquisition.assessment import _probabilities_of_improvement
from asem_cli.engine.acquisition.expected_improvement import ExpectedImprovement
from asem_cli.engine.acquisition.posterior import QUADRATURE_NODES, Posterior, Prediction
from asem_cli.engine.acquisition.reliability import (
    INTERVAL_Z_SCORE,
    LimitStates,
    ProbabilityInterval,
    _most_informative_context,
    importance_sample,
    probability_interval,
)
from asem_cli.engine.core.contexts import ChanceConstraint, CompositeObjective
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.models.fitting import DistanceMetric, TrainingFocus, training_subset
from asem_cli.engine.steps.contexts.probability_intervals import bound_slack


def improvement_on_zero():
    """Return the acquisition function for an incumbent of 0. Other designs lie at 1, which is the unit."""
    return ExpectedImprovement(np.zeros((1, 1)), np.ones((3, 1)), np.zeros(1))


def normal(means, stds, feasibility=1.0):
    quantiles = np.asarray(means) + QUADRATURE_NODES[:, None] * np.asarray(stds)
    return Prediction(quantiles[..., None], np.log(np.broadcast_to(feasibility, len(means))))


def test_expected_improvement_has_its_closed_form_times_the_feasibility():
    means, stds = np.array([-1.0, -0.3, 0.0, 0.4, 1.0]), np.array([0.5, 1.0, 0.2, 1.0, 2.0])
    feasibility, z_scores = np.array([1.0, 0.5, 0.9, 0.2, 1.0]), -means / stds
    exact = stds * (z_scores * norm.cdf(z_scores) + norm.pdf(z_scores))
    computed = np.exp(improvement_on_zero()(normal(means, stds, feasibility)))
    assert computed == pytest.approx(exact * feasibility, rel=0.05)


def test_expected_improvement_prefers_an_uncertain_design_to_a_sure_small_improvement():
    sure, uncertain = improvement_on_zero()(normal([-0.01, 0.5], [1e-3, 1.0]))
    assert uncertain > sure


def test_a_pending_design_becomes_the_value_to_improve_on():
    acquisition = improvement_on_zero()
    acquisition.add_pending(normal([-1.0], [0.1]))
    assert np.exp(acquisition(normal([-1.5], [1e-6]))) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("beta", [1.0, 3.0, 4.5])
@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_interval_of_a_linear_limit_state_has_the_surrogates_error_in_it(beta, error):
    direction = np.array([0.6, -0.8])
    draws, weights = importance_sample(beta * direction[None], 2, 1024)
    states = (draws @ direction - beta)[:, None, None]
    shift = INTERVAL_Z_SCORE * error
    limit_states = LimitStates(states - shift, states, states + shift, np.full_like(states, error))
    estimate, low, high = probability_interval(limit_states, weights)
    assert 1 - estimate == pytest.approx(norm.sf(beta), rel=0.03)
    assert 0.99 < (1 - low) / norm.sf(beta - shift) < 1.15
    assert 0.85 < (1 - high) / norm.sf(beta + shift) < 1.01


def test_the_training_set_is_the_nearest_points_and_then_the_farthest():
    evaluated = [EvaluatedPoint(np.array([float(x)]), FAILURE) for x in range(21)]
    metric = DistanceMetric(np.ones(1), np.zeros(1, dtype=bool))
    subset = training_subset(evaluated, TrainingFocus(np.array([[3.0]]), 3, 5), metric)
    assert [point.x[0] for point in subset] == [2, 3, 4, 20, 12]


@pytest.mark.parametrize(
    ("interval", "side", "expected"),
    [
        ((0.92, 0.89, 0.95), 1, -0.01),
        ((0.92, 0.91, 0.95), 1, 0.01),
        ((0.899, 0.85, 0.95), 1, -0.05),
        ((0.88, 0.87, 0.91), -1, -0.01),
        ((0.88, 0.80, 0.89), -1, 0.01),
    ],
)
def test_the_slack_is_that_of_the_less_favourable_bound(interval, side, expected):
    constraint = ChanceConstraint(0, side, norm.ppf(0.9))
    assert bound_slack(constraint, ProbabilityInterval(*interval)) == pytest.approx(expected)


class DistanceToScenario(CompositeObjective):
    """The one output is the objective. The inputs are the design and the scenario's number."""

    n_scenarios = 3

    def inputs(self, points, scenarios, fidelity, draws=None):
        return np.column_stack([points, scenarios])

    def evaluate(self, inputs, outputs, betas):
        return outputs, outputs[:, :0]


@pytest.mark.parametrize("active", [[0, 1, 2], [2, 1]], ids=str)
def test_the_predicted_objective_is_that_of_the_worst_active_scenario(active):
    surrogate = SimpleNamespace(
        n_outputs=1,
        is_noisy=False,
        quantiles=lambda inputs, z_scores: abs(inputs[:, :1] - inputs[:, 1:]) + 0.1 * z_scores[:, None],
        log_success_probabilities=lambda inputs: np.zeros(len(inputs)),
    )
    posterior, designs = Posterior(DistanceToScenario(), surrogate), np.array([[-1.0], [0.8], [1.7], [4.0]])
    posterior.active_scenarios = np.array(active)
    worst = [max(abs(x - scenario) for scenario in active) for (x,) in designs]
    assert posterior.predict(designs).objectives == pytest.approx(normal(worst, [0.1] * 4).objectives)


def test_the_next_draw_is_a_likely_one_at_which_the_sign_of_a_limit_state_is_in_doubt():
    rng = np.random.default_rng(0)
    for _ in range(10):
        draws, medians = rng.normal(size=(30, 2)), rng.normal(size=(30, 3, 2))
        errors = rng.uniform(0.5, 2, medians.shape)
        scores = norm.cdf(-abs(medians) / errors) * errors * norm.pdf(draws).prod(axis=1)[:, None, None]
        chosen = _most_informative_context(draws, medians, errors, 0.0)
        assert scores[chosen].max() == pytest.approx(scores.max(), rel=0.01)


def test_a_design_improves_a_front_with_the_probability_that_no_incumbent_dominates_it():
    """The first objective is sure, so the second must beat each incumbent that is as good in the first."""
    front, firsts = np.array([[0.0, 3.0], [10.0, 2.0], [20.0, 0.5]]), np.array([5.0, 15.0, 25.0])
    seconds = np.broadcast_to(1.5 + QUADRATURE_NODES[:, None], (len(QUADRATURE_NODES), 3))
    objectives = np.dstack([np.broadcast_to(firsts, seconds.shape), seconds])
    expected = [norm.cdf(front[front[:, 0] <= first, 1].min(), loc=1.5) for first in firsts]
    assert _probabilities_of_improvement(objectives, front) == pytest.approx(expected)
