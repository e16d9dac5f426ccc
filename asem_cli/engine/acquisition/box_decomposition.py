"""What a front does not yet dominate, as boxes, and how much of that a call is expected to gain.

The boxes are those of Lacour, Klamroth and Fonseca (2017). Each is the space below a local upper bound u,
which has a defining point zᵏ for each objective k. It reaches down to max(zᵏⱼ for k < j) in objective j.
"""

import numpy as np

from asem_cli.engine.core.space import Vector

# Four objectives may give thousands. The largest hold nearly all that is to be gained.
MAX_BOXES = 400


class BoxDecomposition:
    """This is the part of objective space that a front does not dominate."""

    def __init__(self, front: Vector, low: Vector, high: Vector) -> None:
        """Only what lies between `low` and `high` counts. `low` may be −∞."""
        self._low, self._size = low, len(high)
        self._upper = high[None].copy()
        self._defining = np.where(np.eye(self._size, dtype=bool), high, -np.inf)[None]
        self._before = np.triu(np.ones((self._size, self._size), dtype=bool), 1)
        self._is_own = np.eye(self._size, dtype=bool)
        for point in front[np.lexsort(front.T)]:
            self.add(point)

    def add(self, point: Vector) -> None:
        point = np.maximum(point, self._low)
        is_hit = (point < self._upper).all(axis=1)
        if not is_hit.any():
            return
        upper, defining = self._upper[is_hit], self._defining[is_hit]
        # A tie counts as if the later point were a little worse.
        rows, objectives = np.nonzero(point >= np.where(self._is_own, -np.inf, defining).max(axis=1))
        upper, defining, new = upper[rows], defining[rows], np.arange(len(rows))
        upper[new, objectives], defining[new, objectives] = point[objectives], point
        self._upper = np.concatenate([self._upper[~is_hit], upper])
        self._defining = np.concatenate([self._defining[~is_hit], defining])

    def expected_improvement(self, outcomes: Vector, weights: Vector) -> Vector:
        """`outcomes` has the objectives of each candidate in each case, and `weights` each case's chance.

        The objectives are taken for independent, so the gain within a box is a product.
        """
        lower, upper = self._boxes()
        gains = np.ones((len(upper), outcomes.shape[1]))
        for index in range(self._size):
            levels, places = np.unique([lower[:, index], upper[:, index]], return_inverse=True)
            below = np.zeros((len(levels), outcomes.shape[1]))
            for weight, values in zip(weights, outcomes[:, :, index], strict=True):
                below += weight * np.maximum(levels[:, None] - values, 0.0)
            floors, ceilings = places.reshape(2, -1)
            gains *= below[ceilings] - below[floors]
        total: Vector = gains.sum(axis=0)
        return total

    def shortfall(self, objectives: Vector) -> Vector:
        """By how much all objectives of each candidate would have to fall for it to gain."""
        shortfall: Vector = (objectives[:, None] - self._boxes()[1]).max(axis=2).min(axis=1, initial=np.inf)
        return shortfall

    def _boxes(self) -> tuple[Vector, Vector]:
        lower = np.maximum(np.where(self._before, self._defining, -np.inf).max(axis=1), self._low)
        volumes = (self._upper - np.maximum(lower, self._upper - 1.0)).prod(axis=1)
        kept = np.argsort(-volumes, kind="stable")[: min(np.count_nonzero(volumes > 0), MAX_BOXES)]
        return lower[kept], self._upper[kept]
