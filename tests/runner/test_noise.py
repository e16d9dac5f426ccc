"""A noisy run is scored by the noise-free value of its incumbent, and its seed decides its noise."""

import cocoex
import numpy as np
import pytest
from scipy import stats

from asem_cli import load_results
from asem_cli.runner.problems.families import FAMILIES
from asem_cli.runner.problems.problem import ProblemSpec
from asem_cli.runner.runs.run import WorkerSlot
from asem_cli.runner.runs.user_problem import open_user_problem
from asem_cli.runner.store import read_results

SOLVERS = """
    import random
    import numpy as np

    def walk(fun, x0, **_):
        for x in (3, 0, 2, 1, 4):
            fun([x])

    def returns(fun, x0, **_):
        walk(fun, x0)
        return [0.5]

    def brief(fun, x0, *, count=1, **_):
        for _ in range(count):
            fun(x0)
        return 0 * x0

    def seeds(fun, x0, *, own, **_):
        np.random.seed(own)
        random.seed(own)
        value = fun(x0)
        assert np.random.random() == np.random.RandomState(own).random()
        assert random.random() == random.Random(own).random()
        return [np.sin(value)]

    def wanders(fun, x0, *, max_evaluations, **_):
        for x in np.random.default_rng(0).uniform(-4, 4, (max_evaluations, len(x0))):
            fun(x)
    """
MODEL = """
    import random
    import numpy as np

    rng = np.random.default_rng(1)

    def exact(x): return x * x
    def misleading(x): return x * x + {0: 20, 1: 2, 4: -15}.get(x, 0)
    def seeded(x, seed): return x * x + np.random.default_rng(seed).normal()
    def own_generator(x): return x * x + rng.normal()
    def global_generators(x): return x * x + np.random.normal() + random.random()
    def holed(x): return x * x + 0 / (x - 2)
    def broken(x): return 1 / 0
    """


def run(here, problem, config, *flags, status=0):
    here.write("mine.py", SOLVERS)
    here.write("m.py", MODEL)
    here.write("p.yaml", f"variables: {{x: {{bounds: [-5, 5], start: 3}}}}\n{problem}")
    text = f"problems: p.yaml\nmax_evaluations: 40\n{config}"
    return here.invoke("run", here.write("c.yaml", text), "--out", "out", *flags, status=status)


def noisy_problem(function, dimension=2):
    spec = ProblemSpec("bbob-noisy", dimension, 0, {"function": function, "instance": 1})
    return FAMILIES["bbob-noisy"].build(spec)


def test_the_curve_follows_the_incumbent_and_not_the_luckiest_true_value(here):
    problem = "objective: m.py:misleading\nnoisy: true\ntruth: m.py:exact\nminimum: 0"
    run(here, problem, "solvers: [mine.py:walk, mine.py:returns]\ntolerance: 1.5")
    walk, returns = load_results("out").itertuples()
    # Both evaluate the minimum, and take it for the worst point. The last point only looks the best.
    assert (walk.f, list(walk.curve)) == (16, [(1, 9), (3, 4), (4, 1), (5, 16)])
    assert (returns.f, list(returns.curve)) == (0.25, [(1, 9), (3, 4), (4, 1), (5, 0.25)])
    assert np.isnan(walk.ne_to_target) and returns.ne_to_target == 4


def test_a_target_that_is_lost_again_counts_from_when_it_is_held(here):
    here.write("s.py", "def s(fun, x0, **_):\n    [fun([x]) for x in (1, 4, 5)]\n    return [0.5]")
    problem = "objective: m.py:misleading\nnoisy: true\ntruth: m.py:exact\nminimum: 0"
    run(here, problem, "solvers: s.py:s\ntolerance: 1.5")
    assert here.rows("out/runs.csv")[0]["ne_to_target"] == "3"


def test_truth_scores_a_command_with_a_maximum_and_a_constraint(here):
    here.write("sim.py", "import sys\nx = float(sys.argv[1])\nprint('gain', 1 - x, 'load', x + 9 * (x == 0))")
    here.write("t.py", "def t(x): return {'gain': 10 - x, 'load': 4 - x}")
    problem = (
        "command: '{python} sim.py {x}'\nnoisy: true\ntruth: t.py:t\nmaximize: gain\n"
        "subject_to: load <= 2.5\nresults: {gain: {match: 'gain (\\S+)'}, load: {match: 'load (\\S+)'}}"
    )
    here.write("s.py", "def s(fun, x0, *, last, **_):\n    [fun([x]) for x in (2.5, 1)]\n    return [last]")
    run(here, problem, "solvers: s.py:s\ngrid: {last: [1, 2]}")
    # The second point looks the best, but is in truth infeasible.
    infeasible, feasible = load_results("out").itertuples()
    assert infeasible.violation > 0 and (infeasible.f, infeasible.curve) == (9, ((1, 7.5), (2, -np.inf)))
    assert (feasible.f, feasible.violation, feasible.curve) == (8, 0, ((1, 7.5), (2, 8)))
    assert (infeasible.status, feasible.status) == ("infeasible", "converged")
    here.write("t.py", here.read("t.py").replace("10", "11"))
    assert "0 reused" in here.invoke("run", "c.yaml", "--out", "out").stderr
    assert list(load_results("out").f) == [10, 9]


def test_asems_own_methods_are_scored_by_the_truth_too(here):
    run(here, "objective: m.py:seeded\nnoisy: true\ntruth: m.py:exact", "solvers: [asem, asem-plus]")
    for record in read_results(here.path / "out").records:
        assert record.f == record.curve[-1][2] == record.x[0] ** 2 < record.start_value == 9
        assert len(record.curve) > 1 and not record.answer


@pytest.mark.parametrize(
    ("keys", "status", "message"),
    [
        ("truth: m.py:exact", 2, "line 3, truth: only a noisy problem"),
        ("truth: absent.py:exact\nnoisy: true", 2, "line 3, truth: no such file"),
        ("truth: m.py:exakt\nnoisy: true", 2, "line 3, truth: m.py: unknown function 'exakt'"),
        ("truth: m.py:seeded\nnoisy: true", 1, "gave two values at one point"),
        ("truth: m.py:broken\nnoisy: true", 1, "`truth` failed, so the run has no score: ZeroDivisionError"),
    ],
)
def test_a_faulty_truth_gives_no_score(here, keys, status, message):
    result = run(here, f"objective: m.py:seeded\n{keys}", "", status=status)
    assert message in " ".join(result.output.split())


@pytest.mark.parametrize("function", ["seeded", "own_generator", "global_generators"])
def test_the_seed_alone_decides_a_users_noise(here, function):
    def values(seeds):
        config = f"solvers: mine.py:brief\ngrid: {{count: [1, 4]}}\nseeds: {seeds}"
        run(here, f"objective: m.py:{function}\nnoisy: true", config, "--fresh")
        records = read_results(here.path / "out").records
        return {(record.seed, record.start_value, record.f) for record in records}

    # Both counts return the same point, and so tie for each seed.
    together = values([0, 1, 2])
    assert [len(set(column)) for column in zip(*together, strict=True)] == [3, 3, 3] and len(together) == 3
    assert values([2, 1]) < together


def test_a_solver_and_the_noise_do_not_share_the_global_generators(here):
    config = "solvers: mine.py:seeds\ngrid: {own: [0, 2]}\nseeds: 0..2"
    run(here, "objective: m.py:global_generators\nnoisy: true\ntruth: m.py:exact", config)
    values = list(load_results("out").f)
    assert values[:3] == values[3:] and len(set(values)) == 3


def test_a_generator_of_a_library_is_left_alone(here):
    generator = np.random.default_rng(5)
    here.write("m.py", MODEL)
    here.write("p.yaml", "variables: {x: {bounds: [-5, 5]}}\nobjective: m.py:own_generator\nnoisy: true")
    with open_user_problem(here.path / "p.yaml", {"files": {}}, WorkerSlot()) as problem:
        problem.restart_noise(0)
    assert generator.random() == np.random.default_rng(5).random()


def test_a_failure_of_the_truth_costs_only_that_incumbent(here):
    problem = "objective: m.py:misleading\nnoisy: true\ntruth: m.py:holed"
    assert "`truth` failed at an incumbent" in run(here, problem, "solvers: mine.py:returns").stdout
    (record,) = load_results("out").itertuples()
    assert (record.ne, list(record.curve)) == (5, [(1, 9), (3, np.inf), (4, 1), (5, 0.25)])
    run(here, problem.replace("holed", "broken"), "solvers: mine.py:returns", status=1)
    (record,) = load_results("out").itertuples()
    assert record.ne == 5 and record.message.startswith("`truth` failed")


def test_a_point_that_only_looks_infeasible_is_feasible(here):
    here.write("t.py", "def seen(x): return {'f': x, 'g': 1}\ndef true(x): return {'f': x, 'g': -1}")
    problem = (
        "objective: t.py:seen\nnoisy: true\ntruth: t.py:true\nmaximize: f\nsubject_to: g <= 0\nminimum: 5"
    )
    run(here, problem, "solvers: mine.py:returns")
    (record,) = load_results("out").itertuples()
    assert (record.status, record.violation) == ("converged", 0) and "feasible" not in record.message
    assert (record.f, record.minimum, record.error) == (0.5, 5, 4.5)


def test_the_curve_of_cma_es_is_what_it_would_return_at_each_budget(here):
    entry = "{{name: bbob-noisy, function: 107, variables: 2, max_evaluations: {}}}"
    config = f"solvers: cma-es\nproblems: [{', '.join(map(entry.format, (21, 40, 70)))}]"
    here.invoke("run", here.write("c.yaml", config), "--out", "out")
    *shorter, longest = read_results(here.path / "out").records
    for record in shorter:
        assert record.f == [f for ne, _, f in longest.curve if ne <= record.ne][-1]


def test_cauchy_noise_is_scored_against_the_true_minimum_and_the_same_point_ties(here):
    here.write("mine.py", SOLVERS)
    config = "problems: {name: bbob-noisy, function: 109, variables: 2}\nmax_evaluations: 9\nseeds: 0..7\n"
    here.invoke("run", here.write("c.yaml", config + "solvers: mine.py:brief\ngrid: {count: [1, 5]}"))
    runs = load_results("asem-results/c")
    sphere = cocoex.BareProblem("bbob", 1, 2, 1)
    assert set(runs.minimum) == {79.48} and len(runs) == 16
    assert list(set(runs.f)) == [pytest.approx(sphere([0, 0]), abs=1e-11)]


def test_the_seed_alone_decides_cocos_noise(here):
    def points(seeds):
        config = "problems: {name: bbob-noisy, function: 108}\nsolvers: mine.py:wanders\nmax_evaluations: 50"
        here.invoke("run", here.write("c.yaml", f"{config}\nseeds: {seeds}"), "--out", "out", "--fresh")
        return {(record.seed, *record.curve) for record in read_results(here.path / "out").records}

    here.write("mine.py", SOLVERS)
    together = points([0, 1, 2])
    assert len({tuple(curve) for _, *curve in together}) == 3 and points([2, 1]) < together


@pytest.mark.parametrize("function", range(101, 131))
def test_values_and_noise_are_those_of_cocoex(here, function):
    problem, x = noisy_problem(function), np.array([1.5, -2.0])
    ours = [problem.evaluate(x)[0] for _ in range(1000)]
    truth = problem.truth(x)[0]
    suite = cocoex.Suite("bbob-noisy", "instances: 1", f"dimensions: 2 function_indices: {function - 100}")
    observer = cocoex.Observer("bbob", "result_folder: log")
    reference = suite[0].observe_with(observer)
    theirs = [reference(x) for _ in range(1000)]
    reference.free()
    header, first, *_ = here.lines(f"exdata/log/data_f{function}/bbobexp_f{function}_DIM2.dat")
    assert f"({problem.minimum:.12e})" in header
    assert truth - problem.minimum == pytest.approx(float(first.split()[2]), rel=1e-9)
    # The rounding makes the constant part of Cauchy noise equal on both sides.
    assert stats.ks_2samp(np.round(ours, 7), np.round(theirs, 7)).pvalue > 1e-4
