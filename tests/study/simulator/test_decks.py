"""These tests cover decks, named outputs and constraints, with real programs."""

import json
import math
import tracemalloc

import pytest

from asem_cli import InputError
from asem_cli.study.formulas.constraints import compile_constraint
from asem_cli.study.formulas.name_resolution import FormulaScope
from asem_cli.study.problem.user_problem import read_problem
from asem_cli.study.simulator import readers
from asem_cli.study.simulator.readers import Reader
from asem_cli.study.simulator.templates import DeckTemplate

PROBLEM = """\
variables: {n: {type: integer, bounds: [0, 9]}}
command: sh sim.sh --log=run.log
templates: in/deck
files: offset
results:
  cost: {match: 'cost = (\\S+)'}
  mass: {file: out.json, key: totals.mass}
minimize: cost
subject_to: [mass >= 3]
"""
SIMULATOR = """
    n=$(cat in/deck); echo $n >> run.log; sleep 0.02
    [ $n -gt 5 ] && echo diverged >&2 && exit 1
    echo "cost = $((n + $(cat offset) + $(wc -l < run.log)))"
    echo "{\\"totals\\": {\\"mass\\": $n}}" > out.json
    """


@pytest.fixture
def simulator(here):
    for name, text in {"sim.sh": SIMULATOR, "in/deck": "{{ n }}", "offset": "10", "run.log": ""}.items():
        here.write(name, text)
    return here


def test_parallel_evaluations_share_no_files_and_few_folders_are_kept(simulator):
    result = simulator.solve(PROBLEM + "max_evaluations: 20", "--jobs", 3)
    assert (result["x"], result["results"], result["nfail"]) == ({"n": 3}, {"cost": 14, "mass": 3}, 4)
    kept = {path.name: path for path in (simulator.path / "out/calls").iterdir()}
    assert sorted(name.partition("-")[2] for name in kept) == ["best", "failed", "failed", "failed"]
    for name, path in kept.items():
        assert (path / "asem.stderr").read_text() == ("" if "best" in name else "diverged\n")
    assert simulator.read("run.log") == ""
    printed = simulator.invoke("solve", "p.yaml", "--out", "out").stdout
    assert ["mass", ">=", "3", "3", "0"] in [line.split() for line in printed.splitlines()]


def test_a_trial_shows_one_evaluation_and_stores_nothing(simulator):
    printed = simulator.invoke("solve", simulator.write("p.yaml", PROBLEM), "--try").stdout
    facts = dict(line.split(maxsplit=1) for line in printed.splitlines() if len(line.split()) > 1)
    assert (
        "sim.sh --log=run.log" in facts["Command:"]
        and facts["Time:"].endswith(" s")
        and facts["cost"] == "15"
    )
    assert simulator.read(f"{facts['Folder:']}/in/deck") == "4"
    simulator.write("p.yaml", PROBLEM.replace("totals.mass", "totals.weight"))
    printed = simulator.invoke("solve", "p.yaml", "--try", status=1).stdout
    assert (
        "no JSON with the key 'totals.weight' in out.json, which ends '{\"totals\": {\"mass\": 4}}'"
        in printed
    )
    assert not (simulator.path / "asem-results").exists()


def test_an_output_file_must_come_from_its_own_evaluation(here):
    here.write("sim.sh", '[ $1 = 0 ] || echo "f = $1" > out.txt')
    text = "variables: {n: {values: [0, 1], start: 1}}\ncommand: sh sim.sh {n}\nminimize: f\n"
    text += "results: {f: {file: out.txt, match: 'f = (.+)'}}"
    result = here.solve(text)
    assert result["x"] == {"n": 1} and "did not write out.txt" in str(result["failures"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mass >= 3", "mas >= 3", "line 9, subject_to.*did you mean 'mass'"),
        ("mass >= 3", "mass + 3", "line 9, subject_to.*compares nothing"),
        ("mass >= 3", "9 <= mass <= 3", "no value meets"),
        ("minimize: cost", "minimize: cots", "line 8, minimize.*did you mean 'cost'"),
        ("minimize: cost", "", "name the objective"),
        ("(\\S+)", "(\\S+", "line 6, results.cost.match: the pattern does not compile"),
        ("in/deck", "/deck", "line 3, templates.*outside the evaluation's folder"),
        ("out.json", "/out.json", "line 7.*outside the evaluation's folder"),
        ("type: integer,", "log: true,", "line 1, variables.n.log: .*above 0"),
        ("type: integer,", "step: 0,", "line 1, variables.n.step: .*greater than 0"),
        ("type: integer,", "step: 2, start: 3,", "the start 3 is not lower"),
        ("type: integer,", "choices: [a],", "a choice takes no bounds"),
        ("--log=run.log", "{n:s}", "format does not suit"),
    ],
)
def test_a_faulty_key_is_refused_with_its_line(simulator, old, new, message):
    with pytest.raises(InputError, match=f"p.yaml.*{message}"):
        read_problem(simulator.write("p.yaml", PROBLEM.replace(old, new)))


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("{{ n }}\n{{ m }}", "in/deck, line 2: unknown variable 'm'"),
        ("{{ n }}\n\n{% if %}", "in/deck, line 3"),
        ("{{ n }}\n{{ n.__class__.__mro__ }}", "in/deck, line 2: .*unsafe"),
        ("{{ n }}{% include '/etc/hostname' %}", "in/deck, line 1"),
        ("{{ n }}{{ cycler }}", "unknown variable 'cycler'"),
        ("nothing", "never receives n"),
    ],
)
def test_a_faulty_deck_is_refused_before_any_evaluation(simulator, deck, message):
    simulator.write("in/deck", deck)
    with pytest.raises(InputError, match=message):
        read_problem(simulator.write("p.yaml", PROBLEM))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp437"])
@pytest.mark.parametrize("ends", [("\n", "\n"), ("\r\n", "\r\n"), ("\r\n", "\n"), ("\r", "")])
def test_a_deck_keeps_its_encoding_its_line_ends_and_its_braces(tmp_path, encoding, ends):
    text = f"* 4 µm {{r*2}} ${{#list}}{ends[0]}R1 VALUE FLAG{ends[1]}"
    (tmp_path / "deck").write_bytes(
        text.replace("VALUE", "{{ r }}").replace("FLAG", "{{ on }}").encode(encoding)
    )
    rendered = DeckTemplate(tmp_path / "deck", "deck", ["r", "on"]).render({"r": 0.35, "on": True})
    assert rendered == text.replace("VALUE", "0.35").replace("FLAG", "true").encode(encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("reader", "text"),
    [
        ({"match": r"^µ = (\S+)$"}, "µ = 1\r\nµ = 0.25D+01\r\nend\r\n"),
        ({"key": "a.1.b"}, 'µ starting\r\n{"a": [0,\r\n {"b": 2.5}]}\r\ndone'),
        ({"key": "a.b"}, '{"a.b": 1}\n{"a.b": "2.5"}'),
        ({"column": "stress"}, "Run µ\r\n\r\nt;Stress\r\n0;1,5\r\n1;2,5\r\n;\r\n"),
        ({"column": "stress"}, "stress\n2,5\n"),
        ({"column": "stress"}, "  time   stress\n  1.0    2.5\n"),
    ],
)
def test_an_output_is_read_as_windows_and_spreadsheets_save_it(tmp_path, reader, text, encoding):
    (tmp_path / "out").write_bytes(text.encode(encoding))
    assert Reader(**reader).read(tmp_path / "out") == 2.5


@pytest.mark.parametrize(
    ("reader", "head", "filler", "tail"),
    [
        ({"match": r"f = (\S+)"}, "f = 1\nf = 2.5\n", "x" * 999 + "\n", ""),
        ({"match": r"f = (\S+)"}, "f = 1 ", "x" * 1000, " f = 2.5"),
        ({"key": "last.1"}, '{"rows": [', f'"{"x" * 997}",', '0], "last": [1, 2.5]}'),
        ({"column": "f"}, "note,f\n", "x" * 19_997 + ",1\n", "end,2.5\n"),
    ],
    ids=["lines", "one line", "json", "csv"],
)
@pytest.mark.slow
def test_100_megabytes_are_read_in_bounded_memory(tmp_path, reader, head, filler, tail):
    (tmp_path / "out").write_text(head + filler * (10**8 // len(filler)) + tail)
    tracemalloc.start()
    value, (_, peak) = Reader(**reader).read(tmp_path / "out"), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    (tmp_path / "out").unlink()
    # JSON is parsed whole, under a limit of its own.
    assert value == 2.5 and peak < (500_000_000 if "key" in reader else 50_000_000)


def test_output_above_the_limit_is_a_clear_failure(tmp_path):
    with (tmp_path / "out").open("wb") as file:
        file.truncate(readers.MAX_OUTPUT_BYTES + 1)
    with pytest.raises(ValueError, match="stdout is larger than the limit of 250 MB"):
        Reader(match="f").read(tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("m <= 2.5", (-math.inf, 2.5)),
        ("-1e3 ≤ m", (-1000, math.inf)),
        ("80 >= m >= 10", (10, 80)),
        ("m == 1000 +- 5", (995, 1005)),
        ("m = -200 ± 1%", (-202, -198)),
        ("m == 3", (3, 3)),
        ("m < 3", (-math.inf, math.nextafter(3, 0))),
    ],
)
def test_the_forms_of_a_constraint(text, ends):
    assert compile_constraint(text, FormulaScope({}, {}, {}, ["m"]), 1e-6).as_output_range() == ("m", *ends)


@pytest.mark.slow
def test_a_noisy_simulator_gets_another_seed_at_each_repeat(here):
    here.write("sim.sh", 'echo "$1 $2" >> calls; echo $(($1 * 100 + $2 % 7))')
    text = (
        "variables: {n: {values: [1, 2, 3]}}\ncommand: sh sim.sh {n} {seed}\nnoisy: true\nmax_evaluations: "
    )
    first = here.solve(text + "20", "--jobs", 2)
    result = here.solve(text + "40")
    later = map(json.loads, here.lines("out/journal.jsonl")[first["nfev"] :])
    draws = [entry["objective"] for entry in later if entry["x"] == [1] and entry.get("is_confirmation")]
    assert len(set(here.lines("calls"))) == len(here.lines("calls")) == result["nfev"] > first["nfev"]
    assert (result["fun"], result["repeats"]) == (pytest.approx(sum(draws) / len(draws)), len(draws))
