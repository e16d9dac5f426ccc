"""A cheap problem, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.question import Terms
from asem_cli.engine.core.space import Mask, Space, Vector

# Of a difference, as shares of a variable's unit and of its size. Central differences allow a long one.
STEP, LEAST_STEP = 1e-4, 1e-7
# A limit counts as met to this share of how it varies in the box.
MET = 1e-9
HUGE = 1e100
# Where no step meets them all: the prices of breaking a limit and a rule, with all slopes scaled to about 1.
LIMIT_PRICE, RULE_PRICE = 1e2, 1e4


class Outlook(NamedTuple):
    """`Terms`, and the rules. A limit may be broken where nothing else is possible, and a rule never."""

    rest: Vector
    squares: Vector
    absolutes: Vector
    worst: Vector
    limits: Vector
    rules: Vector
    equalities: Vector

    def objective(self) -> Vector:
        return np.nan_to_num(Terms(*self[:5]).objective(), nan=HUGE)

    def constraints(self) -> Vector:
        """The excesses of the limits and the rules, then the equalities as they are."""
        found: Vector = np.nan_to_num(np.hstack(self[4:]), nan=HUGE, posinf=HUGE, neginf=-HUGE)
        return found

    def violations(self) -> Vector:
        found, count = self.constraints(), self.equalities.shape[1]
        return (
            np.maximum(found, 0)
            if not count
            else np.hstack([np.maximum(found[:, :-count], 0), abs(found[:, -count:])])
        )


@dataclass(frozen=True)
class Cheap:
    """Minimise within the box from `low` to `high`. `units` are steps that matter about equally."""

    outlook: Callable[[Vector], Outlook]
    space: Space
    low: Vector
    high: Vector
    units: Vector
    # The same, with the limits in a scale in which the variables' effects add up.
    additive: Callable[[Vector], Outlook] | None = None

    @property
    def free(self) -> Mask:
        return self.low < self.high

    def holding(self, x: Vector, held: Mask) -> "Cheap":
        return replace(self, low=np.where(held, x, self.low), high=np.where(held, x, self.high))

    def linearised(self, x: Vector) -> tuple[Outlook, Outlook]:
        """At a point, and the slopes: a row for each free variable, for a step of its unit."""
        indices = np.flatnonzero(self.free)
        count, units = len(indices), self.units[indices]
        lengths = np.maximum(STEP * units, LEAST_STEP * abs(x[indices]))
        ups = np.minimum(x[indices] + lengths, self.space.upper[indices])
        downs = np.maximum(x[indices] - lengths, self.space.lower[indices])
        points, rows = np.tile(x, (2 * count + 1, 1)), np.arange(count)
        points[1 + rows, indices], points[1 + count + rows, indices] = ups, downs
        found, spans = self.outlook(points), ((ups - downs) / units)[:, None]
        slopes = (
            np.nan_to_num((each[1 : 1 + count] - each[1 + count :]) / spans, posinf=0.0, neginf=0.0)
            for each in found
        )
        return Outlook(*(each[:1] for each in found)), Outlook(*slopes)


class Ranking:
    """Orders points by their broken rules, then by their broken limits, then by the objective."""

    def __init__(self, cheap: Cheap, x: Vector) -> None:
        self._cheap = cheap
        at, slopes = cheap.holding(x, cheap.space.unordered).linearised(x)
        self._limits = at.limits.shape[1]
        sizes = np.linalg.norm(np.hstack(slopes[4:]), axis=0)
        self._sizes = np.where(sizes > 0, sizes, np.minimum(abs(at.constraints()[0]), 1.0) + 1e-100)

    def standings(self, points: Vector) -> Vector:
        found = self._cheap.outlook(points)
        violations = found.violations() / self._sizes
        # An equality is met only to round-off, but a strict inequality may fail by no more.
        is_exact = np.zeros(len(self._sizes), dtype=bool)
        is_exact[self._limits : self._limits + found.rules.shape[1]] = not (
            self._cheap.free & ~self._cheap.space.integer
        ).any()
        violations = np.where(is_exact | (violations > MET), violations, 0.0)
        return np.column_stack(
            [
                violations[:, self._limits :].sum(axis=1),
                violations[:, : self._limits].sum(axis=1),
                found.objective(),
            ]
        )

    def in_order(self, points: Vector) -> tuple[Vector, Vector]:
        """The points and their standings, best first."""
        standings = self.standings(points)
        order = np.lexsort(standings.T[::-1])
        return points[order], standings[order]
