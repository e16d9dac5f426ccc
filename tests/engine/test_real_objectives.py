"""Objectives that are noisy, rounded, penalised or badly constrained."""

import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, rosen

from asem_cli import Status, minimize

MASK = [False, False, True]


class NoisyBowl:
    def __init__(self, seed):
        self.rng, self.draws = np.random.default_rng(seed), defaultdict(list)

    def clean(self, x):
        return (x[0] - 2) ** 2 + (x[1] - 3) ** 2

    def __call__(self, x):
        self.draws[tuple(x)].append(self.clean(x) + self.rng.normal())
        return self.draws[tuple(x)][-1]


@pytest.mark.slow
def test_under_noise_the_poll_among_the_escapes_changes_the_path():
    def visited(seed, without):
        bowl, arguments = NoisyBowl(seed), {"noisy": True, "seed": seed, "options": {"without": without}}
        minimize(
            bowl, [0, 0], integrality=[False, True], bounds=[(-9, 9)] * 2, max_evaluations=301, **arguments
        )
        return list(bowl.draws)

    assert any(visited(seed, "poll") != visited(seed, "none") for seed in range(16))


@pytest.mark.slow
def test_under_noise_the_result_is_near_the_minimum_and_honestly_measured():
    gaps, biases = [], []
    for seed, budget in enumerate([None, 200] * 6):
        bowl = NoisyBowl(seed)
        result = minimize(
            bowl, [0, 0], integrality=[False, True], noisy=True, max_evaluations=budget, seed=seed
        )
        draws = bowl.draws[tuple(result.x)][-result.repeats :]
        assert result.repeats == len(draws) >= 5
        assert (result.fun, result.stderr) == pytest.approx(
            (np.mean(draws), np.std(draws, ddof=1) / len(draws) ** 0.5)
        )
        gaps.append(bowl.clean(result.x))
        biases.append(result.fun - gaps[-1])
    assert np.median(gaps) < 0.05 and max(gaps) < 0.5 and abs(np.mean(biases)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_constraint_is_judged_on_its_mean(seed):
    rng = np.random.default_rng(seed)
    arguments = {"constraints": lambda x: 5 - x[0] + rng.normal(0, 0.3), "bounds": [(0, 10)] * 2}
    result = minimize(np.sum, [9, 4], integrality=[False, True], noisy=True, max_evaluations=300, **arguments)
    assert result.maxcv == 0 and result.repeats > 1 and 4.85 < result.x[0] < 5.7 and result.x[1] == 0


def test_under_additive_noise_a_large_budget_goes_to_averaging():
    gaps = []
    for seed in range(3):
        bowl = NoisyBowl(seed)
        arguments = {"integrality": [False, True], "bounds": [(-6, 6)] * 2, "max_evaluations": 320}
        gaps.append(bowl.clean(minimize(bowl, [0, 0], noisy=True, seed=seed, **arguments).x))
    assert max(gaps) < 0.02


def test_a_lucky_draw_does_not_reach_the_target():
    result = minimize(
        NoisyBowl(0), [0, 0], integrality=[False, True], noisy=True, target=-1.9, max_evaluations=400
    )
    assert result.status is Status.BUDGET


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_was_not_declared_is_noticed_without_a_repeat(seed):
    bowl = NoisyBowl(seed)
    result = minimize(bowl, [0, 0], integrality=[False, True], seed=seed)
    assert (result.status, result.success) == (Status.NOISY, False) and "`noisy`" in result.message
    assert len(bowl.draws) == result.nfev


@pytest.mark.parametrize("fun", [lambda x: abs(x - 1.3).sum() ** 0.5, lambda x: np.floor(9 * x @ x), rosen])
def test_a_rough_function_is_not_taken_for_a_noisy_one(fun):
    assert minimize(fun, [3.3, -2]).status is Status.CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e20, 1e6])
@pytest.mark.parametrize("seed", range(8))
def test_a_huge_value_for_a_failure_spoils_no_model(penalty, seed):
    def fun(x):
        return penalty if x[0] + x[1] > 3 else ((x - [2, 2.5, 3]) ** 2).sum()

    result = minimize(fun, [0, 0, 0], integrality=MASK, bounds=[(-5, 5)] * 3, seed=seed, target=1.12501)
    assert result.fun == pytest.approx(1.125, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_values_printed_to_six_digits(seed):
    def fun(x):
        return float(f"{1000 + rosen(x[:2]) + (x[2] - 3) ** 2:.6g}")

    assert minimize(fun, [-1.2, 1, 0], integrality=MASK, seed=seed).fun == 1000


def test_a_variable_that_acts_through_its_logarithm_without_saying_so():
    def fun(x):
        return (math.log10(x[0]) + 7) ** 2 + (x[1] - 3) ** 2

    result = minimize(fun, [0.5, 5], integrality=[False, True], bounds=[(1e-8, 1), (0, 9)])
    assert result.x == pytest.approx([1e-7, 3], rel=1e-4)


def test_switches_that_turn_reals_off():
    """Meet a demand of 70 exactly from three plants, each with a fixed cost, a unit cost and a capacity."""
    fixed, unit, capacity = np.array([[90, 40, 30], [1, 2, 4], [80, 50, 40]])
    switched = LinearConstraint(np.hstack([np.eye(3), -np.diag(capacity)]), ub=0)
    result = minimize(
        lambda x: unit @ x[:3] + fixed @ x[3:],
        [0, 40, 30, 0, 1, 1],
        integrality=np.arange(6) > 2,
        bounds=[(0, 100)] * 3 + [(0, 1)] * 3,
        constraints=[switched, LinearConstraint([1, 1, 1, 0, 0, 0], 70, 70)],
    )
    assert result.success and result.x == pytest.approx([70, 0, 0, 1, 0, 0], abs=1e-4)


def test_an_equality_that_allows_only_some_values_of_an_integer():
    """The real follows the integer, and the sizes 4, 6 and 7 are not on sale."""

    def equalities(x):
        return [x[0] - 2 * x[1], np.prod(x[1] - np.array([1, 2, 3, 5, 8, 10]))]

    problem = {"integrality": [False, True], "bounds": [(0, 30), (1, 10)], "options": {"without": "restarts"}}
    result = minimize(
        lambda x: (x[0] - 16) ** 2, [2, 1], constraints={"type": "eq", "fun": equalities}, **problem
    )
    assert result.success and result.x == pytest.approx([16, 8], abs=1e-4)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    kinds=st.lists(st.sampled_from(["new", "same", "sum", "opposed", "flat"]), min_size=1, max_size=7),
    powers=st.lists(st.integers(-9, 9), min_size=8, max_size=8),
)
@pytest.mark.slow
def test_dependent_and_badly_scaled_constraints_never_end_a_search(seed, kinds, powers):
    rng = np.random.default_rng(seed)
    rows, inside = [rng.normal(size=4)], np.append(rng.uniform(-3, 3, 3), 1)
    for kind in kinds:
        row_of_kind = {"same": rows[-1], "sum": rows[0] + rows[-1], "opposed": -rows[-1], "flat": np.zeros(4)}
        rows.append(row_of_kind.get(kind, rng.normal(size=4)))
    scales = 10.0 ** np.array(powers[: len(rows)])
    result = minimize(
        lambda x: ((x - 4) ** 2).sum(),
        [-4] * 4,
        integrality=np.arange(4) > 2,
        bounds=[(-5, 5)] * 4,
        constraints=lambda x: scales * (rows @ (x - inside) - 1e-4),
        # Above 100 (n + 1), the restarts are quick.
        max_evaluations=501,
    )
    assert result.maxcv == 0 and result.fun <= ((inside - 4) ** 2).sum()


@pytest.mark.parametrize("start", [1, 3, 9])
def test_the_papers_method_does_not_converge_on_a_bound_that_flattened_it(start):
    result = minimize(lambda x: (x[0] - 0.15) ** 2, [start], bounds=[(0, 10)], method="asem")
    assert result.x == pytest.approx([0.15], abs=1e-3)


def test_the_papers_method_steps_over_a_failed_start():
    def fun(x):
        return math.nan if x[0] == 3 else (x[0] - 1) ** 2

    assert minimize(fun, [3], integrality=True, bounds=[(0, 6)], method="asem").x == [1]


@pytest.mark.slow
def test_the_papers_method_on_integers_alone_gives_no_warning_and_ends():
    assert minimize(lambda x: abs(x[0] - 1e4), [5], integrality=True, method="asem").x == [1e4]
    result = minimize(lambda x: -x[0], [0], integrality=True, bounds=[(0, 1e25)], method="asem")
    assert result.status in (Status.OVERFLOW, Status.UNBOUNDED)
