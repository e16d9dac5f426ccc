"""The interval of a probability holds the truth, and a confirmed design is safe at its cautious end."""

import json
import math

import numpy as np
import pytest
from scipy.stats import norm

from asem_cli import InputError, solve
from asem_cli.study.reports.estimates import format_probability
from benchmarks.suites import reliability
from benchmarks.suites.reliability import FAMILIES, run_case

STANDARD = {"u": {"mean": 0, "sd": 1}}


def least_x(simulator, constraint, budget, bounds=(0, 6), **keys):
    problem = {"variables": {"x": {"bounds": bounds}}, "uncertain": STANDARD, "minimize": "x"}
    return solve(
        problem | {"objective": simulator, "subject_to": [constraint], "max_evaluations": budget} | keys
    )


def assert_holds(result, truth):
    (row,) = result.chances
    assert row["low"] <= truth <= row["high"]


def test_a_flag_that_the_nominal_design_always_passes():
    result = least_x(lambda x, u: {"ok": float(u <= x)}, "chance(ok >= 0.5) >= 0.95", 30)
    assert 0.95 <= result.chances[0]["low"] <= norm.cdf(result.design["x"])
    assert result.status != "unconfirmed" and 1.645 < result.design["x"] < 3


def test_a_heavy_tail_is_evaluated_before_it_is_claimed():
    uncertain = {
        "load": {"mean": 500, "sd": 250, "shape": "lognormal"},
        "strength": {"mean": 300, "sd": "10%", "shape": "lognormal"},
    }
    result = least_x(
        lambda x, load, strength: {"stress": load / x},
        "chance(stress <= strength) >= 0.9999999",
        40,
        (1, 60),
        uncertain=uncertain,
    )
    load_variance, strength_variance = math.log1p(0.25), math.log1p(0.01)
    mean = math.log(result.design["x"] * 300 / 500) + (load_variance - strength_variance) / 2
    assert_holds(result, norm.cdf(mean / math.sqrt(load_variance + strength_variance)))
    assert result.status != "unconfirmed" and 18.44 < result.design["x"] < 19.5


@pytest.mark.parametrize("constraint", ["chance(g > 0) <= 0.05", "0 < 100 * (1 - chance(g > 0)) - 95"])
def test_an_unwanted_event_counts_in_every_scenario(constraint):
    result = least_x(lambda x, u, s: {"g": s * u - x}, constraint, 40, scenarios={"s": [1, 2]})
    assert_holds(result, norm.sf(result.design["x"] / 2))
    assert 2 * norm.isf(0.05) < result.design["x"] < 3.6


def test_an_event_in_all_scenarios_at_once_shows_its_boundary():
    constraint = "chance(all(each(g > 0))) <= 0.05"
    result = least_x(lambda x, u, s: {"g": s * u - x}, constraint, 40, scenarios={"s": [1, 2]})
    assert_holds(result, norm.sf(result.design["x"]))
    assert result.success and norm.isf(0.05) < result.design["x"] < 1.8


@pytest.mark.parametrize("load", ["g", "mean(each(g))"])
@pytest.mark.slow
def test_a_tail_that_harms_only_one_scenario_is_found(load):
    result = least_x(
        lambda x, u, v, k: {"g": (10 + u) / x + 4 * (v > 2.1 and k == 2)},
        f"chance({load} <= 3) >= 0.99",
        60,
        (1, 6),
        uncertain=STANDARD | {"v": STANDARD["u"]},
        scenarios={"k": [1, 2]},
    )
    # The jump alone fails 1.8% of the time, at any design.
    assert not result.success


@pytest.mark.slow
def test_a_tail_that_harms_one_of_many_scenarios_is_found():
    # There are more scenarios than one estimate samples in, and more evaluations than one fit takes.
    result = least_x(
        lambda x, u, v, k: {"g": (10 + u - k / 40) / x + 4 * (v > 2.1 and k == 37)},
        "chance(g <= 3) >= 0.99",
        330,
        (1, 6),
        uncertain=STANDARD | {"v": STANDARD["u"]},
        scenarios={"k": list(range(40))},
    )
    assert not result.success


@pytest.mark.slow
def test_a_far_tail_of_a_scenario_that_does_not_bind_is_found():
    # The jump lies beyond the sample that ranks the scenarios, and alone fails 0.26% of the time.
    result = least_x(
        lambda x, u, v, k: {"g": u - x - 3 * k + 20 * k * (v > 2.8)},
        "chance(g <= 0) >= 0.999",
        60,
        uncertain=STANDARD | {"v": STANDARD["u"]},
        scenarios={"k": [0, 1]},
    )
    assert not result.success


@pytest.mark.slow
def test_a_pooled_test_that_shows_a_jump_clears_none_of_its_inputs():
    def simulator(x, u, v, w, y, k):
        return {"g": u - 0.5 * y - x - 3 * k + 5.5 * k * (v < -2.5)}

    inputs = dict.fromkeys("uvwy", STANDARD["u"])
    result = least_x(simulator, "chance(g <= 0) >= 0.999", 100, uncertain=inputs, scenarios={"k": [0, 1]})
    x, deviation, jump = result.design["x"], math.hypot(1, 0.5), norm.cdf(-2.5)
    assert_holds(result, (1 - jump) * norm.cdf(x / deviation) + jump * norm.cdf((x - 2.5) / deviation))


def test_a_result_tells_of_a_much_better_design_that_is_not_confirmed(tmp_path):
    problem = {
        "uncertain": dict.fromkeys("uvwy", STANDARD["u"]),
        "objective": lambda x, u, v, w, y: {"g": (u + v + w + y) / 2 - x},
        "minimize": "x",
        "subject_to": ["chance(g <= 0) >= 0.9"],
    }
    first = solve(problem | {"variables": {"x": {"bounds": [5, 6]}}, "max_evaluations": 30}, out=tmp_path)
    assert first.success and "not confirmed" not in first.message
    # This budget finds a better design, but cannot test its tails.
    second = solve(problem | {"variables": {"x": {"bounds": [0, 6]}}, "max_evaluations": 7}, out=tmp_path)
    assert second.success and second.fun == pytest.approx(5, abs=0.1)
    assert "may meet the constraints too, but is not confirmed" in second.message


@pytest.mark.slow
def test_the_sampling_error_does_not_keep_a_safe_design_from_acceptance():
    result = least_x(
        lambda x, u, v, w, y, k: {"g": u + 0.08 * (v * v + w * w + y * y) - x - 0.3 * k},
        "chance(g <= 0) >= 0.99",
        130,
        (0, 9),
        uncertain=dict.fromkeys("uvwy", STANDARD["u"]),
        scenarios={"k": [0, 1, 2]},
    )
    assert 2.61 < result.fun < 2.8


@pytest.mark.slow
def test_a_front_keeps_both_ends_of_a_variable_with_a_tolerance():
    problem = {
        "variables": {"x": {"bounds": [0, 1], "tolerance": {"sd": 0.03}}},
        "objective": lambda x: {"a": x, "b": (1 - x) ** 2, "g": x - 1.3},
        "minimize": ["a", "b"],
        "subject_to": ["chance(g <= 0) >= 0.99"],
        "max_evaluations": 40,
    }
    designs = [row["design"]["x"] for row in solve(problem).front]
    assert min(designs) < 0.05 and max(designs) > 0.95


def test_scenarios_that_the_surrogate_cannot_tell_apart_are_refused():
    sites = [f"site {number}" for number in range(101)]
    with pytest.raises(InputError, match="at most 100 labels"):
        least_x(lambda x, u, site: {"g": u - x}, "chance(g <= 0) >= 0.9", 900, scenarios={"site": sites})


def test_a_flat_load_is_tested_far_enough_to_meet_an_oblique_boundary():
    verdict = run_case(1171, reliability.flat)
    assert verdict.allowed == 1e-7
    assert verdict.is_covered


@pytest.mark.parametrize(
    ("family", "number"),
    [
        (reliability.mixture, 143),
        pytest.param(reliability.mixture, 271, marks=pytest.mark.slow),
        pytest.param(reliability.oblique_jump, 8, marks=pytest.mark.slow),
    ],
)
def test_a_design_is_confirmed_just_beyond_a_rare_jump(family, number):
    verdict = run_case(number, family)
    assert verdict.is_claimed and verdict.truth < verdict.allowed and verdict.excess < 0.1


@pytest.mark.slow
def test_a_jump_that_becomes_the_main_failure_mode_is_located():
    def simulator(x, u, v, w, y, k):
        return {"g": (u + v - w) / math.sqrt(3) - x - k + 6 * (k == 1 and y > 2.68)}

    inputs, scenarios = dict.fromkeys("uvwy", STANDARD["u"]), {"k": [0, 1, 2]}
    result = least_x(
        simulator, "chance(g <= 0) >= 0.9999", 120, (0, 12), uncertain=inputs, scenarios=scenarios
    )
    x = result.design["x"]
    assert_holds(result, norm.cdf(2.68) * norm.cdf(x) + norm.sf(2.68) * norm.cdf(x - 5))
    assert result.success and 6.92 < x < 7.5


@pytest.mark.slow
def test_a_failure_that_needs_three_inputs_at_once_is_found():
    # It lies beyond the reach of every axial test, and alone fails 0.1% of the time.
    result = least_x(
        lambda x, u, v, w, y: {"g": u - x + 20 * (v - w + y > 3.1 * math.sqrt(3))},
        "chance(g <= 0) >= 0.9999",
        80,
        uncertain=dict.fromkeys("uvwy", STANDARD["u"]),
    )
    assert not result.success


@pytest.mark.parametrize(
    "fails", [lambda u, v: u > 1.3 and v < -1.3, lambda u, v: 2 < u < 3], ids=["corner", "band"]
)
@pytest.mark.slow
def test_a_region_of_failure_that_no_axial_test_meets_is_found(fails):
    result = least_x(
        lambda x, u, v: {"g": v - x + 20 * fails(u, v)},
        "chance(g <= 0) >= 0.999",
        50,
        uncertain=dict.fromkeys("uv", STANDARD["u"]),
    )
    assert not result.success


@pytest.mark.slow
def test_a_front_is_sought_anew_once_a_tail_test_has_refuted_it():
    problem = {
        "variables": {name: {"bounds": [0, 10]} for name in "xy"},
        "uncertain": dict.fromkeys("uv", STANDARD["u"]),
        "objective": lambda x, y, u, v: {"g": 0.3 * v + 4 - x - y + 4 * (u > 2.3)},
        "minimize": ["x", "y"],
        "subject_to": ["chance(g <= 0) >= 0.999"],
        "max_evaluations": 70,
    }
    sums = [sum(row["design"].values()) for row in solve(problem).front]
    assert len(sums) > 3 and 8.39 < min(sums) < 8.8


@pytest.mark.parametrize(
    ("probability", "text"), [(8.6e-5, "0.0086%"), (1 - 8.6e-5, "99.9914%"), (0.5, "50.0%"), (0, "0%")]
)
def test_a_small_probability_keeps_its_digits(probability, text):
    assert format_probability(probability) == text


@pytest.mark.parametrize("budget", [4, 5, 7])
def test_a_few_evaluations_confirm_no_design_beyond_a_knee(budget):
    result = least_x(
        lambda x, u: {"stress": (200 + 10 * u + 200 * max(0, u - 1.8)) / x},
        "chance(stress <= 100) >= 0.99",
        budget,
        (1, 6),
    )
    assert result.status in ("unconfirmed", "infeasible") or result.design["x"] >= 3.29


def test_a_probability_between_two_bounds_ends_at_the_cheap_one():
    result = least_x(lambda x, u: {"g": u - x}, "0.6 <= chance(g <= 0) <= 0.9", 25)
    assert result.success and norm.ppf(0.6) < result.design["x"] < 0.6


def test_any_formula_of_a_probability_must_hold_at_its_bounds():
    result = least_x(lambda x, u: {"g": u - x}, "x * chance(g <= 0) >= 0.9 * x", 4, (2, 6))
    assert result.status == "unconfirmed" and result.chances[0]["low"] < 0.9


def test_deeply_nested_magnitudes_are_parsed_at_once():
    objective = "abs(" * 40 + "g" + ")" * 40
    problem = {"variables": {"x": {"bounds": [1, 2]}}, "objective": lambda x: {"g": x}, "max_evaluations": 1}
    assert solve(problem | {"minimize": objective}).fun == 1.5


def test_a_count_fails_on_its_whole_plateau():
    result = least_x(
        lambda x, u: {"n": math.floor(4 * (5 + u) / x)}, "chance(n < 4) >= 0.95", 30, (1, 12), seed=2
    )
    assert result.status == "unconfirmed" or result.design["x"] > 5 + norm.ppf(0.95)


def test_draws_of_an_earlier_distribution_do_not_count(here):
    here.write("m.py", "def model(x, u):\n    return {'g': u - x}")
    problem = {"variables": {"x": {"bounds": [1, 1]}}, "objective": "m.py:model", "minimize": "x"}
    problem |= {"subject_to": ["chance(g <= 0) >= 0.9"], "max_evaluations": 10}
    narrow = problem | {"uncertain": {"u": {"mean": 0, "sd": 0.1}}}
    here.invoke("solve", here.write("p.yaml", json.dumps(narrow)), "--out", "out")
    here.invoke("sample", "p.yaml", "--out", "out", "--draws", 60)
    wide = problem | {"uncertain": {"u": {"mean": 0, "sd": 3}}}
    here.invoke("solve", here.write("p.yaml", json.dumps(wide)), "--out", "out", status=1)
    assert json.loads(here.read("out/result.json"))["chances"][0]["estimate"] < 0.9


def test_real_draws_join_the_estimate_in_every_command(here):
    here.write("m.py", "def model(x, u):\n    return {'g': u - x}")
    problem = {"variables": {"x": {"bounds": [3, 4]}}, "uncertain": STANDARD, "objective": "m.py:model"}
    problem |= {"minimize": "x", "subject_to": ["chance(g <= 0) >= 0.9"], "max_evaluations": 3}
    here.invoke("solve", here.write("p.yaml", json.dumps(problem)), "--out", "out", status=1)
    here.invoke("sample", "p.yaml", "--out", "out", "--draws", 60)
    (joined,) = json.loads(here.read("out/result.json"))["chances"]
    assert joined["draws"] == 60 and joined["low"] > 0.9
    assert "real draws" in here.invoke("report", "out").stdout
    assert "100% of 60 real draws" in here.invoke("status", "out").stdout
    assert json.loads(here.invoke("status", "out", "--json").stdout)["chances"] == [joined]
    here.invoke("solve", "p.yaml", "--out", "out")
    assert json.loads(here.read("out/result.json"))["chances"][0]["draws"] == 60


@pytest.mark.slow
def test_generated_problems_keep_their_claims():
    verdicts = list(map(run_case, range(len(FAMILIES))))
    assert np.mean([each.is_covered for each in verdicts]) >= 0.8
    claimed = [each for each in verdicts if each.is_claimed]
    assert len(claimed) > 0.6 * len(verdicts) and all(each.truth < 3 * each.allowed for each in claimed)
