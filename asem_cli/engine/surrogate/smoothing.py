"""A regression over a wide area, which smooths away noise, rounding and small valleys."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.subproblem.quadratic import Quadratic
from asem_cli.engine.surrogate.regression import count_terms, fit_quadratic

# Fewer points than the lattice's, to keep up with a distribution that contracts.
POINTS_PER_TERM_WIDE, MAX_SURROGATE_POINTS, SURROGATE_RIDGE = 3, 4_000, 1e-5
# Under noise it takes in more points, up to this many, while its misfit stays within this many variances.
MAX_SMOOTHED_POINTS, EXPLAINED = 1_000, 2.5
# Rises within this many deviations weigh alike, or lucky draws would weigh most.
NOISE_BAND = 5
# A rise this many times the median is left out.
OUTLIER = 1e6


class Surrogate(NamedTuple):
    """Of the objective and the constraints, in steps from `centre` that are measured in `spread`."""

    model: Quadratic
    centre: Vector
    spread: Vector
    # For each output, the variance that the model leaves unexplained at its better points.
    misfit: Vector

    def __call__(self, places: Vector) -> Vector:
        steps = (places - self.centre) / self.spread
        values, gradients, hessians = self.model
        predicted: Vector = values + steps @ gradients.T + 0.5 * ((steps @ hessians) * steps).sum(axis=2).T
        return predicted


def fit_surrogate(
    places: Vector, outputs: Vector, centre: Vector, spread: Vector, noise: Vector
) -> Surrogate | None:
    """To the nearest points: all that a quadratic explains within the noise, or else a few for each term."""
    size = len(centre)
    if len(places) <= size + 2:
        return None
    steps = (places - centre) / spread
    order = np.argsort(np.einsum("ij,ij->i", steps, steps), kind="stable")
    fewest = min(int(POINTS_PER_TERM_WIDE * count_terms(size)), MAX_SURROGATE_POINTS)
    count = max(fewest, min(len(order), MAX_SMOOTHED_POINTS)) if noise.any() else fewest
    try:
        while True:
            found = _fit(places[order[:count]], outputs[order[:count]], centre, spread, noise)
            if count == fewest or (found.misfit <= EXPLAINED * noise**2)[noise > 0].all():
                return found
            count = max(count // 2, fewest)
    except MODEL_FAILURES:
        return None


def _fit(places: Vector, outputs: Vector, centre: Vector, spread: Vector, noise: Vector) -> Surrogate:
    middle = np.median(outputs, axis=0)
    rises = outputs[:, 0] - outputs[:, 0].min()
    # Errors count against the rise, so that a valley's floor is fitted best, and one huge value not at all.
    typical = max(float(np.median(rises)), NOISE_BAND * noise[0]) or rises.max() or 1.0
    weights = 1 / (1 + rises / typical) * (rises < OUTLIER * typical)
    model = fit_quadratic((places - centre) / spread, outputs - middle, weights, SURROGATE_RIDGE)
    found = Surrogate(model._replace(values=model.values + middle), centre, spread, middle)
    predicted = found(places)
    better = np.argsort(predicted[:, 0])[: len(places) // 2 + 1]
    # A fit looks better than it is, by the share of the points that its terms use up.
    freedom = max(1 - count_terms(len(centre)) / len(places), 0.1)
    return found._replace(misfit=((outputs - predicted)[better] ** 2).mean(axis=0) / freedom)
