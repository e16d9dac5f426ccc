"""Several objectives, through `solve` and the command line."""

import json
from itertools import product

import numpy as np
import pytest

from asem_cli import InputError, solve
from asem_cli.engine.core.pareto import FrontExtent, hypervolume, non_dominated_mask

SQUARE = {"a": {"bounds": [0, 1]}, "b": {"bounds": [0, 1]}}
BEAM = """
variables:
  depth: {type: integer, bounds: [1, 6]}
  steel: {choices: [mild, "=hard"]}
command: awk -v d={depth} -v s={steel} -f beam.awk
private: true
results: {mass: {match: 'mass (\\S+)'}, sag: {match: 'sag (\\S+)'}}
"""
AWK = 'BEGIN { print "mass", d * 2 + (s != "mild"); print "sag", 60 / d / (s == "mild" ? 1 : 1.1) }'


def concave(a, b):
    return {"f": a, "g": (1 + 9 * b) * (1 - (a / (1 + 9 * b)) ** 2)}


def objectives(result):
    return np.array([list(each.objectives.values()) for each in result.front])


def solved(function, variables=SQUARE, **keys):
    evaluations = []

    def simulator(**design):
        evaluations.append(design)
        return function(**design)

    return solve({"variables": variables, "objective": simulator, "minimize": ["f", "g"]} | keys), evaluations


@pytest.fixture
def beam(here):
    here.write("beam.awk", AWK)
    return here


@pytest.mark.slow
def test_a_concave_front_is_found_from_end_to_end_whatever_its_units():
    plain, _ = solved(concave, max_evaluations=35)
    front, exact = objectives(plain), np.array([[each, 1 - each**2] for each in np.linspace(0, 1, 500)])
    assert hypervolume(front, FrontExtent.of(exact)) > 0.95 * hypervolume(exact, FrontExtent.of(exact))
    assert front[0, 0] < 0.01 and front[-1, 0] > 0.99 and np.diff(front[:, 0]).max() < 0.3
    assert 0.4 < plain.design["a"] < 0.9 and plain.design in [each["design"] for each in plain.front]
    scaled, _ = solved(concave, max_evaluations=35, minimize="f * 1e9", maximize="7 - g / 1e6")
    front = (objectives(scaled) - [0, 7]) / [1e9, -1e-6]
    assert hypervolume(front, FrontExtent.of(exact)) > 0.95 * hypervolume(exact, FrontExtent.of(exact))


def test_a_small_space_gives_its_exact_front_in_as_many_evaluations_as_it_has_designs():
    table = np.random.default_rng(0).integers(9, size=(4, 4, 4, 4)).astype(float)
    variables = {
        "i": {"type": "integer", "bounds": [0, 3]},
        "j": {"values": [0, 1, 2, 3]},
        "k": {"choices": [0, 1, 2, 3]},
    }
    result, evaluations = solved(
        lambda i, j, k: dict(zip("fghl", table[i, j, k], strict=True)),
        variables,
        minimize=["f", "g", "h"],
        subject_to="l <= 6",
        max_evaluations=64,
    )
    feasible = [each for each in product(range(4), repeat=3) if table[each][3] <= 6]
    expected = np.array(feasible)[non_dominated_mask(np.array([table[each][:3] for each in feasible]))]
    assert result.status == "exhausted" and len(evaluations) == 64
    assert sorted(list(each.design.values()) for each in result.front) == expected.tolist()


def test_constraints_of_both_kinds_conditions_and_failures_all_hold_on_a_front():
    def simulator(share, fan, speed):
        if share[0] > 0.8:
            raise ValueError("too rich")
        return {"f": share[1] + fan * speed, "g": share[2] ** 2 - fan * speed, "heat": share[0]}

    variables = {
        "share": {"bounds": [0, 1], "size": 3},
        "fan": {"type": "boolean"},
        "speed": {"bounds": [1, 2], "when": "fan"},
    }
    result, evaluations = solved(
        simulator, variables, subject_to=["sum(share) == 1", "heat <= 0.6"], max_evaluations=30
    )
    assert all(abs(each["share"].sum() - 1) <= 1e-6 for each in evaluations) and result.nfail < 10
    assert len(result.front) > 5 and all(each.results["heat"] <= 0.6 for each in result.front)
    assert all((each.design["speed"] is None) != each.design["fan"] for each in result.front)


@pytest.mark.slow
def test_an_equality_constraint_is_met_along_the_front():
    result, _ = solved(
        lambda a, b: {"f": a, "g": b, "r": a**2 + b**2}, subject_to="r == 1", max_evaluations=45
    )
    assert len(result.front) > 5 and abs((objectives(result) ** 2).sum(axis=1) - 1).max() <= 1e-6


@pytest.mark.slow
def test_with_no_budget_it_stops_when_the_front_stops_growing():
    result, evaluations = solved(
        lambda a, b: {"f": a + b / 100, "g": 1 / a + b / 100},
        {"a": {"values": [1, 2, 3]}, "b": {"bounds": [0, 1]}},
    )
    assert result.status == "converged" and result.success and len(evaluations) < 100
    assert [each.design for each in result.front] == [{"a": each, "b": 0} for each in (1, 2, 3)]


def test_under_noise_the_front_is_of_means():
    rng, seen = np.random.default_rng(0), {}

    def simulator(n):
        seen.setdefault(n, []).append(drawn := rng.normal([n % 4 + n // 4, 3 - n % 4 + n // 4], 0.2))
        return dict(zip("fg", drawn, strict=True))

    result, _ = solved(
        simulator, {"n": {"type": "integer", "bounds": [0, 11]}}, noisy=True, max_evaluations=80
    )
    assert [each.design["n"] for each in result.front] == [0, 1, 2, 3] and min(
        each.repeats for each in result.front
    ) > 3
    fresh = np.array([seen[n][-each.repeats :] for n, each in enumerate(result.front)])
    assert objectives(result) == pytest.approx(fresh.mean(axis=1))


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf"), 1e20])
def test_an_evaluation_with_one_bad_objective_is_not_on_the_front(bad):
    result, _ = solved(
        lambda n: {"f": n, "g": -n if n else bad}, {"n": {"type": "integer", "bounds": [0, 3]}}
    )
    assert [each.design["n"] for each in result.front] == [1, 2, 3]


def test_with_nothing_feasible_the_front_is_empty_and_the_status_is_1(beam):
    result = beam.solve(BEAM + "minimize: [mass, sag]\nsubject_to: mass <= 1", status=1)
    assert result["front"] == [] and result["status"] == "infeasible" and result["x"]["depth"] == 1
    beam.invoke("report", "out")


@pytest.mark.slow
@pytest.mark.plots
def test_a_second_objective_keeps_every_evaluation_and_the_front_is_in_every_file(beam):
    beam.solve(BEAM + "minimize: mass\nmax_evaluations: 5")
    result = beam.solve(BEAM + "minimize: mass\nmaximize: 1 / sag\nsubject_to: sag <= 30")
    assert result["nfev"] == 7 and len(beam.lines("out/journal.jsonl")) == 12
    rows = beam.rows("out/front.csv")
    assert (
        [float(each["mass"]) for each in rows]
        == [each["results"]["mass"] for each in result["front"]]
        == list(range(4, 14))
    )
    assert rows[1]["steel"] == "'=hard" and float(rows[0]["objective_2"]) == 1 / 30
    shown = beam.invoke("solve", "p.yaml", "--out", "out").stdout
    assert (
        "balanced" in shown
        and "The front has 10 designs" in shown
        and len(beam.lines("out/journal.jsonl")) == 12
    )
    (beam.path / "out/result.json").unlink()
    assert json.loads(beam.invoke("report", "out", "--format", "json").stdout)["front"] == result["front"]
    for title in (
        "The front among all evaluations",
        "The variables along the front",
        "Hypervolume against evaluations",
    ):
        assert f'alt="{title}"' in beam.read("out/report.html")

    def tried(choice, status=0):
        return beam.invoke(
            "solve", "p.yaml", "--try", "--at", choice, "--out", "out", "--json", status=status
        )

    assert json.loads(tried("3").stdout)["x"] == result["front"][2]["design"]
    assert json.loads(tried("best").stdout)["x"] == result["x"]
    assert (
        str(json.loads(tried("call:3").stdout)["x"]["depth"]) == beam.rows("out/evaluations.csv")[2]["depth"]
    )
    assert "rows 1 to 10" in tried("11", status=2).stderr


def test_a_raised_budget_goes_on_as_one_run_would_and_known_rows_join_the_front(here):
    problem = {"variables": SQUARE, "objective": concave, "minimize": ["f", "g"]}
    solve(problem | {"max_evaluations": 9}, out="parts")
    resumed = solve(problem | {"max_evaluations": 13}, out="parts")
    assert resumed.front == solve(problem | {"max_evaluations": 13}).front
    here.write("old.csv", here.read("parts/front.csv") + "99,0.5,0.5,-1,-1\n")
    checked = solve(problem | {"known": "old.csv", "max_evaluations": 1})
    assert objectives(checked).min() >= 0 and len(checked.front) >= len(resumed.front)
    assert checked.status == "unconfirmed"


@pytest.mark.workers
def test_workers_share_a_front(beam):
    result = beam.solve(BEAM + "minimize: [mass, sag]", "--jobs", 3)
    assert result["nfev"] == 12 and len(result["front"]) == 12


def test_suggest_fills_the_gap_of_a_front(here):
    rows = [f"{a},{b},{a},{1 - a + b}" for a in (0, 0.1, 0.2, 0.9, 1) for b in (0, 0.6)]
    here.write("done.csv", "\n".join(["a,b,f,g", *rows]))
    here.write("p.yaml", f"variables: {json.dumps(SQUARE)}\nminimize: [f, g]\nknown: done.csv")
    printed = here.invoke("suggest", "p.yaml", "--count", 3).stdout
    header, *batch = (line.split(",") for line in printed.splitlines())
    assert header == ["a", "b", "f", "g"] and printed == here.invoke("suggest", "p.yaml", "--count", 3).stdout
    assert (
        sum(0.25 < float(a) < 0.85 and float(b) < 0.1 for a, b, *_ in batch) >= 2
        and len({a for a, *_ in batch}) == 3
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": 0}, "a target takes one objective only"),
        ({"method": "asem"}, "the paper's method takes one objective only"),
        ({"minimize": list("fghij")}, "there are 5 objectives, and the limit is 4"),
        ({"maximize": "f"}, "f is an objective twice"),
        ({"maximize": True}, "takes the name of another objective"),
        ({"minimize": ["f", "sqrt("]}, "minimize"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(keys, message):
    with pytest.raises(InputError, match=message):
        solved(lambda a, b: pytest.fail("called"), **keys)


def test_an_experiment_refuses_several_objectives(beam):
    beam.write("p.yaml", BEAM + "minimize: [mass, sag]")
    assert "takes one only" in beam.invoke("run", beam.write("e.yaml", "problems: [p.yaml]"), status=2).stderr
