"""Problems over labels alone: the mean best yield.

With a folder of CSV files as its argument, also on those.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from asem_cli.engine.core.space import Vector
from benchmarks.suites.labels import Yields, made_up, measured
from benchmarks.suites.specialists import optuna_on_labels
from benchmarks.suites.stated import trace

CALLS = np.array([10, 20, 50])
WORKERS = 8


def ours(yields: Yields, seed: int, without: str = "none", workers: int = 1) -> Vector:
    """After each round."""
    found = trace(
        yields.stated(seed) | {"options": {"without": without}},
        CALLS[-1] if workers == 1 else 17 * workers,
        workers,
    )
    best: Vector = -np.array([found.best[found.rounds <= number][-1] for number in range(1, CALLS[-1] + 1)])
    return best


def at_random(yields: Yields, seed: int) -> Vector:
    picks = np.random.default_rng(seed).choice(yields.table.ravel(), CALLS[-1], replace=False)
    return np.maximum.accumulate(np.nan_to_num(picks))


# Each with its number of runs.
SOLVERS: dict[str, tuple[Callable[[Yields, int], Vector], int]] = {
    "asem-plus": (ours, 50),
    "without `survey`": (lambda yields, seed: ours(yields, seed, "survey"), 50),
    "random picks": (at_random, 1_000),
    "Optuna's TPE": (lambda yields, seed: optuna_on_labels(yields, "TPE", seed, CALLS[-1]), 50),
    "Optuna's GP": (lambda yields, seed: optuna_on_labels(yields, "GP", seed, CALLS[-1]), 6),
}


def main() -> None:
    for yields in [*(each for folder in sys.argv[1:] for each in measured(Path(folder))), made_up()]:
        for name, (solver, runs) in SOLVERS.items():
            found = np.array(Parallel(-1)(delayed(solver)(yields, seed) for seed in range(runs)))[
                :, CALLS - 1
            ]
            means, errors = np.nan_to_num(found, neginf=0).mean(axis=0), found[:, -1].std() / runs**0.5
            print(
                f"| {yields.name} | {name} | {means.round(1).tolist()} | ± {errors:.1f} at the end |",
                flush=True,
            )
        many = np.mean(
            Parallel(-1)(delayed(ours)(yields, seed, "none", WORKERS) for seed in range(6)), axis=0
        )
        print(
            f"  {WORKERS} workers after a third as many rounds: {many[CALLS // 3 - 1].round(1).tolist()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
