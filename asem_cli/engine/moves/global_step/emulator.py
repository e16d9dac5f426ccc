"""A Gaussian process for a group of outputs, which share its Matérn 5/2 kernel.

Each variable has a length, and a bend from itself (0) to its logarithm (1). Each output has a scale and a
variance of its own. All are the most probable ones.
"""

from dataclasses import dataclass

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.global_step import scales
from asem_cli.engine.moves.global_step.features import Features, Places

# The means and deviations of the priors: of the logarithms of a length and of the noise, and of a bend.
LENGTH, EXACT, NOISY, BEND = (0.0, 1.5), (-14.0, 4.0), (-4.0, 2.0), 0.6
LEAST_NOISE, ROUND_OFF = 1e-11, 1e-12
# The variance of the unknown mean.
LEVEL = 1.0
ITERATIONS = 15
# A fit may start afresh, with the logarithms of the lengths this far below their prior.
RESTARTS = (1.0, 2.0)


@dataclass
class Settings:
    """What one fit hands on to the next."""

    # The logarithm of each variable's length, each one's bend, and the logarithm of the noise.
    numbers: Vector
    means: Vector
    deviations: Vector
    is_noisy: bool
    # For each output, the number of its scale.
    scales: np.ndarray | None = None

    @classmethod
    def prior(cls, features: Features, size: int, *, is_noisy: bool) -> "Settings":
        bends, noise = np.zeros(size), NOISY if is_noisy else EXACT
        bends[features.owners] = features.bends
        means = np.array([*[LENGTH[0] + 0.5 * np.log(size / 2)] * size, *bends, noise[0]])
        return cls(means.copy(), means, np.array([*[LENGTH[1]] * size, *[BEND] * size, noise[1]]), is_noisy)


class Emulator:
    def __init__(
        self, places: Places, outputs: Vector, owners: np.ndarray, settings: Settings, *, refits: bool
    ) -> None:
        self._places, self._outputs, self._owners, self._settings = places, outputs, owners, settings
        self._is_on_floor = _on_floor(outputs)
        options = scales.candidates(outputs)
        if refits or settings.scales is None:
            self._choose_scales(options)
            settings.numbers = self._most_probable()
        self._seen = self._stretched(places, settings.numbers)
        self._whitener = _whitener(self._gram(self._seen, settings.numbers)[0])
        self._set_scales(options)
        self._whitened = self._whitener @ self._values
        self._deviations = np.sqrt((self._whitened**2).mean(axis=0))

    @property
    def lengths(self) -> Vector:
        return np.exp(self._settings.numbers[: len(self._settings.numbers) // 2])

    def expect(self, places: Places) -> None:
        """Calls are under way there, so the outputs will soon be known. No mean changes."""
        self._seen = np.vstack([self._seen, self._stretched(places, self._settings.numbers)])
        self._whitener = _whitener(self._gram(self._seen, self._settings.numbers)[0])
        self._whitened = np.pad(self._whitened, ((0, len(places.plain)), (0, 0)))

    def cases(self, places: Places, scores: Vector) -> Vector:
        """The outputs at each place in each case. `scores` has a row for each, in standard deviations."""
        seen = (
            _matern(_distances(self._stretched(places, self._settings.numbers), self._seen))
            @ self._whitener.T
        )
        misfit = 0.0 if self._settings.is_noisy else np.exp(self._settings.numbers[-1])
        doubts = np.sqrt(np.maximum(1 + LEVEL - np.einsum("ij,ij->i", seen, seen), 0.0) + misfit)
        scaled = seen @ self._whitened + scores[:, None] * doubts[:, None] * self._deviations
        outputs = self._scale.back(self._mean + self._spread * scaled)
        if self._is_on_floor.any():
            side = np.sign(self._outputs.sum())
            outputs = side * np.maximum(side * outputs, 0.0)
        return np.where(self._is_constant, self._outputs[0], outputs)

    def _set_scales(self, options: list[scales.Scale]) -> None:
        assert self._settings.scales is not None
        self._scale = scales.chosen(options, self._settings.scales)
        self._is_constant = np.ptp(self._outputs, axis=0) == 0
        self._values, self._mean, self._spread = self._standardised(self._scale)

    def _standardised(self, scale: scales.Scale) -> tuple[Vector, Vector, Vector]:
        scaled = scale.forward(self._outputs)
        mean, spread = scaled.mean(axis=0), scaled.std(axis=0) + 1e-100
        values = (scaled - mean) / spread
        if self._is_on_floor.any():
            # An excess that is cut off at 0 has a kink. The smooth thing behind it lies somewhere below.
            from scipy.optimize import nnls

            side = np.sign(self._outputs.sum()) * scale.side[0]
            depths = nnls(
                self._whitener[:, self._is_on_floor], side * self._whitener @ values[:, 0], maxiter=2_000
            )[0]
            values[self._is_on_floor, 0] -= side * depths
        return values, mean, spread

    def _choose_scales(self, options: list[scales.Scale]) -> None:
        numbers, costs, is_exact = self._settings.numbers, [], ~self._is_on_floor
        self._whitener = _whitener(self._gram(self._stretched(self._places, numbers), numbers)[0])
        for scale in options:
            values, _, spread = self._standardised(scale)
            misfit = np.log(((self._whitener @ values) ** 2).mean(axis=0) + 1e-300) / 2 + np.log(spread)
            costs.append(misfit + scale.stretch(self._outputs[is_exact]))
        self._settings.scales = np.nan_to_num(costs, nan=np.inf).argmin(axis=0)
        self._set_scales(options)

    def _stretched(self, places: Places, numbers: Vector) -> Vector:
        lengths, bends = numbers[:-1].reshape(2, -1)[:, self._owners]
        stretched: Vector = places.blend(bends) * np.exp(-lengths)
        return stretched

    def _gram(self, stretched: Vector, numbers: Vector) -> tuple[Vector, Vector]:
        distances = _distances(stretched, stretched)
        gram = _matern(distances)
        gram[np.diag_indices_from(gram)] = 1 + LEVEL + np.exp(numbers[-1]) + LEAST_NOISE * len(gram)
        return gram, distances

    def _most_probable(self) -> Vector:
        from scipy.optimize import minimize

        settings, values = self._settings, self._values[:, ~self._is_constant]
        count, size, places = len(values), len(settings.numbers) // 2, self._places
        if not values.size:
            return settings.numbers

        def cost(numbers: Vector) -> tuple[float, Vector]:
            stretched = self._stretched(places, numbers)
            gram, distances = self._gram(stretched, numbers)
            whitener = _whitener(gram)
            inverse = whitener.T @ whitener
            pulls = inverse @ values
            variances = np.einsum("ij,ij->j", pulls, values) / count + 1e-300
            by_gram = (inverse - (pulls / variances) @ pulls.T / len(variances)) / 2
            weights = by_gram * (1 + distances) * np.exp(-distances)
            by_place = -10 / 3 * (weights.sum(axis=1)[:, None] * stretched - weights @ stretched)
            by_length = -np.einsum("ij,ij->j", by_place, stretched)
            by_bend = np.einsum("ij,ij->j", by_place, places.logarithmic - places.plain) * np.exp(
                -numbers[self._owners]
            )
            slopes = [np.bincount(self._owners, each, size) for each in (by_length, by_bend)]
            surprise = (numbers - settings.means) / settings.deviations
            total = (
                count * np.log(variances).mean() / 2
                - np.log(whitener.diagonal()).sum()
                + surprise @ surprise / 2
            )
            by_noise = np.exp(numbers[-1]) * by_gram.trace()
            return float(total), np.append(slopes, by_noise) + surprise / settings.deviations

        # Long lengths with much noise are a trap, in which small waves pass for noise.
        starts = [
            settings.numbers,
            *(settings.means - np.where(np.arange(2 * size + 1) < size, each, 0) for each in RESTARTS),
        ]
        start = min(starts, key=lambda numbers: cost(numbers)[0])
        bounds = [*[(-4.0, 6.0)] * size, *[(0.0, 1.0)] * size, (-25.0, 1.0)]
        numbers: Vector = minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": ITERATIONS}
        ).x
        return numbers


def _on_floor(outputs: Vector) -> Mask:
    """Where a lone output, whose other values all have one sign, is exactly 0."""
    outputs = np.where(abs(outputs) > ROUND_OFF * np.median(abs(outputs)), outputs, 0.0)
    is_zero: Mask = outputs[:, 0] == 0
    has_floor = (
        outputs.shape[1] == 1
        and 2 <= is_zero.sum() <= len(outputs) - 2
        and outputs.min() * outputs.max() == 0
    )
    return is_zero if has_floor else np.zeros_like(is_zero)


def _distances(first: Vector, second: Vector) -> Vector:
    """Times √5."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    distances: Vector = np.sqrt(5 * np.maximum(squares, 0.0))
    return distances


def _matern(distances: Vector) -> Vector:
    covariances: Vector = np.exp(-distances) * (1 + distances * (1 + distances / 3)) + LEVEL
    return covariances


def _whitener(gram: Vector) -> Vector:
    """The inverse of its Cholesky factor."""
    from scipy.linalg.lapack import dtrtri

    inverse: Vector = dtrtri(np.linalg.cholesky(gram), lower=1)[0]
    return inverse
