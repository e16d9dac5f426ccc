"""Each method's own time per evaluation, on an objective that costs next to nothing."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import nlopt
import numpy as np
from scipy import optimize

from asem_cli import minimize
from asem_cli.engine.space import Vector
from benchmarks import verdict

Objective = Callable[[Vector], float]
BUDGET, REPEATS = 10_000, 7
TARGETS = {20: 0.8, 200: 0.4}


def per_evaluation(solve: Callable[[Objective], object], fun: Objective) -> float:
    calls = 0

    def counted(x: Vector) -> float:
        nonlocal calls
        calls += 1
        return fun(x)

    began = time.perf_counter()
    solve(counted)
    return (time.perf_counter() - began) / calls


def asem(start: Vector, integers: int, fun: Objective) -> None:
    mask = np.arange(len(start)) >= len(start) - integers
    minimize(fun, start, integrality=mask, method="asem", max_evaluations=BUDGET)


def scipy_nelder_mead(start: Vector, fun: Objective) -> None:
    optimize.minimize(fun, start, method="Nelder-Mead", options={"maxfev": BUDGET})


def nlopt_nelder_mead(start: Vector, fun: Objective) -> None:
    solver = nlopt.opt(nlopt.LN_NELDERMEAD, len(start))
    solver.set_min_objective(lambda x, _: fun(x))
    solver.set_maxeval(BUDGET)
    with suppress(nlopt.RoundoffLimited):
        solver.optimize(start)


def compare_simplices() -> None:
    for size, target in TARGETS.items():
        start = np.full(size, 10.0)
        solvers = {
            "SciPy": partial(scipy_nelder_mead, start),
            "NLopt": partial(nlopt_nelder_mead, start),
            "asem, half integers": partial(asem, start, size // 2),
            "asem, all reals": partial(asem, start, 0),
        }
        # By turns, so that a slow moment of the machine falls on all of them.
        rounds = [
            [per_evaluation(each, lambda x: float(x @ x)) for each in solvers.values()]
            for _ in range(REPEATS)
        ]
        times = dict(zip(solvers, np.min(rounds, axis=0), strict=True))
        print(f"{size} variables:", ", ".join(f"{name} {1e6 * each:.1f} µs" for name, each in times.items()))
        print(f"  NLopt over SciPy: {times['NLopt'] / times['SciPy']:.3g}")
        for name in list(solvers)[2:]:
            verdict(f"  {name} over SciPy", times[name] / times["SciPy"], target)


def time_asem_plus() -> None:
    """A rugged valley, so that every budget is spent."""
    turn = np.random.default_rng(0).normal(size=(20, 20))

    def rugged(x: Vector) -> float:
        z = turn @ x
        return float(z @ z - 10 * np.cos(z).sum())

    for name, integers, limits in (
        ("16 integers", 16, None),
        ("10 integers", 10, None),
        ("all reals", 0, None),
        ("10 integers, 3 constraints", 10, lambda x: 5 - turn[:3] @ x),
    ):
        solve = partial(minimize, x0=[7] * 20, integrality=np.arange(20) < integers, bounds=[(-10, 10)] * 20)
        short, long = (
            per_evaluation(partial(solve, constraints=limits, max_evaluations=budget), rugged)
            for budget in (2_000, 20_000)
        )
        verdict(f"asem-plus, 20 variables, {name}: ms per evaluation over 2,000", 1e3 * short, 1)
        verdict("  over 20,000", 1e3 * long, 1)


if __name__ == "__main__":
    compare_simplices()
    time_asem_plus()
