"""An experiment runs a solver from the user's own file, beside the peers that have the same signature."""

import json
import signal
import subprocess
import sys
from itertools import islice
from types import SimpleNamespace

import pytest

from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.runner.plan import read_plan
from asem_cli.runner.runs import stopwatch
from asem_cli.runner.runs.execute import execute_run
from asem_cli.runner.store import ResultStore, read_results

GRID = """
    import numpy as np

    def search(fun, x0, *, bounds, integrality, constraints, max_evaluations, seed, reach=1, **parameters):
        assert constraints is None and len(bounds) == len(integrality) and parameters == {"tag": "a"}
        for step in range(10**9):
            fun(x0)
            fun(x0 - reach * step)
    """
FAULTY = """
    import time

    def raises(fun, x0, **_): fun(x0), 1 / 0
    def fractional(fun, x0, **_): fun(x0 + 0.5)
    def outside(fun, x0, **_): fun(x0 + 1000)
    def sleeps(fun, x0, *, max_evaluations, **_):
        [fun(x0 - step / 10 * (x0 == x0)[::-1] * [1, 1, 0, 0]) for step in range(max_evaluations)]
        time.sleep(600)
    def swallows(fun, x0, **_):
        for step in range(10**12):
            try:
                fun(x0 + [step / 1e9, 0, 0, 0])
            except BaseException:
                pass
    """


def test_the_report_names_the_problems_on_which_points_are_repaired(here):
    here.write(
        "s.py",
        """
        def suite():
            bowl = {"variables": {"x": {"bounds": [-5, 5], "size": 2}}, "objective": lambda x: x @ x}
            yield bowl | {"title": "told", "constraints": lambda x: [2 - x.sum()]}
            yield bowl | {"title": "sum", "subject_to": ["x[0] + x[1] >= 2"]}
            yield bowl | {"title": "gap", "subject_to": ["x[0] - x[1] >= 2"]}

        def origin(fun, x0, **_): fun(0 * x0)
        """,
    )
    here.write("c.yaml", "problems: s.py:suite\nsolvers: s.py:origin\nmax_evaluations: 5")
    here.invoke("run", "c.yaml", "--out", "out")
    assert [float(row["f"]) for row in here.rows("out/runs.csv")] == pytest.approx([0, 2, 2])
    (note,) = (line for line in here.lines("out/table.md") if "own constraint handling" in line)
    assert note.startswith("sum, gap: ")


def test_own_times_outlast_an_interruption_and_any_that_are_lost_are_counted(here):
    config = here.write("c.yaml", "problems: fc\nsolvers: scipy-nm\nseeds: 0..2\nmax_evaluations: 5")
    here.invoke("run", config, "--out", "out")
    plan = read_plan(config)
    with pytest.raises(KeyboardInterrupt), ResultStore(here.path / "out", plan, True).appending() as add:
        add(execute_run(plan.runs[0]))
        raise KeyboardInterrupt
    resumed = here.invoke("run", config, "--out", "out").stderr
    assert "1 reused" in resumed and "Own time for each evaluation: " in here.invoke("report", "out").stderr
    environment = json.loads(here.read("out/environment.json"))
    environment["seconds"].popitem()
    here.write("out/environment.json", json.dumps(environment))
    assert "evaluation, from 2 of 3 runs: " in here.invoke("report", "out").stderr


def test_it_takes_a_grid_and_an_edit_recomputes_its_runs_only(here):
    here.write("mine.py", GRID)
    text = "problems: fc\nsolvers: [asem, mine.py:search]\ngrid: {reach: [1, 2]}\n"
    text += "parameters: {tag: a, rho: 0.7}\n"
    here.invoke("run", here.write("c.yaml", text + "max_evaluations: 6"), "--out", "out")
    rows = here.rows("out/runs.csv")[1:]
    assert [(row["reach"], row["ne"], row["f"]) for row in rows] == [("1", "6", "100.0"), ("2", "6", "0.0")]
    here.write("mine.py", here.read("mine.py") + "# edited\n")
    assert "1 reused, 2 to compute" in here.invoke("run", "c.yaml", "--out", "out").stderr
    flags = ["--solver", "mine.py:search", "--set", "tag=a", "--set", "reach=1,2", "--max-evaluations", 6]
    assert "Best: reach=2" in here.invoke("sweep", *flags, "--dim", 2).stdout


@pytest.mark.workers
@pytest.mark.slow
def test_a_faulty_solver_is_reported_and_harms_no_other_run(here):
    here.write("bad.py", FAULTY)
    causes = {
        "sleeps": "went on for 5 s",
        "swallows": "went on for 5 s",
        "raises": "ZeroDivisionError",
        "fractional": "not a whole number",
        "outside": "outside the bounds",
    }
    solvers = ", ".join(f"bad.py:{name}" for name in causes)
    here.write(
        "c.yaml",
        f"problems: {{name: vessel, start: 20}}\nsolvers: [{solvers}, asem-plus]\nmax_evaluations: 5",
    )
    here.invoke("run", "c.yaml", "--out", "out", status=1)
    *faulty, sound = here.rows("out/runs.csv")
    for row, cause in zip(faulty, causes.values(), strict=True):
        assert row["status"] == "failed" and cause in row["message"]
    assert sound["ne"] == "5"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("solvers: absent.py:search", "line 3, solvers: no such file"),
        ("solvers: mine.py", "mine.py:search"),
        ("solvers: mine.py:serch", "did you mean 'search'"),
        ("solvers: mine.py:search\ngrid: {raech: 1}", "did you mean 'reach'"),
        ("solvers: {name: mine.py:search, parameters: {raech: 1}}", "did you mean 'reach'"),
        ("solvers: {name: mine.py:search, parameters: {seed: 1}}", "unknown parameter of mine.py:search"),
        (
            "solvers: [asem, {name: de, parameters: {rho: 0.5}}]",
            "solvers[1].parameters.rho: unknown parameter",
        ),
        ("solvers: {name: de, parameters: {popsise: 3}}", "did you mean 'popsize'"),
        ("solvers: {name: asem, parameters: {rho: 2}}", "solvers.parameters.rho: rho must be in (0, 1]"),
        ("solvers: {name: asem, paramters: {rho: 0.5}}", "did you mean 'parameters'"),
        ("solvers: [asem, {name: asem, parameters: {rho: 0.5}}]", "give each a `label`"),
        ("solvers: [{name: asem, label: A}, {name: de, label: A}]", "both be called A"),
        (
            "solvers: {name: asem, parameters: {rho: 0.5}}\ngrid: {rho: [0.6, 0.7]}",
            "grid.rho: this has no effect",
        ),
    ],
)
def test_a_mistake_is_named_before_any_run(here, keys, message):
    here.write("mine.py", GRID.replace(", **parameters", ""))
    config = here.write("c.yaml", f"problems: fc\nmax_evaluations: 5\n{keys}")
    assert message in here.invoke("run", config, status=2).stderr


def test_the_report_states_a_box_that_a_peer_needed(here):
    config = here.write("c.yaml", "problems: {name: fc, dim: 1}\nsolvers: scipy-de\nmax_evaluations: 9")
    assert "searched the box [-10, 30] × [-10, 30]" in " ".join(here.invoke("run", config).stdout.split())


def test_under_noise_the_objective_and_the_constraints_share_one_evaluation(here):
    here.write("m.py", "def f(x, y, z):\n    print(x, y, z, file=open('calls', 'a'))\n    return x * x, -1")
    here.write("p.yaml", "variables: {x: {}, y: {}, z: {}}\nobjective: m.py:f\nconstraints: 1\nnoisy: true")
    here.invoke("run", here.write("c.yaml", "problems: p.yaml\nsolvers: scipy-de\nmax_evaluations: 30"))
    # The start is tried before SciPy begins, and again by SciPy.
    assert len(set(here.lines("calls"))) == 29


def test_the_example_is_compared_with_three_peers_by_one_command(here, root):
    for name in ("my_solver.py", "my_solver.yaml"):
        text = (root / "configs/examples" / name).read_text(encoding="utf-8")
        here.write(name, text.replace("instance: 11..15", "instance: 11..12, function: [1, 8]"))
    printed = here.invoke("run", "my_solver.yaml", "--out", "out").stdout
    assert "Performance profiles" in printed and "Ours" in printed
    assert (here.path / "out/data_profiles.png").exists()


def test_one_solver_stands_twice_with_parameters_of_its_own(here):
    here.write("mine.py", GRID)
    config = """
        problems: fc
        max_evaluations: 6
        grid: {rho: [0.6, 0.7]}
        solvers:
          - asem
          - {name: asem, label: Pinned, parameters: {rho: 0.9}}
          - {name: de, label: Small, parameters: {popsize: 2}}
          - {name: de, label: Usual}
          - {name: mine.py:search, label: Near, parameters: {tag: a}}
          - {name: mine.py:search, label: Copy, parameters: {tag: a}}
          - {name: mine.py:search, label: Far, parameters: {tag: a, reach: 2}}
        """
    printed = here.invoke("run", here.write("c.yaml", config), "--out", "out").stdout
    for name in ("asem rho=0.6", "Pinned rho=0.9", "Small", "Usual", "Near", "Copy", "Far"):
        assert name in printed
    rows = here.rows("out/runs.csv")
    assert [(row["solver"], row["rho"], row["popsize"], row["recombination"]) for row in rows[:5]] == [
        ("asem", "0.6", "", ""),
        ("asem", "0.7", "", ""),
        ("asem", "0.9", "", ""),
        ("scipy-de", "", "2", "0.7"),
        ("scipy-de", "", "4", "0.7"),
    ]
    assert [row["solver_label"] for row in rows] == [
        "",
        "",
        "Pinned",
        "Small",
        "Usual",
        "Near",
        "Copy",
        "Far",
    ]
    assert [row["f"] for row in rows[5:]] == ["100.0", "100.0", "0.0"]
    assert "| Copy " in here.invoke("report", "out").stdout
    again = here.invoke("run", here.write("c.yaml", config.replace("Far", "Wide")), "--out", "out")
    assert "0 to compute" in again.stderr and "Wide" in again.stdout and "Far" not in again.stdout


def test_a_range_in_a_grid_is_expanded_and_any_other_is_refused(here):
    here.write("mine.py", "def search(fun, x0, **_): fun(x0)")
    config = "problems: fc\nsolvers: mine.py:search\nmax_evaluations: 2\n"
    here.write("c.yaml", config + "grid: {a: [1..3, 1e-3, 10_000, '4..5', ../data]}")
    here.invoke("run", "c.yaml", "--out", "out")
    values = [run.parameters["a"] for run in read_results(here.path / "out").records]
    assert values == [1, 2, 3, 0.001, 10_000, "4..5", "../data"]
    flags = ["--solver", "mine.py:search", "--dim", "2", "--max-evaluations", "2", "--out", "swept"]
    here.invoke("sweep", "--set", "a=1..3", *flags)
    assert [row["a"] for row in here.rows("swept/runs.csv")] == ["1", "2", "3"]
    for keys in ("parameters: {a: 1..3}", "grid: {a: 0.1..0.5}"):
        assert (
            "looks like a range" in here.invoke("run", here.write("c.yaml", config + keys), status=2).stderr
        )


def test_a_run_that_raises_keeps_its_evaluations(here):
    text = "def ends(fun, x0, **_): [fun(x0 - step) for step in range(6)]\n"
    here.write("mine.py", text + "def raises(fun, x0, **_): ends(fun, x0), 1 / 0")
    config = "problems: fc\nsolvers: [mine.py:ends, mine.py:raises]\nmax_evaluations: 50"
    here.invoke("run", here.write("c.yaml", config), "--out", "out", status=1)
    ends, raises = read_results(here.path / "out").records
    assert raises.failed and "ZeroDivisionError" in raises.message and (raises.ne, raises.f) == (6, 100)
    for field in ("ne", "f", "x", "violation", "curve", "minimum", "start_value"):
        assert getattr(raises, field) == getattr(ends, field)


def test_own_time_counts_the_solver_and_not_the_harness(here, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setitem(sys.modules, "clock", clock)
    monkeypatch.setattr(stopwatch, "perf_counter", lambda: clock.now)
    charge = Evaluator.charge

    def slow_charge(*arguments):
        clock.now += 1000
        charge(*arguments)

    monkeypatch.setattr(Evaluator, "charge", slow_charge)
    here.write(
        "mine.py",
        """
        import clock
        clock.now += 500

        def search(fun, x0, **_):
            for step in range(5):
                clock.now += 1
                fun(x0 - step)
        """,
    )
    (run,) = read_plan(here.write("c.yaml", "problems: fc\nsolvers: mine.py:search\nmax_evaluations: 9")).runs
    assert execute_run(run).seconds == 5 and clock.now == 5505


@pytest.mark.slow
def test_a_solver_that_hangs_is_named_by_the_progress_and_the_interrupt(here):
    here.write("mine.py", "import time\ndef hangs(fun, x0, **_): time.sleep(600)")
    solvers = "[asem, {name: mine.py:hangs, label: Ours}, asem-plus]"
    here.write("c.yaml", f"problems: fc\nsolvers: {solvers}\nmax_evaluations: 9\nseeds: 3")
    code = "from asem_cli.cli import console, main; console.LOG_INTERVAL_SECONDS = 0.5; main.main()"
    command = [sys.executable, "-c", code, "run", "c.yaml", "--jobs", "1"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    here.started.append(process)
    progress = "1 of 3 runs done (still running: Ours on fc[2+2], seed 3, for 0:00:"
    assert any(progress in line for line in islice(process.stderr, 120))
    process.send_signal(signal.SIGINT)
    rest = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and "Still running: Ours on fc[2+2], seed 3" in rest
    assert "asem-plus" not in rest
