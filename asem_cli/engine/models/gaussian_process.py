"""This module does Gaussian process regression for outputs that share one kernel.

    y       the training values: the outputs, warped and then standardised, (points, outputs)
    L       the Cholesky factor of the Gram matrix K, (points, points)
    α       K⁻¹·y, (points, outputs)
    k(x)    the covariances between x and the training points, (points,)
    s²      the signal variance of each output, |L⁻¹·y|² / (points − 2)

The posterior has the mean μ(x) = k(x)·α and the variance σ²(x) = s²·(k(x, x) − |L⁻¹·k(x)|²), plus noise. See
Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006. Each output is warped as in Snelson,
Rasmussen and Ghahramani, "Warped Gaussian processes", 2004, but its warp is chosen from a short list. A warp
skews the posterior, so predictions are given as quantiles.

An output that has a kernel to itself may be one of two special cases. If it takes only two values, it is
modelled by a classifier. If it is clipped at 0, as a violation is, its zeros count as censored values.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.models import warps
from asem_cli.engine.models.classifier import GaussianProcessClassifier
from asem_cli.engine.models.encoding import EncodedInputs, InputEncoding
from asem_cli.engine.models.kernel import LOG_NUGGET_PRIOR_NOISE_FREE, LOG_NUGGET_PRIOR_NOISY, Hyperprior

# These follow the order of `candidate_warps`: linear, logarithmic, and then the floors and the ceilings.
WARP_NEGATIVE_LOG_PRIORS = np.array([0.5, 0.0] + [3.0] * (2 * len(warps.POLE_GAP_FRACTIONS)))
# If all inputs are categorical, a nonlinear warp tends to overfit, so its negative log prior rises by this.
LABELS_WARP_PENALTY = 10.0
WARP_LINEAR_FRACTION = 1e-6
# So many outliers, as from a pole, do not decide the warp of a limit state.
MAX_OUTLIERS = 2
# An output's steps matter if it has fewer levels than this. They add this many steps to its deviation.
MAX_LATTICE_LEVELS, ROUNDING_STD = 2_000, 0.25
# An output that has shown only two values at this many points is taken to be pass/fail.
MIN_POINTS_TO_DETECT_BINARY = 6
# A value below this fraction of an output's median magnitude counts as 0.
ZERO_TOLERANCE = 1e-12
# Under noise, a design is judged by the mean of about this many evaluations.
ASSUMED_REPLICATIONS = 10
# Covariances are computed in blocks of this many elements, which stay in the processor's cache.
COVARIANCE_BLOCK_SIZE = 15_000


class ScoredStart(NamedTuple):
    """A scored start is a vector of hyperparameters, with the warps that suit it best."""

    negative_log_posterior: float
    hyperparameters: Vector
    warp_indices: np.ndarray
    inverse_cholesky: Vector


class GaussianProcess:
    """A Gaussian process models a group of outputs with one kernel, and a warp for each output."""

    def __init__(
        self,
        encoding: InputEncoding,
        *,
        is_noisy: bool,
        may_be_binary: bool = True,
        models_tails: bool = False,
    ) -> None:
        """With `models_tails`, the outputs decide probabilities, so no warp may rule out an unseen value."""
        self._is_noisy, self._may_be_binary, self._models_tails = is_noisy, may_be_binary, models_tails
        self._hyperprior = Hyperprior(
            encoding, LOG_NUGGET_PRIOR_NOISY if is_noisy else LOG_NUGGET_PRIOR_NOISE_FREE
        )
        self._hyperparameters = self._hyperprior.means
        is_nonlinear = np.arange(len(WARP_NEGATIVE_LOG_PRIORS)) != warps.LINEAR_WARP_INDEX
        penalty = LABELS_WARP_PENALTY if encoding.is_categorical.all() else 0.0
        self._warp_negative_log_priors = (WARP_NEGATIVE_LOG_PRIORS + penalty * is_nonlinear)[:, None]
        if models_tails:
            self._warp_negative_log_priors = self._warp_negative_log_priors[: warps.LOG_WARP_INDEX + 1]
        self._warp_indices: np.ndarray | None = None
        self._classifier = GaussianProcessClassifier(encoding)

    def fit(
        self, inputs: EncodedInputs, outputs: Vector, n_replications: Vector, *, tune_hyperparameters: bool
    ) -> None:
        """Fit the process to `outputs`, (points, outputs).

        Each row is a mean of `n_replications` evaluations.

        Without `tune_hyperparameters`, the kernel and the choice of warps are kept from the last fit.
        """
        self._outputs, self._n_replicates = outputs, n_replications
        self._is_censored = _censored_at_zero(outputs)
        self._rounding_steps = np.array(list(map(_lattice_step, outputs.T)) if self._models_tails else [0.0])
        self._is_constant = np.ptp(outputs, axis=0) == 0
        self._is_binary = self._may_be_binary and _is_binary(outputs)
        if self._is_binary:
            is_high = outputs[:, 0] == outputs.max()
            self._classifier.fit(inputs, is_high, tune_hyperparameters=tune_hyperparameters)
        typical = _evenly_spanning(outputs) if self._models_tails else outputs
        candidate_warps = warps.candidate_warps(typical, WARP_LINEAR_FRACTION)
        candidate_warps = candidate_warps[: len(self._warp_negative_log_priors)]
        if tune_hyperparameters or self._warp_indices is None:
            self._warp_indices = self._tune_hyperparameters(inputs, candidate_warps)
        self.kernel = self._hyperprior.build_kernel(self._hyperparameters)
        self._training_inputs = inputs.blend(self.kernel.blends)
        self._inverse_cholesky = self.kernel.inverse_cholesky(self._training_inputs, n_replications)
        self._warp = warps.select_per_output(candidate_warps, self._warp_indices)
        values, self._mean, self._std = self._warp_and_standardise(self._warp, self._inverse_cholesky)
        whitened = self._inverse_cholesky @ values
        # Each row of L⁻¹·y is a point's error, as predicted from those before it, over its standard
        # deviation.
        self.standardised_errors = np.where(self._is_constant, 0.0, whitened)
        self._alpha = self._inverse_cholesky.T @ whitened
        self._signal_stds = np.sqrt((whitened**2).sum(axis=0) / max(len(values) - 2, 1))

    def negative_log_posteriors(self) -> Vector:
        """Return each output's loss in the last fit, by which two models of it can be compared."""
        log_inverse_jacobians = self._warp.mean_log_inverse_jacobian(self._outputs)
        log_stds = np.log(self._signal_stds * self._std + 1e-300) + log_inverse_jacobians
        losses: Vector = len(self._outputs) * log_stds - np.log(self._inverse_cholesky.diagonal()).sum()
        return losses + self._hyperprior.negative_log_prior(self._hyperparameters)

    def leave_one_out_residuals(self) -> Vector:
        """Return the residual of each training value y as the others predict it, αᵢ / (K⁻¹)ᵢᵢ."""
        residuals: Vector = self._alpha / (self._inverse_cholesky**2).sum(axis=0)[:, None]
        return np.where(self._is_constant, 0.0, residuals)

    def condition_on_pending(self, inputs: EncodedInputs) -> None:
        """Shrink the variance as if these inputs had been observed at their means. No mean changes."""
        n_points = len(inputs.linear)
        self._training_inputs = np.vstack([self._training_inputs, inputs.blend(self.kernel.blends)])
        self._n_replicates = np.append(self._n_replicates, np.ones(n_points))
        self._inverse_cholesky = self.kernel.inverse_cholesky(self._training_inputs, self._n_replicates)
        self._alpha = np.pad(self._alpha, ((0, n_points), (0, 0)))

    def quantiles(
        self, inputs: EncodedInputs, z_scores: Vector, reference: EncodedInputs | None = None
    ) -> Vector:
        """Return posterior quantiles of the outputs, unwarp(μ(x) + z·σ(x)).

        `z_scores` is (levels, outputs), and the result is (levels, points, outputs). If all z are 0, σ is not
        computed and there is one level. With a reference point, σ is that of the difference from it.
        """
        if self._is_binary:
            probits = self._classifier.sharp_probits if self._models_tails else self._classifier.probits
            is_high = probits(inputs)[:, None] + z_scores[:, None] > 0
            return np.where(is_high, float(self._outputs.max()), float(self._outputs.min()))
        kernel, needs_variances = self.kernel, z_scores.any()
        blended = inputs.blend(kernel.blends)
        variances = kernel.variances(blended)
        # Computational noise is a part of a design's outputs, but replications average random noise away.
        noise_variance = kernel.noise_variance / (ASSUMED_REPLICATIONS if self._is_noisy else 1)
        reference_covariances = None
        if reference is not None:
            origin = reference.blend(kernel.blends)
            variances += kernel.variances(origin) - 2 * kernel.covariance(blended, origin)[:, 0]
            reference_covariances = kernel.covariance(origin, self._training_inputs)
            noise_variance = 0.0

        means = np.empty((1, len(blended), self._alpha.shape[1]))
        n_block_rows = COVARIANCE_BLOCK_SIZE // len(self._training_inputs) + 1
        for first_row in range(0, len(blended), n_block_rows):
            rows = slice(first_row, first_row + n_block_rows)
            covariances = kernel.covariance(blended[rows], self._training_inputs)
            means[0, rows] = covariances @ self._alpha
            if needs_variances:
                if reference_covariances is not None:
                    covariances = covariances - reference_covariances
                whitened = covariances @ self._inverse_cholesky.T
                variances[rows] -= np.einsum("ij,ij->i", whitened, whitened)
        if not needs_variances:
            return self._to_output_scale(means)
        stds = np.sqrt(np.maximum(variances, 0.0) + noise_variance)
        quantiles = self._to_output_scale(means + z_scores[:, None] * stds[:, None] * self._signal_stds)
        if self._rounding_steps.any():
            quantiles += z_scores[:, None] * ROUNDING_STD * self._rounding_steps
        return quantiles

    def leave_out_quantiles(self, blocks: list[np.ndarray], z_scores: Vector) -> Vector:
        """Return the quantiles at the first row of each block of training rows, with that block left out.

        The result is (levels, blocks, outputs). The hyperparameters stay, so there is a closed form: for a
        block B, the residuals have the covariance C = ((K⁻¹)_BB)⁻¹ and the values C·α_B.
        """
        n_observed = len(self._outputs)
        inverse_cholesky = self._inverse_cholesky[:n_observed, :n_observed]
        inverse_gram = inverse_cholesky.T @ inverse_cholesky
        values, _, _ = self._warp_and_standardise(self._warp, inverse_cholesky)
        quantiles = np.empty((len(z_scores), len(blocks), values.shape[1]))
        for block_index, rows in enumerate(blocks):
            covariances = np.linalg.solve(inverse_gram[np.ix_(rows, rows)], np.eye(len(rows))[0])
            std = np.sqrt(abs(covariances[0])) * self._signal_stds
            quantiles[:, block_index] = values[rows[0]] - covariances @ self._alpha[rows] + z_scores * std
        return self._to_output_scale(quantiles)

    def _to_output_scale(self, values: Vector) -> Vector:
        """Undo the standardisation and the warp, and clip a censored output at 0."""
        outputs = self._warp.inverse(self._mean + self._std * values)
        if self._is_censored.any():
            sign = np.sign(self._outputs.sum())
            outputs = sign * np.maximum(sign * outputs, 0.0)
        return np.where(self._is_constant, self._outputs[0], outputs)

    def _warp_and_standardise(
        self, warp: warps.OutputWarp, inverse_cholesky: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """Return the training values y, and the mean and standard deviation that were taken out of them."""
        warped = warp.forward(self._outputs)
        mean, std = warped.mean(axis=0), warped.std(axis=0) + 1e-100
        values = (warped - mean) / std
        if self._is_censored.any():
            # Clipping at 0 makes a kink. The smooth function behind it lies somewhere beyond 0, so the
            # censored values move to their most probable depths there, which minimise |L⁻¹·y|.
            from scipy.optimize import nnls

            sign = np.sign(self._outputs.sum())
            whitened = sign * inverse_cholesky @ values[:, 0]
            depths, _ = nnls(inverse_cholesky[:, self._is_censored], whitened, maxiter=2_000)
            values[self._is_censored, 0] -= sign * depths
        return values, mean, std

    def _tune_hyperparameters(
        self, inputs: EncodedInputs, candidate_warps: list[warps.OutputWarp]
    ) -> np.ndarray:
        """Optimise the hyperparameters from the most probable start, and return each output's warp index."""
        if self._is_constant.all():
            return np.zeros(len(self._is_constant), dtype=int)
        uncensored = self._outputs[~self._is_censored]
        log_inverse_jacobians = [warp.mean_log_inverse_jacobian(uncensored) for warp in candidate_warps]
        scored_starts = [
            self._score_start(start, inputs, candidate_warps, log_inverse_jacobians)
            for start in (self._hyperparameters, *self._hyperprior.starting_points())
        ]
        best = min(scored_starts, key=lambda start: start.negative_log_posterior)
        warp = warps.select_per_output(candidate_warps, best.warp_indices)
        values, _, _ = self._warp_and_standardise(warp, best.inverse_cholesky)
        self._hyperparameters = self._hyperprior.map_estimate(
            best.hyperparameters, inputs, values[:, ~self._is_constant], self._n_replicates
        )
        return best.warp_indices

    def _score_start(
        self,
        hyperparameters: Vector,
        inputs: EncodedInputs,
        candidate_warps: list[warps.OutputWarp],
        log_inverse_jacobians: list[Vector],
    ) -> ScoredStart:
        """Give each output its most probable warp under these hyperparameters, and score them together.

        Each likelihood includes its warp's Jacobian, so that all are densities of the same, unwarped outputs.
        """
        kernel, n_points = self._hyperprior.build_kernel(hyperparameters), len(self._outputs)
        inverse_cholesky = kernel.inverse_cholesky(inputs.blend(kernel.blends), self._n_replicates)
        negative_log_likelihoods = []
        for warp, log_inverse_jacobian in zip(candidate_warps, log_inverse_jacobians, strict=True):
            values, _, std = self._warp_and_standardise(warp, inverse_cholesky)
            log_signal_std = np.log(((inverse_cholesky @ values) ** 2).mean(axis=0) + 1e-300) / 2
            negative_log_likelihoods.append(n_points * (log_signal_std + np.log(std) + log_inverse_jacobian))
        loss_by_warp = np.nan_to_num(negative_log_likelihoods, nan=np.inf) + self._warp_negative_log_priors
        loss = loss_by_warp.min(axis=0)[~self._is_constant].mean() - np.log(inverse_cholesky.diagonal()).sum()
        loss += self._hyperprior.negative_log_prior(hyperparameters)
        return ScoredStart(loss, hyperparameters, loss_by_warp.argmin(axis=0), inverse_cholesky)


def _evenly_spanning(outputs: Vector) -> Vector:
    """Return values that span each output evenly, after winsorising its few largest magnitudes.

    Evaluations crowd at a limit state's zero, and a warp that stretched that place would blur all the rest.
    """
    magnitudes = np.sort(abs(outputs), axis=0)
    cutoff = magnitudes[max(len(outputs) - 1 - MAX_OUTLIERS, len(outputs) // 2)]
    clipped = outputs.clip(*np.outer([-1, 1], np.where(cutoff > 0, cutoff, magnitudes[-1])))
    return np.linspace(clipped.min(axis=0), clipped.max(axis=0), 9)


def _lattice_step(values: Vector) -> float:
    """Return the step of an output that is a count or is coarsely rounded, or else 0.

    A whole plateau of it passes or fails, so a smooth curve may misplace the boundary by half a step.
    """
    levels = np.unique(values)
    if not 2 < len(levels) < len(values):
        return 0.0
    step = np.diff(levels).min()
    multiples = (levels - levels[0]) / step
    is_lattice = multiples[-1] < MAX_LATTICE_LEVELS and np.allclose(
        multiples, multiples.round(), rtol=0, atol=1e-6
    )
    return float(step) if is_lattice else 0.0


def _is_binary(outputs: Vector) -> bool:
    n_points, n_outputs = outputs.shape
    return n_outputs == 1 and n_points >= MIN_POINTS_TO_DETECT_BINARY and len(np.unique(outputs)) == 2


def _censored_at_zero(outputs: Vector) -> Mask:
    """Mark the rows at which a single output is clipped: it is 0 there, and has one sign everywhere else.

    That takes at least two rows of each kind.
    """
    outputs = np.where(abs(outputs) > ZERO_TOLERANCE * np.median(abs(outputs)), outputs, 0.0)
    is_zero: Mask = outputs[:, 0] == 0
    is_one_sided = outputs.shape[1] == 1 and outputs.min() * outputs.max() == 0
    return is_zero if is_one_sided and 2 <= is_zero.sum() <= len(outputs) - 2 else np.zeros_like(is_zero)
