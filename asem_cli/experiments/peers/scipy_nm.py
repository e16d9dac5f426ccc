"""SciPy's Nelder–Mead, with the integers rounded."""

import math

import numpy as np
from scipy import optimize

from asem_cli.engine.core.space import Mask, Vector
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
) -> None:
    """`first_step` is a share of each range.

    SciPy's 5% of the start would round to one value of an integer.
    """
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)

    def attempt(start: Vector) -> None:
        steps = np.maximum(first_step * (attempts.high - attempts.low), attempts.integer)
        steps[(start + steps > attempts.high) & (start - attempts.low > attempts.high - start)] *= -1
        options = {
            "initial_simplex": np.vstack([start, start + np.diag(steps)]).clip(
                attempts.lower, attempts.upper
            ),
            "adaptive": len(start) > 1,
            # Rounding leaves the integers' coordinates apart for good, so only f can say when to stop.
            "xatol": math.inf,
            "fatol": 1e-11,
            "maxfev": math.inf,
            "maxiter": math.inf,
        }
        optimize.minimize(attempts.scalar, start, method="Nelder-Mead", bounds=bounds, options=options)

    attempts.repeat(attempt)
