"""The next design: the one from which the settings that bind promise the most."""

import math
from functools import partial

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.candidates import Candidates
from asem_cli.engine.moves.global_step.forecast import Forecast
from asem_cli.engine.moves.global_step.gains import Prospect
from asem_cli.engine.moves.global_step.regions import Area, Metric
from asem_cli.engine.moves.global_step.step import BEST_CALLS
from asem_cli.engine.moves.settings.outlook import Design, Outlook
from asem_cli.engine.moves.settings.roster import Roster
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import NoModel

# A forecast is right only near the design that was last reviewed. If a review belies it by so much in the
# log of the chance, the search is made again within these shares of the box.
BELIED, RADII = 1.5, (math.inf, 0.4, 0.15)


class Proposals:
    """Its points have every variable."""

    def __init__(self, gateway: Gateway, outlook: Outlook, seed: int) -> None:
        self._gateway, self._outlook = gateway, outlook
        terrain = Terrain(gateway, 1e-10, "none", seed)
        self._candidates, self.rng = Candidates(terrain), terrain.rng
        self.count = 0

    def unlike(self, designs: list[Design]) -> Vector | None:
        """Far from these."""
        if not designs:
            return self._gateway.whole.start
        if not self._gateway.space.size:
            return None
        self._candidates.keep_clear_of(seen := self._points(designs))
        return next(map(self._gateway.widened, self._candidates.least_like(seen)), None)

    def promising(
        self, roster: Roster, earlier: list[Design], busy: list[Design], caution: float
    ) -> tuple[Design, float] | None:
        """A reviewed design and its promise, in which the chance to be feasible has the power `caution`.

        `earlier` are the reviewed designs of the fidelity before.
        """
        taken, front = [*filter(roster.is_settled, roster.designs), *busy], roster.objectives(roster.front)
        self.count += 1
        if not self._gateway.space.size:
            if (only := roster.design(self._gateway.whole.start)) in taken:
                return None
            self._outlook.review(only, front)
            return only, 1.0
        shuffled = [roster.front[row] for row in self.rng.permutation(len(roster.front))]
        leaders = [*shuffled, *roster.reviewed[:BEST_CALLS], *roster.designs[-3:], *earlier[:3]]
        self._candidates.variation.cover(self._points(leaders[:1]))
        self._candidates.keep_clear_of(self._points(taken))
        seen = roster.objectives([*roster.reviewed, *earlier])
        seeks_ends = front.shape[1] > 1 and self.count % 3 == 0
        prospect = Prospect(front, seen, roster.objectives(leaders)[0], seeks_ends=seeks_ends)
        found = None
        for radius in RADII:
            try:
                x, score = self._best(prospect, self._points(leaders), radius, caution)
            except NoModel:
                break
            (foreseen,) = self._outlook(x[None]).log_chances
            self._outlook.review(design := roster.design(x), front)
            found, leaders = (design, math.exp(min(score, 0.0))), [design]
            if caution * design.review.log_chance > caution * foreseen - BELIED:
                break
            design.is_dropped = True
        return found

    def _best(
        self, prospect: Prospect, parents: Vector, radius: float, caution: float
    ) -> tuple[Vector, float]:
        widened, widths = self._gateway.widened, self._candidates.variation.widths

        def score(points: Vector) -> Vector:
            objectives, log_chances = self._outlook(widened(points))
            return prospect.score(Forecast(objectives, caution * log_chances))

        limits = partial(self._limits, ceiling=prospect.ceiling)
        area = Area(
            [], min(radius, 1.0) * widths, Metric(widths, self._gateway.space.unordered), parents[0], radius
        )
        points, scores = self._candidates.best(
            score,
            limits if limits(parents[:1]).size else None,
            parents,
            area,
            dearness=self._outlook.count_settings**0.7,
        )
        return widened(points[0]), float(scores[0])

    def _limits(self, points: Vector, ceiling: float | None) -> Vector:
        return self._outlook.limits(self._gateway.widened(points), ceiling)

    def _points(self, designs: list[Design]) -> Vector:
        return np.reshape(
            [self._gateway.narrowed(each.x) for each in designs], (len(designs), self._gateway.space.size)
        )
