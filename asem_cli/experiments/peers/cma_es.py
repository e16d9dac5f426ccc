"""CMA-ES with its own integer handling, and restarts that double the population (IPOP)."""

import math
from typing import Any

import cma
import numpy as np

from asem_cli.engine.space import Mask, Vector
from asem_cli.experiments.peers.attempts import Attempts, Bounds, Constraints, Objective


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
) -> None:
    """`first_step` is a share of each range, and `population_factor` multiplies cma's default size."""
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)

    def attempt(start: Vector) -> None:
        strategy = cma.CMAEvolutionStrategy(start, first_step, options(attempts, population_factor))
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [attempts.scalar(point) for point in points])

    attempts.repeat(attempt)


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
