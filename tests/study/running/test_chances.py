"""Tolerances, chance constraints and fidelities."""

import json

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from asem_cli import solve
from asem_cli.study.problem.distributions import InputDistribution
from asem_cli.study.problem.series import preferred_numbers
from benchmarks.suites.settings import CHANCES, FIDELITIES, SCENARIOS, true_probabilities, two_models

ROD = """
variables:
  area: {bounds: [1, 20], tolerance: {sd: 0.01}}
uncertain:
  load: {mean: 100, sd: 10}
objective: model.py:rod
minimize: area
subject_to: [chance(stress <= 20 and length >= 1) >= 0.9]
max_evaluations: 20
"""


def test_the_series_are_the_standards():
    assert preferred_numbers("E6", 900, 5000) == [1000, 1500, 2200, 3300, 4700]
    assert preferred_numbers("E24", 2.6e-9, 3.4e-9) == [2.7e-9, 3e-9, 3.3e-9]
    assert preferred_numbers("E96", 100, 108) == [100, 102, 105, 107] and 920 in preferred_numbers(
        "E192", 900, 930
    )
    assert [len(preferred_numbers(f"E{count}", 1, 9.99)) for count in (3, 12, 48, 192)] == [3, 12, 48, 192]


@pytest.mark.parametrize(
    ("distribution", "sd"),
    [
        (InputDistribution("uniform", "5%"), 2.5 / 3**0.5),
        (InputDistribution("normal", 4.0), 4),
        (InputDistribution("lognormal", 20.0), 20),
    ],
)
def test_a_distribution_has_its_mean_and_its_standard_deviation(distribution, sd):
    values = distribution.from_standard_normal(50.0, norm.ppf((np.arange(100_000) + 0.5) / 100_000))
    assert (values.mean(), values.std()) == pytest.approx((50, sd), rel=2e-3) and (np.diff(values) > 0).all()


@pytest.mark.slow
def test_a_design_meets_its_chance_constraint_and_real_draws_confirm_it(here):
    here.write("model.py", "def rod(area, load): return {'stress': load / area, 'length': 2}")
    result = here.solve(ROD)
    area, (chance,) = result["x"]["area"], result["chances"]
    true = norm.cdf((20 * area - 100) / np.hypot(10, 0.2))
    assert 0.9 <= true < 0.925 and chance["low"] <= true <= chance["high"] < chance["low"] + 0.03
    assert result["results"]["stress"] == 100 / area and here.solve(ROD)["chances"] == result["chances"]
    drawn = json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--draws", 400, "--json").stdout)
    (real,) = drawn["chances"]
    assert real["low"] < true < real["high"] and list(real["limits"]) == ["stress <= 20"]
    assert real["tolerances"]["load"] > 0.9 and drawn["nfev"] == 400
    assert "draws that violate it" in here.invoke("sample", "p.yaml", "--out", "out", "--draws", 400).stdout
    assert len(here.lines("out/journal.jsonl")) == result["nfev"] + 400
    assert (
        "actual area" in here.rows("out/evaluations.csv")[0]
        and "at least" in here.invoke("report", "out").stdout
    )


def test_without_a_chance_constraint_the_search_is_nominal_and_draws_face_all_constraints(here):
    here.write("model.py", "def rod(area): return {'stress': 100 / area}")
    text = "variables: {area: {bounds: [1, 20], tolerance: 5%}}\n"
    text += "objective: model.py:rod\nminimize: area\nsubject_to: stress <= 20"
    first = here.solve(text)
    drawn = json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--draws", 200, "--json").stdout)
    assert drawn["chances"][0]["estimate"] == pytest.approx(0.5, abs=0.1)
    assert here.solve(text)["x"] == first["x"] == {"area": pytest.approx(5)}


@pytest.mark.slow
def test_the_highest_yield_is_found_from_where_all_draws_fail():
    problem = {
        "variables": {"x": {"bounds": [0, 100], "start": 90, "tolerance": 0.5}},
        "scenarios": {"shift": [-0.2, 0.2]},
    }
    problem |= {"objective": lambda x, shift: {"y": x + shift}, "maximize": "chance(10 <= y <= 11.2)"}
    result = solve(problem | {"max_evaluations": 40})
    assert result.design["x"] == pytest.approx(10.6, abs=0.12) and result.fun == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_a_probability_of_failure_with_a_skewed_input():
    uncertain = {"load": {"mean": 5, "sd": 2, "shape": "lognormal"}}
    problem = {
        "variables": {"size": {"bounds": [1, 40]}},
        "uncertain": uncertain,
        "minimize": "size",
        "max_evaluations": 25,
    }
    result = solve(
        problem
        | {"objective": lambda size, load: {"use": load / size}, "subject_to": "chance(use > 1) <= 0.01"}
    )
    exact = lognorm(np.log(1.16) ** 0.5, scale=5 / 1.16**0.5).ppf(0.99)
    assert exact * 0.995 <= result.design["size"] <= exact * 1.04


@pytest.mark.slow
def test_draws_that_crash_do_not_pass():
    def simulator(x):
        return {"y": 1 / (x > 2)}

    problem = {
        "variables": {"x": {"bounds": [0, 10], "tolerance": {"sd": 0.5}}},
        "objective": simulator,
        "minimize": "x",
    }
    result = solve(problem | {"subject_to": "chance(y <= 2) >= 0.95", "max_evaluations": 40})
    assert 2.75 < result.design["x"] < 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Youn and Choi", "Dakota's cantilever"])
def test_published_reliability_problems(name):
    case = CHANCES[name]
    result = solve(case.stated | {"max_evaluations": case.budget})
    assert (
        result.fun <= 1.01 * case.best and min(true_probabilities(case.stated, result.design)) >= 1 - 0.0017
    )


@pytest.mark.slow
def test_a_truss_in_25_scenarios():
    case = SCENARIOS["ten-bar truss, 25 loads"]
    assert solve(case.stated | {"max_evaluations": case.budget}).fun <= 1.005 * case.best


def test_a_cheap_fidelity_saves_true_evaluations_and_the_result_is_true(here):
    problem = two_models(is_related=True)
    result = solve(problem | {"max_evaluations": 10}, out="out")
    rows = here.rows("out/evaluations.csv")
    assert (
        result.cost == pytest.approx(sum(1 if row["fine"] == "1" else 0.1 for row in rows))
        and result.cost <= 10
    )
    assert result.results == problem["objective"](np.array(result.design["x"]), 1)
    assert result.fun < 1.186313 * 1.015 and result.nfev == len(rows) > 25
    assert f"{result.nfev} done at a cost of {result.cost:g} of 10," in here.invoke("status", "out").stdout


def test_a_misleading_fidelity_is_dropped():
    result = solve(two_models(is_related=False) | {"max_evaluations": 20, "seed": 1})
    assert "unlike the true one" in result.message and result.nfev < 35 and result.fun < 1.186313 * 1.02


@pytest.mark.slow
def test_a_cheap_minimum_in_the_wrong_place_does_not_mislead():
    case = FIDELITIES["a shifted bowl"]
    result = solve(case.stated | {"max_evaluations": case.budget})
    assert result.fun < 1e-5 and "cheaper fidelity" not in result.message


@pytest.mark.slow
def test_a_cheap_stress_that_is_off_by_a_factor_is_kept_and_corrected():
    case = FIDELITIES["a stress 9% too high, under a chance"]
    result = solve(case.stated | {"max_evaluations": case.budget, "seed": 1})
    assert result.fun < 1.01 * case.best and "cheaper fidelity" not in result.message
    assert result.chances[0]["estimate"] >= 0.99


def test_all_three_together():
    def simulator(size, metal, load, drift, fine):
        return {"stress": load * drift / size / (2 if metal == "steel" else 1) * (1 if fine else 0.9)}

    variables = {
        "size": {"series": "E12", "bounds": [1, 100], "tolerance": "10%"},
        "metal": {"choices": ["tin", "steel"]},
    }
    keys = {"scenarios": {"load": [5, 20]}, "uncertain": {"drift": {"bounds": [0.99, 1.01]}}}
    keys |= {"fidelities": [{"fine": 0, "cost": 0.2}, {"fine": 1}], "max_evaluations": 25}
    result = solve(
        {
            "variables": variables,
            "objective": simulator,
            "minimize": "size",
            "subject_to": "chance(stress <= 1) >= 0.99",
        }
        | keys
    )
    assert result.design == {"size": 12, "metal": "steel"} and result.cost <= 25
    assert result.scenarios[1]["stress"] == pytest.approx(10 / 12)
