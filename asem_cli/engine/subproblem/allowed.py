"""The points that a question's rules and conditions allow, and the way to the nearest of them."""

from functools import cached_property

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.subproblem.mixed import solve_mixed
from asem_cli.engine.subproblem.problem import Cheap, Outlook
from asem_cli.engine.subproblem.scattering import projected, scatter
from asem_cli.engine.subproblem.smooth import restore

MAX_LISTED = 100_000
MAX_REMEMBERED = 2_000
# Starts of the search for a point that keeps the rules: in passing, and before saying that there is none.
STARTS, THOROUGH_STARTS = 1, 40
SAMPLES, PROJECTED = 2_000, 200
# Bounds further apart than this many times a variable's size say nothing of its scale.
LOOSE = 1e6


class Allowed:
    def __init__(self, space: Space, question: Question) -> None:
        self._space, self._question = space, question
        size, width = np.maximum(abs(space.start), 1.0), space.upper - space.lower
        self._units = np.where(width <= LOOSE * size, np.maximum(width, 1e-100), size)
        self._mended: dict[bytes, Vector | None] = {}
        self._rng = np.random.default_rng(0)

    @cached_property
    def designs(self) -> Vector | None:
        """All of them, if they are few."""
        return self._question.all_designs(MAX_LISTED)

    def contains(self, x: Vector) -> bool:
        return bool(self._question.keeps_rules(self._question.held(x[None]))[0])

    def mended(self, x: Vector) -> Vector | None:
        """The point itself, or a near one with the same discrete values. None if those break a rule."""
        if not self._question.traits.has_rules:
            return self._held(x)
        key = x.tobytes()
        if key not in self._mended:
            if len(self._mended) >= MAX_REMEMBERED:
                self._mended.clear()
            cheap = self._distance_from(x).holding(x, self._space.integer)
            with np.errstate(all="ignore"):
                found = restore(cheap, self._held(x), self._is_clear)
                # Rules may leave no room at all, as two that face each other do.
                found = x if found is None and self.contains(x) else found
            self._mended[key] = None if found is None else self._held(found)
        return self._mended[key]

    def near(self, x: Vector) -> Vector | None:
        """The quick way if that leads anywhere, and else the sure one."""
        mended = self.mended(x)
        return self.nearest(x) if mended is None else mended

    def nearest(
        self, x: Vector, *, away_from: Vector | None = None, is_thorough: bool = False
    ) -> Vector | None:
        """Any variable may move.

        It must differ from `away_from` in a discrete one. None if none was found.
        """
        avoided = np.empty((0, len(x))) if away_from is None else away_from[None]
        if self.contains(x):
            return self._held(x)
        with np.errstate(all="ignore"):
            cheap = self._distance_from(x)
            if self.designs is not None:
                others = self.designs[(self.designs != away_from).any(axis=1)]
                return others[cheap.outlook(others).objective().argmin()] if len(others) else None
            for attempt in range(THOROUGH_STARTS if is_thorough else STARTS):
                start = self._best_sample(cheap, x, attempt) if attempt else x
                if self.contains(start):
                    return self._held(start)
                # Twice, since rules on discrete variables may not add up as the first pass takes them to.
                for _ in range(2):
                    points = solve_mixed(cheap, start, avoided)
                    for point in points:
                        if (found := self.mended(point)) is not None:
                            return found
                    start = points[0] if len(points) else start
        return None

    def _is_clear(self, x: Vector) -> bool:
        return self.contains(x) and self._question.is_clear_of_rules(self._held(x))

    def _held(self, x: Vector) -> Vector:
        held: Vector = self._question.held(x[None])[0]
        return held

    def _distance_from(self, x: Vector) -> Cheap:
        space = self._space

        def outlook(points: Vector) -> Outlook:
            offsets, none = (points - x) / self._units, points[:, :0]
            relabelled = (offsets[:, space.unordered] != 0).astype(float)
            return Outlook(
                relabelled, offsets[:, ~space.unordered], none, none, none, *self._question.rules(points)
            )

        return Cheap(outlook, space, space.lower, space.upper, self._units)

    def _best_sample(self, cheap: Cheap, x: Vector, attempt: int) -> Vector:
        """Of random points, the one that is nearest to keeping the rules.

        Without bounds they reach ever further.
        """
        space, reach = self._space, self._units * 2.0 ** (attempt // 2)
        low, high = np.maximum(space.lower, x - reach), np.minimum(space.upper, x + reach)
        count = SAMPLES if attempt % 2 else 1
        on_bounds = self._rng.random((count, 1)) * (count > 1)
        points = scatter(
            space, np.array([low, high]), on_bounds, self._rng.random((count, len(x))), self._rng
        )
        points[:PROJECTED] = projected(
            self._question.rules, points[:PROJECTED], space, self._units, ~space.integer
        )
        found = cheap.outlook(points)
        violations = found.violations() * ~self._question.keeps_rules(points)[:, None]
        totals = (violations / (np.median(violations, axis=0) + 1e-9)).sum(axis=1)
        best: Vector = points[np.lexsort((found.objective(), totals))[0]]
        return best
