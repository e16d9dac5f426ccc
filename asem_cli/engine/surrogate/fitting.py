"""The one way to fit the surrogate, for the search, for `suggest` and for the analysis.

A Gaussian process costs the cube of its points, so it is fitted to a subset of the data: the calls nearest to
a focus, and then a farthest-point sample of the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.space import Mask, Space, Vector
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.surrogate.surrogate import Surrogate

# A fit that is repeated before each evaluation takes no more calls than this.
MAX_TRAINING_POINTS = 120
# No variable counts for less than this in a distance, whatever its length scale.
MIN_RELEVANCE = 0.1


class Metric(NamedTuple):
    """This is a scaled Euclidean distance, in which two different labels are one unit apart."""

    units: Vector
    is_label: Mask

    @classmethod
    def of(cls, space: Space, box: Vector, relevances: Vector | float = 1.0) -> "Metric":
        widths = np.where(space.unordered, 1.0, box[1] - box[0])
        return cls(widths / np.maximum(relevances, MIN_RELEVANCE), space.unordered)

    def squares(self, points: Vector, centre: Vector) -> Vector:
        offsets = np.where(self.is_label, points != centre, points - centre) / self.units
        squares: Vector = np.einsum("ij,ij->i", offsets, offsets)
        return squares


class Focus(NamedTuple):
    """This says where a model must be accurate. `points` is (points, inputs)."""

    points: Vector
    # Of at most `max_points` calls, so many are the nearest to those points.
    count_nearest: int
    max_points: int = MAX_TRAINING_POINTS
    # By default, distances follow the length scales of the surrogate's last fit.
    metric: Metric | None = None


def learnt_outputs(calls: Sequence[Call]) -> Vector:
    """Return the outputs as (calls, outputs), with a row of NaN for each call that failed."""
    lacking = np.full(next((len(each.learnt.outputs) for each in calls if each.learnt), 1), np.nan)
    return np.array([each.learnt.outputs if each.learnt else lacking for each in calls])


def fit_model(
    surrogate: Surrogate,
    calls: list[Call],
    focus: Focus,
    *,
    box: Vector | None = None,
    outputs_of: Callable[[Sequence[Call]], Vector] = learnt_outputs,
    hyperparameter_searches: int | None = None,
) -> list[Call]:
    """Fit the surrogate, and return the calls that it took.

    `box` is (2, inputs), and scales the inputs. By default the hyperparameters are optimised now and then.
    """
    if len(calls) < 2:
        raise NoModel
    box = bounding_box(surrogate.space, calls) if box is None else box
    subset = training_subset(
        calls, focus, focus.metric or Metric.of(surrogate.space, box, surrogate.relevances())
    )
    outputs = outputs_of(subset)
    if not outputs.size or np.count_nonzero(~np.isnan(outputs).any(axis=1)) < 2:
        raise NoModel
    points, counts = np.array([each.x for each in subset]), np.array([each.count for each in subset], float)
    refits = None if hyperparameter_searches is None else hyperparameter_searches > 0
    for _ in range(hyperparameter_searches or 1):
        surrogate.fit(points, outputs, counts, box, refits=refits)
    return subset


def bounding_box(space: Space, calls: Sequence[Call]) -> Vector:
    """Return the lower and the upper corner. Where an input has no bounds, the calls give them."""
    points = np.array([each.x for each in calls])
    low = np.where(space.bounded, space.lower, points.min(axis=0))
    high = np.where(space.bounded, space.upper, points.max(axis=0))
    return np.array([low, np.where(high > low, high, low + 1)])


def training_subset(calls: list[Call], focus: Focus, metric: Metric) -> list[Call]:
    if len(calls) <= focus.max_points:
        return calls
    points = np.array([each.x for each in calls])

    def squares_to_nearest(centres: Vector) -> Vector:
        return np.asarray(np.min([metric.squares(points, each) for each in centres], axis=0))

    rows = np.sort(np.argsort(squares_to_nearest(focus.points), kind="stable")[: focus.count_nearest])
    taken = dict.fromkeys(rows.tolist())
    if len(taken) < focus.max_points:
        squares = squares_to_nearest(points[rows])
        for _ in range(focus.max_points - len(taken)):
            farthest = int(squares.argmax())
            taken[farthest], squares = None, np.minimum(squares, metric.squares(points, points[farthest]))
    return [calls[row] for row in taken]
