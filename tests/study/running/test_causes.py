"""How failures are told apart, counted and outlasted."""

import pytest

from asem_cli import minimize, solve

A = "variables: {a: {type: integer, bounds: [0, 6]}}\ncommand: ./s.sh {a}\n"


def test_each_error_of_the_simulator_is_a_cause_and_leads_it(here):
    here.script(
        "s.sh",
        "echo step $1 of 0.$1; case $1 in 0|1) echo ERROR 13;; 4|5|6) echo ERROR 20;; *) echo 1 0 0;; esac",
    )
    failures = here.solve(A + "constraints: 2")["failures"]
    assert {cause[:8]: count for cause, count in failures.items()} == {"ERROR 20": 3, "ERROR 13": 2}


def test_numbers_that_follow_the_point_make_no_other_cause(here):
    here.script(
        "s.sh", '[ $1 -lt 2 ] && echo $1 || { echo "diverged after $1 steps, residual $1.5" >&2; exit 1; }'
    )
    assert list(here.solve(A)["failures"].values()) == [5]


def test_a_huge_round_value_is_counted_as_a_failure(here):
    here.script("s.sh", "[ $1 -gt 3 ] && echo 1e20 || echo $1")
    result = here.solve(A)
    assert result["nfail"] == 3 and "1e+20" in str(result["failures"])
    assert "of which 3 failed" in here.invoke("report", "out").stdout
    assert here.solve(A + "maximize: true")["x"] == {"a": 3}


def test_but_not_where_it_is_an_ordinary_size():
    result = solve(
        {"variables": {"doping": {"values": [1e19, 1e20, 1e21]}}, "objective": lambda doping: doping}
    )
    assert result.nfail == 0 and "huge" not in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_small_region_that_works_is_sought_while_there_is_budget(seed):
    def cost(x, y):
        return x + y if abs(x - 0.8) < 0.032 and abs(y - 0.1) < 0.032 else 1 / 0

    box = {"bounds": [0, 1]}
    problem = {"variables": {"x": box, "y": box}, "objective": cost, "max_evaluations": 5000, "seed": seed}
    assert solve(problem | {"target": 0.85}).status == "target"


def test_with_no_budget_or_no_new_point_it_is_not():
    assert minimize(lambda x: float("nan"), [0.5], bounds=[(0, 1)]).nfev < 100
    noisy = minimize(
        lambda x: float("nan"), [0], bounds=[(0, 3)], integrality=True, noisy=True, max_evaluations=999
    )
    assert noisy.status == "failed"


@pytest.mark.parametrize(
    "model",
    [
        "objective: m.py:misspelt",
        "objective: m.py:named",
        "command: sh -c 'no-such-simulator {x}'",
        "command: echo cost = {x}\nminimize: f\nresults: {f: {match: 'cots = (.+)'}}",
    ],
)
def test_a_fault_that_no_point_can_avoid_stops_the_search_early(here, model):
    here.write("m.py", "def misspelt(x): return y\ndef named(x): return {'cost': x}")
    result = here.solve(f"variables: {{x: {{bounds: [0, 1]}}}}\nmax_evaluations: 5000\n{model}", status=1)
    assert result["status"] == "failed" and result["nfev"] <= 50


def test_rows_of_known_evaluations_with_no_design_are_left_out_and_counted(here):
    here.write("old.csv", ",a,objective\n,mm,kg\n,,3\n,n/a,4\n,5,-1\n")
    here.script("s.sh", "[ $1 = 5 ] && echo -1 || echo $1")
    result = here.solve(A + "known: old.csv")
    assert result["x"] == {"a": 5}
    assert "old.csv gives 1 evaluation, and 3 rows left out" in result["stderr"]


@pytest.mark.parametrize(
    ("cause", "backtrace"),
    [
        (
            "Program received signal SIGFPE: Floating-point exception - erroneous arithmetic operation.",
            "\nBacktrace for this error:\n#0  0x4011d6 in error_norm_\n\tat src/error.f90:5",
        ),
        ("Fortran runtime error: End of file", "\nError termination. Backtrace:\n#0  0x7f3a2c in ???"),
        (
            "forrtl: severe (174): SIGSEGV, segmentation fault occurred",
            "Image    PC    Routine    Line    Source\nsim    0000000000402A1B  fatal   12  error.f90",
        ),
        ("the mesh is folded", "#0  Foam::error::printStack(Foam::Ostream&) at ??:?"),
    ],
)
def test_a_backtrace_is_never_the_cause(here, cause, backtrace):
    here.write("crash.txt", f"{cause}\n{backtrace}\n")
    here.script("s.sh", "cat crash.txt >&2; exit 136")
    assert (
        f"The evaluation failed: {cause} — "
        in here.invoke("solve", here.write("p.yaml", A), "--try", status=1).stdout
    )
