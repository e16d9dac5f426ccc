"""The search for the new design at which the acquisition function is highest."""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from asem_cli.engine.acquisition.regions import SearchRegion
from asem_cli.engine.acquisition.variation import Variation
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.scattering import ITERATIONS, projected

# The candidates: of each sort at first, then in each round around the best so far.
FIRST_CANDIDATES, OFFSPRING, PARENTS = 200, 120, 12
# The shortest and the longest step of each round, as shares of the region.
ROUNDS = ((0.03, 0.5), (0.02, 0.3), (0.01, 0.2), (0.003, 0.1), (0.001, 0.03))
# In every other round, so many over the number of variables are moved to where the limits hold, and at most
# so many. Each integer moves with the reals by this chance.
PROJECTED, MOST_PROJECTED, RELAXED = 450, 80, 0.6
# Of those that break a rule: so many over the number of variables are moved at once, or else so many singly.
MOVED, MENDED = 800, 2
# In a space this small, every design is a candidate.
MAX_LISTED = 2_000
# With one objective, steps shorter than this share of the box are the local step's.
SPACING = 1e-3

Score = Callable[[Vector], Vector]


class AcquisitionMaximiser:
    """This is a small evolution strategy over the new designs that keep the a priori constraints."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain, self._space, self._question = terrain, terrain.space, terrain.question
        self.variation = Variation(terrain)
        self.spacing = 0.0 if terrain.uses(Step.PARETO_SEARCH) else SPACING
        self._last_best = np.zeros((0, terrain.space.size))
        # Between two rows of a table with several columns lies nothing that is like either.
        tables = [index for index, rows in terrain.question.catalogues.items() if rows.shape[1] > 1]
        self._relaxed = np.isin(
            np.arange(terrain.space.size), np.setdiff1d(terrain.variables.integers, tables)
        )

    @cached_property
    def designs(self) -> Vector | None:
        """All of them, if they are few."""
        space, allowed = self._space, self._terrain.allowed
        if allowed:
            is_few = allowed.designs is not None and len(allowed.designs) <= MAX_LISTED
            return np.asarray(allowed.designs) + 0.0 if is_few else None
        if space.count_points() > MAX_LISTED:
            return None
        return np.array(list(product(*map(np.arange, space.lower + 0.0, space.upper + 1))))

    def keep_clear_of(self, taken: Vector) -> None:
        """No candidate is nearer to one of these points than the tolerance and the jitter allow."""
        from scipy.spatial import KDTree

        least = self._terrain.scales.finest(self._terrain.history.best_x) + 1e-100
        least = np.maximum(least, self.spacing * self.variation.widths)
        self._units = np.where(self._space.integer, 0.5, least)
        self._taken = KDTree(taken / self._units)

    def new(self, points: Vector) -> Vector:
        is_clear = self._taken.query(points / self._units, p=np.inf, distance_upper_bound=1.0)[0] > 1
        unique = {each.tobytes(): each for each in points[is_clear]}.values()
        return np.reshape(
            [each for each in unique if each not in self._terrain.history], (-1, self._space.size)
        )

    def least_like(self, seen: Vector) -> list[Vector]:
        """A design that shares few labels with these, and lies far from them, if there is any."""
        if self.designs is not None:
            points = self.new(self._terrain.rng.permutation(self.designs))
        elif not len(points := self._callable(self.variation.anywhere(FIRST_CANDIDATES, 0.0), mends=False)):
            points = self._callable(self.variation.anywhere(FIRST_CANDIDATES, 0.6), mends=True)
        offsets = (points[:, None] - seen) / self.variation.widths
        # The middle of a range counts as near to all of it, or every point would go to a corner.
        likeness = np.where(self._space.unordered, offsets == 0, np.exp(-((4 * offsets) ** 2))).sum(axis=2)
        return list(points[np.argsort((likeness**2).sum(axis=1), kind="stable")[:1]])

    def best(
        self,
        score: Score,
        limits: Score | None,
        parents: Vector,
        region: SearchRegion,
        *,
        is_quick: bool = False,
        relative_cost: float = 1.0,
    ) -> tuple[Vector, Vector]:
        """Candidates and their scores, the best first. `limits` are those that the best designs lie on.

        If those are so many times dearer than one prediction, fewer candidates are moved onto them.
        """
        self._projected = int(
            min(PROJECTED // max(self._space.size, 1) + 1, MOST_PROJECTED) / relative_cost
        ) + (relative_cost > 1)
        scores: dict[bytes, float] = {}

        def ranked(points: Vector) -> Vector:
            points = self._callable(points, mends=not scores)
            is_scored = np.array([each.tobytes() in scores for each in points], dtype=bool)
            if len(points := points[region.contains(points) & ~is_scored]):
                scores.update(zip(map(np.ndarray.tobytes, points), score(points).tolist(), strict=True))
            if not scores:
                raise NoModel
            best = sorted(scores, key=scores.__getitem__, reverse=True)[:FIRST_CANDIDATES]
            return np.frombuffer(b"".join(best)).reshape(len(best), -1)

        found = ranked(self._first(parents, region, limits) if self.designs is None else self.designs)
        rounds = () if self.designs is not None else ROUNDS[: 1 if is_quick else None]
        for number, shares in enumerate(rounds):
            leaders, variation = self._distinct(found), self.variation
            near = variation.around(leaders, OFFSPRING, region.reach, shares)
            points = [near, variation.between(leaders, OFFSPRING // 4), variation.other_rows(found[0])]
            if limits and number % 2:
                points.append(
                    self.onto(limits, np.vstack([leaders, near[-self._projected :]]), relaxes=number == 1)
                )
            found = ranked(np.vstack(points))
        self._last_best = self._distinct(found)
        return found, np.array([scores[each.tobytes()] for each in found])

    def onto(self, limits: Score | None, points: Vector, *, relaxes: bool = False) -> Vector:
        """Moved to where these limits and the rules hold. With `relaxes`, some integers move first."""
        space, widths = self._space, self.variation.widths
        # A step on the surrogate is dear.
        iterations = ITERATIONS // 2 if limits else ITERATIONS

        def constraints(each: Vector) -> tuple[Vector, Vector]:
            below, equal = self._question.rules(each)
            return np.hstack([limits(each), below]) if limits else below, equal

        if relaxes and self._relaxed.any():
            moves = ~space.integer | (self._relaxed & (self._terrain.rng.random(points.shape) < RELAXED))
            points = self.variation.valid(projected(constraints, points, space, widths, moves, iterations))
        return self.variation.valid(projected(constraints, points, space, widths, ~space.integer, iterations))

    def _first(self, parents: Vector, region: SearchRegion, limits: Score | None) -> Vector:
        near = self.variation.around(parents, FIRST_CANDIDATES, region.reach, (0.01, 0.5))
        far = self.variation.anywhere(FIRST_CANDIDATES)
        points = [near, self.variation.between(parents, FIRST_CANDIDATES), far, self._last_best]
        if limits:
            some = np.vstack([near[-2 * self._projected :], far[: self._projected]])
            points.append(self.onto(limits, some, relaxes=True))
        return np.vstack(points)

    def _callable(self, points: Vector, *, mends: bool) -> Vector:
        """Those that are new, and keep the rules or can be moved to where they do."""
        allowed, keeps_rules = self._terrain.allowed, self._question.keeps_rules
        if allowed and self.designs is None and not (is_kept := keeps_rules(points)).all():
            moved = self.onto(
                None, self._terrain.rng.permutation(points[~is_kept])[: MOVED // self._space.size]
            )
            kept = np.vstack([points[is_kept], moved[keeps_rules(moved)]])
            mended = map(allowed.near, points[: MENDED if mends and not len(kept) else 0])
            points = np.vstack([kept, *(x + 0.0 for x in mended if x is not None)])
        return self.new(points)

    def _distinct(self, ranked: Vector) -> Vector:
        """The best few, and the best of each other pick of the discrete values, whose reals may catch up."""
        firsts = np.unique(ranked * self._space.integer + 0.0, axis=0, return_index=True)[1].tolist()
        rows = list(dict.fromkeys([*range(PARENTS // 3), *sorted(firsts), *range(PARENTS)]))[:PARENTS]
        return ranked[[row for row in rows if row < len(ranked)]]
