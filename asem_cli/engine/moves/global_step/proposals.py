"""The next designs to call: of many candidates, those that the models expect to add the most."""

from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step import regions
from asem_cli.engine.moves.global_step.equalities import Equalities
from asem_cli.engine.moves.global_step.forecast import Forecast, Forecaster
from asem_cli.engine.moves.global_step.prospect import Prospect
from asem_cli.engine.moves.global_step.record import Record
from asem_cli.engine.moves.global_step.regions import SAMPLE, Metric, Region
from asem_cli.engine.moves.global_step.turns import Turn, Turns
from asem_cli.engine.moves.global_step.variation import Variation
from asem_cli.engine.subproblem.errors import MODEL_FAILURES, NoModel

# Calls that only spread out, before there is a model: beyond one for each variable, and at most.
SPREAD, MOST_SPREAD = 4, 20
# The candidates: of each sort at first, then in each round around the best so far.
FIRST_CANDIDATES, OFFSPRING, PARENTS = 200, 120, 8
# The shortest and the longest step of each round, as shares of the region. A large batch gets the first only.
ROUNDS, LARGE_BATCH = [(0.03, 0.5), (0.01, 0.2), (0.003, 0.1), (0.0003, 0.03)], 5
# In each round, so many candidates that break a rule are moved to where they keep it, and so many to where
# the models meet the equalities among the limits.
MENDED, PROJECTED = 4, 30
# In a space this small, every design is a candidate.
MAX_LISTED = 2_000
# No variable counts for less than this in a distance, whatever the models say.
LEAST_RELEVANCE = 0.1


class Proposer:
    def __init__(self, gateway: Gateway, record: Record, rng: np.random.Generator, *, is_noisy: bool) -> None:
        self._space, self._question, self._allowed = gateway.space, gateway.question, gateway.allowed
        self._record, self._rng, self._turns = record, rng, Turns(record)
        self._variation = Variation(gateway.space, gateway.question, rng)
        self._wide, self._local = (
            Forecaster(record, gateway.space, self._variation.corners, is_noisy=is_noisy) for _ in range(2)
        )
        tolerance, self._equalities = gateway.question.equality_tolerance, None
        if tolerance is not None:
            self._equalities = Equalities(record, gateway.space, self._variation.widths, tolerance)
        self._pending = set[bytes]()

    @cached_property
    def designs(self) -> Vector | None:
        """All of them, if they are few."""
        space = self._space
        if self._allowed:
            designs = self._allowed.designs
            return designs + 0.0 if designs is not None and len(designs) <= MAX_LISTED else None
        if space.count_points() > MAX_LISTED:
            return None
        return np.array(list(product(*map(np.arange, space.lower + 0.0, space.upper + 1))))

    def next_designs(self, count: int, pending: Vector) -> list[Vector]:
        """At most so many, and none if no new one was found."""
        record, self._pending = self._record, {each.tobytes() for each in pending + 0.0}
        if not len(record) and not len(pending):
            return [self._space.start]
        self._variation.cover(record.points[record.front])
        if len(record) > 1 and len(record) + len(pending) >= min(self._space.size + SPREAD, MOST_SPREAD):
            with suppress(*MODEL_FAILURES):
                return self._most_promising(count, pending)
        return self._farthest(np.vstack([record.points[-SAMPLE:], pending]))

    def _farthest(self, seen: Vector) -> list[Vector]:
        """Of a few new designs. More would drive every choice to a corner."""
        if self.designs is None:
            points = self._variation.anywhere(FIRST_CANDIDATES, on_bounds=0.0)
        else:
            points = self._rng.permutation(self.designs)
        points, metric = self._callable(self._new(points))[:10], self._metric(np.ones(self._space.size))
        return sorted(points, key=lambda x: -metric.squares(seen, x).min())[:1]

    def _most_promising(self, count: int, pending: Vector) -> list[Vector]:
        record = self._record
        has_local = len(record) > 1.5 * regions.fewest_for_local(self._space.size)
        turn = self._turns.next(
            wide_share=min(SAMPLE / len(record), 1.0),
            local_share=min(len(record) / SAMPLE, 1.0) ** 2 * has_local,
        )
        region, forecaster = self._region(turn), self._wide if turn.is_wide else self._local
        forecaster.fit(region.sample)
        if self._equalities and (x := self._equalities.correction(forecaster)) is not None:
            for corrected in self._callable(self._new(self._question.held(x[None]))):
                return [corrected]
        prospect = Prospect(record, region.anchor, seeks_ends=turn.seeks_ends)
        if len(near := pending[region.contains(pending)]):
            prospect.believe(forecaster(near))
            forecaster.expect(near)
        rounds = ROUNDS[:1] if count >= LARGE_BATCH else ROUNDS
        points = self._best_candidates(region, forecaster, prospect, rounds)
        batch = _batch(points, forecaster(points), prospect, count) if count > 1 else [points[0]]
        turn.unjudged += batch
        return batch

    def _metric(self, relevances: Vector) -> Metric:
        widths = np.where(self._space.unordered, 1.0, self._variation.widths)
        return Metric(widths / np.maximum(relevances, LEAST_RELEVANCE), self._space.unordered)

    def _region(self, turn: Turn) -> Region:
        record, rng, metric = self._record, self._rng, self._metric(self._wide.relevances())
        anchor = regions.choose_anchor(record, rng, is_an_end=turn.seeks_ends)
        if turn.is_wide:
            return regions.wide_region(record, anchor, metric, self._variation.widths, rng)
        return regions.local_region(record, anchor, metric, rng)

    def _best_candidates(
        self, region: Region, forecaster: Forecaster, prospect: Prospect, rounds: list[tuple[float, float]]
    ) -> Vector:
        """The best first."""
        variation, found, scores = self._variation, np.zeros((0, self._space.size)), np.zeros(0)

        def score(points: Vector) -> Vector:
            return prospect.score(forecaster(points))

        def consider(points: Vector) -> Vector:
            nonlocal found, scores
            if self._equalities and self.designs is None:
                some = self._rng.permutation(points)[:PROJECTED]
                points = np.vstack(
                    [points, self._question.held(self._equalities.projected(forecaster, some))]
                )
            points = self._new(points[region.contains(points)], found)
            if self._allowed and len(points):
                points = self._callable(points[np.argsort(-score(points), kind="stable")])
            if len(points):
                found, scores = np.vstack([found, points]), np.append(scores, score(points))
            if not len(found):
                raise NoModel
            return found[np.argsort(-scores, kind="stable")[:FIRST_CANDIDATES]]

        if self.designs is not None:
            return consider(self.designs)
        first = [
            variation.around(region.parents, FIRST_CANDIDATES, region.reach, (0.01, 0.5)),
            variation.between(region.parents, FIRST_CANDIDATES),
            variation.anywhere(FIRST_CANDIDATES),
        ]
        best = consider(np.vstack(first))
        for shares in rounds:
            near = variation.around(best[:PARENTS], OFFSPRING, region.reach, shares)
            best = consider(np.vstack([near, variation.between(best[:PARENTS], OFFSPRING // 4)]))
        return best

    def _new(self, points: Vector, taken: Vector | None = None) -> Vector:
        known = self._pending if taken is None else self._pending | {each.tobytes() for each in taken}
        rows = {each.tobytes(): row for row, each in enumerate(points) if each not in self._record}
        return points[[row for key, row in rows.items() if key not in known]]

    def _callable(self, points: Vector) -> Vector:
        """Those that keep the rules. The first few that do not are moved to where they do."""
        if self._allowed is None or not len(points):
            return points
        is_kept = self._question.keeps_rules(points)
        mend = self._allowed.mended if is_kept.any() else self._allowed.near
        mended = [x for x in map(mend, points[~is_kept][:MENDED]) if x is not None]
        return self._new(np.vstack([points[is_kept], *mended]) + 0.0)


def _batch(points: Vector, forecast: Forecast, prospect: Prospect, count: int) -> list[Vector]:
    chosen = [0]
    while len(chosen) < min(count, len(points)):
        last = chosen[-1:]
        prospect.believe(
            Forecast(forecast.objectives[:, last], forecast.log_chances[last], forecast.limits[last])
        )
        scores = prospect.score(forecast)
        scores[chosen] = -np.inf
        chosen.append(int(scores.argmax()))
    return list(points[chosen])
