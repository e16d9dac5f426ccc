"""The steps that a region's model advises, and the merit by which they are judged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.local_step.local import Local
from asem_cli.engine.moves.local_step.region import Region
from asem_cli.engine.subproblem.mixed import solve_mixed
from asem_cli.engine.subproblem.problem import Outlook

# For other workers: the same step at other radii.
OTHER_RADII = (0.35, 2.5, 0.1)
# A step aims inside each limit by this share of the last one's error, within these shares of the limit's
# slope.
MARGIN, LEAST_MARGIN, MOST_MARGIN = 0.3, 1e-11, 0.05


class Proposal(NamedTuple):
    x: Vector
    # In units, and the fall of the merit that the model expects.
    length: float
    gain: float


class Merit(NamedTuple):
    """The objective, and a price for the distance to the limits. `sizes` are their slopes."""

    sizes: Vector
    price: float

    def distance(self, found: Outlook) -> float:
        count = min(len(self.sizes), found.limits.shape[1])
        return float(np.linalg.norm(np.maximum(found.limits[0, :count], 0) / self.sizes[:count]))

    def __call__(self, found: Outlook) -> float:
        return float(found.objective()[0]) + self.price * self.distance(found)


class Proposer:
    def __init__(self, region: Region) -> None:
        self._region, self._margins = region, np.empty(0)
        self._merit: Merit | None = None

    def proposals(self, local: Local) -> list[Proposal]:
        """The first is at the region's radius. About half of any other workers get one each."""
        radius, workers = self._region.radius, self._region.terrain.log.workers
        x = self._step(local, radius)
        self._merit = self._weighed(local, x)
        found = [self._proposal(local, x, radius)]
        # A step that the radius did not cut short would only recur at a longer one.
        is_cut_short, length = found[0].length > 0.9 * radius, min(radius, found[0].length)
        radii = [each * length for each in OTHER_RADII if length and (each < 1 or is_cut_short)]
        return found + [
            self._proposal(local, self._step(local, each), each) for each in radii[: (workers - 1) // 2]
        ]

    def gain(self, point: Call | None) -> float:
        """Over the centre. −inf for a point beyond a border, and before there is a merit."""
        region = self._region
        if point is None or self._merit is None or region.terrain.history.trips_a_flag(point.value):
            return -np.inf
        return self._merit(region.exact(region.centre)) - self._merit(region.exact(point))

    def note_errors(self, local: Local, point: Call) -> None:
        limits = self._region.exact(point).limits[0]
        if self._merit and len(limits) == len(sizes := self._merit.sizes):
            errors = np.maximum(limits - local.outlook(point.x[None]).limits[0, : len(limits)], 0)
            self._margins = np.minimum(MARGIN * errors, MOST_MARGIN * sizes) + LEAST_MARGIN * sizes

    def _step(self, local: Local, radius: float) -> Vector:
        cheap, x = self._region.subproblem(local, radius), self._region.centre.x

        def with_margins(points: Vector) -> Outlook:
            found = cheap.outlook(points)
            count = found.limits.shape[1]
            return found._replace(limits=found.limits + np.pad(self._margins, (0, count))[:count])

        best: Vector = solve_mixed(
            replace(cheap, outlook=with_margins, additive=None), x, np.empty((0, len(x)))
        )[0]
        return best

    def _proposal(self, local: Local, x: Vector, radius: float) -> Proposal:
        assert self._merit is not None
        gain = self._merit(local.outlook(self._region.centre.x[None])) - self._merit(local.outlook(x[None]))
        return Proposal(x, self._region.length(x, radius), gain)

    def _weighed(self, local: Local, x: Vector) -> Merit:
        """The price must be so high that a step to x, if it nears the limits, counts as a gain."""
        region = self._region
        if not (count := region.exact(region.centre).limits.shape[1]):
            return Merit(np.empty(0), 0.0)
        at, slopes = region.within(local, local.reach, region.still).linearised(region.centre.x)
        sizes = np.linalg.norm(slopes.limits, axis=0) + 1e-9 * abs(at.limits[0]) + 1e-100
        merit, expected = Merit(sizes[:count], 0.0), local.outlook(x[None])
        slope = (
            slopes.rest.sum(axis=1)
            + 2 * slopes.squares @ at.squares[0]
            + slopes.absolutes @ np.sign(at.absolutes[0])
        )
        slope = slope + slopes.worst[:, at.worst.argmax()] if at.worst.size else slope
        rise = expected.objective()[0] - at.objective()[0]
        nearer = merit.distance(at) - merit.distance(expected)
        needed = 3 * rise / nearer if nearer > 0 else 0.0
        return merit._replace(price=float(max(2 * np.linalg.norm(slope), needed, 1e-100)))
