"""A Gaussian process whose prior is a Taylor series: a plane, then curvature, then whatever those leave.

Points are offsets from an anchor, in steps that matter about equally, and values are changes from the
anchor's. Very short offsets fix the plane, as finite differences do. Longer ones give the curvature, and
distant ones little.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector

# The prior variance of a slope, where that of a curvature is 1. It is large, so that the points decide.
SLOPE = 100.0
JITTER = 1e-11


class Prior(NamedTuple):
    # Of the cross terms, of the third order, and of each value by itself.
    coupling: float = 1.0
    roughness: float = 1e-3
    noise: float = 0.0


class Process:
    def __init__(self, offsets: Vector, prior: Prior) -> None:
        self._offsets, self._prior = offsets, prior
        gram = self._covariance(offsets)
        squares = np.einsum("ij,ij->i", offsets, offsets)
        gram[np.diag_indices_from(gram)] += (
            prior.roughness * squares**3 * (1 + prior.roughness * squares) + prior.noise
        )
        # Each point is scaled to a variance of 1, or very near and very far ones could not share a matrix.
        self._sizes = np.sqrt(gram.diagonal()) + 1e-150
        self._inverse = np.linalg.inv(gram / np.outer(self._sizes, self._sizes) + JITTER * np.eye(len(gram)))

    def weights(self, changes: Vector) -> Vector:
        """`changes` has a row for each point, and a column for each output."""
        weights: Vector = self._inverse @ (changes / self._sizes[:, None])
        return weights

    def predict(self, offsets: Vector, weights: Vector) -> Vector:
        predicted: Vector = (self._covariance(offsets) / self._sizes) @ weights
        return predicted

    def left_out_errors(self, weights: Vector) -> Vector:
        """By how much each point's values exceed what the other points predict."""
        errors: Vector = weights * (self._sizes / self._inverse.diagonal())[:, None]
        return errors

    def doubt(self, offsets: Vector, origin: Vector) -> Vector:
        """The variance of the change from the origin to each point, in units of an unknown curvature's."""
        both = np.vstack([origin, offsets])
        prior, seen = self._covariance(both, both), self._covariance(both) / self._sizes
        seen = seen[1:] - seen[0]
        variances = (
            prior.diagonal()[1:]
            - 2 * prior[0, 1:]
            + prior[0, 0]
            - np.einsum("ij,ij->i", seen @ self._inverse, seen)
        )
        squares = ((offsets - origin) ** 2).sum(axis=1)
        doubt: Vector = variances / (squares**2 + 1e-300)
        return doubt

    def _covariance(self, offsets: Vector, others: Vector | None = None) -> Vector:
        others, prior = self._offsets if others is None else others, self._prior
        inner = offsets @ others.T
        # The anchor's own noise is in every change.
        covariance: Vector = (
            inner * (SLOPE + prior.coupling * inner) + offsets**2 @ (others**2).T + prior.noise
        )
        return covariance
