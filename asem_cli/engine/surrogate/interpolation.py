"""Quadratic models of the objective and the constraints through a set of points.

Where the points leave a Hessian open, it changes as little as it can, as in Powell's NEWUOA.
"""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.quadratic import Quadratic
from asem_cli.engine.surrogate.regression import count_terms

# More points give a better model and a slower step. This many fix a whole quadratic in 16 variables.
MAX_INTERPOLATED = 153
# A point that tells less than this of the Hessian replaces another, and does not join them.
LEAST_NOVELTY = 1e-5
# A Hessian is dropped if it errs by this many spans of the values, and this many times as much as none would.
# Nearly coincident points can blow one up, and it would stall every later step.
WILD, MISLED = 1, 30
# The inverse is computed anew once this share of the points has changed, to shed round-off.
RENEWAL = 0.07


class Interpolation:
    """`points` has a row for each point, and `outputs` a column for each function.

    It keeps the inverse of the interpolation system, whose last rows belong to the points.
    """

    def __init__(self, points: Vector, outputs: Vector, hessians: Vector) -> None:
        self._points, self._outputs, self._hessians = points, outputs, hessians
        self._size = points.shape[1]
        self._capacity = min(count_terms(self._size), MAX_INTERPOLATED)
        self._updates_left = 0
        self._inverse: Vector
        self._scaled: Vector

    @property
    def vacancies(self) -> int:
        return max(self._capacity - len(self._points), 0)

    @property
    def span(self) -> float:
        """Of the objective over the points."""
        return float(np.ptp(self._outputs[:, 0]))

    def is_new(self, point: Vector, radius: float) -> bool:
        """Whether a point is far enough from all others to tell the model anything."""
        return bool(abs(self._points - point).max(axis=1).min() > 0.01 * radius)

    def fit(self, centre: Vector, at_centre: Vector) -> Quadratic:
        offsets, size = self._points - centre, self._size
        self._centre, self.distances = centre, np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        if self._updates_left <= 0:
            self._invert()
        known = 0.5 * ((offsets @ self._hessians) * offsets).sum(axis=2)
        terms = (self._outputs.T - at_centre[:, None] - known) @ self._inverse[size + 1 :]
        change = (self._scaled.T * terms[:, None, size + 1 :]) @ self._scaled / self._reach**2
        gradients = terms[:, 1 : size + 1] / self._reach + change @ (centre - self._base)
        self._hessians = self._hessians + change
        if not abs(self._hessians).max() + abs(gradients).max() < 1e150:
            raise NoModel
        return Quadratic(at_centre, gradients, self._hessians)

    def replacement(self, row: int, length: float, low: Vector, high: Vector) -> Vector:
        """A step of about this length that would stand in well for a distant point."""
        polynomial = self._inverse[self._size + 1 + row]
        linear, weights = polynomial[1 : self._size + 1], polynomial[self._size + 1 :]
        slope = linear + (weights * (self._scaled @ self._scale(self._centre))) @ self._scaled
        directions = np.vstack([slope, self._points[row] - self._centre, np.eye(self._size)])
        bend = (self._scaled.T * weights) @ self._scaled
        directions = np.vstack([directions, np.linalg.eigh(bend)[1].T[[0, -1]]])
        directions *= length / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-200)
        steps = np.clip(np.vstack([directions, -directions]), low, high)
        scaled = steps / self._reach
        best: Vector = steps[abs(((slope + 0.5 * scaled @ bend) * scaled).sum(axis=1)).argmax()]
        return best

    def include(self, point: Vector, outputs: Vector, radius: float, row: int | None = None) -> None:
        """Add a point, or put it in the place of `row` or of the point that it replaces best."""
        scaled, first = self._scale(point), self._size + 1
        column = self._column(scaled)
        solved = self._inverse @ column
        # How much of a quadratic at the point the others leave undecided: none, on a line with three.
        novelty = float(0.5 * (scaled @ scaled) ** 2 - column @ solved)
        moved = (point - self._centre) / self._reach
        self._updates_left -= 1
        if row is None and self.vacancies and novelty > LEAST_NOVELTY * (moved @ moved) ** 2 + 1e-13:
            border = np.append(solved, -1.0)
            self._inverse = np.pad(self._inverse, (0, 1)) + np.outer(border, border / novelty)
            self._points, self._scaled = np.vstack([self._points, point]), np.vstack([self._scaled, scaled])
            self._outputs = np.vstack([self._outputs, outputs])
            return
        pivots = self._inverse.diagonal()[first:] * max(novelty, 0.0) + solved[first:] ** 2
        if row is None:
            weights = np.maximum(1, self.distances / radius) ** 6 * (self.distances > 0)
            row = int((abs(pivots) * weights).argmax())
        self._points[row], self._scaled[row], self._outputs[row] = point, scaled, outputs
        if self._updates_left > 0 and pivots[row] > 1e-6:
            # Powell's rank-two update for one changed row and column.
            row += first
            vectors = np.array([-solved, self._inverse[row]])
            vectors[0, row] += 1
            middle = np.array([[vectors[1, row], solved[row]], [solved[row], -max(novelty, 0.0)]])
            self._inverse += vectors.T @ (middle / pivots[row - first] @ vectors)
        else:
            self._updates_left = 0

    def drop_wild_hessians(self, point: Vector, outputs: Vector, errors: Vector) -> None:
        """Forget each Hessian that erred by far more at this point than a model with no memory would have."""
        is_wild = errors > WILD * np.ptp(self._outputs, axis=0)
        if is_wild.any():
            plain = (self._inverse @ self._column(self._scale(point)))[self._size + 1 :] @ self._outputs
            is_wild &= errors > MISLED * abs(outputs - plain)
            self._hessians = np.where(is_wild[:, None, None], 0.0, self._hessians)
            if is_wild.any():
                self._updates_left = 0

    def forget_beyond(self, distance: float) -> bool:
        """Drop distant points that can be spared, farthest first. Their curvature stays in the Hessians."""
        first, kept = self._size + 1, np.ones(len(self._points), dtype=bool)
        spare = len(kept) - 2 * self._size - 1
        for row in np.argsort(-self.distances)[
            : max(0, min(spare, (self.distances > distance).sum()))
        ].tolist():
            column = self._inverse[first + row]
            # A zero here means that the others would not even fix a plane.
            if column[first + row] > 1e-3:
                self._inverse = self._inverse - np.outer(column, column / column[first + row])
                kept[row] = False
        if kept.all():
            return False
        self._points, self._outputs, self._updates_left = self._points[kept], self._outputs[kept], 0
        return True

    def _scale(self, point: Vector) -> Vector:
        scaled: Vector = (point - self._base) / self._reach
        return scaled

    def _column(self, scaled: Vector) -> Vector:
        return np.concatenate([[1.0], scaled, 0.5 * (self._scaled @ scaled) ** 2])

    def _invert(self) -> None:
        self._base, self._reach = self._centre, self.distances.max()
        self._scaled = self._scale(self._points)
        count, first = len(self._points), self._size + 1
        linear = np.column_stack([np.ones(count), self._scaled])
        system = np.zeros((first + count, first + count))
        system[first:, :first], system[:first, first:] = linear, linear.T
        system[first:, first:] = 0.5 * (self._scaled @ self._scaled.T) ** 2 + 1e-15 * np.eye(count)
        inverse = np.linalg.inv(system)
        self._inverse = (inverse + inverse.T) / 2
        self._updates_left = int(RENEWAL * count)
