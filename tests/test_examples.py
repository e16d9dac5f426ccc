"""The shipped examples reach their optima."""

import json
import re
import runpy
import shutil
import subprocess
from itertools import count, product

import numpy as np
import pytest
import yaml
from jinja2 import Template
from scipy.stats import binomtest

from asem_cli import solve

pytestmark = pytest.mark.slow


def solved(here, root, name, *flags):
    return json.loads(here.invoke("solve", root / f"configs/examples/{name}.yaml", "--json", *flags).stdout)


def test_the_spring(here, root):
    result, example = solved(here, root, "spring"), runpy.run_path(str(root / "configs/examples/spring.py"))
    wires = [0.05, 0.054, 0.0625, 0.072, 0.08, 0.092, 0.105, 0.12]
    grid = np.meshgrid(np.arange(2, 16), np.linspace(0.25, 1.3, 5000), wires)
    lightest = example["weight"](*grid)[np.max(example["limits"](*grid), axis=0) <= 0].min()
    assert result["maxcv"] == 0 and 0.999 * lightest < result["fun"] <= lightest


def test_the_noisy_checkout(root):
    """The simulator runs in this process, since starting Python takes far longer.

    The docs run its command.
    """
    example, problem = (
        runpy.run_path(str(root / "configs/examples/checkout.py")),
        root / "configs/examples/checkout.yaml",
    )
    seeds = count(100)

    def checkout(cashiers, rate):
        wait = example["mean_wait"](cashiers, rate, next(seeds))
        return example["hourly_cost"](cashiers, rate), wait - example["WAIT_LIMIT"]

    found = solve(
        yaml.safe_load(problem.read_text()) | {"command": None, "timeout": None, "objective": checkout}
    )
    result = vars(found) | {"x": found.design}
    wait = np.mean([example["mean_wait"](**result["x"], seed=seed) for seed in range(30)])
    # The queue's closed form meets the constraint at a cost of 150, with 5 cashiers and no margin.
    assert result["success"] and result["fun"] < 165 and wait < 1


def test_the_line_truly_makes_its_rate_or_is_unconfirmed(here, root):
    result = solve(root / "configs/examples/line/line.yaml", out="out")
    line = runpy.run_path(str(root / "configs/examples/line/line.py"))["line"]
    rates = [line(**result.design, seed=seed)["rate"] for seed in range(60)]
    rate, error = np.mean(rates), np.std(rates) / np.sqrt(len(rates))
    assert (result.success and rate >= 42) or result.status == "unconfirmed"
    assert abs(result.results["rate"] - rate) < 3 * np.hypot(result.errors["rate"], error)
    # The cost is exact, and the least that makes the rate is 35.9.
    assert "cost" not in result.errors and result.fun < 45


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.plots
def test_the_amplifier_on_two_jobs_and_its_report(here, root):
    shutil.copytree(root / "configs/examples", "configs/examples")
    here.write("configs/examples/amplifier.yaml", here.read("configs/examples/amplifier.yaml") + "target: 4")
    result = solved(here, here.path, "amplifier", "--jobs", 2, "--out", "out")
    assert result["maxcv"] == 0 and result["results"]["gain"] >= 26 and result["fun"] < 10
    here.invoke("report", "out")
    assert here.read("out/report.html").count("data:image/png") >= 4
    assert 'alt="What each constraint costs"' in here.read("out/report.html")


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier_trades_power_for_bandwidth(here, root):
    shutil.copytree(root / "configs/examples", "examples")
    here.write("examples/tradeoff.yaml", here.read("examples/tradeoff.yaml").replace(": 150", ": 60"))
    front = json.loads(here.invoke("solve", "examples/tradeoff.yaml", "--json").stdout)["front"]
    power, bandwidth = ([each["results"][name] for each in front] for name in ("milliwatts", "bandwidth"))
    assert len(front) > 3 and power == sorted(power) and bandwidth == sorted(bandwidth)


@pytest.mark.plots
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_circuit_that_is_fitted_to_a_curve(here, root):
    result = solved(here, root, "ringing", "--out", "out")
    for name, true in {"resistance": 33, "inductance": 2.2e-3, "load": 4700}.items():
        assert abs(result["x"][name] - true) < 3 * result["uncertainty"][name] < 0.5 * true
    assert "standard error" in here.invoke("report", "out").stdout
    assert 'alt="The fit"' in here.read("out/report.html")


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_truss_that_is_sized_from_a_table(here, root):
    shutil.copytree(root / "configs/examples", "configs/examples")
    here.write("configs/examples/truss.yaml", here.read("configs/examples/truss.yaml") + "target: 5540")
    result = solved(here, here.path, "truss")
    assert result["maxcv"] == 0 and result["fun"] < 1.01 * 5490.74


@pytest.mark.skipif(not (shutil.which("ccx") and shutil.which("gmsh")), reason="needs gmsh and CalculiX")
def test_the_bracket_in_forty_evaluations(here, root):
    shutil.copytree(root / "configs/examples/bracket", "bracket")
    here.write("bracket/bracket.yaml", here.read("bracket/bracket.yaml") + "target: 125")
    result = json.loads(here.invoke("solve", "bracket/bracket.yaml", "--json").stdout)
    assert (result["status"], result["x"]["metal"], result["maxcv"]) == ("target", "AL6082", 0)


@pytest.mark.skipif(not (shutil.which("ccx") and shutil.which("gmsh")), reason="needs gmsh and CalculiX")
def test_the_bracket_ends_on_the_fine_mesh(here, root):
    shutil.copytree(root / "configs/examples/bracket", "bracket")
    here.write("bracket/meshes.yaml", here.read("bracket/meshes.yaml") + "target: 160")
    result = json.loads(here.invoke("solve", "bracket/meshes.yaml", "--json", "--out", "out").stdout)
    evaluations = here.rows("out/evaluations.csv")
    assert result["status"] == "target" and result["cost"] < result["nfev"] / 2
    assert any(each["h"] == "4" and float(each["root"]) == result["x"]["root"] for each in evaluations)


def works_as_built(deck, design, rng):
    """Draw the amplifier's parts, and say whether ngspice itself finds it sound in all eight corners."""
    parts = {
        name: value * (1 + (0.2 if name == "bypass" else 0.05) * rng.uniform(-1, 1))
        for name, value in design.items()
    }
    for volts, celsius, beta in product([11, 13], [-20, 85], [120, 400]):
        circuit = deck.render(parts, volts=volts, celsius=celsius, beta=beta)
        said = subprocess.run(["ngspice", "-b"], input=circuit, capture_output=True, text=True).stdout
        gain, headroom, droop = (
            float(re.search(rf"{name} = (\S+)", said)[1]) for name in ("gain", "headroom", "droop")
        )
        if not (23 <= gain <= 26 and headroom >= 3 and droop <= 3):
            return False
    return True


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_amplifier_is_evaluated_in_every_corner_with_real_parts(here, root):
    shutil.copytree(root / "configs/examples", "examples")
    here.write("examples/corners.yaml", here.read("examples/corners.yaml").replace(": 600", ": 60"))
    found = solve("examples/corners.yaml", out="out")
    (chance,) = found.chances
    rng, deck = np.random.default_rng(0), Template(here.read("examples/corners.cir"))
    passed = sum(works_as_built(deck, found.design, rng) for _ in range(200))
    low, high = binomtest(passed, 200).proportion_ci(0.99)
    assert len(found.scenarios) == 8 and chance["low"] <= high and low <= chance["high"]
    assert chance["estimate"] == pytest.approx(passed / 200, abs=0.15)
    assert any(each["actual upper"] not in ("", each["upper"]) for each in here.rows("out/evaluations.csv"))
