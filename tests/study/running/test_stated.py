"""Formulas, vectors, tables, a priori constraints and conditions, through `solve`."""

import json

import numpy as np
import pytest

from asem_cli import InputError, solve

PIPES = "Pipes on sale;;\nname;Diameter;price\nwide;30;9,5\nthin;10;1,5\nmid;20;4\n"
NETWORK = """
variables:
  pipe: {table: pipes.csv, size: 2}
data: {length: [100, 10]}
command: awk -f sim.awk net.inp
templates: net.inp
results: {pressure: {match: 'node \\d (\\S+)', all: true}}
formulas: {cost: sum(length * pipe.price)}
minimize: cost
subject_to: [pressure >= 30]
"""


def recording(function):
    def simulator(**design):
        simulator.evaluations.append(design)
        return function(**design)

    simulator.evaluations = []
    return simulator


@pytest.fixture
def network(here):
    here.write("pipes.csv", PIPES)
    here.write(
        "net.inp",
        "{% for each in pipe %}{{ each }} {{ pipe.diameter[loop.index0] }} {{ length[0] }}\n{% endfor %}",
    )
    here.write("sim.awk", '{ print "node", NR, $2 * (3 - NR) }')
    return here


def test_a_table_in_a_deck_and_a_constraint_on_a_vector(network):
    result = network.solve(NETWORK)
    assert (result["x"], result["results"]) == (
        {"pipe": ["mid", "wide"]},
        {"pressure": [40, 30], "cost": 495},
    )
    assert "worst of 2 at [1]" in network.invoke("report", "out").stdout
    assert list(network.rows("out/evaluations.csv")[0])[-3:] == ["pressure[0]", "pressure[1]", "cost"]
    assert network.solve(NETWORK + "known: out/evaluations.csv", "--out", "other")["nfev"] == 1


def test_another_formula_or_price_costs_no_evaluation_but_another_diameter_is_an_edit(network):
    n_evaluations = network.solve(NETWORK)["nfev"]
    more = network.solve(NETWORK.replace("formulas: {", "formulas: {least: min(pressure), "))
    assert more["results"]["least"] == 30 and len(network.lines("out/journal.jsonl")) == n_evaluations
    network.write("pipes.csv", PIPES.replace("9,5", "2"))
    assert network.solve(NETWORK)["x"] == {"pipe": ["wide", "wide"]}
    assert len(network.lines("out/journal.jsonl")) == n_evaluations
    network.write("pipes.csv", PIPES.replace("mid;20", "mid;25"))
    assert "Diameter of the row mid in `pipe` changed" in network.solve(NETWORK, status=2)["stderr"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "pipe.price",
            "pipe.prize",
            "line 7, formulas.cost: pipe: unknown column 'prize'; did you mean 'price'",
        ),
        ("[100, 10]", "[100, 10, 1]", "line 7, formulas.cost: .*3 and 2 elements"),
        ("minimize: cost", "minimize: pipe.price", "line 8, minimize: .*has 2 elements"),
        ("pressure >= 30", "presure >= 30", r"line 9, subject_to\[0\]: .*did you mean 'pressure'"),
        ("pressure >= 30", "'pipe.price[0] + pipe.price[1] < 2'", "line 9, subject_to: no design"),
        ("size: 2", "size: 2, start: [mid]", "line 2, variables.pipe.start: 1 are given"),
        ("pipes.csv", "pips.csv", "line 2, variables.pipe.table: pips.csv: cannot be read"),
        ("size: 2", "size: 2, when: pressure > 1", "line 2, variables.pipe.when: .*cannot name an output"),
    ],
)
def test_a_mistake_is_refused_before_any_evaluation(network, old, new, message):
    with pytest.raises(InputError, match=message):
        solve(network.write("p.yaml", NETWORK.replace(old, new)), out="out")
    assert not (network.path / "out").exists()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("huge;90;3.100", "line 6: .*'3.100' may separate thousands"),
        ("Total;60;15", "line 6 is called 'Total'"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(network, row, message):
    network.write("pipes.csv", f"{PIPES}{row}\n")
    with pytest.raises(InputError, match=message):
        solve(network.write("p.yaml", NETWORK))


def test_one_that_only_outputs_show_is_refused_at_the_first_evaluation_which_is_kept(network):
    failed = network.solve(NETWORK.replace("pressure >= 30", "'pressure >= [30, 30, 30]'"), status=2)
    assert "line 9" in failed["stderr"] and len(network.lines("out/journal.jsonl")) == 1
    assert network.solve(NETWORK)["fun"] == 495 and not (network.path / "out/earlier-1").exists()


@pytest.mark.slow
def test_a_function_gets_arrays_and_rows():
    def simulator(share, section):
        assert isinstance(share, np.ndarray) and section["kind"] in ("I", "H")
        return {"misfit": share * section["area"] - [1, 12]}

    rows = [{"kind": "I", "area": 2}, {"kind": "H", "area": 4}]
    variables = {
        "share": {"size": 2, "bounds": [[0, 1], [2, 3]], "start": [0, 2]},
        "section": {"table": rows},
    }
    result = solve({"variables": variables, "objective": simulator, "minimize": "norm(misfit)"})
    assert result.design == {"share": pytest.approx([0.25, 3]), "section": "H"}


@pytest.mark.parametrize("shell", ["false", "true"])
def test_a_vector_in_a_command(here, shell):
    here.script("s.sh", 'echo "$# $*" > seen; echo \'{"v": [1, 2]}\'')
    variables = "{s: {values: [7], size: 2}, p: {table: [{name: a b, d: 5}]}}"
    text = (
        f"variables: {variables}\ncommand: ./s.sh {{s}} -x={{s}} {{s[1]}} {{p}} {{p.d:.1f}}\nshell: {shell}\n"
    )
    assert here.solve(text + "results: {v: {key: v}}\nminimize: sum(v)")["fun"] == 3
    assert here.read("seen") == "6 7 7 -x=7,7 7 a b 5.0\n"


@pytest.mark.parametrize("name", ["mass-kg", "sag (mm)", "total mass", "v(out)", "max", "yield"])
def test_text_that_is_an_outputs_name_means_that_output(name):
    def simulator(x):
        return {name: (x - 1) ** 2, "other": x}

    problem = {"variables": {"x": {"values": [0, 1, 2, 3]}}, "objective": simulator}
    assert solve(problem | {"minimize": name}).design == {"x": 1}
    assert solve(problem | {"maximize": "other", "subject_to": f"{name} <= 1"}).design == {"x": 2}


@pytest.mark.slow
def test_vectors_may_differ_in_length_between_evaluations():
    def simulator(rate):
        time = np.linspace(0, 1, 20 + int(rate * 10))
        return {"time": time, "level": rate * time}

    misfit = "sum((interp([0.2, 0.9], time, level) - [0.6, 2.7])**2)"
    problem = {"variables": {"rate": {"bounds": [0, 9]}}, "objective": simulator, "minimize": misfit}
    assert solve(problem).design["rate"] == pytest.approx(3)
    assert solve(problem | {"subject_to": "level <= 2"}).design["rate"] == pytest.approx(2)


@pytest.mark.slow
def test_long_vectors_are_stored_whole_and_shown_short(here):
    here.write("m.py", "import numpy\ndef f(x): return {'v': numpy.arange(3000) / 7 - x[:1].repeat(3000)}")
    text = (
        "variables: {x: {size: 50, bounds: [0, 999]}}\nobjective: m.py:f\nminimize: sum(x)\nsubject_to: "
        "v <= 0\n"
    )
    first = here.solve(text + "max_evaluations: 110")
    assert first["fun"] == pytest.approx(2999 / 7, rel=1e-3) and len(first["results"]["v"]) == 3000
    assert json.loads(here.invoke("report", "out", "--format", "json").stdout)["results"] == first["results"]
    printed = here.invoke("solve", "p.yaml", "--out", "out").stdout
    assert "worst of 3000 at [2999]" in printed and len(printed.splitlines()) < 30


def test_six_fractions_that_sum_to_one():
    best = np.array([0, 0, 0.1, 0.2, 0.3, 0.4])
    simulator = recording(
        lambda x: (x - best) @ (x - best) + (x[2] - best[2] + x[3] - best[3]) ** 2 + x[0] + 2 * x[1]
    )
    problem = {
        "variables": {"x": {"bounds": [0, 1], "size": 6}},
        "objective": simulator,
        "subject_to": "sum(x) == 1",
    }
    assert solve(problem | {"max_evaluations": 60, "target": 1e-6}).status == "target"
    assert max(abs(each["x"].sum() - 1) for each in simulator.evaluations) < 1e-9


MIXED = {
    "a": {"bounds": [0, 4]},
    "b": {"bounds": [0, 4]},
    "n": {"type": "integer", "bounds": [0, 9]},
    "m": {"type": "integer", "bounds": [0, 9]},
    "steel": {"choices": ["mild", "alloy"]},
}
A_PRIORI_CONSTRAINTS = ["a**2 + b**2 <= 2", "n + m == 7", "n < m", 'steel == "mild" or n <= 1']


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"noisy": True}, {"method": "asem"}, {"jobs": 2}])
def test_every_evaluation_meets_the_a_priori_constraints(here, more):
    def cost(a, b, n, m, steel):
        if not (a**2 + b**2 <= 2 and n + m == 7 and n < m and (steel == "mild" or n <= 1)):
            raise AssertionError("an a priori constraint is violated")
        noise = np.random.default_rng(hash((a, b)) % 1000).normal() * 0.01 * bool(more.get("noisy"))
        return (a - 3) ** 2 + (b - 3) ** 2 + (n - 6) ** 2 + (steel == "mild") + noise

    result = solve(
        {"variables": MIXED, "objective": cost, "subject_to": A_PRIORI_CONSTRAINTS, "max_evaluations": 60}
        | more
    )
    assert result.nfail == 0
    if "method" not in more:
        close = pytest.approx(1, abs=0.2 if "noisy" in more else 0.01)
        assert result.design == {"a": close, "b": close, "n": 3, "m": 4, "steel": "mild"}


def test_a_start_that_violates_an_a_priori_constraint_moves_to_the_nearest_feasible_point():
    simulator, box = recording(lambda a, b: a), {"bounds": [0, 4], "start": 3}
    solve(
        {
            "variables": {"a": box, "b": box},
            "objective": simulator,
            "subject_to": "a + b <= 1",
            "max_evaluations": 1,
        }
    )
    assert simulator.evaluations == [{"a": pytest.approx(0.5), "b": pytest.approx(0.5)}]


@pytest.mark.parametrize("constraint", ["a + b <= 0.3", "a + b <= 0.3 or a > 5"])
def test_a_stored_evaluation_that_violates_a_new_a_priori_constraint_is_not_the_result(here, constraint):
    text = "variables: {a: {values: [0.1, 0.2, 0.3]}, b: {values: [0.1, 0.2]}}\nobjective: m.py:f\n"
    here.write("m.py", "def f(a, b): return -2 * a - b")
    here.solve(text)
    result = here.solve(text + f"subject_to: {constraint}")
    assert (result["x"], result["nfev"], result["status"]) == ({"a": 0.2, "b": 0.1}, 0, "exhausted")


def test_a_small_conditional_space_is_exhausted_in_as_many_evaluations_as_it_has_designs(here):
    variables = {
        "degree": {"type": "integer", "bounds": [1, 4], "when": 'kernel == "poly"'},
        "kernel": {"choices": ["poly", "rbf"], "when": 'model == "svm"'},
        "model": {"choices": ["svm", "tree", "line"]},
        "depth": {"values": [2, 4, 8], "when": 'model == "tree"'},
    }
    variables["kernel"]["start"] = "poly"
    result = solve(
        {"variables": variables, "objective": lambda model, depth, **_: depth * (model == "tree") * -1.0},
        out="out",
    )
    assert (result.status, result.nfev) == ("exhausted", 4 + 1 + 3 + 1)
    assert result.design == {"degree": None, "kernel": None, "model": "tree", "depth": 8}
    assert sum(row["depth"] == "" for row in here.rows("out/evaluations.csv")) == 6


def test_no_two_evaluations_differ_only_in_a_real_that_is_switched_off():
    simulator = recording(
        lambda pump, speed, x: (x - 1) ** 2 + (0.1 if pump == "fixed" else 9 * (speed - 0.6) ** 2)
    )
    speed = {"bounds": [0.5, 1], "when": 'pump == "variable"'}
    variables = {"pump": {"choices": ["fixed", "variable"]}, "speed": speed, "x": {"bounds": [-5, 5]}}
    assert solve({"variables": variables, "objective": simulator}).design["speed"] == pytest.approx(0.6)
    assert {each["speed"] for each in simulator.evaluations if each["pump"] == "fixed"} == {0.75}


@pytest.mark.slow
def test_a_constraint_guides_where_the_objective_fails():
    def cost(x):
        return ((x - 0.3) ** 2).sum() if x.sum() <= 1 else 1 / 0

    problem = {
        "variables": {"x": {"bounds": [0, 1], "size": 8}},
        "objective": cost,
        "constraints": lambda x: x.sum() - 1,
    }
    assert solve(problem | {"target": 8 * 0.175**2 * 1.001, "max_evaluations": 400}).status == "target"


@pytest.mark.parametrize(
    "formulation", [{"subject_to": ["a <= b"]}, {"subject_to": ["v[0] <= 1"]}, {"minimize": "a"}]
)
def test_a_variables_column_in_a_known_file_is_no_output(here, formulation):
    here.write("old.csv", "a,b,v[0],v[1],cost\n0,3,1,1,-7\n")
    whole = {"type": "integer", "bounds": [0, 9]}
    problem = {
        "variables": {"a": whole, "b": whole, "v": whole | {"size": 2}},
        "objective": lambda a, b, v: {"cost": 1 + a},
        "minimize": "cost",
        "known": "old.csv",
        "max_evaluations": 1,
    }
    assert solve(problem | formulation).design == {"a": 0, "b": 3, "v": [1, 1]}


STAGES = {
    "n": {"type": "integer", "bounds": [1, 4]},
    "r": {"bounds": [1, 6], "size": 4, "when": "[1, 2, 3, 4] <= n"},
}


@pytest.mark.parametrize(
    "keys",
    [{"subject_to": "prod(r) >= 30"}, {"minimize": "f + sum(2 + r**2)"}, {"formulas": {"top": "max(r)"}}],
)
def test_a_reduction_that_would_count_inactive_elements_is_refused(keys):
    with pytest.raises(InputError, match=r"inactive elements of r.*r\[\[1, 2, 3, 4\] <= n\]"):
        solve({"variables": STAGES, "objective": lambda n, r: {"f": n}, "minimize": "f"} | keys)


def test_a_varying_number_of_parts_counts_only_the_active_ones():
    problem = {
        "variables": STAGES,
        "objective": lambda n, r: {"f": n},
        "minimize": "f",
        "max_evaluations": 12,
    }
    result = solve(problem | {"subject_to": ["prod(r[[1, 2, 3, 4] <= n]) >= 30", "r <= 5", "r[0] >= 2"]})
    assert result.design["n"] == 3 and np.prod(result.design["r"][:3]) >= 30
