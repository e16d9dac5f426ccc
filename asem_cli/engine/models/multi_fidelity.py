"""This module models a simulator that has several fidelities, each from the one below it.

    y(x) = ρ·m(x) + δ(x)

Here m is the output at the fidelity below, ρ is a learnt scale, and the difference δ is a Gaussian process.
That is the model of Kennedy and O'Hagan, "Predicting the output from a complex computer code when fast
approximations are available", 2000. It is fitted one fidelity at a time, as in Le Gratiet and Garnier,
"Recursive co-kriging model for design of computer experiments with multiple levels of fidelity", 2014.

A few costly points cannot fix a kernel's length scales. So y − m is a sum of terms with fixed kernels, and
only their variances are learnt, by the updates of MacKay, "Bayesian interpolation", 1992. The choice of the
terms is our own.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.problem import GreyBoxProblem
from asem_cli.engine.core.space import Mask, Space, Vector
from asem_cli.engine.models.encoding import InputEncoding, InputScaler
from asem_cli.engine.models.gaussian_process import MIN_POINTS_TO_DETECT_BINARY
from asem_cli.engine.models.surrogate import MAX_OUTPUT_MAGNITUDE, Surrogate

# A term's covariance is a(x)·a(x′)·k(x, x′) times its variance. Each row has the factor a, the kernel k, and
# the prior standard deviation in units of m's spread. A coarse mesh or time step errs mostly by a ratio.
ONE, CENTRED, RELATIVE, ERROR = range(4)
CONSTANT, LINEAR, SMOOTH, ROUGH = range(4)
TERMS = (
    (ERROR, ROUGH, 1.0),  # what is not known of m
    (CENTRED, CONSTANT, 0.1),  # a scale about the mean of m
    (RELATIVE, CONSTANT, 0.3),  # a scale about 0
    (RELATIVE, SMOOTH, 0.1),  # its change from place to place
    (ONE, CONSTANT, 0.1),  # an offset
    (ONE, LINEAR, 0.1),  # a linear trend, which moves a minimum
    (ONE, SMOOTH, 0.03),  # a smooth discrepancy
    (ONE, ROUGH, 0.01),  # detail that m lacks
)
MEAN_SCALE_TERM, RATIO_TERM = 1, 2
TERM_FACTORS, TERM_KERNELS, TERM_STDS = map(np.array, zip(*TERMS, strict=True))
# The smooth and the rough kernel have these length scales, as fractions of the diagonal of the points' box.
LENGTH_SCALES = (0.7, 0.2)
# The noise has this prior standard deviation, in the same units: without random noise, and with it.
NOISE_FREE_STD, NOISY_STD = 1e-4, 0.1
# The prior of a variance counts as this many observations, so that a few points can overrule it.
PRIOR_WEIGHT = 0.3
N_VARIANCE_UPDATES = 20
# The Gram matrix's diagonal grows by this fraction, so that it has an inverse whatever the noise.
MIN_RELATIVE_NUGGET = 1e-10
# A fidelity is modelled by itself if it has this many times the points of the last one that was.
MAX_POINT_RATIO = 2
# An output whose spread is below this fraction of its magnitude is constant but for round-off.
MIN_RELATIVE_SPREAD = 1e-9


class TermFeatures(NamedTuple):
    """Term features describe points as the terms of y − m see them."""

    # These are (points, columns), and span a box whose diagonal is about 1.
    inputs: Vector
    # Each term's factor a, (terms, outputs, points).
    factors: Vector


class DiscrepancyModel:
    """A discrepancy model predicts one fidelity from the model of the one below, by a scale and a
    difference.
    """

    def __init__(
        self, lower: "Surrogate | DiscrepancyModel", lower_outputs: Vector, scaler: InputScaler
    ) -> None:
        """`lower_outputs`, (points, outputs), are a sample of the cheaper outputs, and give the units."""
        self._lower, self._scaler = lower, scaler
        self._mean, magnitude = lower_outputs.mean(axis=0), abs(lower_outputs).mean(axis=0)
        self._magnitude = np.where(magnitude > 0, magnitude, 1.0)
        spread = abs(lower_outputs - self._mean).mean(axis=0)
        self._spread = np.where(spread > MIN_RELATIVE_SPREAD * self._magnitude, spread, self._magnitude)
        # This is ρ for each output.
        self.scales = np.ones(len(spread))

    def fit(self, points: Vector, outputs: Vector, noise_variances: Vector) -> None:
        """Fit `outputs`, (points, outputs). Each point's noise has a prior variance, in squared spreads."""
        medians, stds = self._lower.predict(points)
        residuals = ((outputs - medians) / self._spread).T
        self._features = features = self._features_at(points, medians, stds)
        # The noise is one more term. The arrays are (terms, outputs, points, points) and (terms, outputs).
        kernels = _kernels(features.inputs, features.inputs)[TERM_KERNELS, None]
        terms = features.factors[..., None] * kernels * features.factors[..., None, :]
        terms = np.vstack([terms, np.broadcast_to(np.diag(noise_variances), terms[:1].shape)])
        priors = np.outer([*TERM_STDS**2, 1.0], np.ones(len(residuals)))
        variances = priors
        for _ in range(N_VARIANCE_UPDATES):
            self._variances, self._gram = variances, np.einsum("to,toij->oij", variances, terms)
            inverse = _inverse(self._gram)
            self._alpha = np.einsum("oij,oj->oi", inverse, residuals)
            # Each variance is the squared size of its term over the number of points that it explains.
            sizes = variances**2 * np.einsum("oi,toij,oj->to", self._alpha, terms, self._alpha)
            counts = variances * np.einsum("oij,toij->to", inverse, terms)
            weights = np.einsum("to,top,op->to", variances[:-1], features.factors, self._alpha)
            self.scales = 1 + weights[MEAN_SCALE_TERM] + weights[RATIO_TERM] * self._spread / self._magnitude
            # An error in m is scaled as m is.
            priors = np.vstack([self.scales**2, priors[1:]])
            variances = (PRIOR_WEIGHT * priors + sizes) / (PRIOR_WEIGHT + counts.clip(0))
        self._whitener = _whitener(self._gram)

    def condition_on_pending(self, points: Vector) -> None:
        """Shrink the variance as if these points had been observed at their means. No mean changes."""
        pending = self._features_at(points, *self._lower.predict(points))
        self._features = TermFeatures(
            np.vstack([self._features.inputs, pending.inputs]),
            np.dstack([self._features.factors, pending.factors]),
        )
        n_known, gram = self._alpha.shape[1], self._covariances(self._features)
        gram[:, :n_known, :n_known] = self._gram
        self._gram, self._whitener = gram, _whitener(gram)
        self._alpha = np.pad(self._alpha, ((0, 0), (0, len(points))))

    def quantiles(self, points: Vector, z_scores: Vector) -> Vector:
        """Return the quantiles at `z_scores`, (levels, outputs), as (levels, points, outputs)."""
        all_scores = np.vstack([np.outer([0, -1, 1], np.ones(len(self.scales))), z_scores])
        lower = self._lower.quantiles(points, all_scores)
        medians, lower_stds = lower[0], (lower[2] - lower[1]) / 2
        features = self._features_at(points, medians, lower_stds)
        covariances = self._covariances(features)
        means = medians + self._spread * np.einsum("opi,oi->po", covariances, self._alpha)
        own_kernels = np.ones((len(TERMS), len(points)))
        own_kernels[TERM_KERNELS == LINEAR] = (features.inputs**2).sum(axis=1)
        variances = np.einsum("to,top,tp->po", self._variances[:-1], features.factors**2, own_kernels)
        variances -= ((covariances @ self._whitener) ** 2).sum(axis=2).T
        stds = self._spread * np.sqrt(variances.clip(0))
        # The posterior has the skew of m's as far as m's error is what makes it uncertain.
        inherited = self.inherited_fractions(stds, lower_stds)
        skewed_scores = (lower[3:] - medians) / (lower_stds + 1e-300)
        quantiles: Vector = means + stds * (inherited * skewed_scores + (1 - inherited) * z_scores[:, None])
        return quantiles

    def predict(self, points: Vector) -> tuple[Vector, Vector]:
        """Return the posterior medians and standard deviations, each as (points, outputs)."""
        median, below, above = self.quantiles(points, np.outer([0, -1, 1], np.ones(len(self.scales))))
        return median, (above - below) / 2

    def inherited_fractions(self, stds: Vector, lower_stds: Vector) -> Vector:
        """Return the parts of the variances that come from m, given the standard deviations of y and of m."""
        return np.asarray((np.minimum(abs(self.scales) * lower_stds, stds) / (stds + 1e-300)) ** 2)

    def _features_at(self, points: Vector, medians: Vector, stds: Vector) -> TermFeatures:
        """Return the features of points at which m has these medians and errors, (points, outputs)."""
        centred, relative = (medians - self._mean) / self._spread, medians / self._magnitude
        factors = np.array([np.ones_like(medians), centred, relative, stds / self._spread])
        inputs = self._scaler(points).linear / np.sqrt(points.shape[1])
        return TermFeatures(inputs, factors.transpose(0, 2, 1)[TERM_FACTORS])

    def _covariances(self, features: TermFeatures) -> Vector:
        """Return the covariances of y − m with the training points, as (outputs, features, training
        points).
        """
        kernels = _kernels(features.inputs, self._features.inputs)
        scaled = self._variances[:-1, :, None] * self._features.factors
        covariances = np.zeros((len(self.scales), *kernels.shape[1:]))
        for index, kernel in enumerate(kernels):
            has_kernel = index == TERM_KERNELS
            products = features.factors[has_kernel].transpose(1, 2, 0) @ scaled[has_kernel].transpose(1, 0, 2)
            covariances += kernel * products
        return covariances


class MultiFidelitySurrogate(Surrogate):
    """A multi-fidelity surrogate has a model for each fidelity, which is the last of its inputs.

    No scale or difference describes a failure, or an output that jumps, is pass/fail or is clipped at 0.
    Those are left to the base class, to which the fidelity is an input like any other.
    """

    def __init__(self, space: Space, problem: GreyBoxProblem, *, is_noisy: bool) -> None:
        super().__init__(space, problem, is_noisy=is_noisy)
        self._input_encoding = InputEncoding(space, problem)
        self._own_surrogates = [
            Surrogate(space, problem, is_noisy=is_noisy) for _ in range(int(space.upper[-1]) + 1)
        ]
        self._models: dict[int, Surrogate | DiscrepancyModel] = {}

    def fit(
        self,
        points: Vector,
        outputs: Vector,
        n_replications: Vector,
        box: Vector,
        *,
        tune_hyperparameters: bool | None = None,
    ) -> None:
        """Fit each fidelity by its discrepancy from the one below, unless it has far more points."""
        outputs = outputs.clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE)
        has_succeeded = np.isfinite(outputs).all(axis=1)
        self._is_nonsmooth = _is_binary_or_censored(outputs[has_succeeded])
        # Only a fit shows whether a limit state jumps.
        super().fit(
            points,
            outputs * (self._is_nonsmooth | self._models_tails),
            n_replications,
            box,
            tune_hyperparameters=tune_hyperparameters,
        )
        self._is_nonsmooth |= self.has_jump
        fidelities, points = points[:, -1], _without_fidelity(points)
        scaler = self._input_encoding.fit_scaler(points, box)
        noise_variances = (NOISY_STD if self.is_noisy else NOISE_FREE_STD) ** 2 / n_replications
        # A fit that fails must not leave a cheap model to stand for the truth, so these are assigned last.
        models: dict[int, Surrogate | DiscrepancyModel] = {}
        lower_outputs = outputs[:0]
        for fidelity in np.unique(fidelities[has_succeeded]).astype(int).tolist():
            rows = has_succeeded & (fidelities == fidelity)
            model: Surrogate | DiscrepancyModel
            if rows.sum() < MAX_POINT_RATIO * len(lower_outputs):
                model = DiscrepancyModel(models[max(models)], lower_outputs, scaler)
                model.fit(points[rows], outputs[rows], noise_variances[rows])
            else:
                model, lower_outputs = self._own_surrogates[fidelity], outputs[rows]
                model.fit(
                    points[rows],
                    lower_outputs,
                    n_replications[rows],
                    box,
                    tune_hyperparameters=tune_hyperparameters,
                )
                self._is_nonsmooth |= model.has_jump
            models[fidelity] = model
        self._models = models

    def condition_on_pending(self, points: Vector) -> None:
        super().condition_on_pending(points)
        self._condition_models(_without_fidelity(points), points[:, -1])

    def quantiles(self, points: Vector, z_scores: Vector, reference: Vector | None = None) -> Vector:
        """Return the quantiles at points of one fidelity. One with no model yet borrows the nearest."""
        nearest = min(self._models, key=lambda fidelity: abs(fidelity - points[:1, -1].sum()))
        quantiles = self._models[nearest].quantiles(_without_fidelity(points), z_scores)
        if not self._is_nonsmooth.any():
            return quantiles
        return np.where(self._is_nonsmooth, super().quantiles(points, z_scores), quantiles)

    def relevances(self) -> Vector:
        return self._own_surrogates[min(self._models, default=0)].relevances()

    def removable_variance_fractions(self, point: Vector) -> dict[int, float]:
        """Return the part of the variance at a point that an evaluation at each fidelity would remove.

        It is a mean over the outputs. Only the point's own fidelity, and those that it rests on, are listed.
        """
        fidelity, points = int(point[-1]), _without_fidelity(point[None])
        fractions, by_output = {fidelity: 1.0}, np.ones(self.n_outputs)
        while (
            isinstance(model := self._models.get(fidelity), DiscrepancyModel) and fidelity - 1 in self._models
        ):
            fidelity -= 1
            (_, (stds,)), (_, (lower_stds,)) = model.predict(points), self._models[fidelity].predict(points)
            by_output *= model.inherited_fractions(stds, lower_stds)
            fractions[fidelity] = float(by_output.mean())
        return fractions

    def _condition_models(self, points: Vector, fidelities: Vector) -> None:
        for fidelity, model in self._models.items():
            if (fidelities == fidelity).any():
                model.condition_on_pending(points[fidelities == fidelity])


def _without_fidelity(points: Vector) -> Vector:
    """Return the points with the fidelity 0, since the model of one fidelity must not see that input vary."""
    return np.column_stack([points[:, :-1], np.zeros(len(points))])


def _is_binary_or_censored(outputs: Vector) -> Mask:
    """Mark the outputs that have only two values, or that are 0 at several points and else of one sign."""
    n_values = 1 + np.count_nonzero(np.diff(np.sort(outputs, axis=0), axis=0), axis=0)
    is_clipped = ((outputs == 0).sum(axis=0) > 1) & (outputs.min(axis=0) * outputs.max(axis=0) == 0)
    return np.asarray(is_clipped | ((n_values <= 2) & (len(outputs) >= MIN_POINTS_TO_DETECT_BINARY)))


def _kernels(first: Vector, second: Vector) -> Vector:
    """Return the constant, the linear and the two Matérn 5/2 kernels, as (kernels, first, second)."""
    from scipy.spatial.distance import cdist

    distances = 5**0.5 * cdist(first, second) / np.reshape(LENGTH_SCALES, (-1, 1, 1))
    products = first @ second.T
    matern = (1 + distances + distances**2 / 3) * np.exp(-distances)
    return np.array([np.ones_like(products), products, *matern])


def _whitener(gram: Vector) -> Vector:
    """Return W with W·Wᵀ = K⁻¹ for each Gram matrix K of (outputs, points, points)."""
    cholesky = np.linalg.cholesky(gram * (1 + MIN_RELATIVE_NUGGET * np.eye(gram.shape[1])))
    return np.asarray(np.linalg.inv(cholesky).transpose(0, 2, 1))


def _inverse(gram: Vector) -> Vector:
    whitener = _whitener(gram)
    return np.asarray(whitener @ whitener.transpose(0, 2, 1))
