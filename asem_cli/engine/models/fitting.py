"""This module fits the surrogate, in the same way for the search, for `suggest` and for the analysis.

A Gaussian process costs the cube of its points, so it is fitted to a subset of the data: the points nearest
to a focus, and then a farthest-point sample of the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.space import Mask, Space, Vector
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.engine.subproblem.errors import ModelFitError

# A fit that is repeated before each evaluation takes no more points than this.
MAX_TRAINING_POINTS = 120
# No variable has less weight than this in a distance, whatever its length scale.
MIN_RELEVANCE = 0.1


class DistanceMetric(NamedTuple):
    """A distance metric is Euclidean in the given `units`. Two different categories differ by 1."""

    units: Vector
    is_categorical: Mask

    @classmethod
    def from_box(cls, space: Space, box: Vector, relevances: Vector | float = 1.0) -> "DistanceMetric":
        """Return the metric in which the box's width along each variable is that variable's relevance."""
        widths = np.where(space.categorical, 1.0, box[1] - box[0])
        return cls(widths / np.maximum(relevances, MIN_RELEVANCE), space.categorical)

    def squared_distances(self, points: Vector, centre: Vector) -> Vector:
        offsets = np.where(self.is_categorical, points != centre, points - centre) / self.units
        squared_distances: Vector = np.einsum("ij,ij->i", offsets, offsets)
        return squared_distances


class TrainingFocus(NamedTuple):
    """A training focus says where a model must be accurate: near `points`, which is (points, inputs)."""

    points: Vector
    # The training set has at most `max_points`, of which `n_nearest` are the nearest to the focus.
    n_nearest: int
    max_points: int = MAX_TRAINING_POINTS
    # By default, distances follow the length scales of the surrogate's last fit.
    metric: DistanceMetric | None = None


def output_matrix(evaluated: Sequence[EvaluatedPoint]) -> Vector:
    """Return the simulator's outputs as (points, outputs), with a row of NaN for each failed evaluation."""
    rows = [point.simulator_outputs.outputs if point.simulator_outputs else None for point in evaluated]
    n_outputs = next((len(row) for row in rows if row is not None), 1)
    missing_row = np.full(n_outputs, np.nan)
    return np.array([missing_row if row is None else row for row in rows])


def fit_surrogate(
    surrogate: Surrogate,
    evaluated: list[EvaluatedPoint],
    focus: TrainingFocus,
    *,
    box: Vector | None = None,
    outputs_of: Callable[[Sequence[EvaluatedPoint]], Vector] = output_matrix,
    hyperparameter_searches: int | None = None,
) -> list[EvaluatedPoint]:
    """Fit the surrogate to a subset of the evaluated points, and return that subset.

    `box` is (2, inputs), and scales the inputs. The hyperparameters are optimised `hyperparameter_searches`
    times in a row, or for None on the surrogate's own schedule. Raise `ModelFitError` if fewer than two
    points of the subset have all their outputs.
    """
    if len(evaluated) < 2:
        raise ModelFitError
    box = bounding_box(surrogate.space, evaluated) if box is None else box
    metric = focus.metric or DistanceMetric.from_box(surrogate.space, box, surrogate.relevances())
    subset = training_subset(evaluated, focus, metric)
    outputs = outputs_of(subset)
    if not outputs.size or np.count_nonzero(~np.isnan(outputs).any(axis=1)) < 2:
        raise ModelFitError
    points = np.array([point.x for point in subset])
    n_replications = np.array([point.n_replications for point in subset], float)
    tune_hyperparameters = None if hyperparameter_searches is None else hyperparameter_searches > 0
    for _ in range(hyperparameter_searches or 1):
        surrogate.fit(points, outputs, n_replications, box, tune_hyperparameters=tune_hyperparameters)
    return subset


def bounding_box(space: Space, evaluated: Sequence[EvaluatedPoint]) -> Vector:
    """Return the lower and the upper corner, (2, inputs). An unbounded input gets the range of the points."""
    points = np.array([point.x for point in evaluated])
    low = np.where(space.bounded, space.lower, points.min(axis=0))
    high = np.where(space.bounded, space.upper, points.max(axis=0))
    return np.array([low, np.where(high > low, high, low + 1)])


def training_subset(
    evaluated: list[EvaluatedPoint], focus: TrainingFocus, metric: DistanceMetric
) -> list[EvaluatedPoint]:
    """Return the points nearest to the focus, and then each time the one farthest from all those chosen."""
    if len(evaluated) <= focus.max_points:
        return evaluated
    points = np.array([point.x for point in evaluated])

    def squared_distances_to(centres: Vector) -> Vector:
        """Return each point's squared distance to the nearest of the centres."""
        return np.asarray(np.min([metric.squared_distances(points, centre) for centre in centres], axis=0))

    nearest_rows = np.sort(np.argsort(squared_distances_to(focus.points), kind="stable")[: focus.n_nearest])
    rows = nearest_rows.tolist()
    if len(rows) < focus.max_points:
        rows += farthest_point_sample(
            squared_distances_to(points[nearest_rows]),
            lambda row: metric.squared_distances(points, points[row]),
            focus.max_points - len(rows),
        )
    return [evaluated[row] for row in dict.fromkeys(rows)]


def farthest_point_sample(gaps: Vector, distances_from: Callable[[int], Vector], count: int) -> list[int]:
    """Return rows that are each the farthest from all before. `gaps` are the distances from those chosen."""
    rows = []
    for _ in range(count):
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, distances_from(rows[-1]))
    return rows
