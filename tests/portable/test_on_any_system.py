"""What differs between systems, as a user meets it. These run on Linux, and under Wine."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from asem_cli import InputError, load_results, solve
from asem_cli.system.mapped_drives import resolve_on_drive

IS_WINDOWS = sys.platform == "win32"
only_windows = pytest.mark.skipif(not IS_WINDOWS, reason="`make test-windows` runs it")
ECHO = "import json, sys\nprint(json.dumps(sys.argv[1:]), file=open(sys.argv[0] + '.log', 'a'))\nprint(1)"
# From its third evaluation on, while `hold` is there, it hangs with a child that beats as long as it lives.
TREE = """
import pathlib, subprocess, sys, time
here = pathlib.Path(__file__).parent
if sys.argv[1] == "child":
    for _ in range(1200):
        with open(here / "beats", "a") as file:
            file.write(".")
        time.sleep(0.05)
with open(here / "calls", "a") as file:
    print(sys.argv[1], file=file)
if (here / "hold").exists() and len((here / "calls").read_text().split()) > 2:
    subprocess.Popen([sys.executable, __file__, "child"])
    time.sleep(60)
print(sys.argv[1])
"""
TREE_PROBLEM = "variables: {a: {values: [1, 2, 3, 4]}}\ncommand: '{python} tree.py {a}'\n"
# Under Wine there is no console to press Ctrl-C in, so the signal is raised from within.
INTERRUPTED = """
import os, signal, threading, time
from asem_cli.cli.main import main
def press():
    while not os.path.exists("beats"):
        time.sleep(0.05)
    signal.raise_signal(signal.SIGINT)
threading.Thread(target=press, daemon=True).start()
main()
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    (folder := tmp_path / "my case").mkdir()
    monkeypatch.chdir(folder)
    return folder


def write(**files):
    for name, text in files.items():
        path = Path(name.replace("__", "/").replace("_", "."))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def start(*arguments, program=("-m", "asem_cli"), **environment):
    command = [sys.executable, *program, *arguments]
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | environment,
    )


def wait_for(path):
    deadline = time.monotonic() + 120
    while not Path(path).exists():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_stopped_beating():
    for _ in range(20):
        before = Path("beats").stat().st_size
        time.sleep(0.5)
        if Path("beats").stat().st_size == before:
            return True
    return False


def arguments_given(command, labels, **keys):
    write(echo_py=ECHO)
    result = solve({"variables": {"word": {"choices": labels}}, "command": command} | keys)
    assert not result.failures
    return sorted(map(json.loads, Path("echo.py.log").read_text().splitlines()))


@pytest.mark.parametrize(("shell", "word"), [(False, "{word}"), (True, "{word}"), (True, '"{word}"')])
def test_values_stay_text(case, shell, word):
    labels = sorted(["a b", "x&echo no>hit", "(1)^2|<é>", "dir\\ \\", "!PATH!"])
    assert arguments_given("{python} echo.py " + word, labels, shell=shell) == [[each] for each in labels]
    assert not Path("hit").exists()


def test_each_line_of_a_shell_command_runs(case):
    command = "{python} echo.py first {word}\n{python} echo.py {word} second\n"
    assert arguments_given(command, ["a b"], shell=True) == [["a b", "second"], ["first", "a b"]]


@only_windows
def test_a_batch_file_by_its_drive_and_with_backslashes(case):
    write(bin__run_bat=f'@"{sys.executable}" "%~dp0..\\echo.py" %*')
    arguments = arguments_given(rf'"{case}\bin\run.bat" deck\a.inp {{word}}', ["a b", "c&d"])
    assert arguments == [["deck\\a.inp", "a b"], ["deck\\a.inp", "c&d"]]


@only_windows
@pytest.mark.parametrize("keys", [{"command": "echo {word}", "shell": True}, {"command": "run.bat {word}"}])
def test_what_cmd_cannot_keep_as_text_is_refused_before_any_evaluation(case, keys):
    with pytest.raises(InputError, match="cmd cannot keep '%PATH%' as text"):
        solve({"variables": {"word": {"choices": ["fine", "%PATH%"]}}} | keys)


@only_windows
def test_a_private_folder_has_what_a_batch_file_mentions_and_its_links(case):
    step = "a, b, c = (int(open(n).read()) for n in ('deck/a.inp', 'big/b', 'c.dat'))\nprint(abs(a - b - c))"
    write(deck__a_inp="{{ a }}", big__b="1", c_dat="2", Tools__Step_py=step, unused_txt="")
    write(run_bat=f'@echo off\nrem unused.txt\n"{sys.executable}" tools\\step.py > out.txt')
    problem = {"variables": {"a": {"values": [2, 3, 4]}}, "command": "run", "templates": "deck\\a.inp"}
    problem |= {
        "links": ["big", "c.dat"],
        "results": {"f": {"file": "out.txt", "match": "(.+)"}},
        "minimize": "f",
    }
    result = solve(problem, out="out", jobs=2)
    assert (result.design, result.failures) == ({"a": 3}, {}) and Path("big/b").read_text() == "1"
    (best,) = Path("out/calls").glob("*")
    assert (best / "out.txt").exists() and not (best / "unused.txt").exists() and not Path("out.txt").exists()
    write(Tools__Step_py=step + " ")
    with pytest.raises(InputError, match=r"Tools/Step\.py changed"):
        solve(problem, out="out")


def test_a_timeout_ends_the_whole_tree(case):
    write(
        tree_py=TREE,
        hold="",
        calls="1 2 ",
        p_yaml=TREE_PROBLEM + f"timeout: {5 if IS_WINDOWS else 1.5}\nmax_evaluations: 1",
    )
    assert "timeout" in next(iter(solve("p.yaml").failures)) and has_stopped_beating()


def test_ctrl_c_ends_the_whole_tree(case):
    write(tree_py=TREE, hold="", p_yaml=TREE_PROBLEM)
    process = start("solve", "p.yaml", program=("-c", INTERRUPTED))
    assert b"Interrupted" in process.communicate(timeout=120)[1] and process.returncode == 130
    assert has_stopped_beating() and len(Path("asem-results/p/journal.jsonl").read_bytes().splitlines()) == 2


def test_a_killed_search_takes_its_evaluations_along_and_resumes_into_a_narrow_pipe(case):
    write(tree_py=TREE, hold="", p_yaml=TREE_PROBLEM + "title: Größe ≤ ρ 百")
    process = start("solve", "p.yaml")
    wait_for("beats")
    assert json.loads(start("status", "asem-results/p", "--json").communicate()[0])["status"] == "running"
    with pytest.raises(InputError, match="another asem command"):
        solve("p.yaml")
    process.kill()
    process.communicate(timeout=30)
    assert has_stopped_beating()
    Path("hold").unlink()
    process = start("solve", "p.yaml", PYTHONIOENCODING="cp437")
    assert (
        r"Größe ≤ \u03c1 \u767e" in process.communicate(timeout=120)[0].decode("cp437")
        and process.returncode == 0
    )
    # One is made again after the kill, and two check the stored ones, since `hold` has gone.
    assert len(Path("calls").read_text().split()) == 7


def finish(*arguments, **environment):
    process = start(*arguments, **environment)
    printed, messages = process.communicate(timeout=300)
    assert process.returncode == 0, messages
    return printed, messages


def test_a_shipped_table_gives_the_same_counts_into_a_narrow_pipe_and_is_reused(case):
    printed, _ = finish("run", "table4", "--jobs", "1", PYTHONIOENCODING="cp1252")
    assert b"5 of 6 stages differ" in printed
    assert load_results("asem-results/table4")[["ne", "ni"]].values.tolist() == [[1590, 853]]
    assert "FCℝℤ[5+10]" in Path("asem-results/table4/table.md").read_text(encoding="utf-8")
    assert Path("asem-results/table4/stages.png").read_bytes().startswith(b"\x89PNG")
    assert b"1 reused" in finish("run", "table4", "--jobs", "1")[1]


def test_a_sweep_gives_the_same_counts_in_two_workers(case):
    finish("sweep", "--rho", "0.7,0.8,0.9", "--dim", "2", "--jobs", "2", "--out", "my sweep")
    assert load_results("my sweep")["ne"].tolist() == [153, 203, 145]


@only_windows
def test_a_table_that_is_open_elsewhere_costs_no_result(case):
    problem = {"variables": {"a": {"values": [1, 2]}}, "objective": lambda a: a}
    solve(problem, out="out")
    with (
        Path("out/evaluations.csv").open(),
        pytest.warns(match="evaluations.csv: it is open in another program"),
    ):
        assert solve(problem, out="out").fun == 1


@pytest.mark.parametrize(
    ("given", "real", "expected"),
    [
        (r"z:\job\link", r"\\server\home\ann\Job\case", r"Z:\Job\case"),
        ("Z:\\", r"\\server\home\ann", "Z:\\"),
        (r"Z:\link", r"\\other\share\case", r"\\other\share\case"),
        (r"Z:\link", r"C:\case", r"C:\case"),
    ],
)
def test_a_mapped_drive_is_not_resolved_to_its_share(given, real, expected):
    def realpath(path):
        return r"\\server\home\ann" if path.upper() == "Z:\\" else real

    assert resolve_on_drive(given, realpath) == expected
