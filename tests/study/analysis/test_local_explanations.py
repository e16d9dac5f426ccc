"""These tests compare slopes and prices near the best design with their true values, and test `--near`."""

import json
import math
import re

import numpy as np
import pytest

from asem_cli import load_study
from benchmarks.honest_explanations import coverage, measure

SIMULATORS = """
import math, random

def jitter(*values):
    return random.Random(repr(values)).gauss(0, 1)

def wavy(a, b):
    return {"load": a * b - 9 * abs(math.sin(40 * a * b)) * (math.hypot(a - 1, b - 1) > 0.3)}

def rounded(a, b):
    return {"load": round(a * b, 2), "idle": 7.0}

def loaded(a, b, weight):
    return {"load": a * b / weight}

def noisy(a, b, seed):
    return {"load": a * b + 0.005 * jitter(a, b, seed)}

def blend(a, b, c):
    return {"gain": 3 * a + b}

def bowl(a, b, c, d):
    return (a - 1) ** 2 + 2 * (b - 0.5) ** 2 + 3 * (c + 0.3) ** 2 + (d - 0.7) ** 2 + 1e-4 * jitter(a, b, c, d)
"""
# The optimum is a = b = 1, and with load >= 0.99 it is a = b = √0.99.
PRODUCT = """
variables: {a: {bounds: [0, 2], start: 1}, b: {bounds: [0, 2], start: 1}}
minimize: a + b
subject_to: [load >= 1]
"""
TRUE_PRICE = 2 - 2 * math.sqrt(0.99)


@pytest.fixture
def workspace(here):
    here.write("model.py", SIMULATORS)
    return here


def explained(here):
    return json.loads(here.invoke("explain", "out", "--json").stdout)


def sampled(here, *flags):
    return json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--json", *flags).stdout)


def started(here, text):
    """Evaluate the start, and a few designs that are spread out."""
    here.solve(text + "\nmax_evaluations: 1")
    sampled(here, "--count", 4)


def assert_holds(analysis, key, path, truth, max_error):
    value, error = analysis[f"{key}s"], analysis[f"{key}_errors"]
    for step in path:
        value, error = value[step], error[step]
    assert abs(value - truth) <= 2 * error and 0 < error < max_error


def test_one_command_gives_the_slopes_and_prices_of_an_output_that_is_not_trusted(workspace):
    started(workspace, PRODUCT + "objective: model.py:wavy")
    assert "load" not in explained(workspace)["slopes"] and not explained(workspace)["prices"]
    advice = " ".join(workspace.invoke("explain", "out").stdout.split())
    assert "`asem sample p.yaml --near --out out` adds 5 evaluations" in advice
    assert sampled(workspace, "--near")["nfev"] == 5
    analysis = explained(workspace)
    assert "load" not in analysis["influence"]
    assert_holds(analysis, "slope", ["load", "a"], 1, 0.05)
    assert_holds(analysis, "price", ["load >= 1"], TRUE_PRICE, 0.1 * TRUE_PRICE)
    assert analysis["slope_errors"]["a + b"] == {"a": 0, "b": 0}
    screen = workspace.invoke("explain", "out").stdout
    shown = re.search(r"load >= 1 +(\S+) ± (\S+)", screen)
    assert "--near" not in screen and float(shown[1]) == pytest.approx(TRUE_PRICE, abs=2 * float(shown[2]))


def test_rounded_outputs_get_longer_steps_and_equal_ones_an_error(workspace):
    started(workspace, PRODUCT + "objective: model.py:rounded")
    steps = [abs(call["x"]["a"] - 1) for call in sampled(workspace, "--near")["calls"]]
    analysis = explained(workspace)
    # A smooth output gets a step of 0.02.
    assert max(steps) > 0.05
    assert_holds(analysis, "slope", ["load", "b"], 1, 0.1)
    assert all(analysis["slope_errors"].get("idle", {}).values())


def test_the_stencil_keeps_the_bounds_and_the_a_priori_constraints(workspace):
    text = PRODUCT.replace("a: {bounds: [0, 2]", "a: {bounds: [1, 2]").replace(">= 1]", ">= 1, b <= a]")
    started(workspace, text + "objective: model.py:wavy")
    designs = [call["x"] for call in sampled(workspace, "--near")["calls"]]
    assert 3 < len(designs) <= 6 and all(x["a"] >= 1 and x["b"] <= x["a"] for x in designs)
    assert_holds(explained(workspace), "slope", ["load", "b"], 1, 0.1)


def test_only_the_scenario_that_binds_is_sampled(workspace):
    scenarios = "scenarios: [{weight: 0.5}, {weight: 1}, {weight: 0.7}]\nobjective: model.py:loaded"
    workspace.solve(PRODUCT + scenarios + "\nmax_evaluations: 12")
    assert {call["setting"]["weight"] for call in sampled(workspace, "--near")["calls"]} == {1}
    assert_holds(explained(workspace), "price", ["load >= 1"], TRUE_PRICE, 0.2 * TRUE_PRICE)


def test_a_noisy_output_has_the_slopes_of_its_mean(workspace):
    best = workspace.solve(PRODUCT + "objective: model.py:noisy\nnoisy: true\nmax_evaluations: 50")["x"]
    assert sampled(workspace, "--near")["nfev"] <= 6
    assert_holds(explained(workspace), "slope", ["load", "a"], best["b"], 0.1)


def test_variables_that_an_equality_ties_have_no_shares_or_slopes_but_a_price(workspace):
    workspace.solve(
        "variables: {a: {bounds: [0, 1]}, b: {bounds: [0, 1]}, c: {bounds: [0, 1]}}\nmax_evaluations: 15\n"
        "objective: model.py:blend\nmaximize: gain\nsubject_to: [a + b + c == 1, a <= 0.6]"
    )
    assert all(sum(call["x"].values()) == pytest.approx(1) for call in sampled(workspace, "--near")["calls"])
    analysis = explained(workspace)
    assert analysis["influence"] == analysis["slopes"] == {}
    # More of a means as much less of b.
    assert_holds(analysis, "price", ["a <= 0.6"], 0.006 * (3 - 1), 0.001)
    screen = " ".join(workspace.invoke("explain", "out").stdout.split())
    assert "no variable vary alone" in screen and "asem sample" not in screen


def test_the_jitter_in_a_crowd_of_evaluations_does_not_spoil_the_shares(workspace):
    variables = ", ".join(f"{name}: {{bounds: [-2, 2]}}" for name in "abcd")
    workspace.solve(f"variables: {{{variables}}}\nobjective: model.py:bowl\nmax_evaluations: 150", status=1)
    analysis = explained(workspace)
    assert analysis["trust"]["objective"] > 0.8
    shares = analysis["influence"]["objective"]
    assert max(shares, key=shares.get) == "c"


def test_a_stencil_needs_a_variable_with_an_order(workspace):
    text = PRODUCT.replace("bounds: [0, 2]", "choices: [0, 1, 2]")
    workspace.solve(text + "objective: model.py:wavy")
    assert "ordered ones" in workspace.invoke("sample", "p.yaml", "--out", "out", "--near", status=2).stderr


@pytest.mark.slow
def test_the_errors_of_generated_problems_hold_their_truth():
    # These held-out seeds give a kinked problem and one with jitter.
    claims = [measure(seed) for seed in (43, 45)]
    for figure in ("predictions", "slopes after --near", "prices after --near"):
        assert coverage(claim for each in claims for claim in each[figure]) >= 0.8, figure


def test_each_output_is_predicted_from_all_the_rows_that_have_it(here):
    rows = [f"{a},{math.sin(a)},{'' if a % 6 else 100 - a}" for a in range(19)]
    here.write("runs.csv", "\n".join(["a,yield,purity", *rows]))
    problem = "variables: {a: {bounds: [0, 18]}}\nmaximize: yield\nsubject_to: [purity >= 50]\n"
    here.write("p.yaml", problem + "known: runs.csv")
    (row,) = load_study(here.path / "p.yaml").predict({"a": 8}).to_dict("records")
    assert row["yield"] == pytest.approx(math.sin(8), abs=0.1) and row["purity"] == pytest.approx(92, abs=2)
    assert "rest on 19 evaluations" in here.invoke("explain", "p.yaml").stdout
    here.invoke("report", "p.yaml")


def sheet(here, formulas, has_impurity, has_yield=lambda row: True):
    """Write 40 experiments, in which the impurity depends mostly on y. Return the problem's name."""
    lines = ["x,y,yld,imp"]
    for row, (x, y) in enumerate(np.random.default_rng(0).random((40, 2)).round(3).tolist()):
        impurity = x + 20 * max(y - 0.4, 0) if has_impurity(row, y) else ""
        lines.append(f"{x},{y},{10 * x + 3 * y if has_yield(row) else ''},{impurity}")
    here.write("runs.csv", "\n".join(lines))
    variables = "variables: {x: {bounds: [0, 1]}, y: {bounds: [0, 1]}}"
    here.write("p.yaml", f"{variables}\nmaximize: yld\nknown: runs.csv\n{formulas}")
    return "p.yaml"


def test_an_output_has_no_sobol_indices_over_a_range_in_which_it_was_never_measured(here):
    problem = sheet(here, "subject_to: [imp <= 1]", lambda row, y: y < 0.4)
    printed = here.invoke("explain", problem, "--json")
    analysis = json.loads(printed.stdout)
    assert "imp" not in analysis["influence"] and analysis["trust"]["imp"] is None
    assert "for imp, whose evaluations leave much of the range of y unexplored" in printed.stderr


def test_an_output_that_is_left_out_is_named(here):
    problem = sheet(here, "formulas: {percent: 100 * imp}", lambda row, y: row % 2)
    assert "Too many evaluations lack imp" in here.invoke("explain", problem, "--json").stderr


def test_a_sheet_of_partial_rows_alone_is_refused_with_that_cause(here):
    problem = sheet(here, "subject_to: [imp <= 1]", lambda row, y: row % 2, lambda row: not row % 2)
    assert "has all the outputs" in here.invoke("explain", problem, status=2).stderr
