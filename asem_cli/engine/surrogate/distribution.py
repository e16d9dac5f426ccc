"""A normal distribution that follows ranked samples, by the updates of Hansen's CMA-ES."""

import math

import numpy as np

from asem_cli.engine.core.space import Vector


class Distribution:
    """`floors` are the least standard deviations, which keep an integer's other values within reach."""

    def __init__(self, mean: Vector, sigma: float, floors: Vector, members: int) -> None:
        self.mean, self.sigma, self.members, self._floors = mean, sigma, members, floors
        n = len(mean)
        self.covariance, self._root, self._inverse_root = np.eye(n), np.eye(n), np.eye(n)
        self._path, self._sigma_path = np.zeros(n), np.zeros(n)
        weights = math.log((members + 1) / 2) - np.log(np.arange(1, members // 2 + 1))
        self._weights = weights / weights.sum()
        self._mass = mass = 1 / float(self._weights @ self._weights)  # μ_eff
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)  # c_c
        self._sigma_rate = (mass + 2) / (n + mass + 5)  # c_σ
        self._rank_one = 2 / ((n + 1.3) ** 2 + mass)  # c_1
        self._rank_mu = min(1 - self._rank_one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))  # c_μ
        self._damping = 1 + self._sigma_rate + 2 * max(0.0, math.sqrt((mass - 1) / (n + 1)) - 1)  # d_σ

    @property
    def shape(self) -> Vector:
        shape: Vector = np.sqrt(self.covariance.diagonal())
        return shape

    @property
    def deviations(self) -> Vector:
        return self.sigma * self.shape

    def sample(self, rng: np.random.Generator, count: int, *, with_floors: bool = True) -> Vector:
        steps = rng.normal(size=(count, len(self.mean))) @ self._root
        floors = self._floors if with_floors else 0.0
        lack = np.sqrt(np.maximum(floors**2 - self.deviations**2, 0))
        samples: Vector = self.mean + self.sigma * steps + lack * rng.normal(size=steps.shape)
        return samples

    def update(self, ranked: Vector) -> None:
        n, mass = len(self.mean), self._mass
        offsets = ranked[: len(self._weights)] - self.mean
        self.mean = self.mean + self._weights @ offsets
        # A member that a model or a floor placed may lie far out, and must not blow the distribution up.
        steps = offsets / self.sigma
        lengths = np.linalg.norm(steps @ self._inverse_root, axis=1)
        steps *= np.minimum(1, (math.sqrt(n) + 2 * n / (n + 2)) / (lengths + 1e-300))[:, None]
        step, rate = self._weights @ steps, self._sigma_rate
        self._sigma_path = (1 - rate) * self._sigma_path + math.sqrt(rate * (2 - rate) * mass) * (
            step @ self._inverse_root
        )
        growth = rate / self._damping * (float(self._sigma_path @ self._sigma_path) / n - 1) / 2
        self.sigma *= math.exp(min(growth, 1.0))
        rate = self._path_rate
        self._path = (1 - rate) * self._path + math.sqrt(rate * (2 - rate) * mass) * step
        self.covariance = (
            (1 - self._rank_one - self._rank_mu) * self.covariance
            + self._rank_one * np.outer(self._path, self._path)
            + self._rank_mu * (steps.T * self._weights) @ steps
        )
        variances, axes = np.linalg.eigh(self.covariance)
        lengths = np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
        self._root, self._inverse_root = (axes * lengths) @ axes.T, (axes / lengths) @ axes.T
