"""Calls that give many numbers, and a problem with many variables and limits, through the command line."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import asem_command, verdict

MODEL = """
import numpy as np

TIME = np.linspace(0, 5, 20_000)
LOADS = np.random.default_rng(0).uniform(size=(2_000, 200)) ** 20


def decay(x):
    measured = 3 * np.exp(-TIME) + np.sin(4 * TIME) ** 3
    return {"misfit": x[0] * np.exp(-x[1] * TIME) + x[2] * np.sin(x[3] * TIME) - measured}


def frame(x):
    return {"stress": LOADS @ (1 / x)}
"""
LONG = "variables: {x: {size: 4, bounds: [0, 9]}}\nobjective: model.py:decay\nminimize: sum(misfit**2)\n"
WIDE = (
    "variables: {x: {size: 200, bounds: [0.1, 9]}}\nobjective: model.py:frame\nminimize: "
    "sum(x)\nsubject_to: stress <= 5\n"
)


def solved(folder: Path, text: str, budget: int, out: str) -> tuple[float, float, str]:
    """Seconds, the peak memory in MB, and what was printed."""
    (folder / "p.yaml").write_text(f"{text}max_evaluations: {budget}")
    began = time.perf_counter()
    command = asem_command("solve", folder / "p.yaml", "--out", folder / out)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        printed = process.stdout.read() if process.stdout else ""
        usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - began, usage.ru_maxrss / 1e3, printed


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL)
        short, (seconds, memory, printed) = (
            solved(folder, LONG, 50, "short")[0],
            solved(folder, LONG, 500, "long"),
        )
        print(printed.splitlines()[-2:], f"{seconds:.1f} s")
        verdict("500 calls of 20,000 numbers, MB", memory, 500)
        verdict("  time over that of 50", seconds / short, 10)
        verdict("  seconds to resume", solved(folder, LONG, 500, "long")[0], 10)
        verdict("  seconds to resume with one more call", solved(folder, LONG, 501, "long")[0], 10)
        seconds, memory, printed = solved(folder, WIDE, 700, "wide")
        print(f"200 variables and 2,000 limits: 700 calls in {seconds:.0f} s and {memory:.0f} MB\n{printed}")


if __name__ == "__main__":
    main()
