"""Features that once disagreed, since each had its own copy of the same logic."""

import json
import time

import numpy as np
import pytest

from asem_cli import minimize, solve
from asem_cli.study.store.study import read_study


def test_known_rows_at_the_true_fidelity_make_no_claim_about_the_cheap_one(here):
    here.write("old.csv", "x,cost\n" + "".join(f"{x},{(x - 2) ** 2}\n" for x in (0, 1, 3, 5)))
    problem = {"variables": {"x": {"bounds": [0, 5]}}, "minimize": "cost", "known": "old.csv"}
    problem |= {"objective": lambda x, h: {"cost": (x - 2) ** 2 + 0.01 * (h - 1)}}
    problem |= {"fidelities": [{"h": 2, "cost": 0.3}, {"h": 1}]}
    for budget in (1, 2, 8):
        result = solve(problem | {"max_evaluations": budget})
        assert "cheaper fidelity" not in result.message and result.cost <= budget
    assert result.fun < 1e-2


def test_a_cap_is_on_the_front():
    problem = {"variables": {"t": {"type": "integer", "bounds": [1, 9]}}, "minimize": "t", "maximize": "life"}
    result = solve(problem | {"objective": lambda t: {"life": 1e9 if t >= 7 else 13.0 * t}})
    assert [each.design["t"] for each in result.front] == list(range(1, 8)) and result.nfail == 0


@pytest.mark.parametrize("start", [1, 6], ids=["from a failure", "from a value"])
def test_a_huge_value_is_a_failure_through_every_entry_point(here, start):
    values = []

    def simulator(n, load=2):
        values.append(1e20 if n < 4 else n * load + 0.5)
        return values[-1]

    variables = {"n": {"type": "integer", "bounds": [1, 9], "start": start}}
    result = solve({"variables": variables, "scenarios": {"load": [1, 2]}, "objective": simulator}, out="out")
    assert (result.design, result.fun) == ({"n": 4}, 8.5) and result.nfail == values.count(1e20) > 0
    assert sum(bool(row["failure"]) for row in here.rows("out/evaluations.csv")) == result.nfail
    for method in ("asem-plus", "asem"):
        values.clear()
        result = minimize(
            lambda x: simulator(x[0]), [start + 2], integrality=True, bounds=[(1, 9)], method=method
        )
        assert result.nfail == values.count(1e20) > 0


@pytest.mark.parametrize(
    "constraints",
    [["chance(depth <= 3) >= 0.9"], ["flood <= 0", "depth <= 3"], ["levels <= [0, 3]"]],
    ids=["a chance constraint alone", "beside one that is exactly 0", "within one vector"],
)
def test_the_tightest_scenario_is_the_one_that_binds(here, constraints):
    def simulator(size, load):
        return {"flood": 0.0, "depth": (1 + load) / size, "levels": [0.0, (1 + load) / size]}

    problem = {"variables": {"size": {"bounds": [0.5, 4], "start": 3, "tolerance": 0.01}}, "minimize": "size"}
    problem |= {"scenarios": {"load": [1, 2, 0]}, "objective": simulator, "subject_to": constraints}
    solve(problem | {"max_evaluations": 12}, out="out")
    assert read_study(here.path / "out").tightest_context == {"load": 2}


def test_a_part_that_is_switched_off_is_not_drawn():
    received = []

    def simulator(fan, speed, size):
        received.append((fan, speed))
        return {"heat": 10 / size - (0.1 * speed if fan else 0)}

    variables = {"fan": {"choices": [False, True]}, "size": {"bounds": [1, 9], "tolerance": "5%"}}
    variables["speed"] = {"bounds": [1, 5], "start": 2, "tolerance": "10%", "when": "fan"}
    problem = {"variables": variables, "objective": simulator, "minimize": "size + 5 * fan"}
    solve(problem | {"subject_to": "chance(heat <= 3) >= 0.9", "max_evaluations": 14})
    off = [speed for fan, speed in received if not fan]
    assert len(off) > 3 and set(off) == {2}


def test_a_sample_that_beats_the_result_is_the_best_design_everywhere(here):
    here.write("model.py", "def f(x): return -1.0 if 6.5 < x < 9 else (x - 1) ** 2")
    text = (
        "variables: {x: {bounds: [0, 10], start: 1}}\nobjective: model.py:f\noptions: {without: restarts}\n"
    )
    text += "target: -0.5\nmax_evaluations: 3"
    assert here.solve(text)["fun"] == 0
    here.invoke("sample", "p.yaml", "--out", "out", "--count", 8)
    stored, status = json.loads(here.read("out/result.json")), here.invoke("status", "out", "--json")
    assert stored["fun"] == json.loads(status.stdout)["fun"] == -1 and 6.5 < stored["x"]["x"] < 9
    assert "Objective: -1" in here.invoke("report", "out").stdout and here.solve(text)["fun"] == -1


def test_a_search_in_contexts_resumes_on_its_own_path(here):
    def run(out, stop_at=None):
        def simulator(x, load):
            if len(evaluations) == stop_at:
                raise KeyboardInterrupt
            evaluations.append((x, load))
            return {"stress": load / x}

        problem = {"variables": {"x": {"bounds": [1, 9]}}, "scenarios": {"load": [1, 3, 2]}, "minimize": "x"}
        solve(problem | {"objective": simulator, "subject_to": "stress <= 1", "max_evaluations": 16}, out=out)

    evaluations = []
    run("whole")
    with pytest.raises(KeyboardInterrupt):
        run("broken", stop_at=len(evaluations) + 8)
    run("broken")
    assert here.read("broken/evaluations.csv") == here.read("whole/evaluations.csv")


BOWL = {"variables": {name: {"bounds": [0, 4]} for name in "xy"}}


def bowl(x, y, a=1.0):
    return (x - a) ** 2 + (y - 1) ** 2


def with_scenarios(count):
    return {"scenarios": {"a": [1 + number / count for number in range(count)]}}


@pytest.mark.slow
def test_a_time_limit_leaves_time_for_every_scenario_and_for_the_true_fidelity():
    result = solve(BOWL | with_scenarios(300) | {"objective": bowl, "time_limit": 3})
    assert result.fun == max(bowl(**result.design, a=a) for a in (1, 1 + 299 / 300))
    fidelities = {"fidelities": [{"a": 2, "cost": 0.02}, {"a": 1}], "time_limit": 1}
    result = solve(BOWL | fidelities | {"objective": lambda x, y, a: time.sleep(0.1) or bowl(x, y, a)})
    assert result.fun == bowl(**result.design)


def test_the_probability_for_a_pinned_design():
    problem = {"variables": {"x": {"bounds": [2, 2]}}, "uncertain": {"u": {"mean": 1, "sd": 1}}}
    result = solve(problem | {"objective": lambda x, u: {"g": u - x}, "maximize": "chance(g <= 0)"})
    assert result.fun == pytest.approx(0.841, abs=0.02)


@pytest.mark.slow
def test_one_lucky_draw_does_not_reach_a_target():
    rng = np.random.default_rng(0)
    problem = BOWL | {"fidelities": [{"h": 2, "cost": 0.2}, {"h": 1}], "noisy": True, "target": 1.5}
    problem |= {"objective": lambda x, y, h: 2 + 0.1 * bowl(x, y) + rng.normal(), "max_evaluations": 14}
    for seed in range(3):
        result = solve(problem | {"seed": seed})
        assert result.status != "target" or result.repeats >= 4


@pytest.mark.parametrize("budget", [8, 9])
def test_a_short_budget_confirms_no_worse_design_than_the_start(budget):
    result = solve(BOWL | with_scenarios(5) | {"objective": bowl, "max_evaluations": budget})
    assert result.fun < 5


def test_designs_that_fail_early_leave_their_budget_to_others():
    def simulator(x, y, a):
        return np.nan if x + y > 2.4 else bowl(x, y, a)

    problem = BOWL | with_scenarios(10) | {"objective": simulator, "options": {"surrogate": False}}
    assert solve(problem | {"max_evaluations": 400}).nfev > 390


RAMP = """
variables: {x: {bounds: [1, 6]}}
uncertain: {u: {mean: 2, sd: 0.2}}
scenarios: {load: [1, 2, 3]}
objective: model.py:f
minimize: x
subject_to: [chance(s <= 1) >= 0.99]
max_evaluations: 40
"""


@pytest.mark.slow
def test_a_scenario_that_fails_only_in_its_tail_is_found(here):
    here.write(
        "model.py", "def f(x, u, load): return {'s': load / x + u / 1e3 + 50 * max(0, u - 2.3) * (load == 2)}"
    )
    assert not here.solve(RAMP, status=1)["success"]


@pytest.mark.slow
def test_real_draws_that_contradict_the_estimate_replace_it(here):
    here.write("model.py", "def f(x, u, load): return {'s': load / x + u / 10 + 9 * (1.93 < u < 1.95)}")
    assert here.solve(RAMP)["chances"][0]["low"] > 0.99
    here.invoke("sample", "p.yaml", "--out", "out", "--draws", 400)
    stored = json.loads(here.read("out/result.json"))
    assert stored["status"] == "unconfirmed" and stored["chances"][0]["high"] < 0.99
    assert stored["maxcv"] > 0 and stored["maxcv"] == pytest.approx(0.99 - stored["chances"][0]["estimate"])
    assert "Real draws contradict" in here.invoke("report", "out").stdout


def test_stored_evaluations_of_one_scenario_do_not_condemn_a_fidelity(here):
    problem = {"variables": {"x": {"bounds": [0.5, 6]}, "n": {"type": "integer", "bounds": [1, 4]}}}
    problem |= {"objective": lambda x, n, load=4, h=1: {"s": load / (x * n), "w": x + n}, "minimize": "w"}
    problem |= {"subject_to": "s <= 1", "max_evaluations": 20}
    solve(problem, out="out")
    problem |= {"scenarios": {"load": [2, 4, 9]}, "fidelities": [{"h": 4, "cost": 0.2}, {"h": 1}]}
    result = solve(problem | {"was": {"load": 4, "h": 4}, "target": 6.5}, out="out")
    assert "cheaper fidelity" not in result.message


def test_a_folder_with_no_complete_design_is_explained_and_reported(here):
    here.write("model.py", "import time\ndef f(x, a): return time.sleep(0.1) or x * a")
    text = "variables: {x: {bounds: [1, 2]}}\nscenarios: {a: 1..40}\nobjective: model.py:f\ntime_limit: 0.5"
    assert here.solve(text, status=1)["fun"] is None
    assert (
        "No design has all its outputs" in here.invoke("explain", "out").stdout
        and here.invoke("report", "out").stdout
    )


def test_the_fronts_file_has_an_objective_that_only_some_rows_share_between_scenarios(here):
    problem = {"variables": {"t": {"values": [1, 2]}}, "scenarios": {"load": [1, 2]}}
    problem |= {
        "objective": lambda t, load: {"life": min(8 * t / load, 8)},
        "minimize": "t",
        "maximize": "life",
    }
    solve(problem, out="out")
    assert [float(row["objective_2"]) for row in here.rows("out/front.csv")] == [4, 8]
