"""Whether asem-plus comes within 0.1% of the optimum on problems that it was not tuned on."""

import math
from itertools import product
from statistics import median

from joblib import Parallel, delayed
from tabulate import tabulate

from benchmarks import verdict
from benchmarks.suites.design import Design
from benchmarks.suites.held_out import DESIGNS, rotated_quadratic

SEEDS = range(10)
QUADRATIC_SIZES, CONDITIONS = ((2, 2), (3, 3), (5, 5), (2, 8)), (1e2, 1e4, 1e6)


def main() -> None:
    counts: dict[tuple[str, int, int, float], list[float]] = {}
    for name, design in DESIGNS.items():
        optimum = design.optimum()
        key = name, len(design.reals), len(design.integers), optimum
        counts[key] = [design.rounds(optimum, seed) for seed in SEEDS]
    for (reals, integers), condition in product(QUADRATIC_SIZES, CONDITIONS):
        counts[f"quadratic, condition {condition:.0e}", reals, integers, 1] = [
            rotated_quadratic(reals, integers, condition, seed).rounds(1, seed) for seed in SEEDS
        ]
    rows = [(*key, sum(map(math.isfinite, each)), median(each), max(each)) for key, each in counts.items()]
    headers = ("problem", "reals", "integers", "optimum", "seeds of 10", "median NE", "most NE")
    print(tabulate(rows, headers, "github"))
    verdict("most seeds that miss on one problem", max(each.count(math.inf) for each in counts.values()), 1)
    large = [rotated_quadratic(30, 30, 100, seed) for seed in range(3)]
    needed = Parallel(-1)(
        delayed(Design.rounds)(each, 1, seed, accuracy=1e-6) for seed, each in enumerate(large)
    )
    print(f"30 reals and 30 integers, to 1e-6: {needed}")
    verdict("  most evaluations", max(needed), 15_000)


if __name__ == "__main__":
    main()
