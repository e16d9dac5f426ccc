"""Bayesian optimisation over the whole space, for where labels dominate.

A label has no neighbours to step to, so local moves learn little from a call. A model of all calls learns
from each what every one of its labels is worth.
"""

import math
from contextlib import suppress
from itertools import repeat

import numpy as np

from asem_cli.engine.core.protocol import Fork, Steps
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.surrogate.kriging import Kriging, chance_below_zero, expected_gain

# Calls that only spread out, before there is a model.
SPREAD = 6
# A fit costs the cube of the calls, and by then descents do as well.
MAX_CALLS = 200
# Calls with no gain after which descents take over: for each variable, and for each label in a space of
# labels alone.
PATIENCE_PER_VARIABLE, PATIENCE_PER_LABEL = 6, 2
RANDOM_CANDIDATES, NEAR_CANDIDATES, MENDED_CANDIDATES = 1_500, 1_000, 40
# The lengths are fitted anew once the calls have grown by this factor.
REFIT = 1.08
MAX_LIMITS = 4


def labels_dominate(terrain: Terrain) -> bool:
    """A known cost is used better by the models of the outputs."""
    labels = len(terrain.variables.choices)
    return labels >= 2 and 2 * labels >= terrain.space.size and not terrain.question.is_objective_known


class Survey:
    def __init__(self, terrain: Terrain) -> None:
        self._terrain, space = terrain, terrain.space
        centre, widths = space.start, terrain.scales.widths
        self._low = np.where(terrain.variables.boxed, space.lower, np.maximum(space.lower, centre - widths))
        self._high = np.where(terrain.variables.boxed, space.upper, np.minimum(space.upper, centre + widths))
        # For each model, its lengths and the number of calls that they were fitted to.
        self._fitted: dict[int, tuple[Vector, int]] = {}
        self._is_over = False
        self._asked = list[Vector]()

    def run(self) -> Steps[None]:
        terrain, variables = self._terrain, self._terrain.variables
        patience = PATIENCE_PER_VARIABLE * terrain.space.size
        if not len(variables.reals):
            patience += (
                PATIENCE_PER_LABEL * int(terrain.space.upper[variables.choices].sum())
                if terrain.has_budget
                else 0
            )
        best, idle = terrain.record.best, 0

        def call() -> Steps[None]:
            nonlocal best, idle
            self._is_over = idle > patience or len(terrain.record.calls.latest) >= MAX_CALLS
            if self._is_over or (x := self.next_point()) is None:
                self._is_over = True
                return
            terrain.log.iterations += 1
            yield x
            best, idle = (terrain.record.best, 0) if terrain.record.best < best else (best, idle + 1)

        yield Fork(None if self._is_over else call() for _ in repeat(None))

    def next_point(self) -> Vector | None:
        """None if no new one was found."""
        terrain, calls = self._terrain, self._terrain.record.calls
        pending = np.reshape(
            [each for each in self._asked if calls.find(each) is None], (-1, terrain.space.size)
        )
        seen = np.vstack([pending, *(each.x for each in calls.latest)])
        if not len(candidates := self._candidates(seen) if len(seen) else terrain.space.start[None]):
            return None
        scores = self._spread(candidates, seen)
        if sum(each.value.f < math.inf for each in calls.latest) >= 2 and len(seen) >= SPREAD:
            with suppress(*MODEL_FAILURES):
                scores = self._promise(candidates, pending)
        self._asked = [*pending, candidates[scores.argmax()]]
        return self._asked[-1]

    def _places(self, points: Vector) -> Vector:
        space, question = self._terrain.space, self._terrain.question
        places = np.where(space.unordered, points, (points - self._low) / (self._high - self._low))
        for index in question.logarithmic:
            places[:, index] = np.log(points[:, index] / self._low[index]) / np.log(
                self._high[index] / self._low[index]
            )
        return places

    def _spread(self, candidates: Vector, seen: Vector) -> Vector:
        """High for a point that shares few labels with the others, and lies far from them."""
        offsets = self._places(candidates)[:, None] - self._places(seen[-SPREAD * 5 :])
        # The middle of a range counts as near to all of it, or every point would go to a corner.
        likeness = np.where(self._terrain.space.unordered, offsets == 0, np.exp(-((4 * offsets) ** 2))).sum(
            axis=2
        )
        spread: Vector = -(likeness**2).sum(axis=1)
        return spread

    def _promise(self, candidates: Vector, pending: Vector) -> Vector:
        """The expected gain, times the chance that the limits hold."""
        record = self._terrain.record
        calls = sorted(record.calls.latest, key=lambda each: each.value.standing)[:MAX_CALLS]
        places, has_failed = (
            self._places(np.array([each.x for each in calls])),
            np.array([record.calls.has_failed(each, record.best) for each in calls]),
        )
        values = np.array([each.value.f for each in calls])
        # A failure counts as a poor value, and no poor value as worse than that.
        low, middle, high = np.percentile(values[~has_failed], (0, 50, 90))
        values = np.where(has_failed, high, np.minimum(values, high + 2 * (middle - low)))
        is_feasible = np.array([not each.value.violation for each in calls]) & ~has_failed
        new, waiting = self._places(candidates), self._places(pending)
        model = self._model(0, places, values)
        means, deviations = model.predict(new, waiting)
        believed = model.predict(
            np.vstack([places[is_feasible], waiting if is_feasible.all() else waiting[:0]]), waiting[:0]
        )[0]
        promise = expected_gain(means, deviations, believed.min()) if len(believed) else deviations**0.1
        limits = np.array(
            [each.value.constraints for each, failed in zip(calls, has_failed, strict=True) if not failed]
        )
        limits = np.nan_to_num(limits, nan=0.0) / (limits.std(axis=0) + 1e-300)
        limits = limits if limits.shape[1] <= MAX_LIMITS else limits.max(axis=1, keepdims=True)
        for number, excesses in enumerate(limits.T, 1):
            promise = promise * chance_below_zero(
                *self._model(number, places[~has_failed], excesses).predict(new, waiting[:0])
            )
        return promise

    def _model(self, number: int, places: Vector, values: Vector) -> Kriging:
        logs, count = self._fitted.get(number, (None, 0))
        is_due = len(values) >= REFIT * count
        model = Kriging(places, values, self._terrain.space.unordered, None if is_due else logs)
        self._fitted[number] = model.logs, len(values) if is_due else count
        return model

    def _candidates(self, seen: Vector) -> Vector:
        """New points that the rules allow: anywhere, and near the best ones."""
        terrain, space, rng, allowed = (
            self._terrain,
            self._terrain.space,
            self._terrain.rng,
            self._terrain.allowed,
        )
        half = 0.5 * space.integer
        points = rng.uniform(
            self._low - half, self._high + half, (RANDOM_CANDIDATES + NEAR_CANDIDATES, space.size)
        )
        for index in terrain.question.logarithmic:
            low, high = self._low[index], self._high[index]
            points[:, index] = low * (high / low) ** rng.random(len(points))
        if len(seen) >= SPREAD and (
            best := sorted(terrain.record.calls.latest, key=lambda each: each.value.standing)[:4]
        ):
            near = np.array([each.x for each in best])[rng.integers(len(best), size=NEAR_CANDIDATES)]
            steps = (
                rng.normal(size=near.shape)
                * 10 ** rng.uniform(-2.5, -0.5, (len(near), 1))
                * (self._high - self._low)
            )
            is_redrawn = space.integer & (rng.random(near.shape) < 1.5 / space.size)
            points[RANDOM_CANDIDATES:] = np.where(
                is_redrawn, points[RANDOM_CANDIDATES:], np.where(space.unordered, near, near + steps)
            )
        points = terrain.question.held(terrain.variables.snap(rng.permutation(points)))
        if allowed:
            is_kept = terrain.question.keeps_rules(points)
            if allowed.designs is not None:
                points = rng.permutation(allowed.designs)[: len(points)]
            else:
                mended = map(allowed.near, points[~is_kept][:MENDED_CANDIDATES])
                points = (
                    np.vstack([points[is_kept], *(each for each in mended if each is not None)])
                    if is_kept.sum() < MENDED_CANDIDATES
                    else points[is_kept]
                )
        taken, new = {each.tobytes() for each in seen + 0.0}, {each.tobytes(): each for each in points + 0.0}
        return np.reshape([each for key, each in new.items() if key not in taken], (-1, space.size))
