"""These tests compare the prices of designs that have no real variable with those of solving again."""

import json

import numpy as np
import pytest

from asem_cli import solve
from asem_cli.study.analysis.explanation import explain_study
from asem_cli.study.analysis.factorial_model import FactorialModel
from asem_cli.study.problem.user_problem import problem_from_mapping
from asem_cli.study.store.study import read_study
from benchmarks.honest_explanations import sample_near
from benchmarks.real_explanations import true_discrete_gains
from benchmarks.suites.sizing import SIZINGS

SIMULATORS = """
def flow(a, b):
    return {"flow": [a * b, 2 * a * b, a * b + 0.25]}

def brittle(a, b):
    if (a, b) == (9, 11):
        raise ValueError("it broke")
    return flow(a, b)

def both(a, b):
    return {"flow": a * b, "total": a + b}

def shared(a, b, users):
    return {"flow": [a * b / users]}
"""
# Trading a step of a for one of b saves 1, and leaves a flow of 99.
PIPES = """
variables: {a: {type: integer, bounds: [1, 10], start: 10}, b: {type: integer, bounds: [1, 11], start: 10}}
minimize: 11 * a + 10 * b
max_evaluations: 1
"""


@pytest.fixture
def workspace(here):
    here.write("model.py", SIMULATORS)
    return here


def sampled(here, *flags):
    return json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--json", *flags).stdout)


def started(here, text):
    """Evaluate the start, and designs that are far worse."""
    here.solve(text)
    sampled(here, "--along", "a", "--count", 3)


def price(here, constraint):
    analysis = json.loads(here.invoke("explain", "out", "--json").stdout)
    return analysis["prices"].get(constraint), analysis["price_errors"].get(constraint)


def screen(here):
    return " ".join(here.invoke("explain", "out").stdout.split())


def test_a_trade_of_two_steps_is_priced_and_the_binding_elements_are_named(workspace):
    names = "results: {flow: {names: [inlet, main, spur]}}\n"
    started(workspace, PIPES + names + "objective: model.py:flow\nsubject_to: [flow >= 100]")
    assert price(workspace, "flow >= 100") == (None, None)
    assert "--near --out out` adds at most 6 evaluations" in screen(workspace)
    sample = sampled(workspace, "--near")
    assert sample["nfev"] <= 6 and {"a": 9, "b": 11} in [call["x"] for call in sample["calls"]]
    assert price(workspace, "flow >= 100") == (1, None)
    assert "inlet, spur" in screen(workspace) and "--near" not in screen(workspace)
    assert sampled(workspace, "--near")["nfev"] == 0


@pytest.mark.parametrize(
    ("simulator", "constraint"), [("flow", "flow**2 >= 10000"), ("brittle", "flow >= 100")]
)
def test_a_relaxation_that_admits_no_working_design_has_a_price_of_zero(workspace, simulator, constraint):
    started(workspace, PIPES + f"objective: model.py:{simulator}\nsubject_to: [{constraint}]")
    sampled(workspace, "--near")
    assert price(workspace, constraint) == (0, None)


def test_a_maximum_over_scenarios_gains_from_the_same_trade(workspace):
    text = PIPES.replace("minimize: 11 * a + 10 * b", "maximize: 300 - 11 * a - 10 * b")
    text = text.replace("max_evaluations: 1", "max_evaluations: 2\nscenarios: [{users: 1}, {users: 2}]")
    started(workspace, text + "objective: model.py:shared\nsubject_to: [flow >= 50]")
    assert sampled(workspace, "--near")["nfev"] <= 12
    assert price(workspace, "flow >= 50") == (1, None)


def test_an_a_priori_constraint_is_never_violated_so_its_price_needs_another_search(workspace):
    text = PIPES.replace("max_evaluations: 1", "max_evaluations: 3")
    text = text.replace("[1, 10]", "[1, 11]")
    workspace.solve(text + "objective: model.py:flow\nsubject_to: [a * b >= 100, flow >= 20]")
    assert all(call["x"]["a"] * call["x"]["b"] >= 100 for call in sampled(workspace, "--near")["calls"])
    assert price(workspace, "a * b >= 100") == (None, None)
    assert "no shadow price for a * b >= 100" in screen(workspace) and "`asem solve`" in screen(workspace)
    assert price(workspace, "flow >= 20") == (None, None)


def test_the_factorial_model_adds_effects_and_keeps_an_evaluated_interaction():
    has_step = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]], dtype=bool)
    model = FactorialModel(has_step, np.array([[0, 1], [0, 2]]))
    draws = model.draw_changes(np.array([1.0, -2.0, 4.0, -0.9]), 1.0)
    assert pytest.approx(np.tile([1, -2, 4, -0.9], (draws.shape[1], 1)), abs=1e-4) == draws[:4].T
    assert np.median(draws[4]) == pytest.approx(5, abs=0.2) and draws[4].std() > 0.1


@pytest.mark.slow
def test_the_price_of_a_water_network_is_that_of_solving_again(tmp_path):
    network = SIZINGS["Hanoi network"]
    stated = network.stated(0) | {"max_evaluations": 1}
    stated["variables"]["member"]["start"] = network.best_design
    solve(stated, out=tmp_path)
    for seed in range(2):
        stated["variables"]["member"]["start"] = np.random.default_rng(seed).choice(network.sizes, 34)
        solve(stated, out=tmp_path)
    assert sample_near(problem_from_mapping(stated), tmp_path) <= 70
    study = read_study(tmp_path)
    truth = true_discrete_gains(network, study, 2)
    assert truth["pressure >= 30"] > 0 and explain_study(study).prices.gains == pytest.approx(truth)


OTHER_VARIABLES = [
    "",
    ", coat: {choices: [red, blue]}",
    ", spare: {values: [1, 2], when: n >= 100}",
    ", spare: {bounds: [1, 2], when: n < 100}",
]
EQUALITY = ", 2 * total == 200"


@pytest.mark.parametrize(("variables", "rules"), [*((each, "") for each in OTHER_VARIABLES), ("", EQUALITY)])
def test_one_step_is_priced_beside_other_kinds_of_variables(here, variables, rules):
    here.write("model.py", "def count(n, **others):\n    return {'total': n}")
    here.solve(
        f"variables: {{n: {{type: integer, bounds: [97, 103], start: 100}}{variables}}}\nminimize: n\n"
        f"objective: model.py:count\nsubject_to: [total >= 100{rules}]\n"
        "max_evaluations: 8"
    )
    sampled(here, "--near")
    assert price(here, "total >= 100")[0] == (0 if rules else 1)


def solved(here, simulator, text):
    here.write("model.py", f"def f({simulator}")
    return here.solve(text + "\nobjective: model.py:f")


@pytest.mark.parametrize(("total", "gain"), [("n", 10), ("1000 - (1000 - n) * abs(1000 - n) / 3", 5)])
def test_a_step_that_leaves_room_for_more_is_extrapolated(here, total, gain):
    variables = "variables: {n: {type: integer, bounds: [1, 2000], start: 1000}}\nmax_evaluations: 1\n"
    solved(here, f"n): return dict(total={total})", variables + "minimize: n\nsubject_to: [total >= 1000]")
    sampled(here, "--along", "n", "--count", 2)
    assert sampled(here, "--near")["nfev"] <= 4
    # A secant overshoots on the curved output, so the bisection needs more than one sample.
    while "--near" in screen(here):
        assert sampled(here, "--near")["nfev"]
    assert price(here, "total >= 1000") == (gain, None)
    assert "best evaluated one" in screen(here) and "at least" not in screen(here)


def test_a_design_that_may_meet_an_equality_is_evaluated_before_a_price_is_given(workspace):
    started(workspace, PIPES + "objective: model.py:both\nsubject_to: [flow >= 100, total == 20]")
    for name in "ab":
        sampled(workspace, "--along", name, "--count", 11)
    assert price(workspace, "flow >= 100") == (None, None)
    sampled(workspace, "--near")
    assert price(workspace, "flow >= 100") == (1, None)


def test_integers_that_an_equality_ties_have_no_sobol_indices_and_nothing_to_sample(here):
    variables = "variables: {a: {type: integer, bounds: [0, 12]}, b: {type: integer, bounds: [0, 12]}}\n"
    solved(here, "a, b): return 5 * a + (b - 3) ** 2", variables + "subject_to: [a + b == 12]")
    assert json.loads(here.invoke("explain", "out", "--json").stdout)["influence"] == {}
    refusal = here.invoke("sample", "p.yaml", "--out", "out", "--near", status=2).stderr
    assert "no gradient or shadow price to measure" in refusal


def test_a_mixed_design_says_that_its_integers_are_fixed(here):
    solved(
        here,
        "n, x): return dict(gain=10 * n + x, load=x)",
        "variables: {n: {type: integer, bounds: [1, 10]}, x: {bounds: [0, 1]}}\nmaximize: gain\n"
        "subject_to: [20.1 * n <= 100, load <= 0.5]\nmax_evaluations: 20",
    )
    sampled(here, "--near")
    assert price(here, "load <= 0.5")[0] == pytest.approx(0.005, rel=0.05)
    assert "holds the discrete variables fixed" in screen(here)
    assert "no shadow price for 20.1 * n <= 100" in screen(here)
