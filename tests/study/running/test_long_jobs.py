"""Watching a search, stopping it, and making a constant a variable."""

import json
import re
import signal

import pytest

from asem_cli import InputError, solve
from asem_cli.study.reports.constraint_plots import constraint_trade_offs
from asem_cli.study.store.study import read_study

SLOW = """
variables: {n: {type: integer, bounds: [0, 40]}}
command: sh slow.sh {n}
max_evaluations: 30
"""
DECK = """
variables:
  %s
  n: {type: integer, bounds: [0, 3]}
command: awk -f deck
templates: deck
"""


def test_status_follows_a_search_from_running_to_interrupted_to_its_end(here):
    here.write(
        "slow.sh",
        '[ -e go ] || [ "$(wc -l <out/journal.jsonl)" != 3 ] || sleep 60\necho $((($1 - 7) * ($1 - 7)))',
    )

    def status():
        return json.loads(here.invoke("status", "out", "--json").stdout)

    process = here.start("solve", here.write("p.yaml", SLOW), "--out", "out")
    here.wait_for(
        lambda: len(here.lines("out/journal.jsonl")) == 3 and status()["nfev"] == 3 and status()["running"]
    )
    running, evaluations = status(), [json.loads(each) for each in here.lines("out/journal.jsonl")]
    assert running["status"] == "running" and running["seconds_left"] is not None
    assert running["fun"] == min(each["objective"] for each in evaluations) == (running["x"]["n"] - 7) ** 2
    assert "3 of 30 done, 0 failed, 1 running" in here.invoke("status", "out").stdout
    process.send_signal(signal.SIGINT)
    said = here.finish(process, 130).stderr
    assert said.index("Stopping") < said.index("Interrupted") and re.findall(r"(\d+) running", said)[0] == "1"
    assert status() == running | {"status": "interrupted", "running": 0, "seconds_left": None}
    here.write("go", "")
    result = here.solve(SLOW)
    assert {key: status()[key] for key in ("status", "nfev", "x", "fun")}.items() <= result.items()


def test_status_reads_the_folders_of_earlier_releases_and_refuses_others(here, root):
    for folder in sorted((root / "tests/stored").glob("solve-*")):
        for manifest in folder.rglob("manifest.json"):
            assert json.loads(here.invoke("status", manifest.parent, "--json").stdout)["nfev"] > 0
    assert "no such folder" in here.invoke("status", "nowhere", status=2).stderr
    assert "not a folder of asem solve" in here.invoke("status", root / "results/table3", status=2).stderr


def test_a_constant_becomes_a_variable_and_its_evaluations_are_kept(here):
    here.write("deck", "BEGIN { print ({{ n }} - 2) ^ 2 + 5 }")
    assert here.solve(DECK % "")["nfev"] == 4
    here.write("deck", "BEGIN { print ({{ n }} - 2) ^ 2 + {{ load }} }")
    assert "give its value then as `was`" in here.solve(DECK % "load: {values: [3, 5]}", status=2)["stderr"]
    result = here.solve(DECK % "load: {values: [3, 5], was: 5}")
    assert (
        result["nfev"] == 4
        and result["x"] == {"load": 3, "n": 2}
        and "load became a variable" in result["stderr"]
    )
    assert [each["load"] for each in here.rows("out/evaluations.csv")] == ["5"] * 4 + ["3"] * 4
    assert len(here.lines("out/earlier-1/journal.jsonl")) == 4
    # It excuses that one edit, and no later one.
    here.write("deck", "BEGIN { print {{ n }} + {{ load }} }")
    assert "deck changed" in here.solve(DECK % "load: {values: [3, 5], was: 5}", status=2)["stderr"]


@pytest.mark.parametrize(
    ("inputs", "loads"),
    [
        ("scenarios: {load: [3, 5]}", {"3", "5"}),
        ("scenarios: [{case: light, load: 3}, {case: heavy, load: 5}]", {"3", "5"}),
        ("scenarios: loads.csv", {"3", "5"}),
        ("fidelities: [{load: 3, cost: 0.1}, {load: 5}]", {"5"}),
        ("uncertain: {load: {mean: 5, sd: 1}}", {"5"}),
    ],
)
def test_a_constant_becomes_an_input_and_its_evaluations_are_kept(here, inputs, loads):
    here.write("loads.csv", "load\n3\n5\n")
    here.write("deck", "BEGIN { print ({{ n }} - 2) ^ 2 + 5 }")
    here.solve(DECK % "")
    here.write("deck", "BEGIN { print ({{ n }} - 2) ^ 2 + {{ load }} }")
    assert "as `was: {load: ...}`" in here.solve(DECK % "" + inputs, status=2)["stderr"]
    problem = DECK % "" + inputs + "\nwas: {load: %d}"
    assert "The simulator has changed" in here.solve(problem % 3, status=2)["stderr"]
    result, rows = here.solve(problem % 5), here.rows("out/evaluations.csv")
    assert (result["x"], result["fun"]) == ({"n": 2}, 5) and "became an input" in result["stderr"]
    assert [float(each["load"]) for each in rows[:4]] == [5] * 4 and loads <= {each["load"] for each in rows}
    assert result["nfev"] == len(rows) - 4 and all(float(each["load"]) != 5 for each in rows[4:])
    # It excuses that one edit, and no later one.
    assert "became" not in here.solve(problem % 5)["stderr"]
    here.write("deck", "BEGIN { print {{ n }} + {{ load }} }")
    assert "deck changed" in here.solve(problem % 5, status=2)["stderr"]


def test_constants_become_a_variable_and_a_further_input_at_once(here):
    problem = "variables: {n: {values: [1, 2]}%s}\nobjective: m.py:f\nscenarios: {wind: [0, 1]%s}\n"
    here.write("m.py", "def f(n, wind): return n + wind + 5 * 2")
    stored = here.solve(problem % ("", ""))["nfev"]
    here.write("m.py", "def f(n, k, wind, load): return n + wind + load * k")
    problem %= ", k: {values: [1, 2], was: 2}", ", load: [3, 5]"
    assert "If load was a constant" in here.solve(problem, status=2)["stderr"]
    result, rows = here.solve(problem + "was: {load: 5}"), here.rows("out/evaluations.csv")
    assert (result["x"], result["fun"]) == ({"n": 1, "k": 1}, 7)
    assert {(each["k"], each["load"]) for each in rows[:stored]} == {("2", "5")}
    assert len({(each["n"], each["k"], each["wind"], each["load"]) for each in rows}) == len(rows)


def test_the_was_of_an_input_does_not_excuse_a_variable_that_is_gone(here):
    here.write("deck", "BEGIN { print {{ n }} + {{ load }} }")
    here.solve(DECK % "load: {values: [3, 5]}")
    said = here.solve(DECK % "" + "scenarios: {load: [3, 5]}\nwas: {load: 5}", status=2)["stderr"]
    assert "the list of variables changed" in said


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"was": {"load": 4}}, "load = 4 is not among the scenarios"),
        ({"was": {"laod": 5}}, "did you mean 'load'"),
        ({"was": {"n": 1}}, "a variable has its own `was`"),
        ({"was": 5}, "such as {load: 5}"),
        ({"was": {"wind": "calm"}, "uncertain": {"wind": {"bounds": [0, 1]}}}, "expected a number"),
        ({"scenarios": {"load": {"values": [3, 5], "was": 5}}}, "`was: {load: ...}` beside `scenarios`"),
    ],
)
def test_a_mistake_in_the_was_of_an_input_is_refused(keys, cause):
    problem = {"variables": {"n": {"values": [1, 2]}}, "objective": len, "scenarios": {"load": [3, 5]}}
    with pytest.raises(InputError, match=re.escape(cause)):
        solve(problem | keys)


def test_was_fills_the_column_of_an_input_that_a_known_file_lacks(here):
    here.write("old.csv", "n,objective\n1,6\n2,7\n")
    evaluations = []
    problem = {"variables": {"n": {"values": [1, 2]}}, "scenarios": {"load": [3, 5]}, "was": {"load": 5}}
    result = solve(
        problem | {"objective": lambda n, load: evaluations.append((n, load)) or n + load, "known": "old.csv"}
    )
    assert (result.design, result.fun) == ({"n": 1}, 6) and (2, 5) not in evaluations


def test_was_fills_a_column_that_a_known_file_lacks(here):
    here.write("old.csv", "n,objective\n0,-1\n")
    variables = {
        "n": {"type": "integer", "bounds": [0, 1]},
        "w": {"values": [1, 2], "size": 2, "was": [2, 1]},
    }
    result = solve({"variables": variables, "objective": lambda n, w: n + w[1] - w[0], "known": "old.csv"})
    assert result.design == {"n": 0, "w": [2, 1]} and result.nfev == 8
    with pytest.raises(InputError, match="'oak' is not among the values"):
        solve({"variables": {"wood": {"choices": ["ash", "elm"], "was": "oak"}}, "objective": len})


def test_only_the_active_constraints_get_a_trade_off(here):
    constraints = ["area >= 4", "area <= 50", "tall <= 1.5"]
    variables = {"a": {"bounds": [0, 9]}, "b": {"bounds": [0, 9]}}
    problem = {
        "variables": variables,
        "objective": lambda a, b: {"area": a * b, "tall": b},
        "minimize": "a + b",
    }
    solve(problem | {"subject_to": constraints, "max_evaluations": 60}, out="out")
    assert [each.text for each in constraint_trade_offs(read_study(here.path / "out"))] == constraints[::2]
