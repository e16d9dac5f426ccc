"""SciPy's differential evolution. It needs a box."""

import numpy as np
from scipy import optimize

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
    popsize: int = 4,
    recombination: float = 0.7,
) -> None:
    """The parameters are SciPy's. Its default of 15 members for each variable suits far larger budgets."""
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)
    # SciPy rescales x0 and then refuses one that round-off has moved past a bound.
    margin = 1e-12 * (attempts.high - attempts.low) * ~attempts.integer

    def attempt(start: Vector) -> None:
        optimize.differential_evolution(
            lambda x: min(attempts.objective(x), HUGE),
            bounds,
            x0=np.clip(start, attempts.low + margin, attempts.high - margin),
            integrality=integrality,
            constraints=optimize.NonlinearConstraint(attempts.limits, -np.inf, 0) if constraints else (),
            rng=attempts.rng,
            popsize=popsize,
            recombination=recombination,
            # The default tolerance is relative to f, and stops it early wherever the minimum is far from 0.
            tol=0,
            atol=1e-11,
            polish=False,
        )

    attempts.repeat(attempt)
