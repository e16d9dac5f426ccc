"""The next designs to call: of many candidates, those from which the surrogate expects the most."""

import math
from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step import regions
from asem_cli.engine.moves.global_step.candidates import Candidates
from asem_cli.engine.moves.global_step.forecast import MEDIAN, Forecaster
from asem_cli.engine.moves.global_step.front import Front, objectives_of
from asem_cli.engine.moves.global_step.gains import Prospect
from asem_cli.engine.moves.global_step.regions import SAMPLE, Area, Metric
from asem_cli.engine.moves.global_step.turns import Turn, Turns
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import MODEL_FAILURES

# Calls that only spread out, before there is a model: beyond those for the variables, and at most.
SPREAD, MOST_SPREAD = 2, 20
# One fit gives a design for every so many calls made, which bounds the time per call.
CALLS_PER_DESIGN, MAX_BATCH, LARGE_BATCH = 150, 24, 5
# Fruitless tries at a new design, after which none is taken to be left.
MAX_MISSES = 10
# With one objective, the search starts from so many of the best calls.
BEST_CALLS = 8
# No variable counts for less than this in a distance, whatever the model says.
LEAST_RELEVANCE = 0.1
# A corrected call is corrected again while that leaves no more than this share of its violation.
PROGRESS = 0.3
# Under noise, a design counts as feasible from this chance on.
SAFE = 0.5


class GlobalStep:
    def __init__(self, terrain: Terrain) -> None:
        """It listens at once, so that it learns from what is added before the first point is asked."""
        self._terrain, self._history = terrain, terrain.history
        self._has_one_objective = terrain.question.traits.count_objectives == 1
        self.front = Front(terrain.history, terrain.question.traits.count_objectives)
        self.candidates, self._turns = Candidates(terrain), Turns(has_ends=not self._has_one_objective)
        self._wide, self._local = Forecaster(terrain, self.front), Forecaster(terrain, self.front)
        self._planned = deque[Vector]()
        # For each design under way: whose turn it was, and the violation below which it is corrected.
        self._under_way: dict[bytes, tuple[Turn, float]] = {}
        self._near_misses: list[Call] = []
        # The expected gain of the latest design from the whole space, or else its chance to be feasible.
        self.promise = math.inf
        # Under noise, the call that is believed to be the best.
        self.favourite: Call | None = None
        terrain.history.listeners.append(self._note)

    def next_design(self, pending: Vector) -> Vector | None:
        """One that has not been called, and is not among the pending ones. None if none was found."""
        history, log = self._history, self._terrain.log
        self.candidates.keep_clear_of(np.vstack([history.points, pending]))
        if self.candidates.designs is not None and not len(self.candidates.new(self.candidates.designs)):
            return None
        count = 1 if self._has_one_objective else min(1 + log.evaluations // CALLS_PER_DESIGN, MAX_BATCH)
        for _ in range(MAX_MISSES):
            if not self._planned:
                log.iterations += 1
                self._planned.extend(self._next_designs(count, pending))
            x = self._terrain.mended(self._planned.popleft()) if self._planned else None
            if x is not None and x not in history and not (x == pending).all(axis=1).any():
                return x
        return None

    def _note(self, call: Call, _: Value) -> None:
        if planned := self._under_way.pop(call.x.tobytes(), None):
            turn, bar = planned
            turn.judge(has_gained=self.front.calls[-1:] == [call])
            if self._terrain.question.traits.has_equalities and 0 < call.value.violation < bar:
                self._near_misses.append(call)

    def _next_designs(self, count: int, pending: Vector) -> list[Vector]:
        history, space = self._history, self._terrain.space
        if not history.calls and not len(pending):
            return [space.start]
        self.candidates.variation.cover(np.array([each.x for each in self.front.calls]))
        # A front must know the whole space, where one objective needs only the way down.
        more = (space.size + int(space.unordered.sum())) // 2 if self._has_one_objective else space.size + 2
        if len(history.calls) > 1 and len(history.calls) + len(pending) >= min(SPREAD + more, MOST_SPREAD):
            with suppress(*MODEL_FAILURES):
                return self._most_promising(count, pending)
        return self.candidates.least_like(np.vstack([history.points[-SAMPLE:], pending]))

    def _most_promising(self, count: int, pending: Vector) -> list[Vector]:
        turn, leaders, rng = self._next_turn(), self._leaders(), self._terrain.rng
        anchor = leaders[regions.choose_anchor(self.front.objectives, rng, is_an_end=turn.seeks_ends)]
        area, forecaster = self._area(turn, leaders, anchor), self._wide if turn.is_wide else self._local
        forecaster.fit(area.sample, self.candidates.variation.corners)
        if corrected := self._correction(forecaster, turn):
            return corrected
        prospect = self._prospect(forecaster, area, anchor, turn)
        if len(near := pending[area.contains(pending)]):
            prospect.believe(forecaster(near))
            forecaster.surrogate.expect(near)
        sample = set(area.sample)
        parents = np.array([anchor.x, *(each.x for each in leaders if each in sample)])
        lies_on_limits = self._has_one_objective or self._terrain.question.traits.has_equalities
        limits = partial(forecaster.limits, ceiling=prospect.ceiling)
        points, scores = self.candidates.best(
            lambda points: prospect.score(forecaster(points)),
            limits if lies_on_limits and anchor.value.constraints else None,
            parents,
            area,
            is_quick=count >= LARGE_BATCH,
        )
        self.promise = math.exp(min(scores[0], 0.0)) if turn.is_wide else self.promise
        batch = prospect.batch(points, forecaster(points), count) if count > 1 else [points[0]]
        self._under_way |= {x.tobytes(): (turn, math.inf) for x in batch}
        return batch

    def _next_turn(self) -> Turn:
        """Local turns begin once there are calls to spare, and take over as the sample fills up."""
        made = max(len(self._history.calls), self._terrain.log.evaluations)
        has_local = made > 1.5 * regions.fewest_for_local(self._terrain.space.size)
        wide_share = 1.0 if self._has_one_objective else min(SAMPLE / made, 1.0)
        return self._turns.next(wide_share=wide_share, local_share=min(made / SAMPLE, 1.0) ** 2 * has_local)

    def _leaders(self) -> list[Call]:
        """The front. With one objective, or while it is empty, the best calls."""
        if self.front.calls and not self._has_one_objective:
            return self.front.calls
        return sorted(self._history.calls, key=lambda each: each.value.standing)[:BEST_CALLS]

    def _area(self, turn: Turn, leaders: list[Call], anchor: Call) -> Area:
        rng, is_label = self._terrain.rng, self._terrain.space.unordered
        widths, relevances = self.candidates.variation.widths, self._wide.surrogate.relevances()
        metric = Metric(np.where(is_label, 1.0, widths) / np.maximum(relevances, LEAST_RELEVANCE), is_label)
        calls = list(dict.fromkeys([*self._history.calls, *leaders]))
        if not turn.is_wide:
            return regions.local_area(calls, anchor.x, metric, rng)
        first = [leaders[row] for row in rng.permutation(len(leaders))[: SAMPLE // 3].tolist()]
        return Area(regions.spread_sample(calls, first, metric), widths, metric, anchor.x)

    def _prospect(self, forecaster: Forecaster, area: Area, anchor: Call, turn: Turn) -> Prospect:
        front = self.front.objectives
        worked = [each for each in area.sample if not self.front.has_failed(each)]
        if self._has_one_objective and self._history.is_noisy:
            # The best draw is a lucky one.
            believed = forecaster(np.array([each.x for each in worked]))
            rows = np.flatnonzero(believed.log_chances > np.log(SAFE))
            rows = rows[np.argsort(believed.objectives[MEDIAN, rows, 0])[:1]]
            front = believed.objectives[MEDIAN, rows]
            self.favourite = worked[rows[0]] if len(rows) else None
        elif self._has_one_objective and self.front.calls:
            front = forecaster.exact(self.front.calls)[0]
        others = np.vstack([front, forecaster.exact(worked)[0]])
        return Prospect(front, others, objectives_of(anchor), seeks_ends=turn.seeks_ends)

    def _correction(self, forecaster: Forecaster, turn: Turn) -> list[Vector]:
        """For a call that only missed an equality. Chance alone never hits so thin a band."""
        while self._near_misses:
            call = self._near_misses.pop()
            is_dominated = (self.front.objectives <= objectives_of(call)).all(axis=1).any()
            if is_dominated or self.front.has_failed(call):
                continue
            x = call.x[None]
            errors = forecaster.exact([call])[1] - forecaster.limits(x)
            (corrected,) = self.candidates.onto(partial(forecaster.limits, errors=errors), x)
            self._under_way[corrected.tobytes()] = turn, PROGRESS * call.value.violation
            return [corrected]
        return []
