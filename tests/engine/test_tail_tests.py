"""These tests check which tail tests a design needs, on a posterior that knows its limit state exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from asem_cli.engine.acquisition.posterior import QUADRATURE_NODES, TargetPoints
from asem_cli.engine.steps.contexts.tail_tests import (
    axial_contexts,
    count_missing_axial_points,
    other_axial_contexts,
    untested_probabilities,
)

BETA, N_INPUTS, X = 3.0, 4, np.zeros(1)
NO_DRAWS = [np.zeros((0, N_INPUTS))] * 2


def exact_posterior(jump):
    """The first input is the load. Scenario 1 is safer by 2, but jumps in the last input's upper tail."""

    def limit_states(_, inputs, z_scores):
        load, *_, last, scenario = inputs.T
        g = load - BETA + scenario * (jump * (last > 2) - 2)
        return np.tile(g[:, None], (len(z_scores), 1, 1))

    target_point = BETA * np.eye(1, N_INPUTS)
    return SimpleNamespace(
        composite=SimpleNamespace(n_scenarios=2, n_uncertain_inputs=N_INPUTS, couples_scenarios=False),
        fidelity=0,
        nodes=QUADRATURE_NODES[:, None],
        target_points=[TargetPoints(np.zeros(1, dtype=int), target_point, np.ones(1), BETA, False)],
        inputs=lambda _, scenarios, draws: np.column_stack([draws, scenarios]),
        limit_states=limit_states,
    )


def after(contexts, draws_by_scenario=NO_DRAWS):
    return [
        np.vstack([draws, *(each.draw for each in contexts if each.scenario == scenario)])
        for scenario, draws in enumerate(draws_by_scenario)
    ]


@pytest.mark.parametrize(("jump", "n_retests"), [(0, 0), (-4, 0), (0.8, 0), (4, 2)])
def test_a_pool_is_tested_singly_only_if_it_shows_harm_that_may_matter(jump, n_retests):
    posterior = exact_posterior(jump)
    pooled = other_axial_contexts(posterior, X, NO_DRAWS)
    assert [np.count_nonzero(each.draw) for each in pooled] == [2] * 8
    retests = other_axial_contexts(posterior, X, after(pooled))
    assert [(each.scenario, np.count_nonzero(each.draw)) for each in retests] == [(1, 1)] * n_retests
    (before,) = untested_probabilities(posterior, X, after(pooled))
    (in_the_end,) = untested_probabilities(posterior, X, after(pooled + retests))
    assert 0 < in_the_end < 0.02 * norm.sf(BETA)
    assert before == (0.5 if n_retests else in_the_end)


def test_the_count_of_missing_axial_points_needs_no_surrogate():
    posterior = exact_posterior(0)
    tests = axial_contexts(posterior, X, NO_DRAWS)
    tests += other_axial_contexts(posterior, X, after(tests))
    del posterior.limit_states
    assert count_missing_axial_points(posterior, NO_DRAWS) == len(tests) == 12
    assert count_missing_axial_points(posterior, after(tests)) == 0
