"""The covariance of the global process, and the numbers in it that are most probable given the calls.

    z = plain + b·(logarithmic − plain)     a design's columns, each with a bend b from 0 to 1
    r = √5·|(z − z′) / ℓ|                   with a length ℓ for each column, or for each label
    k = (1 + r + r²/3)·exp(−r) + τ·z·z′ + 1 + τ      Matérn 5/2, a plane whose weight is τ, and a level

A call's own variance has η more, for noise and jitter. Each output has a variance σ² of its own, which is
profiled out.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.surrogate.encoding import Encoding, Places

# Priors, as means and deviations: of the logarithms of ℓ, τ and η, and of a size's bend.
LENGTH, LABEL_LENGTH, TREND, BEND = (-0.2, 0.6), 0.6, (-1.0, 2.5), (0.8, 0.4)
EXACT, NOISY = (-11.0, 4.0), (-3.5, 2.0)
# All lengths may be longer or shorter together, by this deviation.
COMMON_LENGTH = 0.8
LEAST_NOISE = 1e-11
EVALUATIONS = 20


class Kernel(NamedTuple):
    """For each column, 1 / ℓ and b. Then τ and η."""

    rates: Vector
    bends: Vector
    trend: float
    noise: float

    def between(self, first: Vector, second: Vector) -> Vector:
        """Of blended places."""
        distances = _distances(first * self.rates, second * self.rates)
        # In place, since this is most of a search's time.
        covariances: Vector = distances * (1 / 3)
        covariances += 1
        covariances *= distances
        covariances += 1
        covariances *= np.exp(np.negative(distances, out=distances), out=distances)
        covariances += np.matmul(self.trend * first, second.T, out=distances)
        covariances += 1 + self.trend
        return covariances

    def variances(self, places: Vector) -> Vector:
        variances: Vector = 2 + self.trend * (1 + np.einsum("ij,ij->i", places, places))
        return variances

    def whitener(self, places: Vector, counts: Vector) -> Vector:
        """The inverse of the Cholesky factor, for means of so many calls."""
        from scipy.linalg.lapack import dtrtri

        gram = self.between(places, places)
        np.fill_diagonal(gram, self.variances(places) * (1 + LEAST_NOISE) + self.noise / counts)
        inverse: Vector = dtrtri(np.linalg.cholesky(gram), lower=1)[0]
        return inverse


class Prior:
    """Over a vector of numbers: each log ℓ, each b, log τ and log η."""

    def __init__(self, encoding: Encoding, *, is_noisy: bool) -> None:
        is_label, owners = encoding.is_label, encoding.owners
        # The columns of one label share a length.
        firsts = np.where(is_label, np.argmax(np.equal.outer(owners, owners), axis=1), np.arange(len(owners)))
        leaders, self.groups = np.unique(firsts, return_inverse=True)
        self._count = count = len(leaders)
        lengths = LENGTH[0] + 0.5 * np.log(count / 2) + LABEL_LENGTH * is_label[leaders]
        noise = NOISY if is_noisy else EXACT
        self.means = np.concatenate([lengths, BEND[0] * encoding.is_size, [TREND[0], noise[0]]])
        covariance = np.diag(np.square([*[LENGTH[1]] * count, *[BEND[1]] * len(owners), TREND[1], noise[1]]))
        covariance[:count, :count] += COMMON_LENGTH**2
        self._precision = np.linalg.inv(covariance)
        self._bounds = [*[(-4.0, 6.0)] * count, *[(0.0, 1.0)] * len(owners), (-8.0, 16.0), (-25.0, 3.0)]

    def kernel(self, numbers: Vector) -> Kernel:
        trend, noise = np.exp(numbers[-2:]).tolist()
        return Kernel(np.exp(-numbers[self.groups]), numbers[self._count : -2], trend, noise)

    def surprise(self, numbers: Vector) -> float:
        return float((numbers - self.means) @ self._precision @ (numbers - self.means)) / 2

    def starts(self) -> list[Vector]:
        """Far apart, since each may be a trap: a plane, a power law, waves, and short waves."""
        found = []
        for shortening, bend, trend in (
            (0, 0.0, 4),
            (0, 1.0, 4),
            (0.8, 0.0, -1),
            (0.8, 1.0, -1),
            (1.8, 0.3, -1),
        ):
            numbers = self.means.copy()
            numbers[: self._count] -= shortening
            numbers[self._count : -2], numbers[-2] = bend * (self.means[self._count : -2] > 0), trend
            found.append(numbers)
        return found

    def cost(self, numbers: Vector, places: Places, values: Vector, counts: Vector) -> tuple[float, Vector]:
        """Minus the log of the posterior, and its gradient. All outputs together weigh as much as one."""
        kernel = self.kernel(numbers)
        blended = places.blend(kernel.bends)
        whitener, stretched = kernel.whitener(blended, counts), blended * kernel.rates
        inverse, distances = whitener.T @ whitener, _distances(stretched, stretched)
        pulls = inverse @ values
        variances = np.einsum("ij,ij->j", pulls, values) / len(values) + 1e-300
        total = len(values) * np.log(variances).mean() / 2 - np.log(whitener.diagonal()).sum()
        by_gram = (inverse - (pulls / variances) @ pulls.T / len(variances)) / 2
        weights = by_gram * (1 + distances) * np.exp(-distances)
        by_stretched = -10 / 3 * (weights.sum(axis=1)[:, None] * stretched - weights @ stretched)
        by_plane = by_gram @ blended
        by_blended = by_stretched * kernel.rates + 2 * kernel.trend * by_plane
        slopes = [
            np.bincount(self.groups, -np.einsum("ij,ij->j", by_stretched, stretched)),
            np.einsum("ij,ij->j", by_blended, places.logarithmic - places.plain),
            [kernel.trend * ((by_plane * blended).sum() + by_gram.sum())],
            [kernel.noise * (by_gram.diagonal() / counts).sum()],
        ]
        gradient = np.concatenate(slopes) + self._precision @ (numbers - self.means)
        return float(total) + self.surprise(numbers), gradient

    def most_probable(self, start: Vector, places: Places, values: Vector, counts: Vector) -> Vector:
        from scipy.optimize import minimize

        settings = {"jac": True, "method": "L-BFGS-B", "options": {"maxfun": EVALUATIONS, "ftol": 1e-4}}
        numbers: Vector = minimize(
            self.cost, start, (places, values, counts), bounds=self._bounds, **settings
        ).x
        return numbers


def _distances(first: Vector, second: Vector) -> Vector:
    squares: Vector = (-10 * first) @ second.T
    squares += 5 * np.einsum("ij,ij->i", first, first)[:, None]
    squares += 5 * np.einsum("ij,ij->i", second, second)
    return np.sqrt(np.abs(squares, out=squares), out=squares)
