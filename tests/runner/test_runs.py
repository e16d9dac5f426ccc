"""The runner uses real worker processes, reuses stored runs, and resumes after an interruption."""

import os
import re
import shutil
import signal
import sys

import psutil
import pytest

from asem_cli import InputError, load_results
from asem_cli.runner.plan import read_plan
from asem_cli.runner.runner import _execute_job

GRID = """
problems: [{name: fc, dim: [2, 3], start: {range: [-9, 9]}}, vessel]
solvers: [asem, asem-plus]
grid: {rho: [0.7, 0.9]}
seeds: [0, 1]
max_evaluations: 310
"""
COMMITTED = ("runs.csv", "stages.csv", "table.md", "records.jsonl", "manifest.json", "convergence.png")


def user_problem(here, name, body):
    here.write(f"{name}/model.py", f"import os, time\ndef f(x):\n    {body}\n    return (x - 1) ** 2\n")
    here.write(
        f"{name}/{name}.yaml", "variables: {x: {start: 3}}\nobjective: model.py:f\nmax_evaluations: 20"
    )
    return f"{name}/{name}.yaml"


@pytest.mark.slow
@pytest.mark.plots
@pytest.mark.workers
def test_files_are_identical_for_any_number_of_jobs(here):
    here.write("c.yaml", GRID)
    for jobs in (1, 3):
        here.invoke("run", "c.yaml", "--out", jobs, "--jobs", jobs)
    for name in COMMITTED:
        assert len({(here.path / str(jobs) / name).read_bytes() for jobs in (1, 3)}) == 1
    frame = load_results("1")
    assert len(frame) == 18 and frame.columns.tolist() == [*here.rows("1/runs.csv")[0], "curve"]
    assert frame.query("label == 'fc[3+3]' and solver == 'asem' and rho == 0.7").f.nunique() == 2


def test_a_run_is_reused_only_if_nothing_that_decides_it_changed(here):
    def computed(text, *flags):
        return here.invoke("run", here.write("c.yaml", text), *flags).stderr.split(" reused, ")[1].split()[0]

    mine = user_problem(here, "mine", "pass")
    text = f"problems: [fc, {mine}]\ngrid: {{rho: [0.7, 0.8], step: 1}}\n"
    assert computed(text) == "4"
    assert computed(f"grid: {{step: 1.0, rho: [0.8, 0.7]}}\ntitle: Other\nproblems: [{mine}, FCRZ]") == "0"
    assert computed(text.replace("0.7", "0.6")) == "2"
    assert computed(text) == "0"
    assert computed(text + "max_evaluations: 500") == "4"
    assert computed(text + "seeds: 1") == "4"
    assert computed(text, "--fresh") == "4"
    user_problem(here, "mine", "x += 1")
    assert computed(text) == "2"


@pytest.mark.slow
def test_changed_product_code_recomputes(here, root):
    shutil.copytree(root / "asem_cli", "asem_cli")  # `python -m` finds this copy first
    here.write("c.yaml", "problems: fc\nsolvers: [asem, asem-plus]")
    here.run("run", "c.yaml")
    for file, expected in (
        ("cli/run.py", 0),
        ("engine/steps/local/lattice.py", 1),
        ("engine/core/evaluator.py", 2),
    ):
        here.write(f"asem_cli/{file}", here.read(f"asem_cli/{file}") + "# edited\n")
        assert f" {expected} to compute" in here.run("run", "c.yaml").stderr


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_after_a_stop_only_the_rest_is_run(here, stop):
    slow = user_problem(here, "slow", "time.sleep(600 * os.path.exists('../hold'))")
    here.write("hold", "")
    here.write("c.yaml", f"problems: [{{name: fc, dim: [2, 3, 4]}}, {slow}]")
    process = here.start("run", "c.yaml", "--out", "out")
    here.wait_for(lambda: len(here.lines("out/records.jsonl")) == 3)
    assert "another asem command" in here.invoke("run", "c.yaml", "--out", "out", status=2).stderr
    assert "3 of 4 runs are stored" in here.invoke("report", "out").stdout
    workers = psutil.Process(process.pid).children()
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    here.finish(process, 130 if stop == signal.SIGINT else -stop)
    here.wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in workers))
    (here.path / "hold").unlink()
    here.write("out/records.jsonl", here.read("out/records.jsonl")[:-40])
    assert "2 reused, 2 to compute" in here.invoke("run", "c.yaml", "--out", "out").stderr
    here.invoke("run", "c.yaml", "--out", "unbroken")
    assert here.read("out/records.jsonl") == here.read("unbroken/records.jsonl")


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_failing_runs_and_a_dying_worker_spare_the_others(here, jobs):
    bodies = {
        "one": "1 / 0",
        "two": "raise OSError('disk')",
        "dies": "os._exit(3)",
        "fine": "print('chatter')",
    }
    files = [user_problem(here, name, body) for name, body in bodies.items()]
    here.write("c.yaml", f"problems: [{', '.join(files)}, fc]\nseeds: 7")
    result = here.run("run", "c.yaml", "--out", "out", "--jobs", jobs, status=1)
    assert [row["status"] == "failed" for row in here.rows("out/runs.csv")] == [True] * 3 + [False] * 2
    assert "chatter" not in result.stdout
    listed = " ".join(result.stdout.split()).split("Failed: ")[1:]
    for line, name, cause in zip(
        listed, bodies, ("ZeroDivisionError", "disk", "worker process died"), strict=False
    ):
        assert line.startswith(f"{name}, asem") and "seed 7" in line and cause in line
    assert len(listed) == 3
    assert "2 reused, 3 to compute" in here.run("run", "c.yaml", "--out", "out", status=1).stderr


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "runs.csv"])
def test_a_strangers_folder_is_left_alone(here, name):
    here.write(f"theirs/{name}", "{}")
    for flags in ([], ["--fresh"]):
        assert "left as it is" in here.invoke("run", "table4", "--out", "theirs", *flags, status=2).stderr
    assert [(path.name, path.read_text()) for path in (here.path / "theirs").iterdir()] == [(name, "{}")]


def test_a_folder_of_format_1_still_opens_and_a_later_one_is_refused(here, root):
    shutil.copytree(root / "tests/stored/results-1", "stored")
    assert load_results("stored")["ne"].tolist() == [153, 203]
    assert "rho=0.7" in here.invoke("report", "stored").stdout
    here.write(
        "stored/manifest.json", here.read("stored/manifest.json").replace('"version": 1', '"version": 99')
    )
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        load_results("stored")


@pytest.mark.workers
@pytest.mark.slow
def test_every_peer_keeps_the_budget_the_bounds_and_whole_integers(here):
    here.write(
        "m.py",
        """
        import os

        def f(x, n, pinned):
            if not (-3 <= x <= 5 and 0 <= n <= 6 and pinned == 4):
                os._exit(1)
            with open(f"calls-{os.getpid()}", "a") as log:
                print(x, n, file=log)
            return (x - 1) ** 2 + (n - 2) ** 2 + 0 / (x < 4.5)

        def g(x, n, pinned):
            return 4 - x - n
        """,
    )
    variables = "{x: {bounds: [-3, 5], start: 5}, n: {type: integer, bounds: [0, 6]}, pinned: {values: [4]}}"
    here.write("p.yaml", f"variables: {variables}\nobjective: m.py:f\nconstraints: m.py:g")
    here.write("one.yaml", "variables: {x: {bounds: [-3, 5]}}\nobjective: one.py:f")
    here.write("one.py", "def f(x): return abs(x - 2.2)")
    peers = "[nomad, cma-es, lq-cma-es, scipy-de, scipy-nm, optuna-tpe]"
    here.write("c.yaml", f"problems: [p.yaml, one.yaml, fc]\nsolvers: {peers}\nmax_evaluations: 60")
    for jobs in (1, 2):
        here.invoke("run", "c.yaml", "--out", jobs, "--jobs", jobs)
    assert here.read("1/runs.csv") == here.read("2/runs.csv")
    frame = load_results("1")
    assert set(frame["ne"]) == {60} and set(frame.violation) == {0}
    assert sum(len(here.lines(path.name)) for path in here.path.glob("calls-*")) == 2 * 6 * 60
    assert frame.query("problem == 'p'").f.between(1 - 1e-9, 4).all()


@pytest.mark.parametrize(
    ("module", "text", "flags", "extra"),
    [
        ("cma", "problems: fc\nsolvers: cma", [], "peers"),
        ("cocoex", "problems: coco", [], "peers"),
        ("distributed", "problems: fc", ["--scheduler", "127.0.0.1:1"], "cluster"),
    ],
)
def test_a_missing_extra_gives_the_command_that_installs_it(here, monkeypatch, module, text, flags, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = here.invoke("run", here.write("c.yaml", text), *flags, status=2)
    assert f'pip install ".[{extra}]"' in result.stderr


def test_two_configs_of_one_name_both_keep_their_tables(here):
    for _ in range(2):
        for folder, problem in (("a", "fc"), ("b", "fcd")):
            result = here.invoke("run", here.write(f"{folder}/e.yaml", f"problems: {problem}"))
    assert "so these go to asem-results/e-2" in result.stderr and "0 to compute" in result.stderr
    assert [here.rows(f"asem-results/{name}/runs.csv")[0]["problem"] for name in ("e", "e-2")] == [
        "fc",
        "fcd",
    ]


def test_a_worker_with_other_versions_is_refused(here):
    (run,) = read_plan(here.write("c.yaml", "problems: fc")).runs
    record = _execute_job((run, "asem 0, numpy 1.0", 0))
    assert record.failed and "this command has asem 0, numpy 1.0" in record.message


@pytest.mark.parametrize(
    ("flags", "blamed"),
    [
        ("--dim 1..1000 --seeds 0..999", ["--dim", "--seeds"]),
        (
            "--problem fc --dim 2 --seeds 0..99999 --rho 0.5,0.6 --set phi=0.1,0.2",
            ["--rho", "--set", "--seeds"],
        ),
        ("--problem bbob --dim 7", ["--dim"]),
        ("--set rho=2", ["--set"]),
        ("--set seeds=2", ["--set"]),
        ("--rho 2", ["--rho"]),
    ],
)
def test_a_sweep_blames_the_flags_that_were_given(here, flags, blamed):
    assert re.findall(r"--\w+", here.invoke("sweep", *flags.split(), status=2).stderr) == blamed
