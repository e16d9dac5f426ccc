"""A result rests only on evaluations of today's simulator, or else the command stops and loses nothing."""

import json
import shutil
import signal

import numpy as np
import pytest

from asem_cli import InputError, solve
from asem_cli.study.simulator.path_references import references_in_file

X = "variables: {x: {type: integer, bounds: [0, 9]}}\n"
BOWL = "echo $((($1 - load) * ($1 - load) + 1))"
VARIABLES = {"x": {"type": "integer", "bounds": [0, 9]}}


def values(here):
    """Return the objective of each stored design that did not fail."""
    entries = map(json.loads, here.lines("out/journal.jsonl"))
    return {each["x"][0]: each["objective"] for each in entries if not each["cause"]}


def all_match_load(load, objectives):
    return all(value == (x - load) ** 2 + 1 for x, value in objectives.items())


@pytest.mark.parametrize("keys", ["files: [load.txt]", "", "files: [.]", "private: true"])
def test_an_edit_while_the_search_runs_stops_it(here, monkeypatch, keys):
    # The user's editor is played by the fifth evaluation, through a path that the script does not show.
    monkeypatch.setenv("CASE", str(here.path))
    edit = '[ $(wc -l <"$CASE/calls.log") = 5 ] && echo 7 >"$CASE/load.txt"'
    here.script("s.sh", f'echo $1 >>"$CASE/calls.log"\n{edit}\nload=$(cat load.txt)\n{BOWL}')
    here.write("load.txt", "3\n")
    problem = f"{X}command: ./s.sh {{x}}\n{keys}"
    assert "load.txt changed while the search ran" in here.solve(problem, status=2)["stderr"]
    assert 2 <= len(values(here)) <= 4 and all_match_load(3, values(here))
    assert "load.txt changed since" in here.solve(problem, status=2)["stderr"]
    here.write("load.txt", "3\n")
    assert here.solve(problem)["x"] == {"x": 3} and all_match_load(3, values(here))


def test_harmless_edits_do_not_excuse_a_later_one(here, monkeypatch, tmp_path_factory):
    editor = tmp_path_factory.mktemp("elsewhere") / "editor"
    editor.write_text('case $1 in [4-9]|1[01]) echo "# saved" >>load.txt;; 16) echo 8 >load.txt;; esac')
    monkeypatch.setenv("EDITOR", f"sh {editor}")
    here.script("s.sh", f"echo $1 >>calls.log\n$EDITOR $(wc -l <calls.log)\nload=$(head -1 load.txt)\n{BOWL}")
    here.write("load.txt", "3\n")
    problem = X.replace("9", "29") + "command: ./s.sh {x}"
    assert "load.txt changed while the search ran" in here.solve(problem, status=2)["stderr"]
    assert all_match_load(3, values(here))


def test_a_file_that_keeps_changing_costs_few_checks(here):
    beat = "[ $(wc -l <calls.log) -gt 3 ] && echo $$ >beat.txt"
    here.script("s.sh", f"echo $1 >>calls.log\n{beat}\nload=3\n{BOWL}")
    here.write("beat.txt", "0")
    assert here.solve(X.replace("9", "39") + "command: ./s.sh {x}")["x"] == {"x": 3}
    assert len(here.lines("calls.log")) <= 40 + 2 * 8


@pytest.mark.slow
def test_an_edit_just_before_an_interrupt_is_not_taken_for_an_output(here):
    wait = "[ $(wc -l <calls.log) = 5 ] && sleep 60"
    here.script("s.sh", f"echo $1 >>calls.log\n{wait}\nload=$(cat load.txt)\n{BOWL}")
    here.write("load.txt", "3\n")
    problem = X + "command: ./s.sh {x}"
    process = here.start("solve", here.write("p.yaml", problem), "--out", "out")
    here.wait_for(lambda: len(here.lines("calls.log")) == 5)
    here.write("load.txt", "7\n")
    process.send_signal(signal.SIGINT)
    here.finish(process, 130)
    assert "load.txt" in here.solve(problem, status=2)["stderr"] and all_match_load(3, values(here))


def test_a_file_that_appears_while_the_search_runs_stops_it(here):
    appear = "[ $(wc -l <calls.log) = 5 ] && echo 8 >override.txt"
    here.script("s.sh", f"echo $1 >>calls.log\n{appear}\nload=$(cat override.txt || echo 3)\n{BOWL}")
    assert "override.txt changed" in here.solve(X + "command: ./s.sh {x}", status=2)["stderr"]
    assert all_match_load(3, values(here))


@pytest.mark.parametrize(
    "writing",
    [
        "echo $1 >scratch.txt",
        "[ $1 = 9 ] && echo $1 >scratch.txt",
        "rm -f scratch.txt",
        "echo $1 >out_$1.txt",
    ],
)
def test_what_the_simulator_writes_is_no_edit(here, writing):
    here.write("scratch.txt", "from a run by hand\n")
    here.script("s.sh", f"{writing}\nload=3\n{BOWL}")
    assert here.solve(X + "command: ./s.sh {x}")["x"] == {"x": 3}
    again = here.solve(X + "command: ./s.sh {x}")["stderr"]
    assert "10 of them from the journal" in again and "Checking" not in again


@pytest.mark.parametrize("simulator", ["command: ./s.sh {x} {rain}", "command: sh d.in\ntemplates: d.in"])
def test_a_file_that_a_scenario_names_is_part_of_the_simulator(here, simulator):
    here.script("s.sh", "echo $(($1 + $(cat $2)))")
    here.write("d.in", "echo $(({{ x }} + $(cat {{ rain }})))")
    here.write("dry.dat", "1000")
    here.write("wet.dat", "2000")
    problem = f"variables: {{x: {{values: [0, 1]}}}}\nscenarios: {{rain: [dry.dat, wet.dat]}}\n{simulator}"
    assert here.solve(problem)["fun"] == 2000
    here.write("wet.dat", "4000")
    assert "wet.dat changed" in here.solve(problem, status=2)["stderr"]


@pytest.mark.parametrize("simulator", ["command: ./s.sh {x}", "objective: m.py:f"])
def test_an_environment_variable_is_checked_by_two_evaluations(here, monkeypatch, simulator):
    here.script("s.sh", f"echo $1 $JOB >>calls.log\nload=$LOAD\n{BOWL}")
    here.write(
        "m.py",
        """
        from os import environ
        def f(x):
            print(x, environ["JOB"], file=open("calls.log", "a"), flush=True)
            return (x - int(environ["LOAD"])) ** 2 + 1
        """,
    )
    monkeypatch.setenv("LOAD", "3")
    for job, n_evaluations in (("1", 10), ("1", 10), ("2", 12), ("2", 12)):
        monkeypatch.setenv("JOB", job)
        assert here.solve(X + simulator)["x"] == {"x": 3} and len(here.lines("calls.log")) == n_evaluations
    stored = here.read("out/manifest.json"), here.read("out/journal.jsonl")
    monkeypatch.setenv("LOAD", "7")
    assert "$LOAD may have changed" in here.solve(X + simulator, status=2)["stderr"]
    assert stored == (here.read("out/manifest.json"), here.read("out/journal.jsonl"))


@pytest.mark.parametrize(
    "simulator", ["command: ./s.sh {x} load.txt", "command: ./s.sh {x} {case}\nscenarios: {case: [load.txt]}"]
)
def test_a_named_file_that_comes_later_is_checked(here, simulator):
    here.script("s.sh", f"load=$(cat $2 || echo 3)\n{BOWL}")
    here.solve(X + simulator)
    here.write("load.txt", "7")
    assert "load.txt" in here.solve(X + simulator, status=2)["stderr"]


def test_a_constraint_that_is_inactive_at_the_best_design_is_checked(here, monkeypatch):
    here.script("s.sh", "echo $(($1 >= LEAST ? $1 : 100))")
    monkeypatch.setenv("LEAST", "6")
    here.solve(X + "command: ./s.sh {x}")
    monkeypatch.setenv("LEAST", "2")
    assert "At the worst stored design" in here.solve(X + "command: ./s.sh {x}", status=2)["stderr"]


@pytest.mark.parametrize(
    "reading",
    [
        'sed -i "s/^x=.*/x=$1/" load.ini; . ./load.ini',
        '. "./$SETTINGS"',
        "make -s; . ./built",
        '. "$ELSEWHERE/load.ini"',
    ],
)
def test_an_input_is_found_however_it_is_read(here, monkeypatch, tmp_path_factory, reading):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    monkeypatch.setenv("SETTINGS", "load.ini")
    monkeypatch.setenv("ELSEWHERE", str(elsewhere))
    here.write("Makefile", "built: load.ini\n\tcp load.ini built\n")
    here.script("s.sh", f"{reading}\n{BOWL}")
    for load, status in ((3, 0), (7, 2)):
        here.write(elsewhere / "load.ini" if "ELSE" in reading else "load.ini", f"x=0\nload={load}\n")
        said = here.solve(X + "command: ./s.sh {x}", status=status)["stderr"]
    assert "load.ini" in said and all_match_load(3, values(here))


def test_a_compiled_program_names_its_inputs_and_not_its_sources(here):
    here.path.joinpath("sim").write_bytes(b"\x7fELF\0\0load.txt\0sim.c\0")
    assert {each.text for each in references_in_file(here.path / "sim")} == {"load.txt"}


@pytest.mark.parametrize(
    "writing",
    [
        "mkdir runs/$$; echo $1 >runs/$$/log.txt",
        "echo $(($1 / 4)) >geo.new; cmp -s geo.new geo.old || mv geo.new geo.old",
    ],
)
def test_irregular_outputs_cost_few_checks(here, writing):
    here.write("runs/README", "")
    here.script("s.sh", f"echo $1 >>calls.log\n{writing}\nload=3\n{BOWL}")
    assert here.solve(X + "command: ./s.sh {x}")["x"] == {"x": 3} and len(here.lines("calls.log")) <= 20


@pytest.mark.parametrize("simulator", ["objective: m.py:f", "command: ./s.sh {x}"])
@pytest.mark.parametrize(("count", "has_log"), [(1, True), (4, True), (4, False)])
def test_a_simulators_own_log_does_not_lock_solve_out_after_sample(here, simulator, count, has_log):
    here.write(
        "m.py", "def f(x):\n  with open('log.txt', 'a') as log: print(x, file=log)\n  return abs(x - 3)"
    )
    here.script("s.sh", f"echo $1 >>log.txt\nload=3\n{BOWL}")
    if has_log:
        here.write("log.txt", "by hand\n")
    here.invoke("sample", here.write("p.yaml", X + simulator), "--out", "out", "--count", count)
    result = here.solve(X + simulator)
    assert (result["x"], result["nfev"]) == ({"x": 3}, 10 - count)
    assert sorted(here.lines("log.txt")[has_log:]) == list("0123456789")


def test_an_output_that_the_check_no_longer_gives_is_a_change(here, monkeypatch):
    here.script("s.sh", 'echo mass = $1\n[ -n "$LOAD" ] && echo stress = $((LOAD - $1))\nexit 0')
    results = "results: {mass: {match: 'mass = (.+)'}, stress: {match: 'stress = (.+)'}}"
    problem = f"{X}command: ./s.sh {{x}}\n{results}\nminimize: mass\nsubject_to: [stress <= 0]"
    monkeypatch.setenv("LOAD", "3")
    assert here.solve(problem)["x"] == {"x": 3}
    monkeypatch.setenv("LOAD", "")
    assert "$LOAD may have changed" in here.solve(problem, status=2)["stderr"]


def test_an_edit_in_a_large_folder_stops_the_search(here, monkeypatch):
    monkeypatch.setenv("CASE", str(here.path))
    for number in range(1001):
        here.write(f"loads/{number}", "3")
    edit = '[ $(wc -l <calls.log) = 5 ] && echo 8 >"$CASE/$first"'
    first = "first=$(find loads -type f | sort | head -1)"
    here.script("s.sh", f"echo $1 >>calls.log\n{first}\n{edit}\nload=$(cat $first)\n{BOWL}")
    assert "loads/0 changed while" in here.solve(X + "command: ./s.sh {x}", status=2)["stderr"]
    assert all_match_load(3, values(here))


def test_a_file_that_comes_or_goes_is_checked(here):
    here.script("s.sh", f"load=$(cat override.txt || echo 3)\n{BOWL}")
    here.solve(X + "command: ./s.sh {x}")
    here.write("override.txt", "7")
    assert "override.txt came or went" in here.solve(X + "command: ./s.sh {x}", status=2)["stderr"]
    assert here.solve(X + "command: ./s.sh {x}", "--fresh")["x"] == {"x": 7}
    (here.path / "override.txt").unlink()
    assert "was 1.0, and is now 17.0" in here.solve(X + "command: ./s.sh {x}", status=2)["stderr"]


class Site:
    load, n_evaluations = 3, 0


def at_the_site(x):
    Site.n_evaluations += 1
    return {"cost": (x - Site.load) ** 2, "seconds": Site.n_evaluations}


def test_a_callable_is_checked_whatever_it_reads(here, monkeypatch):
    problem = {"variables": VARIABLES, "objective": at_the_site, "minimize": "cost"}
    assert solve(problem, out="out").design == solve(problem, out="out").design == {"x": 3}
    monkeypatch.setattr(Site, "load", 7)
    with pytest.raises(InputError, match=r"cost was 0\.0, and is now 16\.0"):
        solve(problem, out="out")


@pytest.mark.slow
def test_a_noisy_callable_is_checked_against_its_own_scatter(here):
    rng = np.random.default_rng(0)

    def with_offset(offset):
        problem = {"variables": VARIABLES, "noisy": True, "max_evaluations": 40}
        return solve(problem | {"objective": lambda x: offset + 9 * abs(x - 3) + rng.normal()}, out="out")

    assert with_offset(0).design == with_offset(0).design == {"x": 3}
    with pytest.raises(InputError, match="The simulator has changed"):
        with_offset(50)


def test_was_excuses_no_other_edit(here):
    here.write("m.py", "def f(x): return abs(x - 3) + 2")
    here.solve(X + "objective: m.py:f")
    stored = here.read("out/journal.jsonl")
    here.write("m.py", "def f(x, load): return abs(x - load) + 5")
    widened = X.replace("}}", "}, load: {values: [3, 4], was: 3}}") + "objective: m.py:f"
    assert "was 2.0, and is now 5.0" in here.solve(widened, status=2)["stderr"]
    assert here.read("out/journal.jsonl") == stored and not (here.path / "out/earlier-1").exists()


@pytest.mark.parametrize(
    ("reading", "status"),
    [
        ("stress(**bar)", 2),
        ("stress(*bar.values())", 2),
        ("stress(**dict(bar))", 2),
        ("100 / bar['area']", 0),
    ],
)
def test_a_column_is_part_of_the_simulator_if_the_function_reads_it(here, reading, status):
    here.write("m.py", f"from lib import stress\ndef f(bar): return {{'stress': {reading}}}")
    here.write("lib.py", "def stress(name, area, weight): return 100 * weight / area")
    problem = "variables: {bar: {table: bars.csv}}\nobjective: m.py:f\nminimize: stress + bar.weight"
    here.write("bars.csv", "name,area,weight\nthin,1,1\nthick,2,1\n")
    here.solve(problem)
    here.write("bars.csv", "name,area,weight\nthin,1,3\nthick,2,1\n")
    said = here.solve(problem, status=status)["stderr"]
    assert ("weight of the row thin" in said) == bool(status) and "Checking" not in said


KNOWN = {"variables": VARIABLES, "objective": lambda x: 10 * abs(x - 3) + 1, "known": "old.csv"}


@pytest.mark.parametrize(
    ("rows", "count"), [("7,0.4", 10), ("7,0.4\n8,0.5", 10), ("3,1", 10), ("3,\n7,41", 9), ("7,41", 9)]
)
def test_a_row_of_known_wins_only_by_its_evaluation(here, rows, count):
    here.write("old.csv", f"x,objective\n{rows}\n")
    for _ in range(2):
        result = solve(KNOWN, out="out")
        assert (result.design, result.fun, result.nfev, result.success) == ({"x": 3}, 1, count, True)


def test_a_row_of_known_that_the_budget_cannot_confirm_is_no_success(here):
    here.write("old.csv", "x,objective\n7,0.4\n8,0.5\n")
    result = solve(KNOWN | {"max_evaluations": 1}, out="out")
    assert (result.status, result.success, result.design) == ("unconfirmed", False, {"x": 8})
    assert "Allow 1 more evaluation" in result.message
    assert solve(KNOWN | {"max_evaluations": 20}, out="out").design == {"x": 3}


def test_a_row_of_known_does_not_win_under_noise_either(here):
    rng = np.random.default_rng(0)
    here.write("old.csv", "x,objective\n8,0.4\n")
    noisy = {"objective": lambda x: 39 + abs(x - 3) + rng.normal(0, 0.05), "noisy": True}
    result = solve(KNOWN | noisy | {"max_evaluations": 40})
    assert result.design == {"x": 3} and result.fun == pytest.approx(39, abs=0.2)


def test_a_long_known_file_loses_no_row(here):
    rows = (f"{a},{b},{(a - 17) ** 2 + (b - 40) ** 2}" for a in range(50) for b in range(50) if a or b)
    here.write("old.csv", "\n".join(["a,b,objective", *rows]))
    called = []
    variables = {name: {"type": "integer", "bounds": [0, 49]} for name in "ab"}

    def bowl(a, b):
        called.append((a, b))
        return (a - 17) ** 2 + (b - 40) ** 2

    assert solve({"variables": variables, "objective": bowl, "known": "old.csv"}).design == {"a": 17, "b": 40}
    assert set(called) <= {(0, 0), (17, 40)}


SOLVER = """
    import json
    def search(fun, x0, **_):
        print("ran", file=open("trace.log", "a"), flush=True)
        fun([json.load(open("tuning.json"))["x"]])
    """


def test_an_experiment_runs_again_when_an_input_changes(here, monkeypatch):
    def run():
        said = here.invoke("run", "c.yaml", "--out", "out").stderr
        return "1 reused" in said, float(here.rows("out/runs.csv")[0]["f"])

    here.script("s.sh", "echo $1 >scratch.txt; echo $(($(cat scratch.txt) + $(cat offset.txt) + $MORE))")
    here.write("p.yaml", X + "command: ./s.sh {x}")
    here.write("c.yaml", "{problems: p.yaml, solvers: 'mine.py:search', max_evaluations: 5}")
    here.write("mine.py", SOLVER)
    here.write("offset.txt", "100")
    here.write("tuning.json", '{"x": 1}')
    monkeypatch.setenv("MORE", "0")
    assert [run(), run()] == [(False, 101), (True, 101)]
    here.write("offset.txt", "200")
    assert [run(), run()] == [(False, 201), (True, 201)]
    here.write("tuning.json", '{"x": 2}')
    assert run() == (False, 202)
    monkeypatch.setenv("MORE", "10")
    assert [run(), run()] == [(False, 212), (True, 212)]


def test_a_file_that_is_saved_twice_during_an_experiment_is_still_an_input(here, monkeypatch):
    monkeypatch.setenv("CASE", str(here.path))
    edit = 'case $(wc -l <calls.log) in 25) echo 5 >"$CASE/load.txt";; 35) echo 7 >"$CASE/load.txt";; esac'
    here.script("s.sh", f"echo $1 >>calls.log\n{edit}\nload=$(cat load.txt)\n{BOWL}")
    here.write("load.txt", "3\n")
    here.write("p.yaml", X + "command: ./s.sh {x}")
    here.write("c.yaml", "{problems: p.yaml, solvers: asem-plus, seeds: 0..4}")
    assert "load.txt" in here.invoke("run", "c.yaml", "--out", "out", status=2).stderr
    here.invoke("run", "c.yaml", "--out", "out")
    assert {tuple(each["x"]) for each in map(json.loads, here.lines("out/records.jsonl"))} == {(7,)}


@pytest.fixture
def stored(here, root):
    def copy(name):
        shutil.copytree(root / "tests/stored" / name, ".", dirs_exist_ok=True)
        report = here.invoke("report", "out").stdout
        assert json.loads(here.invoke("status", "out", "--json").stdout)["status"] == "exhausted"
        return report

    return copy


def test_a_folder_made_with_false_as_text_opens_and_is_not_mixed(here, stored):
    assert "pump = 2" in stored("solve-4-text-booleans")
    problem, journal = here.read("problem.yaml"), here.read("out/journal.jsonl")
    assert "is now a boolean" in here.solve(problem, status=2)["stderr"]
    assert here.read("out/journal.jsonl") == journal
    quoted = here.solve(problem.replace("true, false", '"true", "false"'))
    assert quoted["x"] == {"pump": 3} and here.read("out/journal.jsonl").count("\n") == 8
    assert here.solve(problem, "--fresh")["x"] == {"pump": 3}


def test_a_folder_of_a_command_that_got_false_as_text_goes_on(here, stored):
    stored("solve-4-command-booleans")
    result = here.solve(here.read("problem.yaml"))
    assert result["x"] == {"pump": 3} and len(here.lines("out/journal.jsonl")) == 8


def test_a_folder_whose_problem_is_now_refused_still_opens(here, stored):
    assert "cost = 5" in stored("solve-4-namesake")
    assert "allowed has no value in row 2" in here.solve(here.read("problem.yaml"), status=2)["stderr"]


def test_a_folder_with_a_token_in_its_command_goes_on_without_it(here, stored):
    assert "cost = 7" in stored("solve-4-command")
    said = here.solve(here.read("problem.yaml"))["stderr"]
    assert "7 evaluations, 7 of them from the journal" in said
    assert not any(b"not-a-real-token" in path.read_bytes() for path in here.path.glob("out/*.*"))
