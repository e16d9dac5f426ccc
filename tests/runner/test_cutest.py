"""CUTEst's problems run with every kind of solver, and all solvers are counted and judged alike."""

from dataclasses import replace

import numpy as np
import pytest

from asem_cli import InputError, load_results
from asem_cli.engine.core.linear_constraints import LinearConstraints
from asem_cli.engine.core.space import make_space
from asem_cli.files import extras
from asem_cli.runner.plan import read_plan
from asem_cli.runner.problems import cutest
from asem_cli.runner.problems.families import FAMILIES
from asem_cli.runner.problems.problem import BenchmarkProblem, ProblemSpec
from asem_cli.runner.reports.profiles import TOLERANCES, compute_profile_costs
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.runs.execute import execute_run
from asem_cli.runner.runs.run import PlannedRun
from asem_cli.runner.runs.solvers import SOLVERS
from asem_cli.runner.store import ExperimentResults


def labels(here, keys):
    return [run.label for run in read_plan(here.write("c.yaml", f"problems: {{name: cutest, {keys}}}")).runs]


def test_problems_are_chosen_by_name_pattern_and_size(here):
    assert labels(here, "problem: [HS35, hs60, AIRPORT]") == ["HS35", "HS60", "AIRPORT"]
    # HS8 is a feasibility problem.
    assert labels(here, "problem: 'HS?', exclude: 'HS[1-5]'") == ["HS6", "HS7", "HS9"]
    assert labels(here, "problem: [HS35, HS6], variables: 2") == ["HS6"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("problem: HIMELBB", "did you mean 'HIMMELBB'"),
        ("exclude: HIMELBB", "did you mean 'HIMMELBB'"),
        ("problem: BOOTH", "BOOTH has a constant objective"),
        ("problem: HS35, variables: 2", "no CUTEst problem is left"),
        ("dim: 2", "cutest takes no 'dim'"),
    ],
)
def test_a_faulty_choice_is_named_with_its_location(here, keys, message):
    with pytest.raises(InputError, match=f"c.yaml, line 1.*{message}"):
        labels(here, keys)


def test_the_missing_extra_is_named(here, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="CUTEst needs the `peers` extra"):
        labels(here, "problem: HS35")


def make_run(solver, budget):
    return PlannedRun("", ProblemSpec(cutest.NAME, 3, 0), "p", None, SOLVERS[solver], {}, 0, budget)


@pytest.fixture
def solve(monkeypatch):
    """Solve a problem of the test's own as if it were CUTEst's, and return the record and the points."""

    def run(solver, budget, evaluate, space, **fields):
        points = []
        fields["feasibility_tolerance"] = cutest.FEASIBILITY_TOLERANCE
        problem = BenchmarkProblem(space, lambda x: points.append(x) or evaluate(x), **fields)
        monkeypatch.setitem(FAMILIES, cutest.NAME, replace(FAMILIES[cutest.NAME], build=lambda _: problem))
        record = execute_run(make_run(solver, budget))
        assert not record.failed, record.message
        # The last evaluation is the report's, at the start.
        return record, np.array(points[:-1])

    return run


@pytest.mark.parametrize("solver", ["asem-plus", "cobyqa", "slsqp"])
def test_each_kind_of_constraint_reaches_the_solver(solve, solver):
    # The last variable is fixed at 1. All four constraints are active at the minimum, (1, 2, 3, 4, 1).
    space = make_space([0.5, 1, 1, 1, 1], None, [0, 0, 0, 0, 1], [9, 9, 9, 9, 1])
    matrix = np.array([[0, 0, 1.0, 0, 1], [0, 0, 0, 1, -1]])
    linear = LinearConstraints(matrix, np.array([4.0, 3]), np.array([np.inf, 3]))

    def evaluate(x):
        return x[0] - x[1] + x[2], (1 - x[0] ** 2,), (x[1] ** 2 - 4,)

    record, points = solve(solver, 35, evaluate, space, is_constrained=True, linear=linear)
    assert record.violation == 0 and record.x == pytest.approx([1, 2, 3, 4, 1], abs=1e-3)
    assert (record.start_value, record.infeasible_start_value) == (None, 0.5)
    assert record.ne == len(points) == len(np.unique(points, axis=0)) == 35
    assert (abs(points[:, 3] - 4) <= 1e-5).all() == (solver == "asem-plus")
    evaluation, _, f = record.curve[-1]
    assert evaluate(points[evaluation - 1])[0] == f == record.f


@pytest.mark.parametrize("solver", ["asem", "scipy-nm"])
def test_other_solvers_find_linear_constraints_among_the_values(solve, solver):
    linear = LinearConstraints(np.ones((1, 1)), np.ones(1), np.full(1, np.inf))
    record, _ = solve(solver, 80, lambda x: (x[0], (), ()), make_space([3.0]), linear=linear)
    assert record.f == pytest.approx(1, abs=0.02) and record.start_value == 3


@pytest.mark.parametrize(
    ("inequality", "equality", "is_feasible"),
    [(9e-6, -9e-6, True), (11e-6, 0, False), (-1, 11e-6, False), (-1, -11e-6, False)],
)
def test_one_tolerance_judges_both_kinds(solve, inequality, equality, is_feasible):
    record, _ = solve("asem", 2, lambda _: (1.0, (inequality,), (equality,)), make_space([0.0]))
    assert bool(record.curve) == (record.status != "infeasible") == is_feasible


@pytest.mark.parametrize("solver", ["cobyqa", "slsqp"])
def test_failed_evaluations_do_not_end_a_peers_run(solve, solver):
    def evaluate(x):
        return (np.nan, (np.nan,), ()) if x[0] > 2.5 else ((x[0] - 2) ** 4, (-x[0],), ())

    record, _ = solve(solver, 40, evaluate, make_space([0.5]), is_constrained=True)
    assert record.ne == 40 and record.f < 1e-4


def test_cobyqa_does_not_pay_for_a_start_that_it_moves(solve):
    _, points = solve("cobyqa", 3, lambda x: (x[0], (), ()), make_space([0.1], None, 0, 9))
    assert points.ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize(("start_value", "gap"), [(3, 2), (7, 2), (5, 5)])
def test_the_gap_from_an_infeasible_start_is_a_distance(start_value, gap):
    values = [5 + factor * tolerance * gap for tolerance in TOLERANCES for factor in (1.01, 0.99)]
    curve = [(number, 0, f) for number, f in enumerate([*values, 5], 1)]
    outcome = {"status": "budget", "message": "", "curve": curve, "infeasible_start_value": start_value}
    results = ExperimentResults("", "profiles", 0.01, [], 1, [make_run("slsqp", 9).make_record(**outcome)])
    assert compute_profile_costs(ExperimentScores(results)).evaluations.ravel().tolist() == [2, 4, 6, 8]


@pytest.mark.slow
def test_hock_and_schittkowskis_minima_are_found(here):
    # HS21 starts outside its bounds, HS35 has a linear inequality, and HS60 a nonlinear equality.
    config = (
        "table: profiles\nproblems: {name: cutest, problem: [HS21, HS35, HS60]}\n"
        "solvers: [asem-plus, cobyqa, slsqp]\nmax_evaluations: 15 * (n + m + 1)"
    )
    printed = here.invoke("run", here.write("c.yaml", config), "--out", "out").stdout
    runs = load_results("out")
    assert list(runs.f) == pytest.approx(np.repeat([-99.96, 1 / 9, 0.0325682], 3), abs=1e-4)
    assert list(runs.budget) == [45] * 3 + [60] * 6
    assert all(f" {budget} (n + 1)" in printed for budget in (5, 10, 15)) and " 25 (n + 1)" not in printed
