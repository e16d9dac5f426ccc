"""Other open solvers, counted by our gateway.

Each function makes one attempt. `run_peer` repeats it, first from the run's start and then from random
points, until the budget is spent. A point that was already evaluated is free, as it is for our methods.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.protocol import FAILURE, Value
from asem_cli.engine.result import Status
from asem_cli.engine.search import Evaluate
from asem_cli.engine.space import Vector
from asem_cli.problems.problem import PROCESS_STATE

# Requests for known points cost no budget, so these bound them: per attempt, and attempts in a row.
MAX_REPEATS = 2_000
MAX_IDLE_ATTEMPTS = 50
# The first step, as a share of each variable's range.
FIRST_STEP = 0.25
HUGE = 1e100


class AttemptOver(Exception):
    pass


class Arena:
    """The problem as a peer sees it."""

    def __init__(self, gateway: Gateway, evaluate: Evaluate, seed: int) -> None:
        self.gateway, self.space = gateway, gateway.space
        self.rng = np.random.default_rng(seed)
        self.attempt = self.repeats = self.constraint_count = 0
        self._evaluate = evaluate
        # Where a bound is missing, starts and samples come from a box around the start.
        space, reach = self.space, 2 * np.maximum(abs(self.space.start), 5)
        self.low = np.where(space.lower > -space.horizon, space.lower, space.start - reach)
        self.high = np.where(space.upper < space.horizon, space.upper, space.start + reach)
        self.bounds = [
            np.where(abs(bound) < space.horizon, bound, sign * np.inf)
            for bound, sign in ((space.lower, -1), (space.upper, 1))
        ]

    def round(self, point: Any) -> Vector:
        return self.space.clip(np.where(self.space.integer, np.round(point), point))

    def random_point(self) -> Vector:
        margin = 0.5 * self.space.integer
        return self.round(self.rng.uniform(self.low - margin, self.high + margin))

    def small_seed(self) -> int:
        # NOMAD seeds its generator by stepping it that many times.
        return int(self.rng.integers(1, 100_000))

    def value(self, point: Any) -> Value:
        gateway = self.gateway
        known = gateway.admit(self.round(point)) if gateway.status is Status.RUNNING else None
        self.repeats = 0 if known is None else self.repeats + 1
        if gateway.status is not Status.RUNNING or self.repeats > MAX_REPEATS:
            raise AttemptOver
        return known or gateway.record(*self._evaluate(gateway.pending))

    def scalar(self, point: Any) -> float:
        """A number that orders points as our own methods do: by violation, then by objective."""
        value = self.value(point)
        return value.f if value.violation == 0 else HUGE * (1 + min(value.violation, HUGE))

    def limits(self, value: Value) -> list[float]:
        """The constraints as finite numbers, violated where the evaluation failed."""
        limits = value.constraints or [HUGE] * self.constraint_count
        return [float(each) for each in np.nan_to_num(limits, nan=HUGE, posinf=HUGE, neginf=-HUGE)]


def nomad(arena: Arena, start: Vector) -> None:
    import PyNomad

    def black_box(point: Any) -> int:
        try:
            value = arena.value([point.get_coord(index) for index in range(point.size())])
        except AttemptOver:
            return 0  # an exception cannot cross NOMAD's C++ frames
        point.setBBO(" ".join(map(repr, [value.f, *arena.limits(value)])).encode())
        return int(math.isfinite(value.f))

    def vector(values: Vector) -> str:
        return f"( {' '.join(repr(each) if math.isfinite(each) else '-' for each in values.tolist())} )"

    gateway = arena.gateway
    # NOMAD ignores a SEED that equals this process's last one, and ours is never 0.
    PyNomad.setSeed(0)
    settings = [
        f"DIMENSION {len(start)}",
        f"BB_INPUT_TYPE ( {' '.join('I' if integer else 'R' for integer in arena.space.integer)} )",
        f"BB_OUTPUT_TYPE OBJ{' PB' * arena.constraint_count}",
        *(
            f"{side}_BOUND {vector(bound)}"
            for side, bound in zip(("LOWER", "UPPER"), arena.bounds, strict=True)
            if np.isfinite(bound).any()
        ),
        f"MAX_BB_EVAL {(gateway.budget or 0) - gateway.log.evaluations + 1}",
        f"SEED {arena.small_seed()}",
        "DISPLAY_DEGREE 0",
    ]
    PyNomad.optimize(black_box, start.tolist(), [], [], settings)


def cma_es(arena: Arena, start: Vector) -> None:
    import cma

    options = {
        "integer_variables": np.flatnonzero(arena.space.integer).tolist(),
        "bounds": [bound.tolist() for bound in arena.bounds],
        "CMA_stds": (arena.high - arena.low + arena.space.integer).tolist(),
        # Its documented restart scheme, IPOP, doubles the population each time.
        "popsize_factor": 2 ** min(arena.attempt, 9),
        "seed": arena.small_seed(),
        "verbose": -9,
    }
    if len(start) == 1:
        options["maxstd"] = math.inf  # cma's cap on the step fails with one variable
    strategy = cma.CMAEvolutionStrategy(start, FIRST_STEP, options)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, [arena.scalar(point) for point in points])
        arena.gateway.log.iterations += 1


def differential_evolution(arena: Arena, start: Vector) -> None:
    from scipy import optimize

    limits = optimize.NonlinearConstraint(lambda x: arena.limits(arena.value(x)), -np.inf, 0)
    # SciPy rescales x0 and then refuses one that round-off has moved past a bound.
    margin = 1e-12 * (arena.high - arena.low) * ~arena.space.integer
    optimize.differential_evolution(
        lambda x: min(arena.value(x).f, HUGE),
        list(zip(arena.low, arena.high, strict=True)),
        x0=np.clip(start, arena.low + margin, arena.high - margin),
        integrality=arena.space.integer,
        constraints=limits if arena.constraint_count else (),
        rng=arena.rng,
        # The default of 15 per variable reached far fewer targets on the development instances.
        popsize=4,
        # The default tolerance is relative to f, and stops it early wherever the minimum is far from 0.
        tol=0,
        atol=1e-11,
        polish=False,
    )


def nelder_mead(arena: Arena, start: Vector) -> None:
    from scipy import optimize

    # The default simplex, 5% of the start, would round to a single value of each integer.
    steps = np.maximum(FIRST_STEP * (arena.high - arena.low), arena.space.integer)
    steps[start + steps > arena.high] *= -1
    options = {
        "initial_simplex": np.vstack([start, start + np.diag(steps)]),
        "adaptive": len(start) > 1,
        # Rounding leaves the integers' coordinates apart for good, so only f can say when to stop.
        "xatol": math.inf,
        "fatol": 1e-11,
        "maxfev": math.inf,
    }
    bounds = optimize.Bounds(*arena.bounds)
    optimize.minimize(arena.scalar, start, method="Nelder-Mead", bounds=bounds, options=options)


def tpe(arena: Arena, start: Vector) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kinds = optuna.distributions
    ranges: dict[str, Any] = {
        str(index): kinds.IntDistribution(int(low), int(high))
        if whole
        else kinds.FloatDistribution(low, high)
        for index, (low, high, whole) in enumerate(
            zip(arena.low, arena.high, arena.space.integer, strict=True)
        )
    }
    limits = (lambda trial: trial.user_attrs["limits"]) if arena.constraint_count else None
    sampler = optuna.samplers.TPESampler(seed=arena.small_seed(), constraints_func=limits)
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial(dict(zip(ranges, start.tolist(), strict=True)))
    while True:
        trial = study.ask(ranges)
        value = arena.value([trial.params[name] for name in ranges])
        trial.set_user_attr("limits", arena.limits(value))
        study.tell(trial, value.f)


PEERS: dict[str, Callable[[Arena, Vector], None]] = {
    "nomad": nomad,
    "cma-es": cma_es,
    "scipy-de": differential_evolution,
    "scipy-nm": nelder_mead,
    "optuna-tpe": tpe,
}


def run_peer(name: str, gateway: Gateway, evaluate: Evaluate, seed: int) -> None:
    arena = Arena(gateway, evaluate, seed)
    start, idle = gateway.space.start, 0
    # NOMAD and cma keep their random state in globals.
    with PROCESS_STATE, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while gateway.status is Status.RUNNING and idle < MAX_IDLE_ATTEMPTS:
            before, arena.repeats = gateway.log.evaluations, 0
            with suppress(AttemptOver):
                # NOMAD needs a start that evaluates, and the number of constraints beforehand.
                first = arena.value(start)
                if first is not FAILURE and gateway.status is Status.RUNNING:
                    arena.constraint_count = len(first.constraints)
                    PEERS[name](arena, start)
            idle = idle + 1 if gateway.log.evaluations == before else 0
            start, arena.attempt = arena.random_point(), arena.attempt + 1
    gateway.stop(Status.CONVERGED)
