"""Profiles and expected run times agree with reference tools, and are fit for a paper."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from asem_cli import load_results
from asem_cli.runner.reports.profiles import TOLERANCES, compute_profile_costs, expected_run_time
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.store import read_results

SOLVERS = """
import json
import numpy as np
import yaml

def walk(fun, x0, *, bounds, integrality, constraints, max_evaluations, seed, share=0.2):
    rng, (low, high) = np.random.default_rng(seed), np.transpose(bounds)
    best, values = x0, [fun(x0)]
    while len(values) < max_evaluations:
        x = rng.normal(best, share * (high - low) * 10 ** rng.uniform(-4, 0))
        x = np.clip(np.where(integrality, np.rint(x), x), low, high)
        values.append(fun(x))
        best = x if np.sum(values[-1]) < min(map(np.sum, values[:-1])) else best
    with open(LOG, "a") as file:
        print(json.dumps([share, len(x0), seed, np.array(values).tolist()]), file=file)

def creep(fun, x0, **given):
    walk(fun, x0, **given, share=0.05)

def knows(fun, x0, **_):
    fun(x0)
    return 0 * x0
"""
SUITE = """
import numpy as np

def bowls():
    for size in (1, 2, 3):
        variables = {"x": {"bounds": [-5, 5], "size": size, "start": 3}}
        yield {"title": f"bowl {size}", "variables": variables, "objective": lambda x: x @ x, "minimum": 0}

def noisy():
    rng = np.random.default_rng(1)
    variables = {"x": {"bounds": [-5, 5], "start": 3}}
    yield {"variables": variables, "objective": lambda x: x * x + rng.normal(0, 3), "noisy": True}

def two():
    variables = {"x": {"bounds": [0, 1], "size": 2}}
    objective = lambda x: {"a": x[0], "b": 1 - x[0] ** 0.5 + x[1]}
    yield {"variables": variables, "minimize": ["a", "b"], "objective": objective}
"""
PROFILES = """
table: profiles
problems: suite.py:bowls
solvers: [{name: mine.py:walk, label: Ours & 百}, mine.py:creep]
seeds: 0..2
max_evaluations: 120
"""


@pytest.fixture
def own(here):
    here.write("mine.py", f"LOG = {str(here.path / 'log.jsonl')!r}\n" + SOLVERS)
    here.write("suite.py", SUITE)
    return here


def run_config(here, text):
    return here.invoke("run", here.write("e.yaml", text), "--out", "out")


@pytest.mark.slow
def test_profiles_agree_with_optiprofilers(own):
    from optiprofiler.plotting import _get_performance_data_profile_axes as axes
    from optiprofiler.scoring import compute_convergence_work

    printed = run_config(own, PROFILES)
    assert "Ours & 百" in printed.stdout and "Own time for each evaluation" in printed.stderr
    values = np.empty((3, 2, 3, 120))
    for step, size, seed, history in map(json.loads, own.lines("log.jsonl")):
        values[size - 1, int(step < 0.1), seed] = history
    ours = compute_profile_costs(ExperimentScores(read_results(own.path / "out")))
    rows = own.rows("out/profiles.csv")
    everywhere = np.ones(values.shape, bool)
    for tolerance, evaluations in zip(TOLERANCES, ours.evaluations, strict=True):
        given = values, values[..., -1], values[:, 0, :, 0], values.min(axis=(1, 3)), np.full((3, 2, 3), 120)
        work, _ = compute_convergence_work(
            *given, tolerance, np.zeros((3, 3), bool), everywhere, everywhere[..., 0]
        )
        assert np.array_equal(np.nan_to_num(work, nan=np.inf).transpose(0, 2, 1).reshape(9, 2), evaluations)
        for kind, unit in (
            ("performance", lambda p, r, work=work: np.nanmin(work[p, :, r])),
            ("data", lambda p, _: p + 2),
        ):
            x, y, _ = axes(work, unit)
            own_rows = [
                row
                for row in rows
                if (row["profile"], float(row["tolerance"]), row["solver"])
                == (kind, tolerance, "mine.py:creep")
            ]
            for cost, fraction in ((float(row["cost"]), float(row["share"])) for row in own_rows):
                assert y[np.flatnonzero(x[:, 1] <= cost)[-1], 1].mean() == pytest.approx(fraction)
    runs = load_results("out")
    assert list(runs.ne_to_target.fillna(0)) == [
        np.append(np.flatnonzero(each <= 0.01) + 1, 0)[0] for each in values.reshape(-1, 120)
    ]
    assert {"scipy", "highspy", "PyYAML"} <= set(json.loads(own.read("out/environment.json"))["libraries"])


@pytest.mark.slow
def test_expected_run_times_agree_with_cocopps(here, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(here.path))
    run_config(
        here,
        "problems: {name: bbob, function: 3, variables: 2, instance: 1..8}\n"
        "solvers: scipy-nm\nmax_evaluations: 400\ntolerance: 1",
    )
    here.invoke("report", "out", "--format", "coco")
    offline = "import urllib.request as r; r.urlretrieve = r.urlopen = lambda *_, **__: open('')"
    code = f"{offline}; import cocopp; print(cocopp.pproc.DataSetList('out/coco/scipy-nm')[0].detERT([1])[0])"
    theirs = float(subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1])
    scores = ExperimentScores(read_results(here.path / "out"))
    ours, (low, high) = expected_run_time(scores, scores.results.records)
    assert (
        ours == pytest.approx(theirs)
        and low < ours < high
        and 0 < sum(map(scores.is_solved, scores.results.records)) < 8
    )


def test_under_noise_each_recommendation_is_replicated(own):
    printed = run_config(
        own,
        "problems: suite.py:noisy\nsolvers: [mine.py:walk, mine.py:knows]\nseeds: 0..2\nmax_evaluations: 400",
    ).stdout
    runs = load_results("out")
    assert (
        (runs.f > -1).all()
        and list(runs.answer) == ["best"] * 3 + ["own"] * 3
        and list(runs["ne"][3:]) == [1] * 3
    )
    assert (abs(runs.f[3:]) < 1).all() and "mine.py:knows, its own answer" in " ".join(printed.split())


def test_a_sweep_goes_by_the_evaluations_to_the_target_and_names_a_tie(own):
    own.write("p.yaml", "variables: {x: {bounds: [-5, 5], start: 3}}\nobjective: f.py:f\nminimum: 0")
    own.write("f.py", "def f(x): return x * x")

    def verdict(*flags):
        arguments = ("--problem", "p.yaml", "--max-evaluations", 60, "--out", "out", *flags)
        return " ".join(own.invoke("sweep", *arguments).stdout.split())

    assert "Best: share=0.5" in verdict(
        "--solver", "mine.py:walk", "--set", "share=0.1,0.5", "--seeds", "0..3"
    )
    assert "A tie: tolerance=1e-9 and tolerance=1e-10" in verdict(
        "--solver", "asem-plus", "--set", "tolerance=1e-9,1e-10"
    )


def test_several_objectives_are_compared_by_hypervolume(own):
    printed = run_config(
        own,
        "table: profiles\nproblems: suite.py:two\nsolvers: [asem-plus, mine.py:walk]\nmax_evaluations: 25",
    ).stdout
    ours, theirs = load_results("out").itertuples()
    assert 0.6 < ours.f < 0.73 and theirs.f < ours.f and "hypervolume" in printed
    assert np.diff([f for _, f in ours.curve]).min() >= 0
    refused = own.invoke("run", own.write("e.yaml", "problems: suite.py:two"), status=2).stderr
    assert "several objectives, and asem takes one only" in refused


def test_cocos_other_suites(here):
    names = ["bbob", "bbob-boxed", "bbob-constrained", "bbob-largescale"]
    entries = [f"{{name: {name}, function: 1}}" for name in names] + ["{name: bbob-noisy, function: 101}"]
    run_config(here, f"problems: [{', '.join(entries)}]\nsolvers: scipy-nm\nmax_evaluations: 30")
    runs = load_results("out")
    assert list(runs.n) == [5, 5, 5, 20, 5] and (runs.error > 0).all() and (runs.violation == 0).all()


@pytest.mark.slow
def test_targets_with_no_minimum_go_by_the_best_value_found(own):
    own.write("suite.py", SUITE.replace(', "minimum": 0', ""))
    printed = " ".join(run_config(own, PROFILES.replace("profiles", "targets")).stdout.split())
    assert "the best value found stands for it" in printed and "0.000" not in printed


@pytest.mark.slow
@pytest.mark.plots
@pytest.mark.parametrize("form", ["pdf", "svg"])
def test_figures_are_a_column_wide_and_carry_no_date(own, form):
    run_config(own, PROFILES.replace("bowls", "two").replace("120", "9"))
    own.invoke("report", "out", "--figures", form)
    figure = (own.path / f"out/performance_profiles-1e-3.{form}").read_bytes()
    assert b"226.8" in figure and b"Type3" not in figure and b"Date" not in figure


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "layout", ["plain", "targets", "profiles", "table2", "table3", "table4", "table5", "solve"]
)
def test_every_layout_compiles_whole_and_as_fragments(own, root, layout):
    if layout.startswith("table"):
        shutil.copytree(root / "results" / layout, "out")
    elif layout == "solve":
        own.solve(
            "variables: {x_1: {bounds: [0, 1]}, ü: {choices: ['50%', '#é∞']}}\n"
            "command: echo {x_1} {ü}\noutputs: OBJ -\nmax_evaluations: 9"
        )
    else:
        run_config(own, PROFILES.replace("profiles", layout))
    own.write("whole.tex", own.invoke("report", "out", "--format", "latex").stdout)
    inputs = "".join(rf"\input{{out/{each.name}}}\par" for each in (own.path / "out").glob("table-*.tex"))
    assert inputs or layout == "solve"
    own.write(
        "parts.tex",
        rf"\documentclass[twocolumn]{{article}}\usepackage{{amssymb,booktabs,graphicx}}"
        rf"\begin{{document}}x {inputs}\end{{document}}",
    )
    for name in ("whole.tex", "parts.tex"):
        done = subprocess.run(
            ["pdflatex", "-interaction=nonstopmode", name], capture_output=True, check=False
        )
        assert not done.returncode, done.stdout[-1500:]
        assert b"Overfull" not in done.stdout and b"too large" not in done.stdout
