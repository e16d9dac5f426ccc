"""This module holds the Bayesian step's surrogate: a model of all outputs, and of where evaluations fail.

The outputs are split into groups, and each group gets an independent Gaussian process. A classifier learns
the hidden constraint that failed evaluations reveal. `fit_surrogate` chooses the training data.

A classifier spreads the blame for a failure over all variables, so it is slow to learn that one label or one
integer always fails. Each discrete value that has only ever failed is therefore a possible cause of its own,
as in a noisy-OR model (Pearl, "Probabilistic Reasoning in Intelligent Systems", 1988).
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.problem import GreyBoxProblem
from asem_cli.engine.core.space import Mask, Space, Vector
from asem_cli.engine.models.classifier import GaussianProcessClassifier
from asem_cli.engine.models.encoding import InputEncoding
from asem_cli.engine.models.gaussian_process import GaussianProcess
from asem_cli.engine.models.piecewise_process import PiecewiseProcess

# Up to this many outputs each get a kernel. Of more, the first few do, one per objective. The rest share one.
MAX_SEPARATE_KERNELS = 8
# With more outputs than this, callers model the objectives and the worst constraints in their place.
MAX_MODELLED_OUTPUTS = 100
# Outputs are clipped to this magnitude, so that their squares are finite.
MAX_OUTPUT_MAGNITUDE = 1e150
# Hyperparameters are tuned at every fit to this many points or fewer, and otherwise once in a few fits.
MAX_POINTS_ALWAYS_TUNED, FITS_PER_TUNING = 40, 4
# These are the prior odds that a discrete value always fails. They are low, since such a value is shunned.
FATAL_VALUE_ODDS = 0.05
# One failure cannot tell which of its values is to blame.
MIN_FAILURES_OF_A_VALUE = 2


class AlwaysFailedValue(NamedTuple):
    """This is a value of a discrete variable with which every training point has failed."""

    variable: int
    value: float
    # The log of the probability that it does not always fail.
    log_probability_not_cause: float


class Surrogate:
    """A surrogate gives the posterior of a simulator's outputs, and the probability that it fails."""

    def __init__(
        self,
        space: Space,
        problem: GreyBoxProblem,
        *,
        is_noisy: bool,
        output_groups: Sequence[np.ndarray] = (),
    ) -> None:
        """Each of `output_groups`, if given, lists consecutive outputs that share a kernel, in order."""
        # SciPy's BLAS is loaded before the first fit, so that its threads are limited from then on.
        import scipy.linalg  # noqa: F401

        self.space, self.is_noisy = space, is_noisy
        # Until the first fit, an owner may rule out that an output with two values is pass/fail.
        self.may_be_binary = True
        # The number of outputs is 0 until the first fit.
        self.n_outputs = 0
        self._encoding = InputEncoding(space, problem)
        self._n_objectives = problem.traits.n_objectives
        self._models_tails = problem.traits.has_limit_states
        self._n_fits = 0
        # These three lists have an item for each group of outputs.
        self._output_groups = list(output_groups)
        self._processes: list[GaussianProcess] = []
        self._training_rows: list[np.ndarray] = []
        self._failure_classifier = GaussianProcessClassifier(self._encoding)
        self._has_failures = False

    def fit(
        self,
        points: Vector,
        outputs: Vector,
        n_replications: Vector,
        box: Vector,
        *,
        tune_hyperparameters: bool | None = None,
    ) -> None:
        """Fit the surrogate to `outputs`, (points, outputs), with NaN for any that a failed evaluation lacks.

        Each row is a mean of `n_replications` evaluations. `box` is (2, inputs), and scales any input that
        does not vary among the points. If `tune_hyperparameters` is None, the groups are tuned in turns.
        """
        self._scaler = self._encoding.fit_scaler(points, box)
        inputs = self._scaler(points)
        self._n_fits += 1
        if not self._output_groups:
            self._output_groups = self._default_groups(outputs.shape[1])
        groups = self._output_groups
        if not self._processes:
            model = PiecewiseProcess if self._models_tails else GaussianProcess
            self._processes = [
                model(self._encoding, is_noisy=self.is_noisy, may_be_binary=self.may_be_binary)
                for _ in groups
            ]

        is_observed = np.isfinite(outputs)
        self._training_rows = [np.flatnonzero(is_observed[:, group].all(axis=1)) for group in groups]
        for index, process in enumerate(self._processes):
            rows = self._training_rows[index]
            values = outputs[np.ix_(rows, groups[index])].clip(-MAX_OUTPUT_MAGNITUDE, MAX_OUTPUT_MAGNITUDE)
            should_tune = tune_hyperparameters
            if should_tune is None:
                should_tune = self._is_tuning_due(index, len(points))
            process.fit(inputs.take(rows), values, n_replications[rows], tune_hyperparameters=should_tune)
        self.n_outputs = outputs.shape[1]

        has_failed = np.asarray(~is_observed.all(axis=1))
        self._has_failures = bool(has_failed.any())
        if self._has_failures:
            should_tune = self._is_tuning_due(-1, len(points))
            self._failure_classifier.fit(inputs, has_failed, tune_hyperparameters=should_tune)
            self._always_failed = list(self._find_always_failed(points, has_failed))

    @property
    def has_jump(self) -> Mask:
        """Mark the outputs that the last fit has split into two regimes."""
        jumps = [isinstance(process, PiecewiseProcess) and bool(process.jump) for process in self._processes]
        return np.repeat(np.array(jumps, dtype=bool), list(map(len, self._output_groups)))

    def condition_on_pending(self, points: Vector) -> None:
        """Shrink the variance as if these points had been observed at their means, until the next fit."""
        for process in self._processes:
            process.condition_on_pending(self._scaler(points))

    def quantiles(self, points: Vector, z_scores: Vector, reference: Vector | None = None) -> Vector:
        """Return posterior quantiles of the outputs, unwarp(μ(x) + z·σ(x)).

        `points` is (points, inputs), `z_scores` is (levels, outputs), and the result is (levels, points,
        outputs). With a reference point, σ is that of the difference from it.
        """
        inputs = self._scaler(points)
        reference_inputs = None if reference is None else self._scaler(reference[None])
        parts = [
            process.quantiles(inputs, z_scores[:, group], reference_inputs)
            for process, group in zip(self._processes, self._output_groups, strict=True)
        ]
        return np.concatenate([np.zeros((len(z_scores), len(points), 0)), *parts], axis=2)

    def predict(self, points: Vector) -> tuple[Vector, Vector]:
        """Return the posterior medians and standard deviations, each as (points, outputs).

        The standard deviation is taken as half the distance between the quantiles at z = −1 and z = 1.
        """
        median, below, above = self.quantiles(points, np.outer([0, -1, 1], np.ones(self.n_outputs)))
        return median, (above - below) / 2

    def standardised_errors(self) -> Vector:
        """Return the errors with which each training point follows from those before it, (points, outputs).

        Only the points that have all their outputs count. A constant output has no error.
        """
        complete = reduce(np.intersect1d, self._training_rows)
        pairs = zip(self._processes, self._training_rows, strict=True)
        return np.hstack([process.standardised_errors[np.isin(rows, complete)] for process, rows in pairs])

    def leave_out_quantiles(self, blocks: Sequence[np.ndarray], z_scores: Vector) -> Vector:
        """Return the quantiles at the first row of each block of training rows, with that block left out.

        The result is (levels, blocks, outputs). Each of those first rows must have all its outputs.
        """
        parts = []
        for index, process in enumerate(self._processes):
            # A process numbers only the rows at which its own outputs were observed.
            rows = self._training_rows[index]
            own_blocks = [np.searchsorted(rows, block[np.isin(block, rows)]) for block in blocks]
            parts.append(process.leave_out_quantiles(own_blocks, z_scores[:, self._output_groups[index]]))
        return np.concatenate([np.zeros((len(z_scores), len(blocks), 0)), *parts], axis=2)

    def failure_probits(self, points: Vector) -> Vector | None:
        """Return Φ⁻¹ of the probability that each evaluation fails, or None if no training point failed."""
        from scipy.special import log_ndtr, ndtri_exp

        if not self._has_failures:
            return None
        probits = self._failure_classifier.probits(self._scaler(points))
        for suspect in self._always_failed:
            rows = points[:, suspect.variable] == suspect.value
            probits[rows] = -ndtri_exp(log_ndtr(-probits[rows]) + suspect.log_probability_not_cause)
        return probits

    def log_success_probabilities(self, points: Vector) -> Vector:
        from scipy.special import log_ndtr

        probits = self.failure_probits(points)
        return np.zeros(len(points)) if probits is None else log_ndtr(-probits)

    def relevances(self) -> Vector:
        """Return each variable's relevance: its largest 1/ℓ in any kernel, relative to that kernel's largest.

        Before the first fit, all are 1.
        """
        relevances = np.full(self.space.size, 0.0 if self._processes else 1.0)
        for process in self._processes:
            inverse_scales = process.kernel.inverse_length_scales
            np.maximum.at(relevances, self._encoding.column_variables, inverse_scales / inverse_scales.max())
        return relevances

    def _find_always_failed(self, points: Vector, has_failed: Mask) -> Iterator[AlwaysFailedValue]:
        """Judge each suspect value by Bayes' rule, from how well the other points predict its failures."""
        from scipy.special import log_expit, log_ndtr

        for variable in np.flatnonzero(self.space.integer).tolist():
            column = points[:, variable]
            for value in np.setdiff1d(column, column[~has_failed]).tolist():
                if np.count_nonzero(has_value := column == value) >= MIN_FAILURES_OF_A_VALUE:
                    log_likelihood = log_ndtr(self._failure_classifier.leave_out_probits(has_value)).sum()
                    yield AlwaysFailedValue(
                        variable, value, log_expit(log_likelihood - np.log(FATAL_VALUE_ODDS))
                    )

    def _default_groups(self, n_outputs: int) -> list[np.ndarray]:
        n_separate = n_outputs if n_outputs <= MAX_SEPARATE_KERNELS else self._n_objectives
        groups = np.split(np.arange(n_outputs), range(1, n_separate + 1))
        return [group for group in groups if len(group)]

    def _is_tuning_due(self, turn: int, n_points: int) -> bool:
        """Return whether to tune a model in this fit. `turn` staggers the models, to spread the cost."""
        return n_points <= MAX_POINTS_ALWAYS_TUNED or (self._n_fits + turn) % FITS_PER_TUNING == 0
