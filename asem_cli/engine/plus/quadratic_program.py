"""Small dense quadratic programs, by the dual active-set method of Goldfarb and Idnani (1983)."""

import numpy as np

from asem_cli.engine.space import Vector

TOLERANCE = 1e-10


def solve_qp(root: Vector, gradient: Vector, rows: Vector, limits: Vector) -> tuple[Vector, Vector] | None:
    """Minimise gᵀd + ½dᵀHd subject to rows·d ≤ limits. Return d and the multipliers, or None.

    Rows should have a length near 1. `root` is an R with R Rᵀ = H⁻¹; in z = R⁻¹d the
    problem is to find a polyhedron's nearest point.
    """
    normals, z = rows @ root, -(gradient @ root)
    if not np.isfinite(normals.sum() + z.sum() + limits.sum()):
        raise np.linalg.LinAlgError
    active: list[int] = []
    multipliers = np.zeros(len(limits))
    for _ in range(3 * len(z) + 10):
        excess = normals @ z - limits
        excess[active] = 0.0
        entering = int(excess.argmax())
        if excess[entering] <= TOLERANCE:
            break
        normal = normals[entering]
        while True:
            shares = np.linalg.lstsq(normals[active].T, normal, rcond=1e-13)[0] if active else np.empty(0)
            free = normal - shares @ normals[active]
            length = free @ free
            full = (normal @ z - limits[entering]) / length if length > 1e-20 * (normal @ normal) else np.inf
            ratios = [
                (multipliers[row] / share, row)
                for row, share in zip(active, shares.tolist(), strict=True)
                if share > 1e-100
            ]
            partial, leaving = min(ratios, default=(np.inf, -1))
            step = min(full, partial)
            if step == np.inf:
                return None
            z = z - step * free
            multipliers[active] -= step * shares
            multipliers[entering] += step
            if full <= partial:
                active.append(entering)
                break
            active.remove(leaving)
    return root @ z, multipliers


def step_in_box(
    root: Vector, gradient: Vector, jacobian: Vector, values: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector] | None:
    """The best d with low ≤ d ≤ high and values + jacobian·d ≤ 0, and the multipliers of the latter."""
    if not len(values):
        newton = -root @ (gradient @ root)
        if (low <= newton).all() and (newton <= high).all():
            return newton, values
    rows, limits, lengths = _rows(jacobian, values, low, high)
    found = solve_qp(root, gradient, rows, limits)
    return found and (np.clip(found[0], low, high), found[1][: len(values)] / lengths)


def least_excess_step(jacobian: Vector, values: Vector, low: Vector, high: Vector) -> Vector:
    """A short d in the box at which the largest of values + jacobian·d is about least."""
    size, worst = len(low), values.max(initial=0.0)
    if worst <= 0:
        return np.zeros(size)
    # One more variable says by how much the excess falls, in units of the most that a step could give.
    rows, limits, lengths = _rows(jacobian, values - worst, low, high)
    unit = min(worst, lengths[values.argmax()])
    falls = np.concatenate([unit / lengths, np.zeros(2 * size)])
    norms = np.hypot(1.0, falls)
    root = np.diag(np.append(np.full(size, 30.0), 1.0))
    gradient = np.append(np.zeros(size), -min(worst / unit, 10.0 * size))
    found = solve_qp(root, gradient, np.column_stack([rows, falls]) / norms[:, None], limits / norms)
    return np.clip(found[0][:size], low, high) if found else np.zeros(size)


def _rows(jacobian: Vector, values: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector, Vector]:
    lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-12 * abs(values) + 1e-100)
    identity = np.eye(len(low))
    rows = np.vstack([jacobian / lengths[:, None], identity, -identity])
    return rows, np.concatenate([-values / lengths, high, -low]), lengths
