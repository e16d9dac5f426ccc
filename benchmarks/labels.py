"""Problems over labels alone: the mean best yield.

With a folder of CSV files as its argument, also on those.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from asem_cli import suggest
from asem_cli.engine.core.space import Vector
from benchmarks.suites.labels import Yields, made_up, measured
from benchmarks.suites.specialists import optuna_on_labels
from benchmarks.suites.stated import trace

CALLS = np.array([10, 20, 50])
WORKERS = 8
# For experiments by hand.
BATCH, RUNS = 4, np.array([12, 20, 48])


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


def by_hand(yields: Yields, seed: int) -> Vector:
    table, stated, found = yields.shuffled(seed), yields.stated(seed), list[float]()
    with tempfile.TemporaryDirectory() as folder:
        (sheet := Path(folder, "runs.csv")).write_text(",".join([*stated["variables"], "yield"]) + "\n")
        problem = {"variables": stated["variables"], "maximize": "yield", "known": str(sheet), "seed": seed}
        while len(found) < RUNS[-1]:
            designs = suggest(problem, BATCH)[list(stated["variables"])]
            designs["yield"] = table[tuple(designs.to_numpy().T)]
            designs.to_csv(sheet, mode="a", header=False, index=False, na_rep="failed")
            found += designs["yield"].tolist()
    return np.maximum.accumulate(np.nan_to_num(found))


def in_batches(yields: Yields) -> None:
    peer = partial(optuna_on_labels, yields, "GP", budget=RUNS[-1], batch=BATCH)
    for name, solver, runs in (("`suggest`", partial(by_hand, yields), 30), ("Optuna's GP", peer, 10)):
        found = np.array(Parallel(-1)(map(delayed(solver), range(runs))))[:, RUNS - 1]
        means, errors = found.mean(axis=0).round(1), (found.std(axis=0) / runs**0.5).round(1)
        print(f"  {name}, in batches of {BATCH}: {means.tolist()} ± {errors.tolist()}", flush=True)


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
        in_batches(yields)


if __name__ == "__main__":
    main()
