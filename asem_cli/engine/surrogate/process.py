"""A Gaussian process over the whole space, for a group of outputs that share one kernel."""

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.surrogate import warps
from asem_cli.engine.surrogate.classifier import Classifier
from asem_cli.engine.surrogate.encoding import Encoding, Places
from asem_cli.engine.surrogate.kernel import Prior

# Minus the log of each warp's prior: straight, logarithmic, and the floors and ceilings.
WARP_COSTS = np.array([0.5, 0.0, *[3.0] * 2 * len(warps.GAPS)])
# A lone output with two values in so many calls only passes or fails.
CALLS_TO_SEE_A_FLAG = 6
# Under noise, a design is judged by the mean of about so many.
MEASURING_CALLS = 10
# Covariances are worked out so many at a time, which stay in the processor's cache.
CACHED = 15_000
BEND, ROUND_OFF = 1e-6, 1e-12


class Process:
    """It keeps its kernel and its warps from one fit to the next, unless it is told to seek them anew."""

    def __init__(self, encoding: Encoding, *, is_noisy: bool) -> None:
        self._prior, self._is_noisy = Prior(encoding, is_noisy=is_noisy), is_noisy
        self._numbers, self._classifier = self._prior.means, Classifier(encoding)
        self._warp_numbers: np.ndarray | None = None

    def fit(self, places: Places, outputs: Vector, counts: Vector, *, refits: bool) -> None:
        """Each row of `outputs` is the mean of so many calls."""
        self._outputs, self._counts, self._is_on_floor = outputs, counts, _on_floor(outputs)
        self._is_constant = np.ptp(outputs, axis=0) == 0
        self._is_flag = (
            outputs.shape[1] == 1 and len(outputs) >= CALLS_TO_SEE_A_FLAG and len(np.unique(outputs)) == 2
        )
        if self._is_flag:
            self._classifier.fit(places, outputs[:, 0] == outputs.max(), refits=refits)
        options = warps.candidates(outputs, BEND)
        if refits or self._warp_numbers is None:
            self._warp_numbers = self._seek_kernel(places, options)
        self.kernel = self._prior.kernel(self._numbers)
        self._seen = places.blend(self.kernel.bends)
        self._whitener = self.kernel.whitener(self._seen, counts)
        self._warp = warps.chosen(options, self._warp_numbers)
        values, self._mean, self._spread = self._standardised(self._warp, self._whitener)
        self._whitened = self._whitener @ values
        self._weights = self._whitener.T @ self._whitened
        self._deviations = np.sqrt((self._whitened**2).sum(axis=0) / max(len(values) - 2, 1))

    def expect(self, places: Places) -> None:
        """Calls are under way there, so the outputs will soon be known. No mean changes."""
        count = len(places.plain)
        self._seen = np.vstack([self._seen, places.blend(self.kernel.bends)])
        self._counts = np.append(self._counts, np.ones(count))
        self._whitener = self.kernel.whitener(self._seen, self._counts)
        self._weights = np.pad(self._weights, ((0, count), (0, 0)))

    def cases(self, places: Places, scores: Vector, origin: Places | None = None) -> Vector:
        """The outputs at each place in each case. `scores` has a row for each, in standard deviations."""
        if self._is_flag:
            is_high = self._classifier.scores(places)[:, None] + scores[:, None] > 0
            return np.where(is_high, float(self._outputs.max()), float(self._outputs.min()))
        blended = places.blend(self.kernel.bends)
        values, variances = (
            np.empty((1, len(blended), self._weights.shape[1])),
            self.kernel.variances(blended),
        )
        block, has_errors = CACHED // len(self._seen) + 1, scores.any()
        # Jitter is a part of a design's outputs, and noise is only as far as a few calls leave it.
        noise, known = self.kernel.noise / (MEASURING_CALLS if self._is_noisy else 1), np.zeros((1, 1))
        if origin is not None:
            start = origin.blend(self.kernel.bends)
            variances += self.kernel.variances(start) - 2 * self.kernel.between(blended, start)[:, 0]
            noise, known = 0.0, self.kernel.between(start, self._seen)
        for rows in (slice(first, first + block) for first in range(0, len(blended), block)):
            covariances = self.kernel.between(blended[rows], self._seen)
            values[0, rows] = covariances @ self._weights
            if has_errors:
                seen = (covariances if origin is None else covariances - known) @ self._whitener.T
                variances[rows] -= np.einsum("ij,ij->i", seen, seen)
        if has_errors:
            doubts = np.sqrt(np.maximum(variances, 0.0) + noise)
            values = values + scores[:, None] * doubts[:, None] * self._deviations
        return self._unwarped(values)

    def left_out(self, blocks: list[np.ndarray], scores: Vector) -> Vector:
        """The cases of each block's first call, if none of the block had been made. The kernel stays."""
        whitener = self._whitener[: len(self._outputs), : len(self._outputs)]
        precision, values = whitener.T @ whitener, self._standardised(self._warp, whitener)[0]
        found = np.empty((len(scores), len(blocks), values.shape[1]))
        for number, rows in enumerate(blocks):
            covariances = np.linalg.solve(precision[np.ix_(rows, rows)], np.eye(len(rows))[0])
            doubt = np.sqrt(abs(covariances[0])) * self._deviations
            found[:, number] = values[rows[0]] - covariances @ self._weights[rows] + scores * doubt
        return self._unwarped(found)

    def _unwarped(self, values: Vector) -> Vector:
        outputs = self._warp.back(self._mean + self._spread * values)
        if self._is_on_floor.any():
            side = np.sign(self._outputs.sum())
            outputs = side * np.maximum(side * outputs, 0.0)
        return np.where(self._is_constant, self._outputs[0], outputs)

    def _standardised(self, warp: warps.Warp, whitener: Vector) -> tuple[Vector, Vector, Vector]:
        warped = warp.forward(self._outputs)
        mean, spread = warped.mean(axis=0), warped.std(axis=0) + 1e-100
        values = (warped - mean) / spread
        if self._is_on_floor.any():
            # An excess that is cut off at 0 has a kink. The smooth thing behind it lies somewhere below.
            from scipy.optimize import nnls

            side = np.sign(self._outputs.sum())
            depths = nnls(whitener[:, self._is_on_floor], side * whitener @ values[:, 0], maxiter=2_000)[0]
            values[self._is_on_floor, 0] -= side * depths
        return values, mean, spread

    def _seek_kernel(self, places: Places, options: list[warps.Warp]) -> np.ndarray:
        """Go on from the start and the warps that are most probable together. Give those warps' numbers."""
        varies, count = ~self._is_constant, len(self._outputs)
        if not varies.any():
            return np.zeros(len(varies), dtype=int)
        stretches = [warp.stretch(self._outputs[~self._is_on_floor]) for warp in options]
        rated = []
        for numbers in (self._numbers, *self._prior.starts()):
            kernel, costs = self._prior.kernel(numbers), []
            whitener = kernel.whitener(places.blend(kernel.bends), self._counts)
            for warp, stretch in zip(options, stretches, strict=True):
                values, _, spread = self._standardised(warp, whitener)
                misfit = np.log(((whitener @ values) ** 2).mean(axis=0) + 1e-300) / 2
                costs.append(count * (misfit + np.log(spread) + stretch))
            table = np.nan_to_num(costs, nan=np.inf) + WARP_COSTS[:, None]
            total = table.min(axis=0)[varies].mean() - np.log(whitener.diagonal()).sum()
            rated.append((total + self._prior.surprise(numbers), numbers, table.argmin(axis=0), whitener))
        _, start, chosen, whitener = min(rated, key=lambda each: each[0])
        values = self._standardised(warps.chosen(options, chosen), whitener)[0]
        self._numbers = self._prior.most_probable(start, places, values[:, varies], self._counts)
        return np.asarray(chosen)


def _on_floor(outputs: Vector) -> Mask:
    """Where a lone output, whose other values all have one sign, is exactly 0."""
    outputs = np.where(abs(outputs) > ROUND_OFF * np.median(abs(outputs)), outputs, 0.0)
    is_zero: Mask = outputs[:, 0] == 0
    is_one_sided = outputs.shape[1] == 1 and outputs.min() * outputs.max() == 0
    return is_zero if is_one_sided and 2 <= is_zero.sum() <= len(outputs) - 2 else np.zeros_like(is_zero)
