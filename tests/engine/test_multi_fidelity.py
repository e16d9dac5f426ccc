"""The model of several fidelities, and the test of how a cheap one ranks designs."""

from types import SimpleNamespace

import numpy as np
import pytest

from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.problem import GreyBoxProblem, ProblemTraits, SimulatorOutputs
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.space import Space
from asem_cli.engine.models.multi_fidelity import MultiFidelitySurrogate
from asem_cli.engine.steps.contexts.fidelities import concordance, most_informative_fidelity

DENSE, SPARSE, UNSEEN = np.linspace(0, 1, 21), np.linspace(0, 1, 5), np.array([0.13, 0.41, 0.62, 0.87])


def wave(x):
    return np.sin(9 * x) + 2


def at(x, fidelity):
    return np.column_stack([x, np.full(len(x), fidelity)])


def fitted(*levels, **traits):
    """Fit a surrogate to some points and a function for each fidelity."""
    upper, is_fidelity = np.array([1.0, len(levels) - 1]), np.array([False, True])
    space = Space(np.zeros(2), is_fidelity, np.zeros(2), upper, is_fidelity)
    points = np.vstack([at(x, fidelity) for fidelity, (x, _) in enumerate(levels)])
    outputs = np.concatenate([function(x) for x, function in levels])[:, None]
    problem = GreyBoxProblem()
    problem.traits = ProblemTraits(**traits)
    surrogate = MultiFidelitySurrogate(space, problem, is_noisy=False)
    surrogate.fit(points, outputs, np.ones(len(points)), np.array([space.lower, upper]))
    return surrogate


@pytest.mark.parametrize(
    "truth",
    [lambda x: wave(x) / 1.09, lambda x: 2 * wave(x) - 30 + 3 * x, lambda x: 1000 * wave(x)],
    ids=["a ratio", "a scale, an offset and a tilt", "another unit"],
)
def test_five_true_points_learn_a_scale_and_a_difference(truth):
    surrogate = fitted((DENSE, wave), (SPARSE, truth))
    (medians,), (stds,) = np.transpose(surrogate.predict(at(UNSEEN, 1)), (0, 2, 1))
    errors = abs(medians - truth(UNSEEN))
    assert errors.max() < 0.02 * np.ptp(truth(DENSE)) and (errors < 3 * stds).all()
    assert surrogate.predict(at(UNSEEN, 0))[0][:, 0] == pytest.approx(wave(UNSEEN), abs=0.02)


def test_each_of_three_fidelities_corrects_the_one_below():
    levels = (DENSE, wave), (SPARSE, lambda x: wave(x) + x), (SPARSE[::2], lambda x: 1.1 * (wave(x) + x))
    medians, _ = fitted(*levels).predict(at(UNSEEN, 2))
    assert medians[:, 0] == pytest.approx(1.1 * (wave(UNSEEN) + UNSEEN), abs=0.05)


def test_a_pending_point_removes_its_variance_and_moves_no_mean():
    surrogate = fitted((DENSE, wave), (SPARSE[:2], lambda x: wave(x) + x))
    medians, stds = surrogate.predict(at(UNSEEN, 1))
    surrogate.condition_on_pending(at(UNSEEN[-1:], 1))
    new_medians, new_stds = surrogate.predict(at(UNSEEN, 1))
    assert new_medians == pytest.approx(medians) and new_stds[-1] < 0.01 * stds[-1]


def test_pass_or_fail_keeps_its_two_values_and_cheap_failures_warn_of_true_ones():
    def passes(x):
        return np.where(x > 0.78, np.nan, x < 0.3)

    surrogate = fitted((DENSE, passes), (SPARSE[:3], passes))
    assert surrogate.predict(at(UNSEEN, 1))[0][:3, 0].tolist() == [1, 0, 0]
    safe, risky = surrogate.failure_probits(at([0.1, 0.95], 1))
    assert safe < risky


def test_the_cheap_fidelity_is_chosen_only_where_it_is_not_yet_known():
    surrogate = fitted((DENSE[:11], wave), (SPARSE[:2], lambda x: wave(x) + x))
    posterior = SimpleNamespace(surrogate=surrogate, composite=SimpleNamespace(costs=[0.1, 1]))
    assert [most_informative_fidelity(posterior, point) for point in at([0.45, 0.9], 1)] == [1, 0]


@pytest.mark.parametrize(("scale", "expected"), [(1.09, 1), (1000, 1), (0.001, 1), (-1, -1)])
def test_concordance_asks_only_whether_designs_are_ranked_alike(scale, expected):
    levels = (DENSE, wave), (SPARSE, lambda x: scale * wave(x) - 5)

    def training_data(fidelity):
        x, function = levels[fidelity]
        pairs = zip(at(x, fidelity), function(x)[:, None], strict=True)
        return [EvaluatedPoint(point, FAILURE, SimulatorOutputs(outputs)) for point, outputs in pairs]

    history = SimpleNamespace(training_data=training_data)
    assert concordance(history, fitted(*levels), 1) == pytest.approx(expected)


def test_the_bounds_of_a_limit_state_span_a_jump_in_a_gap_of_both_fidelities():
    def load(x):
        return np.exp(x) - 2 + 3 * (x > 0.75)

    cheap = np.delete(np.linspace(0, 1, 31), range(20, 26))
    surrogate = fitted((cheap, load), (np.array([0, 0.2, 0.4, 0.9, 1]), load), has_limit_states=True)
    x = np.array([0.5, 0.68, 0.82])
    low, high = surrogate.quantiles(at(x, 1), np.array([[-2.5], [2.5]]))[..., 0] - (np.exp(x) - 2)
    assert low == pytest.approx(0, abs=0.05) and high == pytest.approx([0, 3, 3], abs=0.05)
