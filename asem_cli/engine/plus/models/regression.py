"""A quadratic fitted to archived points by weighted least squares."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from asem_cli.engine.plus.models.quadratic import Quadratic
from asem_cli.engine.space import Vector

# A fit costs the sixth power of the number of variables.
MAX_VARIABLES = 30


def count_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def fit_quadratic(offsets: Vector, outputs: Vector, weights: Vector, damping: float) -> Quadratic:
    """Offsets should be about 1 in size. With too few points, cross terms give way first."""
    size = offsets.shape[1]
    first, second, ridge = _terms(size)
    extended = np.vstack([np.ones(len(offsets)), offsets.T])
    basis = extended[first] * (extended * weights)[second]
    gram = basis @ basis.T
    gram.flat[:: len(gram) + 1] += damping * ridge * gram.diagonal().mean()
    form = np.zeros((outputs.shape[1], size + 1, size + 1))
    form[:, first, second] = np.linalg.solve(gram, basis @ (outputs * weights[:, None])).T
    return Quadratic(form[:, 0, 0], form[:, 0, 1:], form[:, 1:, 1:] + form[:, 1:, 1:].transpose(0, 2, 1))


@cache
def _terms(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Vector]:
    first, second = np.triu_indices(size + 1)
    return first, second, np.where(first == 0, 1e-3, np.where(first == second, 1e-2, 1.0))
