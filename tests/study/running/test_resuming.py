"""A stored value serves only the simulator that gave it, and is not thrown away while it holds."""

import errno
import fcntl
import json
import os
import shutil
import sys
from dataclasses import dataclass
from functools import partial

import pytest

from asem_cli import InputError, solve
from asem_cli.engine.core.parameters import parameter
from asem_cli.engine.methods import registry as methods

A = "variables: {a: {type: integer, bounds: [0, 6]}}\n"
VARIABLES = {"a": {"type": "integer", "bounds": [0, 6]}}
BOWL = "echo $(((a - centre) * (a - centre) + 1))"
NAMED = A + (
    "command: ./s.sh\ntemplates: d.in\nresults: {f: {match: 'f (.+)'}, a_: {match: 'a (.+)'}}\nminimize: f\n"
)


@pytest.mark.parametrize(
    ("simulator", "edited"),
    [
        ("command: sh -c './s.sh {a} | sed -n 1p'", "s.sh"),
        ("command: ./s.sh {a} | cat\nshell: true", "s.sh"),
        ("command: ./s.sh {a}", "lib/centre.sh"),
        ("command: ./s.sh {a}\nprivate: true", "lib/centre.sh"),
        ("command: tool {a}", "bin/tool"),
        (f"command: {sys.executable} -S -m sim {{a}}", "sim.py"),
        ("objective: m.py:f", "centre.txt"),
    ],
)
def test_an_edit_is_noticed_however_an_evaluation_reaches_the_file(here, monkeypatch, simulator, edited):
    here.script("s.sh", f'. "$(dirname "$0")/lib/centre.sh"; a=$1; {BOWL}')
    here.write("lib/centre.sh", "centre=2")
    here.script("bin/tool", "echo $1")
    here.write("sim.py", "print(1)")
    here.write("m.py", "def f(a): return a - int(open('centre.txt').read())")
    here.write("centre.txt", "2")
    here.write("notes.txt", "")
    monkeypatch.setenv("PATH", f"{here.path / 'bin'}:{os.environ['PATH']}")
    text = f"{A}max_evaluations: 2\n{simulator}"
    assert here.solve(text)["nfail"] == 0
    here.write("notes.txt", "no evaluation reads this")
    assert "2 of them from the journal" in here.solve(text)["stderr"]
    here.write(edited, here.read(edited) + "\n")
    assert f"{edited} changed" in here.solve(text, status=2)["stderr"]


def test_old_output_that_a_run_by_hand_renews_is_no_edit(here):
    here.script("s.sh", f"date > out/log; centre=2; a=$1; {BOWL}")
    for log in ("first", "second"):
        here.write("out/log", log)
        result = here.invoke("solve", here.write("p.yaml", A + "command: ./s.sh {a}\nprivate: true"))
    assert "7 of them from the journal" in result.stderr


def bowl(a, c=0):
    return (a - c) ** 2


def closure(c):
    return lambda a: bowl(a, c)


@dataclass
class Bowl:
    c: int
    calls: int = 0

    def __call__(self, a):
        self.calls += 1
        return bowl(a, self.c)


def counting(c):
    state = {"c": c, "calls": []}
    return lambda a: state["calls"].append(a) or bowl(a, state["c"])


@pytest.mark.parametrize(
    "make", [lambda c: partial(bowl, c=c), closure, Bowl, lambda c: Bowl(c).__call__, counting]
)
def test_the_values_that_a_callable_holds_are_part_of_the_simulator(here, make):
    first = make(1)
    for objective in (first, first, make(1)):
        assert solve({"variables": VARIABLES, "objective": objective}, out="out").design == {"a": 1}
    with pytest.raises(InputError, match=r"was 0\.0, and is now 9\.0"):
        solve({"variables": VARIABLES, "objective": make(4)}, out="out")
    assert len(here.lines("out/journal.jsonl")) == 7


@pytest.fixture
def deck(here):
    here.write("d.in", "{{ a }}")
    here.script("s.sh", f"a=$(cat d.in); centre=2; echo a $a; echo f $({BOWL})")
    return lambda: [path.read_text() for path in here.path.glob("out/calls/*-best/d.in")]


@pytest.mark.parametrize("tighter", [NAMED + "subject_to: a_ >= 4", NAMED.replace("[0, 6]", "[4, 6]")])
def test_a_folder_called_best_is_the_results_or_else_can_be_made(here, deck, tighter):
    here.solve(NAMED + "subject_to: []")
    assert deck() == ["2"]
    result = here.solve(tighter)
    assert result["x"] == {"a": 4} and deck() == []
    command = result["stderr"].partition("To make them: asem ")[2].split()
    folder = json.loads(here.invoke(*command, "--json").stdout)["folder"]
    assert here.read(f"{folder}/d.in") == "4" and folder.startswith(str(here.path / "out"))


def test_of_evaluations_that_tie_the_folder_is_the_results(here, deck):
    here.script("s.sh", "echo a $(cat d.in); echo f 1")
    result = here.solve(NAMED + "subject_to: a_ <= 9")
    assert deck() == [str(result["x"]["a"])]


def test_a_trial_evaluates_where_it_is_told(here, deck):
    def tried(*choices, status=0):
        flags = [word for each in choices for word in ("--at", each)]
        result = here.invoke("solve", "p.yaml", "--try", "--json", "--out", "out", *flags, status=status)
        return result.stderr if status else json.loads(result.stdout)["x"]["a"]

    here.write("p.yaml", NAMED)
    assert tried("a=5") == 5 and here.read("out/asem-try-1/d.in") == "5"
    here.solve(NAMED)
    assert (tried("best"), tried("1"), tried("best", "a=0")) == (2, 3, 0)
    assert "cannot take this value" in tried("a=2.5", status=2)
    assert "unknown variable 'b'" in tried("b=1", status=2)
    assert "evaluations 1 to 7" in tried("8", status=2)


def test_an_infeasible_search_goes_on_when_it_gets_more_time(here, deck):
    text = NAMED + "subject_to: a_ >= 6\ntime_limit: "
    first = here.solve(text + "1e-3", status=1)
    assert first["status"] == "infeasible" and "time limit" in first["message"]
    assert here.solve(text + "60")["x"] == {"a": 6}


def test_variables_may_change_places_unless_the_simulator_takes_them_in_order(here):
    ab = "variables: {a: {type: integer, bounds: [0, 2]}, b: {values: [5, 7]}}\n"
    ba = "variables: {b: {values: [5, 7]}, a: {type: integer, bounds: [0, 2]}}\n"
    first, again = (here.solve(each + "command: expr {b} - {a}") for each in (ab, ba))
    assert list(again["x"].items()) == [("b", 5), ("a", 2)] and again["x"] == first["x"]
    assert "6 evaluations, 6 of them from the journal" in again["stderr"]
    here.solve(ab + "command: cut -c1 {input}", "--fresh")
    assert "list of variables changed" in here.solve(ba + "command: cut -c1 {input}", status=2)["stderr"]


def test_a_new_option_of_the_method_gives_no_search_a_new_budget(here, root, monkeypatch):
    @dataclass(frozen=True)
    class Later(methods.PlusParameters):
        tolerance: float = parameter(1e-9, "another default", "(0, 1)")
        novelty: float = parameter(1.0, "a new option")

    monkeypatch.setitem(methods.METHODS, "asem-plus", Later)
    shutil.copytree(root / "tests/stored/solve-2", "stored")
    result = here.invoke("solve", "stored/problem.yaml", "--out", "stored/out")
    assert "another search" not in result.stderr and "4 of them from the journal" in result.stderr


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_search_runs_on_a_file_system_without_locks(here, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    result = here.solve(A + "command: echo {a}")
    assert result["x"] == {"a": 0} and "Warning" not in result["stderr"]
