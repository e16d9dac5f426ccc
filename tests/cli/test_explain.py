"""Understanding a design: explain, sample, load_study, the report and --try."""

import json

import numpy as np
import pandas as pd
import pytest

from asem_cli import InputError, load_study

MODEL = """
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
def model(here):
    here.write("model.py", MODEL)
    return here


def explained(here, folder="out"):
    return json.loads(here.invoke("explain", folder, "--json").stdout)


def sampled(here, text, *flags):
    here.write("p.yaml", text)
    return json.loads(here.invoke("sample", "p.yaml", "--out", "out", "--json", *flags).stdout)


def test_the_total_effects_of_ishigamis_function(model):
    bounds = "{bounds: [-3.14159, 3.14159]}"
    sampled(
        model,
        f"variables: {{a: {bounds}, b: {bounds}, c: {bounds}}}\nobjective: model.py:ishigami",
        "--count",
        250,
    )
    found = explained(model)
    assert found["influence"]["objective"] == pytest.approx({"a": 0.558, "b": 0.442, "c": 0.244}, abs=0.05)
    assert found["trust"]["objective"] > 0.95


def test_labels_and_failed_calls(model):
    text = "variables: {x: {bounds: [0, 1]}, y: {bounds: [0, 1]}, kind: {choices: [p, q, r]}}"
    assert sampled(model, text + "\nobjective: model.py:mixed\nminimize: out", "--count", 60)["nfail"] > 2
    found = explained(model)
    assert found["influence"]["out"] == pytest.approx({"x": 4 / 7, "y": 1 / 7, "kind": 2 / 7}, abs=0.03)
    assert found["slopes"]["out"] == pytest.approx({"x": 2, "y": 1}, rel=0.02) and found == explained(model)


def test_what_cannot_be_predicted_gets_no_figure(model):
    sampled(
        model,
        "variables: {a: {bounds: [1, 2]}, b: {bounds: [1, 2]}}\nobjective: model.py:rough",
        "--count",
        40,
    )
    found = explained(model)
    assert not found["influence"] and not found["slopes"] and found["trust"]["objective"] < 0.3
    assert "`asem sample p.yaml --count 40 --out out`" in model.invoke("explain", "out").stdout


NOTCHED = """
variables: {depth: {bounds: [4, 12]}, hole: {bounds: [1, 12]}}
minimize: depth
subject_to: stress <= 150
"""


def test_no_slope_is_taken_across_a_kink_from_far_calls(model):
    """Near the best design the hole has no effect, and no call there has moved it."""
    designs = [(depth, 1) for depth in (6, 6.2, 6.5, 7, 9, 12)]
    designs += [(depth, hole) for depth in (4, 5, 7, 9, 12) for hole in (11, 12)]
    rows = (f"{depth},{hole},{max(900, 40 * hole**2) / depth}\n" for depth, hole in designs)
    model.write("k.csv", "depth,hole,stress\n" + "".join(rows))
    found = explained(model, model.write("p.yaml", NOTCHED + "known: k.csv"))
    assert found["slopes"]["stress"] == pytest.approx({"depth": -25}, rel=0.1)


def test_a_trial_compares_the_ends_of_a_vector(model):
    model.solve(NOTCHED.replace("150", "900") + "objective: model.py:notched\nmax_evaluations: 1")
    printed = model.invoke(
        "solve", "p.yaml", "--out", "out", "--try", "--at", "best", "--at", "depth=10"
    ).stdout
    assert "max(ends) 16 20 +4 (+25.0%)" in " ".join(printed.split())


def test_prices_slopes_and_runners_up_after_a_search(model):
    best = model.solve(BEAM)
    found, mass, width = explained(model), best["fun"], best["x"]["width"]
    # The mass goes with the root of 1 / sag, and with the root of 1 / slenderness.
    assert found["prices"] == pytest.approx(
        {"sag <= 2": mass * 0.00496, "depth <= 10 * width": mass * 0.00496}, rel=0.05
    )
    assert found["slopes"]["sag"]["width"] == pytest.approx(-2 / width, rel=0.02)
    assert [each["design"]["metal"] for each in found["runners_up"]] == ["steel"]
    assert found["runners_up"][0]["fun"] > mass and found["trust"]["mass"] == 1


def test_samples_keep_the_rules_cost_no_budget_and_serve_later_searches(model):
    first, more = sampled(model, BEAM, "--count", 12), sampled(model, BEAM, "--count", 12)
    designs = [each["x"] for each in first["calls"] + more["calls"]]
    assert len({each["width"] for each in designs}) == 24 and all(
        each["depth"] <= 10 * each["width"] for each in designs
    )
    best = model.solve(BEAM.replace("max_evaluations: 50", "max_evaluations: 6"))
    assert best["nfev"] == 6 and best["fun"] < 1.02 * 144.3
    line = sampled(model, BEAM.replace("max_evaluations: 50", "max_evaluations: 6"), "--along", "depth")[
        "calls"
    ]
    assert {each["x"]["width"] for each in line} == {best["x"]["width"]} and 3 < len(line) < 9
    assert (model.path / "out/result.json").exists() and len(model.rows("out/evaluations.csv")) == 30 + len(
        line
    )
    assert (
        "did you mean 'depth'"
        in model.invoke("sample", "p.yaml", "--out", "out", "--along", "dept", status=2).stderr
    )
    assert "run `asem solve` first" in model.invoke("sample", "p.yaml", "--along", "depth", status=2).stderr


@pytest.mark.slow
def test_a_notebook_gets_the_calls_and_predictions_with_errors(model):
    model.solve(BEAM)
    study, rng = load_study("out"), np.random.default_rng(0)
    assert list(study.calls.columns) == list(model.rows("out/evaluations.csv")[0]) and len(study.calls) == 50
    designs = pd.DataFrame(
        {"width": rng.uniform(1, 5, 50), "depth": rng.uniform(5, 40, 50), "metal": "steel"}
    )
    found = study.predict(designs)
    misses = abs(found["sag"] - 4e6 / (210 * designs.width * designs.depth**3))
    assert (misses <= 3 * found["sag_sd"]).mean() > 0.85 and (found["sag_sd"] < 0.1 * found["sag"]).all()
    assert (found["mass_sd"] == 0).all() and np.allclose(found["mass"], 7.8 * designs.width * designs.depth)
    assert np.allclose(study.predict(study.calls)["sag"], study.calls["sag"], rtol=1e-2)
    with pytest.raises(InputError, match="metal cannot be 'tin'"):
        study.predict([{"width": 1, "depth": 9, "metal": "tin"}])


@pytest.mark.plots
@pytest.mark.slow
def test_the_report_explains_with_sensible_digits(model):
    best = model.solve(BEAM)
    page = model.invoke("report", "out", "--format", "html").stdout
    assert repr(best["x"]["width"]) not in page and f"{best['x']['width']:.4g}" in page
    assert 'alt="Which variable matters"' in page and 'alt="Each result along each variable' in page
    assert "<b>alu" not in page and "upper bound" not in page and "lower bound" not in page


@pytest.mark.slow
def test_a_trial_shows_its_difference_from_the_best_and_what_it_breaks(model):
    best = model.solve(BEAM)
    tried = model.solve(BEAM, "--try", "--at", "best", "--at", "depth=10", "--at", "span=2")
    assert tried["broken"] == ["sag <= 2"] and tried["fun"] == pytest.approx(2 * 27 * best["x"]["width"])
    assert tried["from_best"]["mass"] == pytest.approx(tried["fun"] - best["fun"])
    shown = model.invoke(
        "solve", "p.yaml", "--out", "out", "--try", "--at", "best", "--at", "depth=10"
    ).stdout
    assert "This design breaks the limit sag <= 2" in shown and "the best design" in shown
    stock = BEAM.replace("width: {bounds: [1, 5]}", "width: {values: [1, 2, 5]}")
    assert model.solve(stock, "--try", "--at", "width=3.5")["x"]["width"] == 3.5
    assert "breaks a rule" in model.solve(stock, "--try", "--at", "width=0.5", status=2)["stderr"]
