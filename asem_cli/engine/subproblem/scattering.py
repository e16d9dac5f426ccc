"""Many points at once: scattered over a box, and moved to where constraints hold."""

from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.space import Mask, Space, Vector

ITERATIONS = 8
# As shares of each variable's width: of a difference, and how far inside an inequality a step aims.
STEP, INSIDE = 1e-5, 1e-6


def scatter(
    space: Space, corners: Vector, on_bounds: Vector | float, shares: Vector, rng: np.random.Generator
) -> Vector:
    """The points at these shares of the box. Each variable lies on a side by the chance `on_bounds`."""
    is_on_bound = (rng.random(shares.shape) < on_bounds) & ~space.unordered
    # Some points lean to the lower sides and some to the upper, as a mix of few parts or a full design does.
    sides = rng.random(shares.shape) < rng.beta(0.5, 0.5, (len(shares), 1))
    low, high = corners[0] - 0.5 * space.integer, corners[1] + 0.5 * space.integer
    points = np.where(
        is_on_bound, corners[sides.astype(int), np.arange(space.size)], low + shares * (high - low)
    )
    return space.clip(np.where(space.integer, np.rint(points), points))


def projected(
    constraints: Callable[[Vector], tuple[Vector, Vector]],
    points: Vector,
    space: Space,
    widths: Vector,
    moves: Mask,
    iterations: int = ITERATIONS,
) -> Vector:
    """Newton steps towards inequalities ≤ 0 and equalities of 0. A variable on a bound stays there.

    `moves` says which variables may, for all points or for each. An integer may end as a fraction.
    """
    moves = np.broadcast_to(moves, points.shape)
    steps = np.diag(STEP * widths)[moves.any(axis=0)]
    for _ in range(iterations if len(steps) else 0):
        around = points + np.vstack([np.zeros(space.size), steps])[:, None]
        below, equal = constraints(around.reshape(-1, space.size))
        found = np.nan_to_num(np.hstack([below, equal])).clip(-1e100, 1e100).reshape(*around.shape[:2], -1)
        is_equality = np.arange(found.shape[2]) >= below.shape[1]
        is_free = (moves & (space.lower < points) & (points < space.upper))[:, moves.any(axis=0)]
        slopes = np.moveaxis(found[1:] - found[0], 0, 2) * is_free[:, None]
        lengths = np.linalg.norm(slopes, axis=2) + 1e-300
        distances = (found[0] / lengths).clip(-1e9, 1e9)
        if not (is_active := is_equality | (distances > 0)).any():
            break
        normals = slopes * (is_active / lengths)[..., None]
        misses = (distances + INSIDE / STEP * ~is_equality) * is_active
        # The least-squares step, a little damped since constraints may repeat one another.
        gram = normals.transpose(0, 2, 1) @ normals + 1e-10 * np.eye(len(steps))
        shares = np.linalg.solve(gram, normals.transpose(0, 2, 1) @ misses[..., None])[..., 0]
        points = space.clip(points - shares @ steps)
    return points
