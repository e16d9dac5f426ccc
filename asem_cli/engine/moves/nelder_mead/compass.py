"""A check before `converged`, for what the paper does not have: hard bounds and failed points.

Either can flatten the simplex, so that two stages end at one point that is no minimum.
"""

import numpy as np

from asem_cli.engine.core.protocol import FAILURE, Steps, Value, evaluate, together
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters

# The shortest real step, as a share of ε.
FINEST = 1e-3
# A step over a failed point goes on for at most this many more.
MAX_LEAP = 3


def touches_bound(space: Space, x: Vector, step: float) -> bool:
    reach = np.where(space.integer, 1.0, step)
    return bool((np.minimum(x - space.lower, space.upper - x) < reach).any())


def compass(space: Space, x: Vector, value: Value, step: float, p: AsemParameters) -> Steps[Vector]:
    """Step each variable both ways, ever more finely. Give `x` itself if nothing is better."""
    variables = list(range(space.size))
    while variables and value is not FAILURE:
        steps = np.diag(np.where(space.integer, 1.0, step))[variables]
        found = yield from together(_leap(space, x, each) for each in (*steps, *-steps))
        best, point = min(found, key=lambda each: each[0][:2])
        if best[:2] < value[:2]:
            x, value = point, best
        step /= 2
        variables = np.flatnonzero(~space.integer & (step > FINEST * p.epsilon)).tolist()
    return x


def _leap(space: Space, x: Vector, step: Vector) -> Steps[tuple[Value, Vector]]:
    for count in range(1, MAX_LEAP + 2):
        point = space.clip(x + count * step)
        if (point == x).all():
            return FAILURE, x
        if (value := (yield from evaluate(point))) is not FAILURE:
            break
    return value, point
