"""The shipped examples reach their optima."""

import json
import runpy
import shutil

import numpy as np
import pytest


def solved(here, root, name, *flags):
    return json.loads(here.invoke("solve", root / f"configs/examples/{name}.yaml", "--json", *flags).stdout)


def test_the_spring(here, root):
    result, model = solved(here, root, "spring"), runpy.run_path(str(root / "configs/examples/spring.py"))
    wires = [0.05, 0.054, 0.0625, 0.072, 0.08, 0.092, 0.105, 0.12]
    grid = np.meshgrid(np.arange(2, 16), np.linspace(0.25, 1.3, 5000), wires)
    lightest = model["weight"](*grid)[np.max(model["limits"](*grid), axis=0) <= 0].min()
    assert result["maxcv"] == 0 and 0.999 * lightest < result["fun"] <= lightest


def test_the_noisy_checkout(here, root):
    result, model = solved(here, root, "checkout"), runpy.run_path(str(root / "configs/examples/checkout.py"))
    wait = np.mean([model["mean_wait"](**result["x"], seed=seed) for seed in range(30)])
    # The queue's closed form meets the limit at a cost of 150, with 5 cashiers.
    assert result["maxcv"] == 0 and result["repeats"] > 1 and result["fun"] < 165 and wait < 1.15


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.plots
def test_the_amplifier_on_two_jobs_and_its_report(here, root):
    result = solved(here, root, "amplifier", "--jobs", 2, "--out", "out")
    assert result["maxcv"] == 0 and result["results"]["gain"] >= 30 and result["fun"] < 10
    here.invoke("report", "out")
    assert here.read("out/report.html").count("data:image/png") == 3
