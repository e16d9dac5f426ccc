"""These tests cover the analysis of a design: explain, sample, load_study, the report and --try."""

import json

import numpy as np
import pandas as pd
import pytest

from asem_cli import InputError, load_study

SIMULATORS = """
import math

def ishigami(a, b, c):
    return math.sin(a) * (1 + 0.1 * c**4) + 7 * math.sin(b) ** 2

def mixed(x, y, kind):
    if round(1e4 * x) % 9 == 0:
        raise ValueError("no licence")
    return {"out": 2 * x + y + {"p": 0, "q": 0.5, "r": 1}[kind]}

def beam(width, depth, metal):
    return {"stress": 6e3 / (width * depth**2), "sag": 4e6 / (metal["modulus"] * width * depth**3)}

def notched(depth, hole):
    return {"stress": max(900 / depth, 40 * hole**2 / depth), "ends": [depth, 2 * depth]}

def rough(a, b):
    return math.sin(1e4 * a * b)
"""
BEAM = """
variables:
  width: {bounds: [1, 5]}
  depth: {bounds: [5, 40]}
  metal:
    table: [{name: steel, modulus: 210, rho: 7.8}, {name: <b>alu, modulus: 70, rho: 2.7}]
objective: model.py:beam
data: {span: 1}
formulas: {mass: span * width * depth * metal.rho}
minimize: mass
subject_to: [sag <= 2, stress <= 90, depth <= 10 * width]
max_evaluations: 50
"""


@pytest.fixture
def workspace(here):
    here.write("model.py", SIMULATORS)
    return here


def explained(here, folder="out"):
    return json.loads(here.invoke("explain", folder, "--json").stdout)


def sampled(here, text, *flags):
    here.write("p.yaml", text)
    return json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--json", *flags).stdout)


def test_the_total_effects_of_ishigamis_function(workspace):
    bounds = "{bounds: [-3.14159, 3.14159]}"
    text = f"variables: {{a: {bounds}, b: {bounds}, c: {bounds}}}\nobjective: model.py:ishigami"
    sampled(workspace, text, "--count", 250)
    analysis = explained(workspace)
    assert analysis["influence"]["objective"] == pytest.approx({"a": 0.558, "b": 0.442, "c": 0.244}, abs=0.05)
    assert analysis["trust"]["objective"] > 0.95


def test_categorical_variables_and_failed_evaluations(workspace):
    text = "variables: {x: {bounds: [0, 1]}, y: {bounds: [0, 1]}, kind: {choices: [p, q, r]}}"
    assert sampled(workspace, text + "\nobjective: model.py:mixed\nminimize: out", "--count", 60)["nfail"] > 2
    analysis = explained(workspace)
    assert analysis["influence"]["out"] == pytest.approx({"x": 4 / 7, "y": 1 / 7, "kind": 2 / 7}, abs=0.03)
    assert analysis["slopes"]["out"] == pytest.approx({"x": 2, "y": 1}, rel=0.02)
    assert analysis == explained(workspace)


def test_what_cannot_be_predicted_gets_no_figure(workspace):
    text = "variables: {a: {bounds: [1, 2]}, b: {bounds: [1, 2]}}\nobjective: model.py:rough"
    sampled(workspace, text, "--count", 40)
    analysis = explained(workspace)
    assert not analysis["influence"] and not analysis["slopes"]
    assert analysis["trust"]["objective"] < 0.3
    assert "`asem sample p.yaml --count 40 --out out`" in workspace.invoke("explain", "out").stdout


NOTCHED = """
variables: {depth: {bounds: [4, 12]}, hole: {bounds: [1, 12]}}
minimize: depth
subject_to: stress <= 150
"""


def test_no_derivative_is_taken_across_a_kink_from_distant_evaluations(workspace):
    """Near the best design the hole has no effect, and no evaluation there has varied it."""
    designs = [(depth, 1) for depth in (6, 6.2, 6.5, 7, 9, 12)]
    designs += [(depth, hole) for depth in (4, 5, 7, 9, 12) for hole in (11, 12)]
    rows = (f"{depth},{hole},{max(900, 40 * hole**2) / depth}\n" for depth, hole in designs)
    workspace.write("k.csv", "depth,hole,stress\n" + "".join(rows))
    analysis = explained(workspace, workspace.write("p.yaml", NOTCHED + "known: k.csv"))
    assert analysis["slopes"]["stress"] == pytest.approx({"depth": -25}, rel=0.1)


def test_a_trial_compares_the_extremes_of_a_vector(workspace):
    workspace.solve(NOTCHED.replace("150", "900") + "objective: model.py:notched\nmax_evaluations: 1")
    printed = workspace.invoke(
        "solve", "p.yaml", "--out", "out", "--try", "--at", "best", "--at", "depth=10"
    ).stdout
    assert "max(ends) 16 20 +4 (+25.0%)" in " ".join(printed.split())


def test_shadow_prices_gradients_and_runners_up_after_a_search(workspace):
    best = workspace.solve(BEAM)
    analysis = explained(workspace)
    mass, width = best["fun"], best["x"]["width"]
    # The mass goes with the root of 1 / sag, and with the root of 1 / slenderness.
    assert analysis["prices"] == pytest.approx(
        {"sag <= 2": mass * 0.00496, "depth <= 10 * width": mass * 0.00496}, rel=0.05
    )
    assert analysis["slopes"]["sag"]["width"] == pytest.approx(-2 / width, rel=0.02)
    assert [runner_up["design"]["metal"] for runner_up in analysis["runners_up"]] == ["steel"]
    assert analysis["runners_up"][0]["fun"] > mass and analysis["trust"]["mass"] == 1


def test_samples_meet_a_priori_constraints_cost_no_budget_and_serve_later_searches(workspace):
    first, more = sampled(workspace, BEAM, "--count", 12), sampled(workspace, BEAM, "--count", 12)
    designs = [evaluation["x"] for evaluation in first["calls"] + more["calls"]]
    assert len({design["width"] for design in designs}) == 24
    assert all(design["depth"] <= 10 * design["width"] for design in designs)
    short_search = BEAM.replace("max_evaluations: 50", "max_evaluations: 6")
    best = workspace.solve(short_search)
    assert best["nfev"] == 6 and best["fun"] < 1.02 * 144.3
    line = sampled(workspace, short_search, "--along", "depth")["calls"]
    assert {evaluation["x"]["width"] for evaluation in line} == {best["x"]["width"]} and 3 < len(line) < 9
    assert (workspace.path / "out/result.json").exists()
    assert len(workspace.rows("out/evaluations.csv")) == 30 + len(line)
    misspelt = workspace.invoke("sample", "p.yaml", "--out", "out", "--along", "dept", status=2)
    assert "did you mean 'depth'" in misspelt.stderr
    unsolved = workspace.invoke("sample", "p.yaml", "--along", "depth", status=2)
    assert "run `asem solve` first" in unsolved.stderr


@pytest.mark.slow
def test_a_notebook_gets_the_evaluations_and_predictions_with_errors(workspace):
    workspace.solve(BEAM)
    study, rng = load_study("out"), np.random.default_rng(0)
    assert list(study.calls.columns) == list(workspace.rows("out/evaluations.csv")[0])
    assert len(study.calls) == 50
    designs = pd.DataFrame(
        {"width": rng.uniform(1, 5, 50), "depth": rng.uniform(5, 40, 50), "metal": "steel"}
    )
    predicted = study.predict(designs)
    errors = abs(predicted["sag"] - 4e6 / (210 * designs.width * designs.depth**3))
    assert (errors <= 3 * predicted["sag_sd"]).mean() > 0.85
    assert (predicted["sag_sd"] < 0.1 * predicted["sag"]).all()
    assert (predicted["mass_sd"] == 0).all()
    assert np.allclose(predicted["mass"], 7.8 * designs.width * designs.depth)
    assert np.allclose(study.predict(study.calls)["sag"], study.calls["sag"], rtol=1e-2)
    with pytest.raises(InputError, match="metal cannot be 'tin'"):
        study.predict([{"width": 1, "depth": 9, "metal": "tin"}])


@pytest.mark.plots
@pytest.mark.slow
def test_the_report_explains_with_sensible_digits(workspace):
    best = workspace.solve(BEAM)
    page = workspace.invoke("report", "out", "--format", "html").stdout
    assert repr(best["x"]["width"]) not in page and f"{best['x']['width']:.4g}" in page
    assert 'alt="Total-effect Sobol indices"' in page and "along each variable" in page
    assert "<b>alu" not in page and "upper bound" not in page and "lower bound" not in page


@pytest.mark.slow
def test_a_trial_shows_its_difference_from_the_best_and_what_it_violates(workspace):
    best = workspace.solve(BEAM)
    tried = workspace.solve(BEAM, "--try", "--at", "best", "--at", "depth=10", "--at", "span=2")
    assert tried["broken"] == ["sag <= 2"] and tried["fun"] == pytest.approx(2 * 27 * best["x"]["width"])
    assert tried["from_best"]["mass"] == pytest.approx(tried["fun"] - best["fun"])
    shown = workspace.invoke(
        "solve", "p.yaml", "--out", "out", "--try", "--at", "best", "--at", "depth=10"
    ).stdout
    assert "This design violates the constraint sag <= 2" in shown and "the best design" in shown
    stock = BEAM.replace("width: {bounds: [1, 5]}", "width: {values: [1, 2, 5]}")
    assert workspace.solve(stock, "--try", "--at", "width=3.5")["x"]["width"] == 3.5
    assert "a priori" in workspace.solve(stock, "--try", "--at", "width=0.5", status=2)["stderr"]


def test_noisy_experiments_are_explained_with_their_caveats(workspace):
    rng = np.random.default_rng(0)
    rows = (f"{a},{b},{a + b + rng.normal(0, 0.19)}\n" for a, b in rng.uniform(size=(60, 2)))
    workspace.write("runs.csv", "a,b,purity\n" + "".join(rows))
    variables = "variables: {a: {bounds: [0, 1]}, b: {bounds: [0, 1]}}"
    workspace.write("p.yaml", f"{variables}\nmaximize: purity\nnoisy: true\nknown: runs.csv")
    printed = " ".join(workspace.invoke("explain", "p.yaml").stdout.split())
    assert "The best design, whose readings may be lucky" in printed
    assert "The Sobol indices for purity are rough" in printed
