"""Small dense quadratic programs in a box, solved by DAQP."""

import daqp
import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.errors import NoModel

# Rows have length 1 and steps are about 1 in size, so this is near what round-off allows.
TOLERANCE = 1e-10
MAX_ITERATIONS = 1_000


def step_in_box(
    hessian: Vector, gradient: Vector, jacobian: Vector, values: Vector, low: Vector, high: Vector
) -> tuple[Vector, Vector] | None:
    """Minimise gᵀd + ½dᵀHd with low ≤ d ≤ high and values + jacobian·d ≤ 0. H must be positive definite.

    Return d and the multipliers of the rows, or None if no d was found.
    """
    lengths = row_lengths(jacobian, values)
    rows, upper = jacobian / lengths[:, None], np.concatenate([high, -values / lengths])
    if not np.isfinite(hessian.sum() + gradient.sum() + rows.sum() + upper.sum()):
        raise NoModel
    lower = np.concatenate([low, np.full(len(values), -1e30)])
    step, _, flag, info = daqp.solve(
        np.ascontiguousarray(hessian),
        np.ascontiguousarray(gradient),
        np.ascontiguousarray(rows),
        upper,
        lower,
        primal_tol=TOLERANCE,
        iter_limit=MAX_ITERATIONS,
    )
    if flag < 1 or not np.isfinite(step.sum()):
        return None
    return np.minimum(np.maximum(step, low), high), np.maximum(info["lam"][len(low) :], 0) / lengths


def least_excess_step(
    jacobian: Vector, values: Vector, low: Vector, high: Vector, *, largest: bool
) -> Vector:
    """A short d in the box that lowers values + jacobian·d: the largest, or the squares of those above 0."""
    size, worst = len(low), values.max(initial=0.0)
    if worst <= 0:
        return np.zeros(size)
    # More variables say by how much the excesses fall, in units of the most that a step could give.
    unit = min(worst, row_lengths(jacobian, values)[values.argmax()])
    if largest:
        falls, room = np.ones((len(values), 1)), np.array([worst])
    else:
        falls, room = np.eye(len(values)), np.maximum(values, 0)
    pull = np.minimum(room / unit, 10.0 * size * room / worst)
    found = step_in_box(
        np.diag(np.append(np.full(size, 1e-3), np.ones(len(room)))),
        np.append(np.zeros(size), -pull),
        np.column_stack([jacobian, unit * falls]),
        values - falls @ room,
        np.append(low, np.full(len(room), -1e6)),
        np.append(high, np.full(len(room), 1e6)),
    )
    return found[0][:size] if found else np.zeros(size)


def row_lengths(jacobian: Vector, values: Vector) -> Vector:
    lengths: Vector = np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian)) + 1e-12 * abs(values) + 1e-100
    return lengths
