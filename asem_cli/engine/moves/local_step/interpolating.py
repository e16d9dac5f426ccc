"""A region for an objective that is itself an output.

Its curvature must be learnt, from points a step apart.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.local_step.local import (
    UNKNOWN,
    Local,
    axis_steps,
    first_that_works,
    visit,
)
from asem_cli.engine.moves.local_step.region import MAX_RADIUS, Region
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.problem import Outlook
from asem_cli.engine.subproblem.smooth import restore

# The model is sound once the doubt at each step along an axis is below this.
SOUND = 1.0
# The least radius. In noise, shorter steps teach nothing.
FINEST, FINEST_IN_NOISE = 1e-8, 0.02
# As shares of the radius: a step that is as good as none, and how far inside the limits a point for the model
# lies.
NO_STEP, INSIDE = 0.05, 0.1


class InterpolatingRegion(Region):
    def grow(self, length: float) -> None:
        self.radius = min(max(self.radius / 2, 2 * length), MAX_RADIUS)

    def is_too_short(self, length: float) -> bool:
        return length <= NO_STEP * self.radius

    def learn_slopes(self) -> Steps[list[Call]]:
        terrain, x, found = self.terrain, self.centre.x, list[Call]()
        axes = axis_steps(terrain, x, self.reach(self.radius), self.still)
        with suppress(NoModel):
            local = self.local()
            axes = [axis for axis in axes if axis and local.doubt(axis[0][None])[0] > UNKNOWN]
        if terrain.allowed and terrain.log.workers == 1 and axes:
            # Equalities leave fewer directions than there are axes, so each point is chosen after the last.
            yield from first_that_works(self.walker, x, axes[0])
            for _ in axes:
                if (more := (yield from self._visit_doubtful(UNKNOWN))) is None:
                    return found
                found += more
        yield from together([first_that_works(self.walker, x, axis) for axis in axes])
        return found

    def mend(self) -> Steps[list[Call] | None]:
        return self._visit_doubtful(SOUND)

    def side_points(self, local: Local, x: Vector, count: int) -> list[Vector]:
        return self._doubtful(local, SOUND)[:count] if count else []

    def has_settled(self, accuracy: float) -> bool:
        return not self.moves_integers and self._is_finest(accuracy)

    def can_go_finer(self) -> bool:
        return not self._is_finest(0.0)

    def _is_finest(self, accuracy: float) -> bool:
        terrain, reals = self.terrain, self.terrain.variables.reals
        if terrain.roughness.is_noisy:
            return self.radius < FINEST_IN_NOISE
        has_converged = (self.reach(self.radius) < terrain.scales.finest(self.centre.x))[reals].all()
        return self.radius < max(accuracy**0.5, FINEST) or bool(has_converged)

    def _visit_doubtful(self, doubt: float) -> Steps[list[Call] | None]:
        points = self._doubtful(self.local(), doubt)[: self.terrain.log.workers]
        found = yield from together([visit(self.walker, x) for x in points])
        return list(filter(None, found)) if points else None

    def _doubtful(self, local: Local, doubt: float) -> list[Vector]:
        """New points a step away about which the model knows too little, the least known first."""
        history, x = self.terrain.history, self.centre.x
        steps = [each for axis in axis_steps(self.terrain, x, local.reach, self.still) for each in axis]
        if history.has_border:
            steps = [self._inside(local, each) for each in steps]
        points = [
            each
            for each in map(self.terrain.mended, steps)
            if each is not None and history.find(each) is None
        ]
        points = [each for each in points if (abs(each - x) > NO_STEP * local.reach).any()]
        doubts = local.doubt(np.array(points)) if points else np.empty(0)
        return [points[row] for row in np.argsort(-doubts, kind="stable").tolist() if doubts[row] > doubt]

    def _inside(self, local: Local, x: Vector) -> Vector:
        """Where calls fail beyond the limits, only a point within them teaches anything."""
        integer = self.terrain.space.integer
        cheap = self.within(local, 2 * local.reach, integer).holding(x, integer)
        margins = INSIDE * np.linalg.norm(cheap.linearised(x)[1].limits, axis=0)

        def outlook(points: Vector) -> Outlook:
            found = local.outlook(points)
            return found._replace(limits=found.limits + margins)

        def is_inside(point: Vector) -> bool:
            return bool((local.outlook(point[None]).limits <= -margins / 2).all())

        found = restore(replace(cheap, outlook=outlook), x, is_inside)
        return x if found is None else found
