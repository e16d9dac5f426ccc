"""The gate passes a sound engine, and each of its layers can fail."""

import re
import shutil
from dataclasses import replace

import pytest

from asem_cli.runner.gate import run_gate
from asem_cli.runner.runs.run import ConvergenceCurve
from asem_cli.runner.store import read_results


@pytest.mark.parametrize(
    ("file", "sound", "broken"),
    [
        ("asem/operations.py", "1 + p.reflection, p.integer_reflection * mu)", "1 + p.reflection, mu)"),
        ("asem/operations.py", "np.ceil(p.integer_shrink", "np.floor(p.integer_shrink"),
        ("asem/procedures.py", "if p.improve_simplex:", "if False:"),
        ("asem/algorithm.py", "p.phi * kappa", "p.rho * kappa"),
    ],
    ids=["reflection", "shrink", "MSEM", "schedule"],
)
@pytest.mark.slow
def test_a_broken_engine_turns_it_red(here, root, file, sound, broken):
    shutil.copytree(root / "asem_cli", "asem_cli")  # `python -m` finds this copy first
    source = here.read(f"asem_cli/engine/{file}")
    assert sound in source
    here.write(f"asem_cli/engine/{file}", source.replace(sound, broken))
    result = here.run("check", root / "configs/table4.yaml", "--baseline", root / "results", status=1)
    assert "FAIL" in result.stdout


def test_a_sound_engine_passes(here):
    assert here.invoke("check", "table4").stdout.endswith("All checks hold.\n")


def failures(root, name, chosen, **changes):
    baseline = read_results(root / "results" / name)
    records = [run.model_copy(update=changes) if chosen(run) else run for run in baseline.records]
    layers = run_gate(name, replace(baseline, records=records), baseline)
    return [
        f"{layer}: {text}" for layer, findings in layers.items() for passed, text, _ in findings if not passed
    ]


@pytest.mark.parametrize(
    ("label", "changes", "expected"),
    [
        (
            "fc[5+10]",
            {"f": 1.0},
            "published: fc[5+10]: f = 1 with violation 0 misses the minimum, and is not",
        ),
        ("fr[10+10]", {"f": 0.0}, "published: fr[10+10]: f = 0 with violation 0 reaches the minimum, but is"),
        ("fad[2+1]", {"f": -14.001}, "published: fad[2+1]: f = -14.001 with violation 0.0053 reaches the"),
        ("fc[5+10]", {"f": -0.02}, "published: 12 rows reach the minimum; the gate is 13"),
        ("fc[5+10]", {"violation": 0.02}, "published: 12 rows reach the minimum; the gate is 13"),
        ("fc[5+10]", {"ni": 15_250}, "published: fc[5+10]: NI = 15250 is 10.00×"),
        ("fc[10+5]", {"ni": 14_854}, "published: fc[10+5]: NI = 14854 is 1.00× the published 14854, but"),
        ("fc[5+10]", {"ni": 1}, "published: their NI is 0.30"),
        ("fad[2+1]", {"ni": 99}, "baseline: fad[2+1] rho=0.85: NI = 99 is 1.10× the baseline"),
        ("fc[5+10]", {"ne": 20_000}, "published: fc[5+10]: NE = 20000 is 7.44×"),
        ("fc[10+5]", {"ne": 20_000}, "published: fc[10+5]: NE = 20000 is 0.88× the published 22718, but"),
        ("fcd[10+5]", {"minimum": 0.4}, "facts: the minimum of fcd[10+5] is 0.4"),
        ("fad[2+1]", {"ne": 250}, "baseline: fad[2+1] rho=0.85: NE = 250 is 1.14× the baseline"),
        ("fad[2+1]", {"id": "other", "seed": 1}, "baseline: the baseline holds other runs"),
    ],
)
def test_each_layer_notices_a_difference(root, label, changes, expected):
    assert any(
        text.startswith(expected) for text in failures(root, "table3", lambda r: r.label == label, **changes)
    )


@pytest.mark.parametrize(
    ("index", "changes", "expected"),
    [
        (4, {"f": 1.0}, "stage 5 differs in f, but is listed as differing in nothing"),
        (2, {"f": 9.0}, "stage 3 differs in ni, but is listed as differing in f, ni"),
    ],
)
def test_a_stage_must_differ_as_listed(root, index, changes, expected):
    stages = read_results(root / "results/table4").records[0].stages
    stages[index] = replace(stages[index], **changes)
    assert failures(root, "table4", lambda _: True, stages=stages) == [f"published: {expected}"]


SOLVER = """
def search(fun, x0, **_):
    for scale in (1, 0.5, 0):
        fun((scale * x0).round())
"""
PROBLEM = "variables: {x: {bounds: [0, 9], start: 8}}\nobjective: m.py:f\n"


@pytest.mark.parametrize("problem", ["fc", "p.yaml"])
def test_edited_files_are_judged_by_their_runs(here, root, problem):
    here.write("own.py", SOLVER)
    here.write("p.yaml", PROBLEM)
    here.write("m.py", "def f(x): return x + 1")
    here.write("mine.yaml", f"problems: {problem}\nsolvers: own.py:search\nmax_evaluations: 9")
    here.invoke("run", "mine.yaml", "--out", "stored/mine")
    here.write("own.py", SOLVER + "# A comment.")
    here.write("m.py", "def f(x): return x + 1  # A comment.")
    assert "baseline: 4 checks hold" in here.invoke("check", "mine.yaml", "--baseline", "stored").stdout
    here.write("own.py", SOLVER.replace("(1, 0.5, 0)", "(1, 0.7, 0.5)"))
    printed = here.invoke("check", "mine.yaml", "--baseline", "stored", status=1).stdout
    assert "and the baseline has" in printed and "other runs" not in printed
    section, page = re.search(r"see '(.+)' in (\S+)\.", printed).groups()
    assert f"## {section}\n" in (root / page).read_text(encoding="utf-8")


def test_a_solver_may_improve_and_may_not_become_slower_to_the_target(here):
    solver = "def search(fun, x0, **_):\n    for x in {}: fun([x])"
    here.write("p.yaml", PROBLEM)
    here.write("m.py", "def f(x): return x + 1")
    here.write("mine.yaml", "problems: p.yaml\nsolvers: own.py:search\nmax_evaluations: 4")
    here.write("own.py", solver.format((8, 2, 7, 6)))
    here.invoke("run", "mine.yaml", "--out", "stored/mine")
    here.write("own.py", solver.format((8, 0, 7, 6)))
    here.invoke("check", "mine.yaml", "--baseline", "stored")
    here.write("own.py", solver.format((8, 7, 6, 2)))
    printed = here.invoke("check", "mine.yaml", "--baseline", "stored", status=1).stdout
    assert "takes 2.00× the baseline's evaluations to the target" in printed


def test_asem_plus_must_keep_its_precision_on_table_3(root):
    found = failures(root, "table3-plus", lambda record: record.label == "fc[5+10]", f=1e-4)
    assert "published: 16 rows end within 1e-06 of it; the gate is 17" in found


def test_round_off_in_a_long_run_is_tolerated(root):
    assert not failures(root, "table3", lambda record: record.label == "fc[20+20]", ne=112_650)


def test_asem_plus_must_keep_its_fraction_of_targets(root):
    def chosen(record):
        return record.solver == "asem-plus" and record.options["function"] < 4

    never = ConvergenceCurve([])
    assert any("asem-plus reaches" in text for text in failures(root, "peers-quick", chosen, curve=never))
