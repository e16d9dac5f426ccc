"""A number counts only if this evaluation gave it, whole, and for this simulator. Units do not matter."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from asem_cli import InputError, solve
from asem_cli.study.problem.user_problem import problem_from_mapping

INTEGER = {"type": "integer", "bounds": [0, 5]}


def solved(variables, simulator=lambda **_: {}, **keys):
    return solve({"variables": variables, "objective": simulator, "max_evaluations": 60} | keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint", ["max(v[t > 1]) <= 10", "v[time > 1] <= 10", "max(v[time > a / 9 + 1]) <= 10"]
)
def test_a_mask_chooses_elements(constraint):
    def simulator(a):
        return {"v": a * np.array([1, 2, 30, 40, 50]), "time": np.arange(5.0)}

    result = solved(
        {"a": {"bounds": [0, 5]}}, simulator, data={"t": range(5)}, maximize="a", subject_to=[constraint]
    )
    assert result.fun == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [
        ("price[n] if n < 3 else 9", [], 1),
        ("price[n]", ["n <= 2"], 1),
        ("n", ["n <= 1 or sqrt(n - 2) >= 1"], 0),
        ("n", ["n == 0 or 0 / n >= 2"], 0),
        ("-n", ["n >= 4 or price[n] < 2"], 5),
    ],
)
def test_a_guard_holds(objective, constraints, best):
    result = solved({"n": INTEGER}, data={"price": [3, 1, 2]}, minimize=objective, subject_to=constraints)
    assert result.design == {"n": best}


def test_a_remainder_that_floats_cannot_give_is_refused():
    with pytest.raises(InputError, match="inexact"):
        solved(
            {"n": {"type": "integer", "bounds": [0, 100], "start": 1}},
            maximize="n",
            subject_to=["3**n % 2 == 1"],
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraint", "pump", "w"),
    [("v >= 0.8", "off", 1), ("w + (v if pump == 'on' else 0) <= 0.9", "off", 0.9)],
)
def test_an_a_priori_constraint_does_not_apply_if_it_reads_a_variable_that_is_off(constraint, pump, w):
    variables = {"pump": {"choices": ["on", "off"]}, "v": {"bounds": [0, 1], "when": "pump == 'on'"}}
    result = solved(
        variables | {"w": {"bounds": [0, 1]}},
        lambda pump, v, w: {"f": (pump == "on") * (1 + v) - w},
        minimize="f",
        subject_to=[constraint],
    )
    assert (result.design["pump"], result.design["w"]) == (pump, pytest.approx(w))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_other_units_give_the_same_design(seed):
    length, size, cost = 10.0 ** np.random.default_rng(seed).choice([-9, -6, 6, 12], 3)

    def simulator(a, b):
        return {"f": cost * (a + 2 * b) / length, "area": size * a * b / length**2, "side": size * a / length}

    constraints = [f"area == {2 * size}", f"area >= {2 * size}", f"a * b == {2 * length**2}", "area == side"]
    variables = {name: {"bounds": [0.5 * length, 4 * length]} for name in "ab"}
    result = solved(variables, simulator, minimize="f", subject_to=[constraints[seed]], max_evaluations=60)
    assert result.x / length == pytest.approx([0.5, 1] if seed == 3 else [2, 1], rel=0.01)
    assert not result.maxcv


def test_a_tolerance_that_the_user_gave_is_in_the_outputs_unit():
    keys = {"minimize": "a", "subject_to": ["tau == 1e-6"], "equality_tolerance": 5e-7}
    assert solved({"a": {"bounds": [0, 4]}}, lambda a: {"tau": a * 1e-6}, **keys).fun == pytest.approx(
        0.5, rel=1e-3
    )


@pytest.mark.parametrize("start", [0.5, 3.5])
def test_a_curve_that_is_cut_to_one_element_fails(start):
    result = solved(
        {"a": {"bounds": [0, 4], "start": start}},
        lambda a: {"m": [2.0] if a > 3 else [a, a + 1, a - 3]},
        data={"d": [2, 2, 2]},
        minimize="sum((m - d)**2)",
    )
    assert result.design["a"] == pytest.approx(8 / 3, rel=1e-3)


CORNERS = """
    variables: {r: {type: integer, bounds: [1, 9]}}
    command: "{python} -S corners.py {r}"
    results: {bw: {match: 'bw = (\\S+)', all: true%s}, last: {match: 'bw = (\\S+)'}}
    maximize: r
    subject_to: [bw >= 3]
"""


def test_a_corner_that_drops_out_is_unconfirmed_and_fails_with_a_size(here):
    here.write(
        "corners.py",
        "import sys\nr = int(sys.argv[1])\nfor bw in [50, 40, 12 / r][: 3 - (r > 6)]: print('bw =', bw)",
    )
    result = here.solve(CORNERS % "", status=1)
    assert "bw has 2 elements" in result["message"] and "`size: 3`" in result["message"]
    hints = here.invoke("solve", "p.yaml", "--try").stderr
    assert "add `size: 3`" in hints
    assert "last matches 3 times" in hints
    assert here.solve(CORNERS % ", size: 3")["x"] == {"r": 4}


@pytest.mark.parametrize("mode", ["w", "a"])
def test_a_file_is_read_whole_unless_the_evaluation_appends_to_it(here, mode):
    here.write("sim.py", f"import sys\nopen('out.txt', '{mode}').write('x = 10\\n' * int(sys.argv[1]))")
    here.solve("""
        variables: {n: {type: integer, bounds: [1, 6], start: 1}}
        command: "{python} -S sim.py {n}"
        results: {x: {file: out.txt, match: 'x = (\\d+)', all: true}}
        formulas: {total: sum(x)}
        maximize: total
    """)
    assert {(row["n"], row["total"]) for row in here.rows("out/evaluations.csv")} == {
        (str(n), str(10.0 * n)) for n in range(1, 7)
    }
    assert set(here.lines("out.txt")) == {"x = 10"}


def test_masked_elements_are_refused():
    result = solved(
        {"a": {"bounds": [0, 4]}}, lambda a: {"r": np.ma.array([a, 9], mask=[0, 1])}, minimize="sum(r**2)"
    )
    assert result.status == "failed"
    assert "masked" in next(iter(result.failures))


def test_a_helpers_keys_are_no_outputs(here):
    here.write(
        "m.py",
        """
        def in_metres(width): return {"width": width / 1000}
        def f(width): return {"strength": in_metres(width)["width"]}
        """,
    )
    problem = """
        variables: {width: {bounds: [1, 9]}}
        objective: m.py:f
        maximize: strength
        subject_to: [width <= 3]
    """
    assert here.solve(problem)["x"]["width"] == pytest.approx(3)


def test_a_failure_shows_the_log_that_the_command_wrote(here):
    here.script("ccx", "echo '*ERROR in e_c3d: nonpositive jacobian'; exit 201")
    here.write("p.yaml", "{variables: {a: {}}, shell: true, command: './ccx {a} > ccx.log'}")
    assert "nonpositive jacobian" in here.invoke("solve", "p.yaml", "--try", status=1).stdout


def test_a_function_finds_columns_as_formulas_do_and_a_cell_with_a_unit_is_named():
    bar = {"bar": {"table": {"name": ["x", "y"], "AREA": [2, 1], "price": ["6.5 EUR", "7 EUR"]}}}
    assert solved(bar, lambda bar: {"f": bar["area"]}, minimize="f").design == {"bar": "y"}
    for objective in ("bar.price", "2 * bar.price"):
        with pytest.raises(InputError, match="7 EUR"):
            solved(bar, minimize=objective)


@pytest.mark.parametrize(("error", "paid_again"), [("ValueError", False), ("ImportError", True)])
def test_failures_before_a_kill_are_paid_again_only_if_no_point_could_avoid_them(here, error, paid_again):
    here.write("m.py", f"def f(a):\n    open('calls', 'a').write('.')\n    raise {error}")
    problem = "{variables: {a: {bounds: [0, 1]}}, objective: 'm.py:f', max_evaluations: %d}"
    here.solve(problem % 5, status=1)
    (here.path / "out/result.json").unlink()
    here.solve(problem % 8, status=1)
    assert len(here.read("calls")) == 8 + 5 * paid_again


@pytest.mark.parametrize("value", ["1", "float('nan')"])
def test_evaluations_come_back_as_known(here, value):
    here.write("m.py", f"def f(kind): return {{'mass': {value}}} if {value} == 1 else 1 / 0")
    problem = {
        "variables": {"kind": {"choices": ["'=x", "=x", "y"]}},
        "objective": "m.py:f",
        "minimize": "mass",
    }
    status = int(value != "1")
    here.solve(json.dumps(problem), status=status)
    (here.path / "out/evaluations.csv").rename("earlier.csv")
    again = here.solve(json.dumps(problem | {"known": "earlier.csv"}), "--fresh", status=status)
    assert again["nfev"] == (value == "1")  # that confirms the best row


@pytest.mark.slow
def test_an_a_priori_constraint_holds_to_the_last_bit():
    result = solved(
        {name: {"bounds": [0, 2]} for name in "ab"},
        lambda a, b: {"f": math.sqrt(2 - (a**2 + b**2)) / 9 - a - b},
        minimize="f",
        subject_to=["a**2 + b**2 <= 2"],
    )
    assert not result.nfail


def test_a_table_that_a_function_may_hand_on_counts_with_all_its_numbers(here):
    table = {"name": ["x", "y"], "zq": [2, 1], "zr": [5, 4], "zs": [1, 2]}
    problem = {
        "variables": {"bar": {"table": table}},
        "objective": "elsewhere.py:f",
        "minimize": "f + bar.zs",
    }
    here.write("elsewhere.py", "def f(bar): return {'f': bar['zq']}")
    assert problem_from_mapping(problem).columns_read == {"bar": ["zq", "zr"]}


FORKING = """
import multiprocessing, highspy, numpy as np, asem_cli

def model(n):
    own = highspy.Highs()
    own.setOptionValue("output_flag", False), own.setOptionValue("threads", THREADS)
    own.addIntegral(0, 1)
    assert not THREADS or own.run() == highspy.HighsStatus.kOk
    return {"sag": (np.array([3, 5, 7, 9]) / n).sum()}

def search(_):
    variables = {"n": {"values": list(range(1, 30)), "size": 4}}
    stated = {"variables": variables, "objective": model, "minimize": "sum(n)", "subject_to": ["sag <= 2"]}
    found = asem_cli.solve(stated | {"max_evaluations": 40, "options": {"without": "survey"}})
    return found.fun, found.nfail

THREADS = 0
first = search(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map(search, [0]) == [first]
THREADS = 4
assert search(0) == first
"""


@pytest.mark.slow
def test_highs_gets_on_with_a_fork_and_with_the_simulators_own(here):
    subprocess.run([sys.executable, here.write("forking.py", FORKING)], check=True, timeout=100)


@pytest.mark.slow
def test_a_seed_gives_one_design_whatever_the_threads_of_blas():
    def simulator(x):
        seen.extend(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return {"r": np.sin(np.outer(np.arange(3_000) / 900, x)).sum(axis=1) - 1}

    minima = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            seen = []
            variables = {"x": {"size": 12, "start": 1}}
            minima.append(solved(variables, simulator, minimize="sum(r**2)", max_evaluations=30).fun)
            assert set(seen) == {threads}
    assert minima[0] == minima[1]
