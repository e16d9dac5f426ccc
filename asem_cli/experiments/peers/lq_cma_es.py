"""Hansen's lq-CMA-ES, which ranks most of each population by a quadratic surrogate."""

import cma

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.experiments.peers.attempts import Attempts, Bounds, Constraints, Objective
from asem_cli.experiments.peers.cma_es import fitness_of, options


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
    """The parameters are those of `cma-es`."""
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)

    def attempt(start: Vector) -> None:
        fitness, update = fitness_of(attempts)
        cma.fmin_lq_surr2(fitness, start, first_step, options(attempts, population_factor), callback=update)

    attempts.repeat(attempt)
