"""The region in which the acquisition function is maximised: the whole box, or a ball around an incumbent."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.pareto import Extent
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.surrogate.fitting import Metric

# The centre is the least crowded of so many designs of the front.
TOURNAMENT_SIZE = 4


class SearchRegion(NamedTuple):
    """This is a ball in a metric. `reach` is a long step of each variable."""

    reach: Vector
    metric: Metric
    centre: Vector
    radius: float = np.inf

    @classmethod
    def around(cls, centre: Vector, points: Vector, metric: Metric) -> "SearchRegion":
        """Return the ball that holds a local model's training points."""
        radius = float(np.sqrt(metric.squares(points, centre).max()))
        return cls(np.maximum(np.ptp(points, axis=0), 0.1 * radius * metric.units), metric, centre, radius)

    def contains(self, points: Vector) -> Mask:
        """Beyond it, the model lacks evaluations that were made, and would hope for what they ruled out."""
        return self.metric.squares(points, self.centre) <= self.radius**2


def choose_centre(front: Vector, rng: np.random.Generator, *, is_extreme: bool) -> int:
    """Return the row of the front to search around: an extreme point, or else one in a sparse part."""
    if len(front) < 2:
        return 0
    shares = Extent.of(front).shares(front)
    if is_extreme:
        return int(shares[:, rng.integers(shares.shape[1])].argmin())
    entrants = rng.integers(len(front), size=TOURNAMENT_SIZE)
    distances = np.sort(abs(shares - shares[entrants, None]).sum(axis=2), axis=1)
    return int(entrants[distances[:, : 2 * shares.shape[1]].sum(axis=1).argmax()])
