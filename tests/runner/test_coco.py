"""The real cocopp reads our export in COCO's format, and pandas gets the curves in the user's sign."""

import json
import subprocess
import sys

import numpy as np
import pytest

from asem_cli import load_results
from asem_cli.runner.reports.targets import target_hitting_times
from asem_cli.runner.runs.convergence import TARGET_PRECISIONS
from asem_cli.runner.store import read_results

CONFIG = """
table: targets
max_evaluations: 80
problems:
  - {name: coco, function: [1, 15], instance: [1, 2], solvers: [asem-plus, asem]}
  - {name: coco, function: [1, 15], instance: 1, solvers: scipy-nm}
"""
# Importing cocopp looks for its archives on the web, which a test must not.
LOAD = """
import json, sys, urllib.request
def offline(*_, **__):
    raise OSError("offline")
urllib.request.urlretrieve = urllib.request.urlopen = offline
import cocopp
sets = cocopp.pproc.DataSetList(sys.argv[1])
print(json.dumps([
    [each.algId, each.funcId, each.dim, each.instancenumbers, each.readmaxevals,
     [row.tolist() for row in each.detEvals(json.loads(sys.argv[2]))]]
    for each in sets
]))
"""


@pytest.mark.slow
def test_cocopp_finds_our_run_lengths(here, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(here.path))
    printed = here.invoke("run", here.write("c.yaml", CONFIG), "--out", "out").stdout
    assert "By function: 5 variables, 80 evaluations, instances 1–2" in printed
    assert here.invoke("report", "out", "--format", "coco").stdout.split() == [
        f"out/coco/{name}" for name in ("asem-plus", "asem", "scipy-nm")
    ]
    command = [sys.executable, "-c", LOAD, "out/coco/asem-plus", json.dumps(TARGET_PRECISIONS)]
    loaded = json.loads(
        subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1]
    )
    records = [run for run in read_results(here.path / "out").records if run.solver == "asem-plus"]
    assert len(loaded) == 2
    for solver, function, size, instances, lengths, times in loaded:
        ours = [run for run in records if run.options["function"] == function]
        assert (solver, size, instances, lengths) == ("asem-plus", 5, [1, 2], [run.ne for run in ours])
        assert np.array_equal(
            np.nan_to_num(times, nan=-1).T, np.nan_to_num(list(map(target_hitting_times, ours)), posinf=-1)
        )


def test_a_known_minimum_shows_a_miss_and_curves_have_the_users_sign(here):
    here.write("m.py", "def f(n):\n    return 50 if n == 700 else 10 - abs(n - 3) / 100")
    problem = (
        "variables: {n: {type: integer, bounds: [0, 999], start: 9}}\nobjective: m.py:f\nmaximize: true\n"
    )
    here.write("unknown.yaml", problem)
    here.write("known.yaml", problem + "minimum: 50")
    for name, solved in (
        ("unknown.yaml", "solved 2 of 2"),
        ("known.yaml", "No configuration solved"),
        ("{name: unknown.yaml, minimum: 50}", "No configuration solved"),
    ):
        config = here.write(
            "e.yaml", f"problems: [{name}]\nseeds: 0..1\nsolvers: [asem, asem-plus]\nmax_evaluations: 12"
        )
        assert solved in here.invoke("run", config, "--out", "out").stdout
    run, *_ = load_results("out").itertuples()
    assert (run.minimum, run.error, run.curve[0], run.curve[-1][1]) == (50, 40, (1, 9.94), 10)
    assert "no run on COCO's problems" in here.invoke("report", "out", "--format", "coco", status=2).stderr
