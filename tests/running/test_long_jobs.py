"""Watching a search, stopping it, and making a constant a variable."""

import json
import re
import signal

import pytest

from asem_cli import InputError, solve
from asem_cli.reports.solve.prices import prices
from asem_cli.store.study import read_study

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
    running, calls = status(), [json.loads(each) for each in here.lines("out/journal.jsonl")]
    assert running["status"] == "running" and running["seconds_left"] is not None
    assert running["fun"] == min(each["objective"] for each in calls) == (running["x"]["n"] - 7) ** 2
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


def test_a_constant_becomes_a_variable_and_its_calls_are_kept(here):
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


def test_only_the_limits_that_bind_are_priced(here):
    limits = ["area >= 4", "area <= 50", "tall <= 1.5"]
    variables = {"a": {"bounds": [0, 9]}, "b": {"bounds": [0, 9]}}
    problem = {
        "variables": variables,
        "objective": lambda a, b: {"area": a * b, "tall": b},
        "minimize": "a + b",
    }
    solve(problem | {"subject_to": limits, "max_evaluations": 60}, out="out")
    assert [each.text for each in prices(read_study(here.path / "out"))] == limits[::2]
