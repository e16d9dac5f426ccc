"""What stating constraints as rules saves.

Its argument is a folder of MINLPLib instances, with their reader.
"""

import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.suites.minlplib import instances
from benchmarks.suites.stated import trace

BUDGET, BLACK_BOX_BUDGET = 400, 10_000


def fractions(seed: int) -> tuple[float, float]:
    """For a quadratic with its minimum on a face: the calls to 1e-6, and the furthest from the plane."""
    rng, distances = np.random.default_rng(seed), []
    root, best = rng.normal(size=(6, 6)), np.append([0, 0], rng.dirichlet(np.ones(4)))

    def cost(x: np.ndarray) -> float:
        distances.append(abs(x.sum() - 1))
        return float((x - best) @ (root @ root.T + np.eye(6)) @ (x - best) + x[0] + 2 * x[1])

    stated = {
        "variables": {"x": {"bounds": [0, 1], "size": 6}},
        "objective": cost,
        "subject_to": "sum(x) == 1",
    }
    return trace(stated, 200, until=lambda found: found <= 1e-6).calls_to(1e-6), max(distances)


def mask_against_product() -> float:
    """Return how many times longer an evaluation takes under a rule with a mask than with a product."""

    def seconds(rule: str) -> float:
        stated = {
            "variables": {"n": {"type": "integer", "bounds": [1, 4]}, "gap": {"bounds": [0, 2], "size": 4}},
            "objective": lambda n, gap: float(np.sum((np.array(gap) - 1) ** 2) - 0.3 * n),
            "subject_to": rule,
        }
        found = trace(stated, 40)
        return found.seconds / len(found.best)

    rules = "sum(gap[[0, 1, 2, 3] < n]) <= 2", "sum(gap * ([0, 1, 2, 3] < n)) <= 2"
    masked, multiplied = np.min([list(map(seconds, rules)) for _ in range(3)], axis=0)
    return float(masked / multiplied)


def both_ways(folder: Path, number: int) -> str:
    instance = list(instances(folder))[number]
    calls = trace(instance.stated(), BUDGET, until=lambda best: best <= instance.goal).calls_to(instance.goal)
    kind = "nonlinear equality" if instance.has_nonlinear_equality else ""
    return (
        f"| {instance.problem.name} | {calls:.0f} | "
        f"{instance.calls_as_black_box(BLACK_BOX_BUDGET):.0f} | {kind} |"
    )


def main() -> None:
    calls, distances = zip(*map(fractions, range(10)), strict=True)
    print(f"six fractions: at most {max(calls):.0f} calls, and {max(distances):.1e} off the plane")
    print(f"a mask takes {mask_against_product():.1f} times as long as a product")
    for folder in map(Path, sys.argv[1:]):
        print("| instance | as rules | as a black box | |")
        runs = (delayed(both_ways)(folder, number) for number in range(len(list(instances(folder)))))
        for line in Parallel(-1, return_as="generator")(runs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
