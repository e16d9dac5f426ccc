"""Candidates for a call: anywhere in the box, or near and between good designs."""

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.state.scales import Scales
from asem_cli.engine.moves.state.variables import Variables

# Of the candidates from anywhere, the share of coordinates that lie on a bound, where so many fronts do.
ON_BOUNDS = 0.2


class Variation:
    def __init__(self, space: Space, question: Question, rng: np.random.Generator) -> None:
        self._space, self._question, self._rng = space, question, rng
        self._variables = variables = Variables(space)
        self._widths = Scales(variables, 0.0).widths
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
        space, (low, high) = self._space, self.corners
        shares = self._rng.random((count, space.size))
        is_on_bound = (self._rng.random(shares.shape) < on_bounds) & ~space.unordered
        shares = np.where(is_on_bound, np.rint(shares), shares)
        points = low - 0.5 * space.integer + shares * (high - low + space.integer)
        for index in self._question.logarithmic:
            points[:, index] = low[index] * (high[index] / low[index]) ** shares[:, index]
        return self._valid(points)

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
        return self._valid(np.where(is_changed, moved, points))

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
        return self._valid(parents[first] + shares * (parents[second] - parents[first]))

    def _valid(self, points: Vector) -> Vector:
        return self._question.held(self._variables.snap(points)) + 0.0
