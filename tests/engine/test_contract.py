"""What holds for every method: the budget, the bounds, whole integers, failures and the best point."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asem_cli import InputError, Status, minimize

pytestmark = pytest.mark.parametrize("method", ["asem", "asem-plus"])
MIXED = {"integrality": [False, True]}


class Recorded:
    def __init__(self, fun=lambda v: (v[0] - 1) ** 2 + (v[1] - 2) ** 2):
        self.fun, self.points, self.values = fun, [], []

    def __call__(self, x):
        self.points.append(tuple(x.tolist()))
        self.values.append(self.fun(x))
        return self.values[-1]


@st.composite
def variables(draw):
    integer, scale = draw(st.booleans()), draw(st.sampled_from([1, 1, 1, 1e-9, 1e12]))
    numbers = st.integers(-20, 20) if integer else st.floats(-20, 20).map(lambda value: value * scale)
    low, start, high = sorted(draw(numbers) for _ in range(3))
    lows, highs = [low, low, None, -1e308], [high, high, None, math.inf]
    return start, integer, (draw(st.sampled_from(lows)), draw(st.sampled_from(highs)))


class Crash(Exception):
    pass


@settings(max_examples=50)
@given(
    space=st.lists(variables(), min_size=1, max_size=6),
    budget=st.integers(1, 400),
    seed=st.integers(0, 1000),
    trouble=st.sampled_from([0, 0.01, 0.3, 0.9]),
    kinds=st.lists(
        st.sampled_from([math.nan, math.inf, -math.inf, 1e308, -1.2345e300, Crash]), min_size=1, max_size=2
    ),
    n_constraints=st.integers(0, 2),
    noisy=st.booleans(),
)
def test_the_contract_holds_on_hostile_objectives(
    method, space, budget, seed, trouble, kinds, n_constraints, noisy
):
    start, mask, bounds = zip(*space, strict=True)
    # Each batch of replications takes a fit of the surrogate.
    budget = math.ceil(budget / 4) if noisy else budget
    rng, violations, are_constraints_huge = np.random.default_rng(seed), [], []

    def hostile(value):
        if rng.random() >= trouble:
            return value
        kind = kinds[rng.integers(len(kinds))]
        if kind is Crash:
            raise Crash
        return kind

    def constraints(x):
        values = [hostile(float(x[0] - index * x[-1] + 1)) for index in range(n_constraints)]
        violations.append(math.inf if any(map(math.isnan, values)) else max([0, *values]))
        are_constraints_huge.append(not all(abs(value) < 1e300 for value in values))
        return values

    fun = Recorded(lambda x: hostile(float(abs(x - 3).sum() + np.sin(x).prod())))
    arguments = {"integrality": mask, "bounds": bounds, "constraints": constraints, "noisy": noisy}
    try:
        result = minimize(fun, start, method=method, max_evaluations=budget, seed=seed, **arguments)
    except Crash:
        result = None
    assert len(fun.points) <= budget
    assert noisy or len(set(fun.points)) == len(fun.points)
    for point in fun.points:
        for value, (_, integer, (low, high)) in zip(point, space, strict=True):
            assert math.isfinite(value)
            assert (low is None or low <= value) and (high is None or value <= high)
            assert not integer or (value.is_integer() and abs(value) <= 2**53)
    if result is None:
        return
    assert result.nfev == len(fun.points)
    # Replications for the trust region and the confirmation belong to no stage.
    assert noisy or not result.stages or sum(stage.ne for stage in result.stages) == result.nfev
    evaluations = zip(violations, fun.values, fun.points, strict=True)
    successes = [(violation, f, point) for violation, f, point in evaluations if f < math.inf]
    if noisy and not any(violation < 1e300 for violation, _, _ in successes):
        # A replication with no usable constraint has failed.
        assert result.status in ("failed", "infeasible") and not result.success
        return
    if not successes:
        assert (result.status, result.success) == ("failed", False)
        return
    if all(f == 1e308 for _, f, _ in successes):
        # This sentinel has no ordinary value to show it for one, but it is no answer either.
        assert not result.success
    if noisy and result.status == "failed":
        # No mean takes in a sentinel, or a huge constraint of either sign.
        assert all(
            not f < 1e308 or is_huge for f, is_huge in zip(fun.values, are_constraints_huge, strict=True)
        )
        return
    has_ordinary = any(0 < abs(f) < 1e308 for _, f, _ in successes)
    assert result.nfail == len(fun.points) - len(successes) + has_ordinary * fun.values.count(1e308)
    if noisy:
        there = [f for _, f, point in successes if point == tuple(result.x)]
        assert min(there) - 1e-9 <= result.fun <= max(there) + 1e-9
    else:
        assert (result.maxcv, result.fun) == min(successes)[:2]
        assert (result.maxcv, result.fun, tuple(result.x)) in successes
    may_be_feasible = noisy and result.status == "unconfirmed"
    assert may_be_feasible or (result.status == "infeasible") == (result.maxcv > 0)


def test_each_small_budget_is_kept(method):
    for budget in range(1, 41):
        fun = Recorded()
        result = minimize(fun, [30.3, 40], method=method, max_evaluations=budget, **MIXED)
        assert (result.nfev, len(fun.values), result.fun) == (budget, budget, min(fun.values))
        assert result.status is Status.BUDGET


def test_pinned_variables_keep_their_value(method):
    fun = Recorded()
    minimize(fun, [0, 4], bounds=[(-3, 5), (4, 4)], method=method, **MIXED)
    assert {n for _, n in fun.points} == {4}
    for noisy in (False, True):
        result = minimize(fun, [1, 4], bounds=[(1, 1), (4, 4)], method=method, noisy=noisy, **MIXED)
        assert (result.nfev, result.fun, result.success) == (result.repeats if noisy else 1, 4, True)


def test_fractional_bounds_of_an_integer_close_in(method):
    fun = Recorded(lambda v: -abs(v[0] - 2))
    minimize(fun, [2], integrality=[True], bounds=[(0.5, 3.5)], method=method, max_evaluations=50)
    assert {(2,)} < set(fun.points) <= {(1,), (2,), (3,)}


@pytest.mark.parametrize(
    ("start", "bounds", "cause"),
    [
        (1, (0.2, 0.8), "no integer within"),
        (2.5, (0, 5), "not a whole number"),
        (7, (0, 5), "outside the bounds"),
        (1, (5, 0), "not a lower bound followed by an upper"),
        (1, (math.nan, 5), "not a lower bound followed by an upper"),
        (2**53 + 1, (None, None), r"beyond 2\*\*53"),
        (math.nan, (0, 5), "not a finite number"),
    ],
)
def test_a_bad_variable_is_refused_before_any_evaluation(method, start, bounds, cause):
    fun = Recorded()
    with pytest.raises(InputError, match=rf"x\[1\]: .*{cause}"):
        minimize(fun, [0, start], bounds=[(None, None), bounds], method=method, **MIXED)
    assert not fun.points


def test_a_small_space_is_never_evaluated_twice(method):
    fun = Recorded()
    minimize(fun, [0, 0], integrality=True, bounds=[(0, 3)] * 2, method=method, max_evaluations=200)
    assert len(fun.points) == len(set(fun.points)) <= 16


def test_a_noisy_objective_is_asked_again(method):
    fun = Recorded()
    minimize(fun, [0, 0], integrality=True, bounds=[(0, 3)] * 2, method=method, noisy=True)
    assert len(fun.points) > len(set(fun.points))


@pytest.mark.parametrize("bounds", [None, [(-3, 5), (0, 6)]])
def test_a_constant_objective_stops_promptly(method, bounds):
    result = minimize(lambda x: 7, [1, 1], bounds=bounds, method=method, max_evaluations=10**9, **MIXED)
    assert result.status is Status.CONVERGED
    assert result.nfev < 1000


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("bounds", [(0, 0), (0, 1)])
@pytest.mark.parametrize("budget", [1, 5, 100])
def test_nothing_but_a_sentinel_is_no_success(method, noisy, bounds, budget):
    result = minimize(
        lambda x: 1e20, [0], bounds=[bounds], method=method, noisy=noisy, max_evaluations=budget
    )
    assert not result.success


def test_nothing_but_nan_is_a_failure(method):
    result = minimize(lambda x: math.nan, [1, 1], method=method, max_evaluations=10**9, **MIXED)
    assert (result.status, result.success, result.x.tolist()) == (Status.FAILED, False, [1, 1])
    assert result.nfev < 200


@pytest.mark.parametrize("fun", [lambda x: x[0], lambda x: -(x[0] ** 2), lambda x: -math.inf])
def test_an_unbounded_objective_is_named(method, fun):
    result = minimize(fun, [1.0], method=method)
    assert (result.status, result.success) == (Status.UNBOUNDED, False)


def test_an_objective_may_spoil_its_argument(method):
    def spoil(x, fun):
        value = fun(x)
        x[:] = math.nan
        return value

    start, plain = np.array([4.0, 5.0]), Recorded().fun
    arguments = {"constraints": lambda x: 1.5 - x[0], "method": method, **MIXED}
    expected = minimize(plain, start, **arguments)
    arguments["constraints"] = lambda x: spoil(x, lambda v: 1.5 - v[0])
    result = minimize(spoil, start, (plain,), callback=lambda x: x.fill(0), **arguments)
    assert (result.x.tolist(), result.nfev, start.tolist()) == (expected.x.tolist(), expected.nfev, [4, 5])


@pytest.mark.parametrize("wrap", [np.array, lambda v: np.array([v]), lambda v: [[v]], np.float32, int])
def test_any_form_of_one_number_will_do(method, wrap):
    result = minimize(lambda x: wrap(abs(x[0] - 3)), [4], integrality=True, method=method)
    assert (result.fun, type(result.fun)) == (0, float)


@pytest.mark.parametrize("returned", [None, (1.0, 2.0), "3", 1j, []])
def test_anything_else_is_named(method, returned):
    with pytest.raises(InputError, match="must return one number") as error:
        minimize(lambda x: returned, [0], method=method)
    assert repr(returned) in str(error.value)


def test_an_exception_passes_through(method):
    count = itertools.count(1)
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / (next(count) - 5), [0, 0], method=method)


def test_a_nan_constraint_is_never_feasible(method):
    result = minimize(lambda x: x[0] ** 2, [3.0], constraints=lambda x: [-1, math.nan], method=method)
    assert (result.status, result.success, result.maxcv) == (Status.INFEASIBLE, False, math.inf)


def test_the_target_ends_the_search(method):
    fun = Recorded()
    result = minimize(fun, [9, 9], method=method, target=20, **MIXED)
    assert (result.status, result.success) == (Status.TARGET, True)
    assert fun.values[-1] <= 20 < min(fun.values[:-1])


def test_a_run_repeats_and_a_larger_budget_only_lengthens_it(method):
    short, long = Recorded(), Recorded()
    minimize(short, [30.3, 40], method=method, max_evaluations=30, **MIXED)
    minimize(long, [30.3, 40], method=method, max_evaluations=300, **MIXED)
    assert long.points[:30] == short.points
