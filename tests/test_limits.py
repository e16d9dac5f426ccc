"""Input past a stated limit gets a clear refusal, under caps on memory, file size and time."""

import resource
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
ONE = "variables: {n: {values: [1]}}\n"
DECK = ONE + "command: cat deck\ntemplates: deck"
CAPS = {resource.RLIMIT_DATA: 1_500_000_000, resource.RLIMIT_FSIZE: 600_000_000, resource.RLIMIT_CPU: 40}


def capped(here, problem, status, command="solve"):
    def set_caps():
        for kind, cap in CAPS.items():
            resource.setrlimit(kind, (cap, cap))

    arguments = [sys.executable, "-m", "asem_cli", command, here.write("p.yaml", problem)]
    ended = subprocess.run(arguments, preexec_fn=set_caps, capture_output=True, text=True, timeout=200)
    assert ended.returncode == status and "Traceback" not in ended.stderr, ended.stderr
    return ended.stderr


@pytest.mark.parametrize("command", ["yes {n}", "yes {n} >&2", "trap '' TERM; yes {n} >solver.log"])
def test_a_simulator_that_never_stops_printing_is_ended(here, command):
    assert "more than the limit of 250 MB" in capped(
        here, f"{ONE}command: {command}\nshell: true\nprivate: true", 1
    )
    sizes = [path.stat().st_size for path in here.path.rglob("*")]
    assert 2_000_000 < max(sizes) < sum(sizes) < 3_000_000


def test_json_has_a_limit(here):
    here.write("big.py", "print('{\"f\": 1, \"filler\": \"' + 'x' * 151_000_000 + '\"}')")
    problem = ONE + "command: '{python} big.py {n}'\nresults: {f: {key: f}}\nminimize: f"
    assert "limit of 150 MB" in capped(here, problem, 1)


@pytest.mark.parametrize(
    "deck",
    [
        "{% for i in range(1000) %}" * 3 + "{% endfor %}" * 3,
        "{% for i in range(3000) %}" * 2 + "a line\n" + "{% endfor %}" * 2,
        "{% for i in [1, 2, 3, 4, 5, 6, 7, 8, 9] %}" * 10 + "{% endfor %}" * 10,
        "{% for i in range(90000) %}{{ 'x' * 90000 }}{% endfor %}",
        "{{ 'x' * 10**10 }}",
        "{{ 9 ** (9 ** 9) }}",
        None,
    ],
)
def test_a_deck_has_limits(here, deck):
    (here.path / "deck").write_text("{{ n }}" + (deck or "a\n" * 9_000_000))
    assert capped(here, DECK, 2).startswith(f"Error: {here.path / 'deck'}")


@pytest.mark.parametrize("command", ["solve", "suggest"])
@pytest.mark.parametrize(
    ("count", "status", "said"), [(100_000, 0, "gives 100000"), (1_000_000, 2, "limit of 200,000")]
)
def test_known_rows_have_a_limit(here, command, count, status, said):
    here.write("m.py", "def f(x): return {'y': (x - 0.3) ** 2}")
    (here.path / "k.csv").write_text(
        "x,y\n" + "".join(f"{n / count},{(n / count - 0.3) ** 2}\n" for n in range(count))
    )
    problem = (
        "variables: {x: {bounds: [0, 1]}}\nobjective: m.py:f\nminimize: y\nknown: k.csv\nmax_evaluations: 4"
    )
    assert said in capped(here, problem, status, command)


def test_a_mentioned_folder_has_a_limit(here):
    for number in range(3):
        with here.write(f"meshes/{number}", "").open("wb") as file:
            file.truncate(400_000_000)
    here.script("s.sh", "ls meshes | wc -l")
    assert "past the limit of 100,000 files or 1,000 MB" in capped(
        here, ONE + "command: ./s.sh {n}\nprivate: true", 2
    )


@pytest.mark.parametrize(
    ("problem", "said"),
    [
        ("#" * 1_000_001, "1,000,000 bytes"),
        ("a: " + "[" * 5000, "20 levels"),
        ("a: &a [" + "1, " * 400 + "]\nb: [" + "*a, " * 400 + "]", "100,000 values"),
        ("variables: {x: {size: 2001}}", "2,000"),
        (ONE + "scenarios: {a: 1..200, b: 1..200}", "10,000"),
        (ONE + "objective: m.py:f\nminimize: " + "n + " * 6000 + "n", "20,000 characters"),
        (ONE + "objective: m.py:f\nminimize: " + "abs(" * 70 + "n" + ")" * 70, "60 levels"),
        (ONE + "data: {d: wide.csv}", "2,000,000 cells"),
        (ONE + "command: echo {n}\nconstraints: 10001", "10,000"),
    ],
    ids=range(9),
)
def test_a_problem_file_has_limits(here, problem, said):
    here.write("m.py", "def f(n): return {}")
    if "wide.csv" in problem:
        (here.path / "wide.csv").write_text("a,b,c,d,e\n" + "1,2,3,4,5\n" * 400_001)
    assert said in capped(here, problem, 2)


def test_an_output_has_a_limit_on_its_elements(here):
    problem = ONE + "command: seq {n} 1000001\nresults: {v: {match: (.+), all: true}}\nminimize: sum(v)"
    assert "limit of 1,000,000 elements" in capped(here, problem, 1)


def test_an_experiment_has_a_limit_on_its_runs(here):
    assert "limit of 200,000" in capped(here, "{problems: {name: fc, dim: 1..500}, seeds: 0..999}", 2, "run")
