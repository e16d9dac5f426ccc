"""Several objectives: the share of the best known front's hypervolume, beside NSGA-II, Optuna and NOMAD.

The best known front joins all runs on a problem with a long one of NSGA-II. Name sections to run only those.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from joblib import Parallel, delayed

from asem_cli.engine.core.space import Vector
from benchmarks import run_sections, verdict
from benchmarks.suites.front_peers import dmultimads, nsga2, optuna_sampler
from benchmarks.suites.fronts import DESIGNS, TradeOff, asem_plus, design, from_coco, front_of, share
from benchmarks.suites.stated import calls_of

Solver = Callable[[TradeOff, int, int], Vector]
# Seed 0 starts in the middle of the box, which flatters us on some test functions.
SEEDS, SHORT, LONG = (1, 2), 100, 500
# NSGA-II counts with whichever population did better on each problem at each budget.
POPULATIONS = (20, 50)
NSGA: dict[str, Solver] = {f"NSGA-II {size}": partial(nsga2, population=size) for size in POPULATIONS}
FOR_SLOW_PEERS = ("truss2d", "welded_beam", "welded_beam, excess", "vessel, excess", "two-loop network")
# Every eighth of COCO's 92, on an instance that development did not use.
FUNCTIONS, INSTANCE = range(4, 93, 8), 11
WORKERS = 8


def _scored(
    problem: TradeOff, solvers: dict[str, Solver], budget: int, seeds: tuple[int, ...]
) -> dict[str, list[Vector]]:
    return {
        name: [problem.scored(solve(problem, budget, seed)) for seed in seeds]
        for name, solve in solvers.items()
    }


def _shares(runs: dict[str, list[Vector]], best_known: Vector, calls: int) -> dict[str, float]:
    found = {
        name: float(np.mean([share(run[:calls], best_known) for run in own])) for name, own in runs.items()
    }
    return {"NSGA-II": max(found.pop(name) for name in NSGA)} | found


def _on_design(name: str) -> dict[int, dict[str, float]]:
    problem = design(name)
    runs = _scored(problem, {"asem-plus": asem_plus, "TPE": optuna_sampler, **NSGA}, LONG, SEEDS)
    if name in FOR_SLOW_PEERS:
        runs |= _scored(problem, {"NOMAD": dmultimads}, LONG, SEEDS)
        runs |= _scored(problem, {"GP": partial(optuna_sampler, sampler="GP")}, SHORT, SEEDS[:1])
    long_run = problem.scored(nsga2(problem, 20_000, 0, 200))
    best_known = front_of([long_run, *(run for own in runs.values() for run in own)])
    short = _shares(runs, best_known, SHORT)
    runs.pop("GP", None)
    return {SHORT: short, LONG: _shares(runs, best_known, LONG)}


def designs() -> None:
    found = dict(zip(DESIGNS, Parallel(-1)(map(delayed(_on_design), DESIGNS)), strict=True))
    for calls, target in ((SHORT, 0.96), (LONG, 0.99)):
        for name, shares in found.items():
            print(
                f"{calls} calls, {name}: "
                f"{', '.join(f'{key} {each:.3f}' for key, each in shares[calls].items())}"
            )
        for names in (list(DESIGNS), FOR_SLOW_PEERS):
            means = (
                f"{key} {np.mean([found[name][calls][key] for name in names]):.3f}"
                for key in found[names[-1]][calls]
                if all(key in found[name][calls] for name in names)
            )
            print(f"{calls} calls, mean of {len(names)}: {', '.join(means)}")
        ours = float(np.mean([each[calls]["asem-plus"] for each in found.values()]))
        verdict(f"share at {calls} calls", ours, target, at_least=True)


def _on_coco(function: int, size: int) -> dict[int, dict[str, float]]:
    runs = _scored(
        from_coco(function, size, INSTANCE),
        {"asem-plus": asem_plus, "TPE": optuna_sampler, **NSGA},
        200 * size,
        SEEDS[:1],
    )
    best_known = front_of([run for own in runs.values() for run in own])
    return {calls: _shares(runs, best_known, calls * size) for calls in (20, 200)}


def coco() -> None:
    for size in (5, 10):
        found = Parallel(-1)(delayed(_on_coco)(function, size) for function in FUNCTIONS)
        for calls in (20, 200):
            for peer in ("NSGA-II", "TPE"):
                leads = [each[calls]["asem-plus"] > each[calls][peer] for each in found]
                what = (
                    f"{size} variables, {calls} calls for each: "
                    f"ahead of {peer} on {sum(leads)} of {len(leads)}"
                )
                verdict(what, float(np.mean(leads)), 0.75, at_least=True)


def _rounds(name: str) -> float:
    """That eight workers need for what one reaches in SHORT calls."""
    problem = design(name)
    one, many = (problem.scored(asem_plus(problem, *each)) for each in ((SHORT, 1), (3 * SHORT, 1, WORKERS)))
    best_known = front_of([one, many])
    ends = range(WORKERS, len(many) + 1, WORKERS)
    goal = share(one, best_known)
    return next((end / WORKERS for end in ends if share(many[:end], best_known) >= goal), np.inf)


def workers() -> None:
    rounds = Parallel(-1)(map(delayed(_rounds), DESIGNS))
    print(
        f"rounds of {WORKERS} workers for the front of {SHORT} calls: "
        f"{dict(zip(DESIGNS, rounds, strict=True))}"
    )
    verdict("the median, over one worker's", float(np.median(rounds)) / SHORT, 0.25)


def _seconds(name: str) -> list[float]:
    return [call.seconds for call in calls_of(design(name).stated(1), 10_000)]


def own_time() -> None:
    names = ("bnh", "carside")
    for name, seconds in zip(names, Parallel(-1)(map(delayed(_seconds), names)), strict=True):
        for calls, target in ((LONG, 100), (len(seconds), 10)):
            verdict(f"{name}: ms per call over {calls:,}", 1e3 * seconds[calls - 1] / calls, target)


if __name__ == "__main__":
    run_sections(designs, coco, workers, own_time)
