"""This module classifies with a Gaussian process: whether an evaluation fails, or a pass/fail output is high.

The positive class has the probability Φ(f(x)), for a latent function f. The posterior of f is approximated by
expectation propagation (EP), as in Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006.
Here all sites are updated at once, with damping, for a fixed number of iterations. The kernel comes from a
short list, by leave-one-out probability. A failure often depends on few of the variables, so the others are
then given less relevance, for as long as that probability rises.

    K      the prior covariance of f at the training points, (points, points)
    τ, ν   each site's precision, and its precision times its mean, (points,)
    L      the Cholesky factor of I + √τ·K·√τ, (points, points)
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.models.encoding import EncodedInputs, InputEncoding
from asem_cli.engine.models.kernel import Kernel

# Each is (length scale, trend variance, signal variance). The probit link adds noise of variance 1, so a
# signal variance of 10⁴ blurs a boundary over less than 1% of a range.
CANDIDATE_HYPERPARAMETERS = (
    (2.0, 30.0, 1e4),  # a sharp, flat boundary
    (1.0, 1.0, 1e4),  # a sharp, curved boundary
    (0.4, 0.3, 1e4),  # patches
    (1.0, 0.3, 0.3),  # failures at random
)
# Beyond this many variables, the length scales grow as the square root of their number.
REFERENCE_DIMENSION = 4
# The columns are reweighted up to this many times. None loses all its relevance, since few points
# can mislead.
MAX_REWEIGHTINGS, MIN_RELEVANCE = 3, 0.1
# Each iteration moves the sites by this fraction of their full update.
EP_ITERATIONS, EP_DAMPING = 12, 0.7
# A deterministic boundary is uniform over the gap between the classes, so it lies within ±√3 standard
# deviations. Scaling the probit by about 2.5/√3 puts the bounds at z = ±2.5 on the ends of that gap.
SHARP_PROBIT_SCALE = 1.5
MIN_MARGINAL_VARIANCE, MIN_CAVITY_PRECISION = 1e-9, 1e-12


class LatentPosterior(NamedTuple):
    """The posterior of f has the mean k(x)·weights and the variance k(x, x) − |L⁻¹·√τ·k(x)|²."""

    # These are τ and ν, as (2, points).
    sites: Vector
    weights: Vector
    # L⁻¹·√τ
    scaled_inverse_cholesky: Vector

    @classmethod
    def from_sites(cls, gram: Vector, sites: Vector) -> "LatentPosterior":
        from scipy.linalg import solve_triangular

        sqrt_precisions, natural_means = np.sqrt(sites[0]), sites[1]
        cholesky = np.linalg.cholesky(np.eye(len(gram)) + np.outer(sqrt_precisions, sqrt_precisions) * gram)
        scaled_inverse = solve_triangular(cholesky, np.diag(sqrt_precisions), lower=True, check_finite=False)
        weights = natural_means - scaled_inverse.T @ (scaled_inverse @ (gram @ natural_means))
        return cls(sites, weights, scaled_inverse)

    def moments(self, covariances: Vector, prior_variances: Vector) -> tuple[Vector, Vector]:
        """Return μ and σ² at some inputs, given each one's k(x), (inputs, points), and k(x, x)."""
        whitened = covariances @ self.scaled_inverse_cholesky.T
        variances = prior_variances - np.einsum("ij,ij->i", whitened, whitened)
        return covariances @ self.weights, np.maximum(variances, MIN_MARGINAL_VARIANCE)


class LatentKernel(NamedTuple):
    """The prior covariance of f is a kernel times a signal variance, on columns scaled by their relevance."""

    kernel: Kernel
    variance: float
    relevances: Vector

    def columns(self, inputs: EncodedInputs) -> Vector:
        return inputs.blend(self.kernel.blends) * self.relevances

    def covariance(self, first: Vector, second: Vector) -> Vector:
        return self.variance * self.kernel.covariance(first, second)


class ClassifierFit(NamedTuple):
    """A fit holds a prior, the training points' columns under it, and the posterior."""

    prior: LatentKernel
    columns: Vector
    posterior: LatentPosterior
    # The log probability of each training point's class given the others, summed.
    leave_one_out_score: float

    def sparser_prior(self) -> LatentKernel:
        """Return the prior in which each column's variance follows the slope of the linear trend along it.

        Repeated, this is the reweighting that turns a ridge penalty on the slopes into the lasso's.
        """
        slopes = abs(self.posterior.weights @ self.columns) * self.prior.relevances + 1e-300
        return self.prior._replace(relevances=np.sqrt(slopes / slopes.max()).clip(MIN_RELEVANCE))


class GaussianProcessClassifier:
    """A Gaussian process classifier gives the probability that a point is in the positive class."""

    def __init__(self, encoding: InputEncoding) -> None:
        n_columns, n_variables = len(encoding.column_variables), len(set(encoding.column_variables.tolist()))
        dimension_factor = max(n_variables / REFERENCE_DIMENSION, 1.0) ** 0.5
        blends = [0.0, 1.0] if encoding.is_positive.any() else [0.0]
        self._candidate_priors: list[LatentKernel] = []
        for (length_scale, trend_variance, variance), blend in product(CANDIDATE_HYPERPARAMETERS, blends):
            inverse_length_scales = np.full(n_columns, 1 / (length_scale * dimension_factor))
            kernel = Kernel(inverse_length_scales, blend * encoding.is_positive, trend_variance, 0.0)
            self._candidate_priors.append(LatentKernel(kernel, variance, np.ones(n_columns)))
        self._fit: ClassifierFit | None = None

    def fit(self, inputs: EncodedInputs, is_positive_class: Mask, *, tune_hyperparameters: bool) -> None:
        """Fit with the prior that best predicts each point from the others, or untuned with the last one."""
        signs = np.where(is_positive_class, 1.0, -1.0)
        if self._fit and not tune_hyperparameters:
            self._fit = _expectation_propagation(self._fit.prior, inputs, signs)
            return
        fits = [_expectation_propagation(prior, inputs, signs) for prior in self._candidate_priors]
        self._fit = max(fits, key=lambda fit: fit.leave_one_out_score)
        for _ in range(MAX_REWEIGHTINGS):
            sparser = _expectation_propagation(self._fit.sparser_prior(), inputs, signs)
            if sparser.leave_one_out_score <= self._fit.leave_one_out_score:
                break
            self._fit = sparser

    def probits(self, inputs: EncodedInputs) -> Vector:
        """Return Φ⁻¹ of the probability of the positive class at each input, which is μ / √(1 + σ²)."""
        assert self._fit is not None
        prior, training_columns, posterior, _ = self._fit
        columns = prior.columns(inputs)
        prior_variances = prior.variance * prior.kernel.variances(columns)
        means, variances = posterior.moments(prior.covariance(columns, training_columns), prior_variances)
        return means / np.sqrt(1 + variances)

    def sharp_probits(self, inputs: EncodedInputs) -> Vector:
        """Return the probits, scaled for confidence bounds on a deterministic boundary."""
        return SHARP_PROBIT_SCALE * self.probits(inputs)

    @property
    def leave_one_out_score(self) -> float:
        assert self._fit is not None
        return self._fit.leave_one_out_score

    def leave_out_probits(self, is_left_out: Mask) -> Vector:
        """Return the probits at some of the training points, from the sites of the others alone."""
        assert self._fit is not None
        gram = self._fit.prior.covariance(self._fit.columns, self._fit.columns)
        posterior = LatentPosterior.from_sites(gram, self._fit.posterior.sites * ~is_left_out)
        means, variances = posterior.moments(gram[is_left_out], gram.diagonal()[is_left_out])
        return means / np.sqrt(1 + variances)


def _expectation_propagation(prior: LatentKernel, inputs: EncodedInputs, signs: Vector) -> ClassifierFit:
    """Approximate the posterior of f, given each training point's class as +1 or −1."""
    from scipy.special import log_ndtr

    columns = prior.columns(inputs)
    gram = prior.covariance(columns, columns)
    site_precisions, site_natural_means = np.zeros((2, len(signs)))
    for iteration in range(EP_ITERATIONS + 1):
        posterior = LatentPosterior.from_sites(gram, np.array([site_precisions, site_natural_means]))
        means, variances = posterior.moments(gram, gram.diagonal())

        # A point's cavity distribution is its marginal without its own site.
        cavity_variances = 1 / np.maximum(1 / variances - site_precisions, MIN_CAVITY_PRECISION)
        cavity_means = cavity_variances * (means / variances - site_natural_means)
        predictive_variances = 1 + cavity_variances
        z_scores = signs * cavity_means / np.sqrt(predictive_variances)
        if iteration == EP_ITERATIONS:
            break

        # The new sites match the moments of the tilted distribution: the cavity times the likelihood.
        inverse_mills = np.exp(-(z_scores**2) / 2 - log_ndtr(z_scores)) / np.sqrt(2 * np.pi)
        tilted_means = cavity_means + signs * cavity_variances * inverse_mills / np.sqrt(predictive_variances)
        shrinkage = cavity_variances * inverse_mills * (z_scores + inverse_mills) / predictive_variances
        tilted_variances = cavity_variances * (1 - shrinkage)
        new_precisions = np.maximum(1 / tilted_variances - 1 / cavity_variances, 0.0)
        new_natural_means = tilted_means / tilted_variances - cavity_means / cavity_variances
        site_precisions += EP_DAMPING * (new_precisions - site_precisions)
        site_natural_means += EP_DAMPING * (new_natural_means - site_natural_means)
    leave_one_out_score = float(np.nan_to_num(log_ndtr(z_scores).sum(), nan=-np.inf))
    return ClassifierFit(prior, columns, posterior, leave_one_out_score)
