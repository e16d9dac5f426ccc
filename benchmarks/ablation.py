"""What asem-plus loses without each of its parts, on the problems that it is developed on."""

import math
import tempfile
from pathlib import Path
from statistics import geometric_mean

from joblib import Parallel, delayed
from tabulate import tabulate

from asem_cli.engine.plus.parameters import PARTS
from asem_cli.experiments.store import read_results
from asem_cli.reports.targets import share
from benchmarks import run_asem
from benchmarks.suites.design import BUDGET_PER_VARIABLE, Design
from benchmarks.suites.development import DESIGNS, KINKED, WIDE

SEEDS, SIZES = range(20), (5, 10, 20)
COCO = """
solvers: asem-plus
parameters: {{without: {without}}}
problems: {{name: coco, variables: {size}, instance: 6..10, max_evaluations: {budget}}}
"""


def coco_share(without: str, size: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        config, out = Path(scratch, "coco.yaml"), Path(scratch, "out")
        config.write_text(COCO.format(without=without, size=size, budget=100 * size), encoding="utf-8")
        run_asem("run", config, "--out", out)
        return f"{share(read_results(out).records, 100 * size):.3f}"


def cost(suite: list[tuple[Design, float]], without: str) -> str:
    """The geometric mean of NE, with a miss counted as the whole budget, and the number of misses."""
    runs = [(design, optimum, seed) for design, optimum in suite for seed in SEEDS]
    counts = Parallel(-1)(delayed(Design.evaluations)(*run, without) for run in runs)
    spent = [min(ne, BUDGET_PER_VARIABLE * run[0].size) for ne, run in zip(counts, runs, strict=True)]
    return f"{geometric_mean(spent):.0f} ({counts.count(math.inf)})"


def main() -> None:
    suites = {
        "designs": [(design, design.optimum()) for design in DESIGNS.values()],
        "kinked": [(design, 1.0) for design in KINKED],
        "wide": [(WIDE, 1.0)],
    }
    rows = [
        [part, *(coco_share(part, size) for size in SIZES), *(cost(each, part) for each in suites.values())]
        for part in ("none", *PARTS)
    ]
    headers = ["without", *(f"COCO, {size}" for size in SIZES), *suites]
    print(tabulate(rows, headers, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
