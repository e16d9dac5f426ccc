"""These tests compare what a user sees of a random simulation with its closed form and its own record."""

import json
import math
import re
import shutil
from statistics import fmean, stdev

import pytest

from asem_cli import load_study, solve
from asem_cli.study.reports.estimates import format_estimate

SIMULATORS = """
import json, random

def record(**call):
    with open("log", "a+") as file:
        file.write(json.dumps(call) + "\\n")
        file.seek(0)
        return len(file.readlines())

def desk(n, seed):
    noise = random.Random(seed)
    outputs = {"rate": 3 * n + noise.gauss(0, 1), "wait": 12 / n + noise.gauss(0, 0.3), "area": 2.5 * n}
    record(n=n, seed=seed, **outputs)
    return outputs

def wearing(n, seed):
    is_worn = record(n=n) > 40
    return {"rate": 3 * n - 4 * is_worn + random.Random(seed).gauss(0, 0.5)}

def watched(n, seed):
    if record(n=n) == 20:
        import time
        from click.testing import CliRunner
        from asem_cli.cli.main import asem
        time.sleep(0.3)
        print(CliRunner().invoke(asem, ["status", "out"]).output, file=open("seen", "w"), flush=True)
    return {"wait": 12 / n + random.Random(seed).gauss(0, 0.3)}

def loaded(n, load, seed):
    return {"wait": 6 * load / n + random.Random(seed).gauss(0, 0.1 * load**2)}

def pin(x):
    return {"gap": 3 * x}
"""
VARIABLES = "variables: {n: {type: integer, bounds: [1, 5]}}\nmax_evaluations: 40\n"
CHEAPEST = f"""{VARIABLES}
objective: model.py:%s
noisy: %s
formulas: {{cost: 10 * n}}
minimize: cost
subject_to: [rate >= 7.5]
"""
FRONT = f"{VARIABLES}objective: model.py:desk\nnoisy: seeded\nminimize: [n, wait]\n"


@pytest.fixture
def workspace(here):
    here.write("model.py", SIMULATORS)
    return here


def calls_at(workspace, n):
    return [call for call in map(json.loads, workspace.lines("log")) if call["n"] == n]


def mean_and_error(calls, name):
    values = [call[name] for call in calls]
    return fmean(values), stdev(values) / math.sqrt(len(values))


def shown(workspace, *arguments, status=0):
    """Return a command's output on one line, since long lines are wrapped."""
    return " ".join(workspace.invoke(*arguments, status=status).stdout.split())


def as_json(workspace, *arguments):
    return json.loads(workspace.invoke(*arguments, "--json").stdout)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (42.3149, 0.254, "42.31 ± 0.25"),
        (40.73, 0.0, "40.73"),
        (12345.6, 996.0, "12300 ± 1000"),
        (-0.001, 0.5, "0.00 ± 0.50"),
        (1.5, math.nan, "1.5 ± ?"),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_justifies(value, error, text):
    assert format_estimate(value, error) == text


@pytest.mark.parametrize("noisy", ["true", "seeded"])
def test_every_command_shows_the_figures_of_the_fresh_replications(workspace, noisy):
    result = workspace.solve(CHEAPEST % ("desk", noisy))
    assert result["x"] == {"n": 3} and set(result["errors"]) == {"rate", "wait"}
    fresh = calls_at(workspace, 3)[-result["repeats"] :]
    assert (result["results"]["rate"], result["errors"]["rate"]) == pytest.approx(
        mean_and_error(fresh, "rate")
    )
    assert abs(result["results"]["rate"] - 9) < 4 * result["errors"]["rate"]

    searched = list(map(json.loads, workspace.lines("log")))
    sample = as_json(workspace, "sample", "p.yaml", "--out", "out", "--draws", 30)
    added = calls_at(workspace, 3)[-30:]
    assert len({call["seed"] for call in added} - {call["seed"] for call in searched}) == sample["nfev"] == 30
    rate, error = mean_and_error(fresh + added, "rate")
    for summary in (
        sample,
        as_json(workspace, "status", "out"),
        json.loads(workspace.read("out/result.json")),
    ):
        assert summary["errors"]["rate"] == pytest.approx(error)
        assert (summary["repeats"], summary["stderr"]) == (len(fresh) + 30, None)
    margin_row = f"{format_estimate(rate, error)} {format_estimate(rate - 7.5, error)}"
    screen = shown(workspace, "solve", "p.yaml", "--out", "out")
    assert f"rate >= 7.5 {margin_row}" in screen and "area 7.5 cost 30 " in screen
    assert "Objective: cost = 30 Stopped" in screen
    workspace.invoke("report", "out")
    assert margin_row in " ".join(re.sub("<[^>]*>", " ", workspace.read("out/report.html")).split())
    assert len(workspace.lines("log")) == len(searched) + 30

    analysis = as_json(workspace, "explain", "out")
    assert analysis["runners_up"] == [] and analysis["prices"] == {}
    predicted = load_study("out").predict({"n": 3}).iloc[0]
    assert abs(predicted["rate"] - 9) < 4 * predicted["rate_sd"] and predicted["cost_sd"] == 0
    trial = as_json(workspace, "solve", "p.yaml", "--out", "out", "--try", "--at", "best")
    assert trial["results"]["rate"] in [call["rate"] for call in searched if call["n"] == 3]


def test_replications_that_refute_the_result_change_what_every_command_says(workspace):
    assert workspace.solve(CHEAPEST % ("wearing", "true"))["success"]
    sample = as_json(workspace, "sample", "p.yaml", "--out", "out", "--draws", 60)
    assert (sample["status"], sample["success"]) == ("unconfirmed", False) and sample["results"]["rate"] < 7.5
    assert re.search("Status: unconfirmed .* violates a constraint", shown(workspace, "status", "out"))
    assert "which is not confirmed" in shown(workspace, "explain", "out")
    assert "violated" in shown(workspace, "report", "out")
    again = solve("p.yaml", out="out")
    assert not (again.success and again.design == sample["x"])


def test_the_objective_has_its_error_while_a_search_runs_and_after_an_interrupt(workspace):
    result = workspace.solve(f"{VARIABLES}objective: model.py:watched\nnoisy: true\nminimize: wait")
    assert re.search(
        r"running\n.*\nBest: +\S+ ± \S+ \(\d+ replications?, not confirmed\)", workspace.read("seen")
    )
    estimate = format_estimate(result["fun"], result["errors"]["wait"])
    for command in ("status", "explain", "report"):
        assert estimate in shown(workspace, command, "out")
    (workspace.path / "out/result.json").unlink()
    assert f"{estimate} ({result['repeats']} replications, not confirmed)" in shown(
        workspace, "status", "out"
    )


@pytest.mark.plots
def test_each_row_of_a_front_has_its_errors(workspace):
    front = solve(workspace.write("p.yaml", FRONT), out="out").front
    screen, rows = shown(workspace, "solve", "p.yaml", "--out", "out"), workspace.rows("out/front.csv")
    assert len(front) == len(rows) > 2 and not {"n_stderr", "area_stderr"} & set(rows[0])
    for member, row in zip(front, rows, strict=True):
        wait, error = mean_and_error(calls_at(workspace, member.design["n"])[-member.repeats :], "wait")
        assert (member.objectives["wait"], member.errors["wait"]) == pytest.approx((wait, error))
        assert (float(row["wait"]), float(row["wait_stderr"])) == pytest.approx((wait, error))
        assert format_estimate(wait, error) in screen

    # As `known`, the errors must not become outputs.
    shutil.copy("out/front.csv", "known.csv")
    again = solve(workspace.write("q.yaml", f"{FRONT}known: known.csv"))
    assert set(again.front[0].results) == {"rate", "wait", "area"}


def test_the_worst_scenario_is_named_with_its_own_error(workspace):
    text = f"{VARIABLES}objective: model.py:loaded\nnoisy: true\nscenarios: {{load: [1, 2]}}\n"
    result = workspace.solve(f"{text}minimize: n\nsubject_to: [wait <= 5]")
    for row in result["scenarios"]:
        true_error = 0.1 * row["load"] ** 2 / math.sqrt(result["repeats"])
        assert abs(row["wait"] - 6 * row["load"] / result["x"]["n"]) < 4 * true_error
        assert true_error / 3 < row["errors"]["wait"] < 3 * true_error
    margin = format_estimate(5 - row["wait"], row["errors"]["wait"])
    assert f"{margin} with load = 2" in shown(workspace, "solve", "p.yaml", "--out", "out")


def test_statistics_over_a_tolerance_have_errors_and_nominal_outputs_have_none(workspace):
    text = """
        variables: {x: {bounds: [1, 2], tolerance: 0.3}}
        objective: model.py:pin
        minimize: expected(gap) + sd(gap)
        subject_to: [gap <= 9]
        max_evaluations: 40
    """
    workspace.solve(text)
    sample = as_json(workspace, "sample", "p.yaml", "--out", "out", "--draws", 200)
    # A tolerance is uniform.
    nominal, spread = 3 * sample["x"]["x"], 3 * 0.3 / math.sqrt(3)
    assert sample["results"]["gap"] == pytest.approx(nominal) and "gap" not in sample["errors"]
    assert sample["errors"]["expected(gap)"] == pytest.approx(spread / math.sqrt(sample["repeats"]), rel=0.2)
    assert abs(sample["fun"] - (nominal + spread)) < 4 * sample["stderr"]
    trial = shown(workspace, "solve", "p.yaml", "--out", "out", "--try", "--at", "best")
    assert "One evaluation gives no value to expected(gap) + sd(gap)" in trial


def test_suggest_takes_seeded_noise_and_refuses_a_statistic(here):
    here.write("runs.csv", "x,y\n1,3.1\n2,1.2\n3,2.8\n")
    text = "variables: {x: {bounds: [0, 4]}}\nknown: runs.csv\nnoisy: seeded\nminimize: %s"
    here.invoke("suggest", here.write("p.yaml", text % "y"), "--count", 1)
    refusal = here.invoke("suggest", here.write("p.yaml", text % "sd(y)"), status=2).stderr
    assert "suggest cannot estimate sd(y)" in refusal


@pytest.mark.parametrize(("name", "n_designs"), [("solve-4-noisy", 1), ("solve-6-noisy-front", 4)])
def test_a_noisy_folder_of_an_earlier_format_is_unconfirmed_until_it_is_replicated(
    here, root, name, n_designs
):
    shutil.copytree(root / "tests/stored" / name, ".", dirs_exist_ok=True)
    stored, journal = json.loads(here.read("out/result.json")), here.lines("out/journal.jsonl")
    status = as_json(here, "status", "out")
    assert (status["status"], status["x"], status["nfev"]) == ("unconfirmed", stored["x"], stored["nfev"])
    calls = [entry["results"] for entry in map(json.loads, journal) if entry["x"] == [stored["x"]["n"]]]
    report = shown(here, "report", "out")
    assert format_estimate(*mean_and_error(calls, "wait")) in report and "may be lucky" in report
    sample = as_json(here, "sample", "problem.yaml", "--out", "out", "--draws", 20)
    assert (sample["status"], sample["nfev"]) == (stored["status"], 20 * n_designs)
    assert len(sample.get("front", [sample])) == n_designs
