"""Candidates for a call: anywhere in the box, or near and between good designs."""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.scattering import scatter

# Of the candidates from anywhere, the share of coordinates that lie on a bound, where so many fronts do.
ON_BOUNDS = 0.2
# A step reaches every row of a shorter catalogue soon enough. Of a longer one, so many are tried at once.
SHORT_CATALOGUE, MOST_ROWS = 16, 1_000


class Variation:
    def __init__(self, terrain: Terrain) -> None:
        space, variables = terrain.space, terrain.variables
        self._space, self._question, self._rng = space, terrain.question, terrain.rng
        self._variables, self._widths = variables, terrain.scales.widths.copy()
        self._long = [
            index for index, rows in terrain.question.catalogues.items() if len(rows) > SHORT_CATALOGUE
        ]
        self.corners = np.array(
            [
                np.where(variables.boxed, space.lower, variables.snap(space.start - self._widths)),
                np.where(variables.boxed, space.upper, variables.snap(space.start + self._widths)),
            ]
        )

    @property
    def widths(self) -> Vector:
        widths: Vector = self.corners[1] - self.corners[0]
        return widths

    def cover(self, points: Vector) -> None:
        """With no bounds, the box grows to hold the good designs well within it."""
        if len(points) and not self._variables.boxed.all():
            beyond = (
                0.25 * np.ptp(points, axis=0)
                + 0.5 * self._widths
                + 0.25 * abs(points - self._space.start).max(axis=0)
            )
            low, high = self._variables.snap(
                np.array([points.min(axis=0) - beyond, points.max(axis=0) + beyond])
            )
            self.corners[:] = np.minimum(self.corners[0], low), np.maximum(self.corners[1], high)

    def anywhere(self, count: int, on_bounds: float = ON_BOUNDS) -> Vector:
        (low, high), shares = self.corners, self._rng.random((count, self._space.size))
        for index in self._question.logarithmic:
            ratio = high[index] / low[index]
            shares[:, index] = (ratio ** shares[:, index] - 1) / (ratio - 1)
        return self.valid(scatter(self._space, self.corners, on_bounds, shares, self._rng))

    def other_rows(self, x: Vector) -> Vector:
        """With each row of one long catalogue. No order suits all its columns, so any row may be best."""
        if not self._long:
            return x[None][:0]
        index, self._long = self._long[0], [*self._long[1:], self._long[0]]
        rows = self._rng.permutation(int(self._space.upper[index]) + 1)[:MOST_ROWS]
        points = np.tile(x, (len(rows), 1))
        points[:, index] = rows
        return self.valid(points)

    def around(self, parents: Vector, count: int, reach: Vector, shares: tuple[float, float]) -> Vector:
        """Steps from the parents, whose lengths lie between these shares of `reach`."""
        rng, space = self._rng, self._space
        points = parents[rng.integers(len(parents), size=count)]
        lengths = shares[0] * (shares[1] / shares[0]) ** rng.random((count, 1))
        # Some change every variable, and some one or two, which keeps the others on their bounds.
        rates = np.where(rng.random((count, 1)) < 0.3, 1.0, 1 / space.size)
        is_changed = rng.random(points.shape) < rates
        is_changed[np.arange(count), rng.integers(space.size, size=count)] = True
        steps = lengths * reach * rng.normal(size=points.shape)
        is_forced = space.integer & (rng.random(points.shape) < np.where(rates < 1, 1.0, 0.5 / space.size))
        steps = np.where(is_forced, np.copysign(np.maximum(abs(steps), 1.0), steps), steps)
        is_redrawn = (space.unordered & is_forced) | (rng.random(points.shape) < 0.1 * rates * (rates < 1))
        moved = np.where(is_redrawn, self.anywhere(count), np.where(space.unordered, points, points + steps))
        return self.valid(self._swapped(np.where(is_changed, moved, points), points))

    def between(self, parents: Vector, count: int) -> Vector:
        """On the line through two parents that lie near each other, or with some variables from each."""
        rng, space = self._rng, self._space
        scaled = parents / self.widths
        first = rng.integers(len(parents), size=count)
        rivals = rng.integers(len(parents), size=(count, max(len(parents) // 4, 1)))
        distances = abs(scaled[rivals] - scaled[first, None]).sum(axis=2)
        second = rivals[np.arange(count), np.where(distances > 0, distances, np.inf).argmin(axis=1)]
        shares = np.where(
            rng.random((count, 1)) < 0.6, rng.random((count, 1)), rng.uniform(-1.5, 0, (count, 1))
        )
        is_mixed = space.unordered | (rng.random((count, 1)) < 0.3)
        shares = np.where(is_mixed, rng.integers(2, size=(count, space.size)), shares)
        return self.valid(parents[first] + shares * (parents[second] - parents[first]))

    def _swapped(self, points: Vector, parents: Vector) -> Vector:
        """A few become their parent with two like variables swapped, which keeps their sum and count."""
        space, rows = self._space, np.arange(len(points) // 8)
        first, second = self._rng.integers(space.size, size=(2, len(rows)))
        are_alike = (
            (first != second)
            & (space.lower[first] == space.lower[second])
            & (space.upper[first] == space.upper[second])
        )
        rows, first, second = rows[are_alike], first[are_alike], second[are_alike]
        points[rows] = parents[rows]
        points[rows, first], points[rows, second] = parents[rows, second], parents[rows, first]
        return points

    def valid(self, points: Vector) -> Vector:
        return self._question.held(self._variables.snap(points)) + 0.0
