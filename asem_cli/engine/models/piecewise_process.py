"""This module models outputs that may jump from one regime to another, as at a snap-through or a trip.

A stationary kernel blurs a jump, and is then unsure everywhere, or sure of the wrong place. So the points are
split into two regimes, a classifier learns the boundary, and the regime is one more input of the regression.
Compare Moustapha and Sudret, "Learning non-stationary and discontinuous functions using clustering,
classification and Gaussian process modelling", 2023. The way to split the points is our own.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.models.classifier import GaussianProcessClassifier
from asem_cli.engine.models.encoding import EncodedInputs, InputEncoding
from asem_cli.engine.models.gaussian_process import GaussianProcess

# A jump is sought only with this many more points than columns.
MIN_SPARE_POINTS = 5
# Some leave-one-out residual must also exceed this fraction of the output's standard deviation, plus this
# many steps if the output is rounded.
MIN_RESIDUAL, MIN_RESIDUAL_STEPS = 0.02, 3
# A point starts as an inlier if its residual from the lower envelope is at most this quantile of all
# residuals, plus this fraction of the largest.
INLIER_QUANTILE, INLIER_FRACTION = 0.4, 0.1
# In each round, an outlier lies above the inliers' model by more than this fraction of the largest residual.
OUTLIER_FRACTIONS = (0.3, 0.5)
# A jump's log Bayes factor must exceed the first, plus the second for each point. A steep ramp's does not.
MIN_LOG_BAYES_FACTOR, MIN_LOG_BAYES_FACTOR_PER_POINT = 10.0, 0.5


class TrainingData(NamedTuple):
    """These are the first arguments of a Gaussian process's fit."""

    inputs: EncodedInputs
    outputs: Vector
    n_replications: Vector


class Jump:
    """A jump is the hypothesis that an output is higher in a rare regime (sign 1), or lower (sign −1)."""

    def __init__(self, encoding: InputEncoding, sign: int, *, is_noisy: bool) -> None:
        self._sign = sign
        self._inlier_process, self._process = (
            GaussianProcess(each, is_noisy=is_noisy, may_be_binary=False, models_tails=True)
            for each in (encoding, encoding.with_indicator())
        )
        self._boundary = GaussianProcessClassifier(encoding)

    def fit(self, data: TrainingData, column: int, max_loss: float, *, tune_hyperparameters: bool) -> float:
        """Split the points by one output, and return the loss of the two-regime model.

        The loss is that output's negative log posterior, less the classifier's leave-one-out log likelihood.
        Once it is sure to exceed `max_loss`, the fit is given up and the result is infinite.
        """
        inputs, outputs, n_replications = data
        is_outlier = self._outliers(data._replace(outputs=outputs[:, [column]]), tune_hyperparameters)
        if not is_outlier.any():
            return np.inf
        is_high = is_outlier == (self._sign > 0)
        self._process.fit(
            inputs.with_indicator(is_high), outputs, n_replications, tune_hyperparameters=tune_hyperparameters
        )
        if (loss := self._process.negative_log_posteriors()[column]) > max_loss:
            return np.inf
        self._boundary.fit(inputs, is_high, tune_hyperparameters=tune_hyperparameters)
        return float(loss - self._boundary.leave_one_out_score)

    def condition_on_pending(self, inputs: EncodedInputs) -> None:
        self._process.condition_on_pending(inputs.with_indicator(self._boundary.probits(inputs) > 0))

    def quantiles(self, inputs: EncodedInputs, z_scores: Vector) -> Vector:
        """Return the quantiles. Each z-score also shifts the classifier's probit, which selects a regime."""
        low, high = (
            self._process.quantiles(inputs.with_indicator(np.full(len(inputs.linear), is_high)), z_scores)
            for is_high in (False, True)
        )
        # One output defined the regimes. Another may be higher in the low regime.
        towards_high = np.sign(high - low) * z_scores[: len(low), None]
        return np.where(self._boundary.sharp_probits(inputs)[:, None] + towards_high > 0, high, low)

    def _outliers(self, data: TrainingData, tune_hyperparameters: bool) -> Mask:
        """Mark the points that lie far to the jump's side of a smooth model of the others."""
        inputs, outputs, n_replications = data
        residuals = envelope_residuals(inputs.linear, self._sign * outputs[:, 0])
        is_inlier = residuals <= np.quantile(residuals, INLIER_QUANTILE) + INLIER_FRACTION * residuals.max()
        for fraction in OUTLIER_FRACTIONS:
            inliers = inputs.take(is_inlier), outputs[is_inlier], n_replications[is_inlier]
            self._inlier_process.fit(*inliers, tune_hyperparameters=tune_hyperparameters)
            (medians,) = self._inlier_process.quantiles(inputs, np.zeros((1, 1)))
            residuals = self._sign * (outputs - medians)[:, 0]
            is_inlier = residuals <= fraction * residuals.max()
            # Later rounds change few points.
            tune_hyperparameters = False
        return np.asarray(~is_inlier)


class PiecewiseProcess(GaussianProcess):
    """A piecewise process is a Gaussian process whose quantiles come from a jump, if the data show one.

    Its outputs share that jump. The smooth model still gives the kernel, the leave-out predictions, and the
    quantiles relative to a reference point.
    """

    def __init__(self, encoding: InputEncoding, *, is_noisy: bool, may_be_binary: bool) -> None:
        super().__init__(encoding, is_noisy=is_noisy, may_be_binary=may_be_binary, models_tails=True)
        self._hypotheses = [Jump(encoding, sign, is_noisy=is_noisy) for sign in (1, -1)]
        self.jump: Jump | None = None

    def fit(
        self, inputs: EncodedInputs, outputs: Vector, n_replications: Vector, *, tune_hyperparameters: bool
    ) -> None:
        """Fit the smooth model, and keep a jump that is far more probable. Only tuning finds a new one."""
        super().fit(inputs, outputs, n_replications, tune_hyperparameters=tune_hyperparameters)
        hypotheses = [each for each in self._hypotheses if tune_hyperparameters or each is self.jump]
        self.jump, (n_points, n_columns) = None, inputs.linear.shape
        # Pass/fail and clipped outputs have models of their own.
        if self._is_binary or self._is_censored.any() or n_points < n_columns + MIN_SPARE_POINTS:
            return
        rounding_allowances = MIN_RESIDUAL_STEPS * self._rounding_steps / (outputs.std(axis=0) + 1e-300)
        residuals = abs(self.leave_one_out_residuals()).max(axis=0) - rounding_allowances
        column = int(residuals.argmax())
        if residuals[column] < MIN_RESIDUAL:
            return
        data = TrainingData(inputs, outputs, n_replications)
        min_log_bayes_factor = MIN_LOG_BAYES_FACTOR + MIN_LOG_BAYES_FACTOR_PER_POINT * n_points
        max_loss = self.negative_log_posteriors()[column] - min_log_bayes_factor
        for hypothesis in hypotheses:
            loss = hypothesis.fit(data, column, max_loss, tune_hyperparameters=tune_hyperparameters)
            if loss < max_loss:
                self.jump, max_loss = hypothesis, loss

    def condition_on_pending(self, inputs: EncodedInputs) -> None:
        super().condition_on_pending(inputs)
        if self.jump:
            self.jump.condition_on_pending(inputs)

    def quantiles(
        self, inputs: EncodedInputs, z_scores: Vector, reference: EncodedInputs | None = None
    ) -> Vector:
        if self.jump and reference is None:
            return self.jump.quantiles(inputs, z_scores)
        return super().quantiles(inputs, z_scores, reference)


def envelope_residuals(points: Vector, values: Vector) -> Vector:
    """Return how far the values lie above the plane that is highest on average and exceeds none of them.

    That is a regression at the quantile 0. However many points have jumped up, they cannot tilt it, as long
    as the centroid of all points lies in the convex hull of the others. The unit is the values' range.
    """
    from scipy.optimize import linprog

    standardised = (values - values.mean()) / np.ptp(values)
    design_matrix = np.column_stack([np.ones(len(points)), points])
    solution = linprog(-design_matrix.sum(axis=0), design_matrix, standardised, bounds=(None, None))
    return np.asarray(standardised - design_matrix @ solution.x if solution.success else 0 * values)
