"""How `asem run` scales with cores and with runs, and what a rerun costs. Whole commands are timed."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from benchmarks import asem_command, verdict

REPEATS = 5
TINY = "problems: {{name: fc, dim: 1, start: {{range: [-10, 10]}}}}\nseeds: 1..{runs}\nmax_evaluations: 20\n"


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def measure(*arguments: object) -> Cost:
    """Wall time, and the peak memory of the parent process."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(asem_command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - began, peak / 1e6)


def time_table2(scratch: Path) -> None:
    def seconds(turn: int, jobs: int) -> float:
        return measure("run", "table2", "--jobs", jobs, "--out", scratch / f"{turn}-{jobs}").seconds

    # By turns, so that a slow moment of the machine falls on all three.
    rounds = [[seconds(turn, jobs) for jobs in (1, 2, 2)] for turn in range(REPEATS)]
    one, two, again = map(median, zip(*rounds, strict=True))
    print(f"Table 2: {one:.1f} s on one core, {two:.1f} s on two, {again:.2f} s again")
    verdict("  two cores over one", two / one, 0.6)
    verdict("  rerun over first run", again / two, 0.1)


def time_tiny_runs(scratch: Path) -> None:
    costs = []
    for runs in (1_000, 10_000):
        config = scratch / f"tiny-{runs}.yaml"
        config.write_text(TINY.format(runs=runs), encoding="utf-8")
        costs.append(measure("run", config, "--out", config.with_suffix("")))
    few, many = costs
    print(f"Tiny runs: {few.seconds:.1f} s for 1,000, {many.seconds:.1f} s for 10,000")
    verdict("  10,000 over 1,000", many.seconds / few.seconds, 12)
    verdict("  parent's peak MB", many.megabytes, 400)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        time_table2(Path(folder))
        time_tiny_runs(Path(folder))
