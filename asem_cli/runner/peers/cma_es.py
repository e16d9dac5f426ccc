"""This peer is CMA-ES from the `cma` package, with that package's handling of integers.

Each restart doubles the population, as in Auger and Hansen, "A restart CMA evolution strategy with increasing
population size", 2005 (IPOP-CMA-ES).
"""

import math
from collections.abc import Callable
from typing import Any

import cma
import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.runner.peers.multistart import (
    SENTINEL_VALUE,
    Bounds,
    ConstraintFunction,
    ObjectiveFunction,
    PeerMultistart,
    RecommenderSink,
)

MAX_POPULATION_DOUBLINGS = 9


def search(
    fun: ObjectiveFunction,
    x0: Vector,
    *,
    bounds: Bounds,
    integrality: Mask,
    constraints: ConstraintFunction,
    max_evaluations: int,
    seed: int,
    share_recommender: RecommenderSink | None = None,
    first_step: float = 0.25,
    population_factor: float = 1.0,
) -> Vector | None:
    """Run CMA-ES. `first_step` is a fraction of each range; `population_factor` scales cma's default size."""
    multistart = PeerMultistart(fun, x0, bounds, integrality, constraints, seed)
    strategy: Any = None

    def solve_from(start: Vector) -> None:
        nonlocal strategy
        strategy = cma.CMAEvolutionStrategy(start, first_step, cma_options(multistart, population_factor))
        fitness, update = make_fitness(multistart)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [fitness(point) for point in points])
            update(strategy)

    # Under noise, cma's manual recommends the mean of its distribution.
    return multistart.run_and_recommend(
        solve_from, lambda: strategy and strategy.to_phenotype(strategy.mean), share_recommender
    )


def make_fitness(multistart: PeerMultistart) -> tuple[ObjectiveFunction, Callable[[Any], object]]:
    """Return the function that cma minimises, and a callback for the end of each generation.

    With constraints, they are cma's augmented Lagrangian and the update of its multipliers.
    """
    if not multistart.n_constraints:
        return multistart.merit, lambda _: None
    f = math.nan
    lagrangian = cma.ConstrainedFitnessAL(
        lambda _: f, multistart.constraint_values, logging=0, archives=False
    )

    def fitness(point: Vector) -> float:
        nonlocal f
        f = multistart.objective(point)
        # A failed point must stay out of the multipliers' updates.
        return float(lagrangian(point)) if f < math.inf else SENTINEL_VALUE

    def update_multipliers(strategy: Any) -> None:
        if lagrangian.F:  # It is empty if no evaluation has succeeded since the last update.
            lagrangian.update(strategy)

    return fitness, update_multipliers


def cma_options(multistart: PeerMultistart, population_factor: float) -> dict[str, Any]:
    """Return cma's options for the next local run. This draws its seed from the multistart's generator."""
    options = {
        "integer_variables": np.flatnonzero(multistart.integer).tolist(),
        "bounds": [multistart.lower.tolist(), multistart.upper.tolist()],
        "CMA_stds": (multistart.box_upper - multistart.box_lower + multistart.integer).tolist(),
        "popsize_factor": population_factor * 2 ** min(multistart.n_restarts, MAX_POPULATION_DOUBLINGS),
        "seed": multistart.draw_small_seed(),
        "verbose": -9,
    }
    if len(multistart.box_lower) == 1:
        options["maxstd"] = math.inf  # With one variable, cma's cap on the step fails.
    return options
