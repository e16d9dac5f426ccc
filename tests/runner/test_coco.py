"""The real cocopp reads our export in COCO's format, and pandas gets the curves in the user's sign."""

import json
import subprocess
import sys

import cocoex
import numpy as np
import pytest

from asem_cli import load_results
from asem_cli.runner.problems.coco import SUITES, coco_problem
from asem_cli.runner.problems.problem import ProblemSpec
from asem_cli.runner.reports.scores import settling_times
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
RECORDING_SOLVER = """
    import numpy as np

    def search(fun, x0, *, seed, **_):
        # The points close in on the minimizer from all sides, so some are infeasible.
        steps = np.random.default_rng(seed).normal(size=(80, 2)) * 0.9 ** np.arange(80)[:, None]
        points = np.clip(np.loadtxt("minimizer") + steps, -5, 5)
        np.save("points", points)
        for x in points:
            fun(x)
    """


def load_with_cocopp(folder):
    command = [sys.executable, "-c", LOAD, folder, json.dumps(TARGET_PRECISIONS)]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def export_beside_observer(here, name, index):
    """Export a run to out/coco, and have COCO's observer log the same points to exdata/log."""
    function = SUITES[name].functions[index - 1]
    spec = ProblemSpec(name, 2, 0, {"function": function, "instance": 1})
    np.savetxt("minimizer", coco_problem(spec).minimizer)
    here.write("s.py", RECORDING_SOLVER)
    config = f"problems: {{name: {name}, function: {function}, variables: 2}}\nsolvers: s.py:search"
    here.invoke("run", here.write("c.yaml", config + "\nmax_evaluations: 80"), "--out", "out")
    here.invoke("report", "out", "--format", "coco")
    suite = cocoex.Suite(name, "instances: 1", f"dimensions: 2 function_indices: {index}")
    observer = cocoex.Observer("bbob", "result_folder: log")
    problem = suite[0].observe_with(observer)
    for x in np.load("points.npy"):
        if problem.number_of_constraints:
            problem.constraint(x)
        problem(x)
    problem.free()


@pytest.mark.slow
def test_cocopp_finds_our_run_lengths(here, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(here.path))
    printed = here.invoke("run", here.write("c.yaml", CONFIG), "--out", "out").stdout
    assert "By function: 5 variables, 80 evaluations, instances 1–2" in printed
    assert here.invoke("report", "out", "--format", "coco").stdout.split() == [
        f"out/coco/{name}" for name in ("asem-plus", "asem", "scipy-nm")
    ]
    loaded = load_with_cocopp("out/coco/asem-plus")
    records = [run for run in read_results(here.path / "out").records if run.solver == "asem-plus"]
    assert len(loaded) == 2
    for solver, function, size, instances, lengths, times in loaded:
        ours = [run for run in records if run.options["function"] == function]
        assert (solver, size, instances, lengths) == ("asem-plus", 5, [1, 2], [run.ne for run in ours])
        hits = [settling_times(run, run.minimum + np.array(TARGET_PRECISIONS)) for run in ours]
        assert np.array_equal(np.nan_to_num(times, nan=-1).T, np.nan_to_num(hits, posinf=-1))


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


@pytest.mark.parametrize(("suite", "index"), [("bbob-constrained", 1), ("bbob-noisy", 8), ("bbob", 3)])
def test_the_export_has_what_cocos_own_observer_logs(here, suite, index):
    export_beside_observer(here, suite, index)
    ours, theirs = (
        {
            int(row[0]): row[1:]
            for row in np.loadtxt(next(here.path.glob(pattern)), comments="%", usecols=range(3))
        }
        for pattern in ("out/coco/*/data_f*/*.dat", "exdata/log/data_f*/*.dat")
    )
    assert len(theirs) > 4
    for evaluation, (n_constraint_evaluations, gap) in theirs.items():
        assert ours[evaluation] == pytest.approx([n_constraint_evaluations, gap], rel=1e-8, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "index"), [("bbob-constrained", 1), ("bbob-noisy", 8)])
def test_cocopp_finds_the_run_times_of_cocos_own_observer(here, monkeypatch, suite, index):
    monkeypatch.setenv("XDG_CACHE_HOME", str(here.path))
    export_beside_observer(here, suite, index)
    ours, theirs = (load_with_cocopp(folder)[0][1:] for folder in ("out/coco/s.py_search", "exdata/log"))
    assert np.isfinite(ours[-1]).sum() > 4 and json.dumps(ours) == json.dumps(theirs)


def test_labels_that_no_folder_name_can_hold_keep_their_runs_apart(here):
    solvers = "[{name: asem, label: μ-ES}, {name: asem, label: λ-ES, parameters: {step: 2}}]"
    config = f"problems: {{name: bbob, function: 1}}\nsolvers: {solvers}\nmax_evaluations: 9"
    here.invoke("run", here.write("c.yaml", config), "--out", "out")
    printed = here.invoke("report", "out", "--format", "coco").stdout
    assert printed.split() == ["out/coco/mu-ES", "out/coco/lambda-ES"]
    here.invoke("run", here.write("c.yaml", config.replace("μ", "a/b").replace("λ", "A_b")), "--out", "out")
    printed = here.invoke("report", "out", "--format", "coco").stdout
    assert printed.split() == ["out/coco/a_b-ES", "out/coco/A_b-ES-2"]
