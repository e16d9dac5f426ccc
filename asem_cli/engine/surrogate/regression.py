"""A quadratic fitted to archived points by weighted least squares."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.quadratic import Quadratic


def count_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def fit_quadratic(offsets: Vector, outputs: Vector, weights: Vector, damping: float) -> Quadratic:
    """Offsets should be about 1 in size. With too few points, cross terms give way first, and slopes last."""
    count, size = offsets.shape
    if not count:
        raise NoModel
    first, second, ridge = _terms(size)
    extended = np.vstack([np.ones(count), offsets.T])
    basis, targets = extended[first] * (extended * weights)[second], outputs * weights[:, None]
    ridge = damping * ridge * np.einsum("ij,ij->", basis, basis) / len(basis)
    # The two forms give one answer. Each solves a system of the smaller of the two sizes.
    if count < len(basis):
        scaled = basis / np.sqrt(ridge)[:, None]
        gram = scaled.T @ scaled
        gram.flat[:: count + 1] += 1 + 1e-14 * gram.diagonal()
        terms = scaled @ np.linalg.solve(gram, targets) / np.sqrt(ridge)[:, None]
    else:
        gram = basis @ basis.T
        gram.flat[:: len(gram) + 1] += ridge
        terms = np.linalg.solve(gram, basis @ targets)
    form = np.zeros((outputs.shape[1], size + 1, size + 1))
    form[:, first, second] = terms.T
    return Quadratic(form[:, 0, 0], form[:, 0, 1:], form[:, 1:, 1:] + form[:, 1:, 1:].transpose(0, 2, 1))


@cache
def _terms(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Vector]:
    first, second = np.triu_indices(size + 1)
    return first, second, np.where(first == 0, 1e-3, np.where(first == second, 1e-2, 1.0))
