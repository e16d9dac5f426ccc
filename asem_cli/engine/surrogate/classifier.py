"""A Gaussian process for what has two outcomes only: a call works or fails, or a flag is up or down.

A latent function is above 0 on one side of the border. Its posterior comes from expectation propagation
with a probit link. Each call is a site with a precision τ and a pull ν.
"""

from itertools import product

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.surrogate.encoding import Encoding, Places
from asem_cli.engine.surrogate.kernel import Kernel

# Each a length, the weight of a plane, and a variance against the link's 1: a sharp plane, a sharp curve,
# patches, and failures by chance.
SHAPES = ((2.0, 30.0, 300.0), (1.0, 1.0, 300.0), (0.4, 0.3, 30.0), (1.0, 0.3, 0.3))
SWEEPS, DAMPING = 12, 0.7


class Classifier:
    def __init__(self, encoding: Encoding) -> None:
        spread = max(len(set(encoding.owners.tolist())) / 4, 1.0) ** 0.5
        bends = [0.0, 1.0] if encoding.is_size.any() else [0.0]
        self._options = [
            (
                Kernel(
                    np.full(len(encoding.owners), 1 / (length * spread)), bend * encoding.is_size, trend, 0.0
                ),
                variance,
            )
            for (length, trend, variance), bend in product(SHAPES, bends)
        ]
        self._chosen: tuple[Kernel, float] | None = None

    def fit(self, places: Places, is_high: Mask, *, refits: bool) -> None:
        """The kernel is the one that best predicts each call from the others."""
        fits = []
        for kernel, variance in self._options if refits or not self._chosen else [self._chosen]:
            seen = places.blend(kernel.bends)
            found = _propagated(variance * kernel.between(seen, seen), np.where(is_high, 1.0, -1.0))
            fits.append((*found, seen, (kernel, variance)))
        _, self._weights, self._whitener, self._seen, self._chosen = max(fits, key=lambda each: each[0])

    def scores(self, places: Places) -> Vector:
        """The chance of the high outcome at each place is Φ of this."""
        assert self._chosen is not None
        kernel, variance = self._chosen
        blended = places.blend(kernel.bends)
        covariances = variance * kernel.between(blended, self._seen)
        seen = covariances @ self._whitener.T
        variances = variance * kernel.variances(blended) - np.einsum("ij,ij->i", seen, seen)
        scores: Vector = covariances @ self._weights / np.sqrt(1 + np.maximum(variances, 0.0))
        return scores


def _propagated(gram: Vector, signs: Vector) -> tuple[float, Vector, Vector]:
    """The log of the chance of each sign given the others, the weights of the mean, and L⁻¹·√τ."""
    from scipy.linalg import solve_triangular
    from scipy.special import log_ndtr

    precisions, pulls = np.zeros((2, len(signs)))
    for sweep in range(SWEEPS + 1):
        roots = np.sqrt(precisions)
        factor = np.linalg.cholesky(np.eye(len(signs)) + np.outer(roots, roots) * gram)
        whitener = solve_triangular(factor, np.diag(roots), lower=True, check_finite=False)
        weights = pulls - whitener.T @ (whitener @ (gram @ pulls))
        variances = np.maximum(gram.diagonal() - ((whitener @ gram) ** 2).sum(axis=0), 1e-9)
        # Each call's cavity: what the others say of it.
        doubts = 1 / np.maximum(1 / variances - precisions, 1e-12)
        means = doubts * (gram @ weights / variances - pulls)
        scores = signs * means / np.sqrt(1 + doubts)
        if sweep == SWEEPS:
            break
        ratios = np.exp(-(scores**2) / 2 - log_ndtr(scores)) / np.sqrt(2 * np.pi)
        tilted_means = means + signs * doubts * ratios / np.sqrt(1 + doubts)
        tilted_variances = doubts * (1 - doubts * ratios * (scores + ratios) / (1 + doubts))
        precisions += DAMPING * (np.maximum(1 / tilted_variances - 1 / doubts, 0.0) - precisions)
        pulls += DAMPING * (tilted_means / tilted_variances - means / doubts - pulls)
    return float(np.nan_to_num(log_ndtr(scores).sum(), nan=-np.inf)), weights, whitener
