"""CMA-ES with its own integer handling, and restarts that double the population (IPOP)."""

import math
from collections.abc import Callable
from typing import Any

import cma
import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.experiments.peers.attempts import HUGE, Attempts, Bounds, Constraints, Objective


def search(
    fun: Objective,
    x0: Vector,
    *,
    bounds: Bounds,
    integrality: Mask,
    constraints: Constraints,
    max_evaluations: int,
    seed: int,
    first_step: float = 0.25,
    population_factor: float = 1.0,
) -> Vector | None:
    """`first_step` is a share of each range, and `population_factor` multiplies cma's default size."""
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)
    strategy: Any = None

    def attempt(start: Vector) -> None:
        nonlocal strategy
        strategy = cma.CMAEvolutionStrategy(start, first_step, options(attempts, population_factor))
        fitness, update = fitness_of(attempts)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [fitness(point) for point in points])
            update(strategy)

    # Under noise, cma's manual recommends the mean of its distribution.
    return attempts.repeat_for_answer(attempt, lambda: strategy and strategy.to_phenotype(strategy.mean))


def fitness_of(attempts: Attempts) -> tuple[Objective, Callable[[Any], object]]:
    """What cma minimises, and what to call after each generation.

    Constraints get its augmented Lagrangian.
    """
    if not attempts.constraint_count:
        return attempts.scalar, lambda _: None
    f = math.nan
    lagrangian = cma.ConstrainedFitnessAL(lambda _: f, attempts.limits, logging=0, archives=False)

    def fitness(point: Vector) -> float:
        nonlocal f
        f = attempts.objective(point)
        # A failed point must stay out of the multipliers' updates.
        return float(lagrangian(point)) if f < math.inf else HUGE

    return fitness, lambda strategy: lagrangian.update(strategy) if lagrangian.F else None


def options(attempts: Attempts, population_factor: float) -> dict[str, Any]:
    chosen = {
        "integer_variables": np.flatnonzero(attempts.integer).tolist(),
        "bounds": [attempts.lower.tolist(), attempts.upper.tolist()],
        "CMA_stds": (attempts.high - attempts.low + attempts.integer).tolist(),
        "popsize_factor": population_factor * 2 ** min(attempts.count, 9),
        "seed": attempts.small_seed(),
        "verbose": -9,
    }
    # cma's cap on the step fails with one variable.
    return chosen | ({"maxstd": math.inf} if len(attempts.low) == 1 else {})
