"""A Gaussian process over the whole space, with a Matérn 5/2 kernel in which two labels are equal or not.

r² = Σ (difference / length)², k = (1 + √5·r + 5r²/3)·exp(−√5·r). The lengths, the signal and the noise are
the most probable ones under log-normal priors.
"""

import numpy as np

from asem_cli.engine.core.space import Mask, Vector

# The means and deviations of the logarithms. The lengths also grow with the root of the number of variables.
LENGTH, SIGNAL, NOISE = (-0.2, 0.8), (0.0, 0.7), (-4.0, 2.0)
LEAST_NOISE = 1e-8
ITERATIONS = 25


class Kriging:
    def __init__(self, places: Vector, values: Vector, is_label: Mask, logs: Vector | None = None) -> None:
        """Places are shares of each range, or the numbers of labels.

        With `logs`, it keeps an earlier fit's.
        """
        self._places, self._is_label = places, is_label
        self._mean, self._spread = float(values.mean()), float(values.std()) or 1.0
        self._values = (values - self._mean) / self._spread
        self.logs = self._most_probable() if logs is None else logs
        self._inverse = np.linalg.inv(self._gram(places))

    def predict(self, places: Vector, pending: Vector) -> tuple[Vector, Vector]:
        """Means and deviations. `pending` places have no value yet, but will soon be known."""
        covariances = self._covariance(places, self._places)
        means, inverse = covariances @ (self._inverse @ self._values), self._inverse
        if len(pending):
            covariances = np.hstack([covariances, self._covariance(places, pending)])
            inverse = np.linalg.inv(self._gram(np.vstack([self._places, pending])))
        variances = np.exp(self.logs[-2]) - np.einsum("ij,ij->i", covariances @ inverse, covariances)
        return self._mean + self._spread * means, self._spread * np.sqrt(np.maximum(variances, 1e-14))

    def _squares(self, first: Vector, second: Vector, index: int) -> Vector:
        differences = np.subtract.outer(first[:, index], second[:, index])
        squares: Vector = (differences != 0) * 1.0 if self._is_label[index] else differences**2
        return squares

    def _covariance(self, first: Vector, second: Vector) -> Vector:
        squares = sum(
            self._squares(first, second, index) * np.exp(-2 * each)
            for index, each in enumerate(self.logs[:-2])
        )
        distances = np.sqrt(5 * squares)
        covariance: Vector = np.exp(self.logs[-2] - distances) * (1 + distances + distances**2 / 3)
        return covariance

    def _gram(self, places: Vector) -> Vector:
        gram: Vector = self._covariance(places, places) + (np.exp(self.logs[-1]) + LEAST_NOISE) * np.eye(
            len(places)
        )
        return gram

    def _most_probable(self) -> Vector:
        from scipy.optimize import minimize

        count, size = self._places.shape
        squares = np.array([self._squares(self._places, self._places, index) for index in range(size)])
        means, deviations = np.array([*[LENGTH] * size, SIGNAL, NOISE]).T
        # Two labels are as far apart as the two ends of a range.
        means[:size] += 0.5 * np.log(size) - np.where(self._is_label, 0.0, 0.7)

        def cost(logs: Vector) -> tuple[float, Vector]:
            weights, (signal, noise) = np.exp(-2 * logs[:-2]), np.exp(logs[-2:])
            distances = np.sqrt(5 * np.tensordot(weights, squares, 1))
            falloff = signal * np.exp(-distances)
            covariance = falloff * (1 + distances + distances**2 / 3)
            gram = covariance + (noise + LEAST_NOISE) * np.eye(count)
            inverse = np.linalg.inv(gram)
            pull, surprise = inverse @ self._values, (logs - means) / deviations
            outer = inverse - np.outer(pull, pull)
            slopes = weights * np.tensordot(squares, outer * falloff * (1 + distances), 2) * 5 / 3
            slopes = np.append(slopes, [(outer * covariance).sum(), noise * outer.trace()])
            total = pull @ self._values + np.linalg.slogdet(gram)[1] + surprise @ surprise
            return float(total / 2), slopes / 2 + surprise / deviations

        bounds = np.column_stack([means - 6 * deviations, means + 3 * deviations])
        logs: Vector = minimize(
            cost, means, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": ITERATIONS}
        ).x
        return logs


def expected_gain(means: Vector, deviations: Vector, best: float) -> Vector:
    from scipy.special import ndtr

    scores = (best - means) / deviations
    gain: Vector = deviations * (scores * ndtr(scores) + np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi))
    return np.maximum(gain, 1e-30 / (1 + abs(scores)))


def chance_below_zero(means: Vector, deviations: Vector) -> Vector:
    from scipy.special import ndtr

    chance: Vector = ndtr(-means / deviations)
    return np.maximum(chance, 1e-30 / (1 + abs(means / deviations)))
