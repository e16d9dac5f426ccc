"""This module models a study's outputs near its best design, from the evaluations that lie there.

Only the real variables vary. An evaluation counts if it has the best design's discrete values, and if its
context is the nominal one of a scenario. Offsets from the best design are measured in each variable's scale.
"""

from functools import cached_property

import numpy as np

from asem_cli.engine.core.rounding import RoundingDetector
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.fitting import farthest_point_sample
from asem_cli.study.analysis.predictions import Predictor
from asem_cli.study.analysis.taylor_regression import LocalObservations, TaylorRegression, log_polar_distances
from asem_cli.study.problem.output_rounding import MAX_INSPECTED_ELEMENTS

# With more real variables than this, no evaluation is used, since the regression would take too long.
MAX_LOCAL_VARIABLES = 100
# An evaluation is used within this offset in every variable.
MAX_OFFSET = 0.6
# Offsets are rounded to so many decimals, so that designs which differ by round-off are replicates.
OFFSET_DECIMALS = 12
# So many designs are used, or so many for each variable if that is more, chosen among the nearest so many.
MAX_DESIGNS, MAX_DESIGNS_PER_VARIABLE, MAX_CANDIDATES = 100, 3, 2_000
# A variable that cannot reach 0 has a scale of at most this multiple of its value, however wide its bounds.
MAX_SCALE_OVER_VALUE = 3.0
# An output's spread is this quantile of its distances from its median, over all evaluations.
SPREAD_QUANTILE = 0.9
# Before any evaluation near by, a derivative is expected to be at least this fraction of the spread.
MIN_AMPLITUDE_OVER_SPREAD = 0.3
RELATIVE_ROUND_OFF = 1e-15


class LocalSurrogate:
    """A local surrogate has a regression for each scenario, which is fitted when it is first needed."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor
        self.continuous = predictor.continuous_indices()
        self._inputs = np.array([inputs for inputs, _ in predictor.evaluations])
        self._outputs = np.array([predictor.observed_outputs(entry) for _, entry in predictor.evaluations])
        self._regressions: dict[int, TaylorRegression] = {}

    @cached_property
    def scales(self) -> Vector:
        """The scales are the lengths over which each of `continuous` is expected to matter."""
        box, coordinates = self.predictor.box, self.predictor.grey_box.coordinates
        zeros = np.array([coordinate.zero for coordinate in coordinates])
        excludes_zero = (box.lower > zeros) | (box.upper < zeros)
        longest = np.where(excludes_zero, MAX_SCALE_OVER_VALUE * abs(self.predictor.best_x - zeros), np.inf)
        return np.asarray(np.minimum(box.upper - box.lower, longest)[self.continuous])

    @cached_property
    def output_spreads(self) -> Vector:
        """The spreads are positive. An output that has hardly varied shows no scale but its own size."""
        spreads = spread(self._outputs)
        return np.where(spreads > 0, spreads, abs(self._outputs).max(axis=0) + 1e-100)

    def regression(self, scenario: int) -> TaylorRegression:
        if scenario not in self._regressions:
            observations = self._observations(scenario)
            rounding_errors = self._rounding_errors(observations.means[0])
            min_amplitudes = MIN_AMPLITUDE_OVER_SPREAD * self.output_spreads
            self._regressions[scenario] = TaylorRegression(observations, min_amplitudes, rounding_errors)
        return self._regressions[scenario]

    def predict(self, points: Vector, scenario: int, draw: int) -> Vector:
        """Return one posterior draw of the outputs at these points, as (points, outputs)."""
        return self.regression(scenario).predict(self._offsets(points), draw)

    def outputs_at_best(self, scenario: int) -> Vector:
        """Return the mean outputs of the design that is nearest to the best, as (1, outputs)."""
        return self._observations(scenario).means[:1]

    def column_spreads(self) -> dict[str, float]:
        """Return the spread of each column over all evaluations."""
        columns = self.predictor.compute_columns(self._inputs, self._outputs)
        return {name: float(spread(values)) for name, values in columns.items()}

    def evaluations_varying(self, variables: np.ndarray, scenario: int) -> tuple[Vector, Vector]:
        """Return the points and outputs of a scenario that differ from the best in these variables alone."""
        best_inputs = self.predictor.encode(self.predictor.best_x[None], scenario)
        is_equal = np.isclose(self._inputs, best_inputs, rtol=1e-10, atol=0.0)
        rows = np.delete(is_equal, variables, axis=1).all(axis=1)
        return self.predictor.evaluated_points[rows], self._outputs[rows]

    def _offsets(self, points: Vector) -> Vector:
        return np.asarray((points[:, self.continuous] - self.predictor.best_x[self.continuous]) / self.scales)

    def _observations(self, scenario: int) -> LocalObservations:
        """Return the designs near the best in one scenario. With none, the global surrogate stands in."""
        best_inputs = self.predictor.encode(self.predictor.best_x[None], scenario)
        points, outputs = self.evaluations_varying(self.continuous, scenario)
        offsets = self._offsets(points).round(OFFSET_DECIMALS) + 0.0
        max_offset = MAX_OFFSET if len(self.continuous) <= MAX_LOCAL_VARIABLES else 0.0
        is_near = (abs(offsets) <= max_offset).all(axis=1)
        offsets, outputs = offsets[is_near], outputs[is_near]
        if not is_near.any():
            offsets, outputs = self._offsets(best_inputs), self.predictor.output_quantiles(best_inputs)[0]
        designs, design_of_row = np.unique(offsets, axis=0, return_inverse=True)
        chosen = _dispersed_rows(designs)
        replicates = [outputs[design_of_row.ravel() == design] for design in chosen]
        study = self.predictor.study
        if not (study.is_noisy or study.is_manual):
            # Computational noise repeats itself, so equal replicates would pass for a lack of it.
            replicates = [rows[:1] for rows in replicates]
        return LocalObservations(
            designs[chosen],
            np.array([rows.mean(axis=0) for rows in replicates]),
            np.array([len(rows) for rows in replicates]),
            np.sum([len(rows) * rows.var(axis=0) for rows in replicates], axis=0),
        )

    def _rounding_errors(self, values: Vector) -> Vector:
        """Return how far printing, or else round-off, has moved each output at these values."""
        errors = [np.zeros(0)]
        parts = self.predictor.split_outputs(np.vstack([values, self._outputs[-MAX_DESIGNS:]]))
        for part in parts.values():
            detector = RoundingDetector()
            for value in part[1:, :: part.shape[1] // MAX_INSPECTED_ELEMENTS + 1].ravel().tolist():
                detector.observe(value)
            errors.append(detector.rounding_errors(part[0]))
        return np.asarray(np.maximum(np.concatenate(errors), RELATIVE_ROUND_OFF * abs(values)))


def spread(values: Vector) -> Vector:
    """Return how far each column's values lie from their median, but for the few that lie farthest."""
    return np.asarray(np.nanquantile(abs(values - np.nanmedian(values, axis=0)), SPREAD_QUANTILE, axis=0))


def _dispersed_rows(offsets: Vector) -> list[int]:
    """Return the row that is nearest to the origin, and then others by farthest-point sampling.

    A search crowds at a few distances. Log-polar distances keep some rows of every length and direction.
    """
    candidates = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:MAX_CANDIDATES]
    distances = log_polar_distances(offsets[candidates])
    n_rows = min(max(MAX_DESIGNS, MAX_DESIGNS_PER_VARIABLE * offsets.shape[1]), len(candidates))
    rows = [0, *farthest_point_sample(distances[0], distances.__getitem__, n_rows - 1)]
    return list(candidates[rows].tolist())
