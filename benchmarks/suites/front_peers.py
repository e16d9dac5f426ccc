"""Other open tools for several objectives.

Each gives the points that it calls, in order, and repeats are free.
"""

import warnings
from typing import Any

import numpy as np

from asem_cli.engine.core.space import Vector
from benchmarks.suites.fronts import TradeOff

# A solver that keeps asking for known points is given up after so many times its budget.
PATIENCE = 5


class Calls:
    def __init__(self, problem: TradeOff, budget: int) -> None:
        self._problem, self._budget, self._asked = problem, budget, 0
        self._points: dict[bytes, Vector] = {}

    def __call__(self, points: Vector) -> tuple[Vector, Vector]:
        points = np.where(self._problem.integer, np.rint(points), points).astype(float)
        self._points |= {each.tobytes(): each for each in points}
        self._asked += len(points)
        objectives, limits = (
            np.nan_to_num(each, nan=1e100, posinf=1e100) for each in self._problem.evaluate(points)
        )
        return objectives, limits

    @property
    def are_spent(self) -> bool:
        return len(self._points) >= self._budget or self._asked >= PATIENCE * self._budget

    def points(self) -> Vector:
        return np.array(list(self._points.values())[: self._budget])


def nsga2(problem: TradeOff, budget: int, seed: int, population: int = 20) -> Vector:
    """With integers rounded after each operator, as pymoo's manual has it."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.core.repair import Repair

    calls, (count, limits) = Calls(problem, budget), problem.counts()

    class Stated(Problem):  # type: ignore[misc]
        def _evaluate(self, x: Vector, out: dict[str, Vector], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = calls(x)

    class Rounding(Repair):  # type: ignore[misc]
        def _do(self, _: Any, x: Vector, **__: Any) -> Vector:
            return np.where(problem.integer, np.rint(x), x)

    wider = 0.499 * problem.integer
    stated = Stated(
        n_var=len(wider), n_obj=count, n_ieq_constr=limits, xl=problem.lower - wider, xu=problem.upper + wider
    )
    algorithm = NSGA2(pop_size=population, repair=Rounding(), eliminate_duplicates=True)
    algorithm.setup(stated, seed=seed, termination=("n_eval", PATIENCE * budget))
    while algorithm.has_next() and not calls.are_spent:
        algorithm.next()
    return calls.points()


def optuna_sampler(problem: TradeOff, budget: int, seed: int, sampler: str = "TPE") -> Vector:
    import optuna
    from optuna.distributions import FloatDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    ranges: dict[str, Any] = {
        str(index): IntDistribution(int(low), int(high)) if is_whole else FloatDistribution(low, high)
        for index, (low, high, is_whole) in enumerate(
            zip(problem.lower, problem.upper, problem.integer, strict=True)
        )
    }
    calls = Calls(problem, budget)
    with warnings.catch_warnings(action="ignore"):
        samplers = optuna.samplers
        chosen = (
            samplers.TPESampler(seed=seed, multivariate=True)
            if sampler == "TPE"
            else samplers.GPSampler(seed=seed)
        )
        study = optuna.create_study(sampler=chosen, directions=["minimize"] * problem.counts()[0])
        while not calls.are_spent:
            trial = study.ask(ranges)
            (objectives,), (limits,) = calls(np.array([[trial.params[name] for name in ranges]]))
            for number, excess in enumerate(limits.tolist()):
                trial.set_constraint(str(number), excess)
            study.tell(trial, objectives.tolist())
    return calls.points()


def dmultimads(problem: TradeOff, budget: int, seed: int) -> Vector:
    """From a random point, and from another whenever it stops."""
    import PyNomad

    calls, (count, limits), rng = Calls(problem, budget), problem.counts(), np.random.default_rng(seed)

    def black_box(point: Any) -> int:
        x = np.array([[point.get_coord(index) for index in range(point.size())]])
        point.setBBO(" ".join(map(repr, np.hstack(calls(x))[0].tolist())).encode())
        return 1

    while not calls.are_spent:
        start = rng.uniform(problem.lower, problem.upper)
        settings = [
            f"BB_INPUT_TYPE ( {' '.join('I' if each else 'R' for each in problem.integer)} )",
            f"BB_OUTPUT_TYPE{' OBJ' * count}{' PB' * limits}",
            "DMULTIMADS_OPTIMIZATION yes",
            "DIRECTION_TYPE ORTHO 2N",
            f"MAX_BB_EVAL {budget}",
            f"SEED {rng.integers(1, 30_000)}",
            "DISPLAY_DEGREE 0",
        ]
        first = np.where(problem.integer, np.rint(start), start).tolist()
        PyNomad.optimize(black_box, first, problem.lower.tolist(), problem.upper.tolist(), settings)
    return calls.points()
