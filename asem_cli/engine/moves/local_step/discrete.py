"""The model step where every variable is an integer, a catalogue or a label."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import cycle

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.local_step.local import (
    UNKNOWN,
    Local,
    axis_steps,
    first_that_works,
    visit,
)
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.subproblem.mixed import solve_mixed
from asem_cli.engine.subproblem.problem import Cheap, Outlook

# The region, as a share of each variable's range: at first and at least, and its factor after a miss.
FIRST_RADIUS, LEAST_RADIUS, SHRINK = 0.25, 0.1, 0.8
# After so many misses, so many single steps follow each. An effect that was nil at the start may not be nil
# here.
MISSES_TO_EXPLORE, EXPLORED = 3, 2
# Every other step may change only so many variables, where the model is surest.
FEW = 3
# Rounds without a gain, for each variable and in all, before the search starts elsewhere.
PATIENCE, LEAST_PATIENCE = 1.5, 8
# As a share of the excess.
OVERSHOOT = 0.3


class DiscreteSearch:
    def __init__(self, walker: Walker, start: Call) -> None:
        self._walker, self._terrain, self._centre = walker, walker.terrain, start
        self._radius = FIRST_RADIUS
        self._changes = cycle([None, FEW] if len(start.x) > FEW + 1 else [None])

    def run(self) -> Steps[None]:
        terrain, misses = self._terrain, 0.0
        yield from self._learn_slopes(sys.maxsize)
        while misses < max(PATIENCE * terrain.space.size, LEAST_PATIENCE):
            terrain.log.iterations += 1
            if not (points := self._proposals()):
                if self._radius >= 1:
                    return
                self._radius, misses = 2 * max(self._radius, 1 / terrain.scales.widths.max()), misses + 1
                continue
            found = yield from together([visit(self._walker, x) for x in points])
            if self._move_to_best(found):
                self._radius, misses = min(1.5 * self._radius, 0.5), 0
            else:
                self._radius = max(SHRINK * self._radius, LEAST_RADIUS)
                misses = misses + len(points) ** 0.5
                if self._centre.value.violation or misses >= MISSES_TO_EXPLORE:
                    yield from self._learn_slopes(max(EXPLORED, terrain.log.workers))

    def _reach(self) -> Vector:
        """In steps. A count that acts through its logarithm takes them in proportion."""
        terrain, x = self._terrain, self._centre.x
        reach = self._radius * terrain.scales.widths
        for index in terrain.question.logarithmic:
            reach[index] = x[index] * np.expm1(
                self._radius * np.log(terrain.space.upper[index] / terrain.space.lower[index])
            )
        return np.where(terrain.space.unordered, 1.0, np.maximum(np.rint(reach), 1))

    def _box(self, reach: Vector) -> tuple[Vector, Vector]:
        space, x, logarithmic = self._terrain.space, self._centre.x, self._terrain.question.logarithmic
        low, high = x - reach, x + reach
        low[logarithmic] = np.floor(x * x / high)[logarithmic]
        return np.where(space.unordered, space.lower, space.clip(low)), np.where(
            space.unordered, space.upper, space.clip(high)
        )

    def _local(self, reach: Vector) -> Local:
        units, logarithmic = reach.copy(), self._terrain.question.logarithmic
        units[logarithmic] = (self._centre.x * np.log1p(reach / self._centre.x))[logarithmic]
        return Local(self._terrain, self._centre, units)

    def _learn_slopes(self, most: int) -> Steps[None]:
        """Step the variables whose effects are not known here, the least known first."""
        terrain, x, reach = self._terrain, self._centre.x, self._reach()
        axes = axis_steps(terrain, x, reach, np.zeros(len(x), dtype=bool))
        axes = [
            new for axis in axes if (new := [each for each in axis if terrain.history.find(each) is None])
        ]
        with suppress(*MODEL_FAILURES):
            doubts = self._local(reach).doubt(np.array([axis[0] for axis in axes])) if axes else np.empty(0)
            axes = [
                axes[row]
                for row in np.argsort(-doubts, kind="stable")[:most].tolist()
                if doubts[row] > UNKNOWN
            ]
        found = yield from together([first_that_works(self._walker, x, axis) for axis in axes])
        if terrain.allowed and not any(found) and len(axes) > terrain.log.workers + 1:
            # No single step keeps the rules, as under an equality.
            nearest = (terrain.allowed.nearest(each, away_from=x) for axis in axes for each in axis[:1])
            found = yield from together([visit(self._walker, each) for each in nearest if each is not None])
        self._move_to_best(found)

    def _move_to_best(self, found: list[Call | None]) -> bool:
        calls = self._terrain.history
        usable = [each for each in found if each and not calls.trips_a_flag(each.value)]
        best = min([self._centre, *usable], key=lambda each: each.value.standing)
        has_moved, self._centre = best is not self._centre, best
        return has_moved

    def _proposals(self) -> list[Vector]:
        """One for each worker. None has been called, and none has a known cost that cannot win."""
        terrain, reach, points = self._terrain, self._reach(), list[Vector]()
        try:
            cheap = self._local(reach).cheap(*self._box(reach))
            cheap = self._further_inside(cheap) if self._centre.value.violation else self._cheaper(cheap)
            called = np.vstack([terrain.history.points, *(each.point for each in terrain.log.pending)])
            # A known cost adds up over the variables, which HiGHS does best. A learnt one may not.
            relaxes = not terrain.uses(Step.KNOWN_OBJECTIVE) and not self._is_sizing(cheap)
            for _ in range(terrain.log.workers + 1):
                changes = next(self._changes)
                found = solve_mixed(
                    cheap,
                    self._centre.x,
                    np.vstack([called, *points]),
                    relaxes=relaxes,
                    most_changes=None if relaxes else changes,
                )
                points += [x for x in found[:1] if self._is_worth_a_call(cheap, x)]
                if len(points) == terrain.log.workers:
                    break
        except MODEL_FAILURES:
            pass
        return points

    def _is_sizing(self, cheap: Cheap) -> bool:
        found = cheap.outlook(self._centre.x[None])
        return bool(self._terrain.question.catalogues) and found.limits.size > 0 and not found.squares.size

    def _is_worth_a_call(self, cheap: Cheap, x: Vector) -> bool:
        return not (cheap.outlook(x[None]).rules > 0).any() and self._terrain.mended(x) is not None

    def _further_inside(self, cheap: Cheap) -> Cheap:
        """From outside, a step aims beyond each broken limit, or it would only creep up to it."""

        def tightened(outlook: Callable[[Vector], Outlook]) -> Callable[[Vector], Outlook]:
            margins = OVERSHOOT * np.maximum(outlook(self._centre.x[None]).limits, 0)
            return lambda points: (found := outlook(points))._replace(limits=found.limits + margins)

        return replace(
            cheap, outlook=tightened(cheap.outlook), additive=tightened(cheap.additive or cheap.outlook)
        )

    def _cheaper(self, cheap: Cheap) -> Cheap:
        """From a feasible centre, a step must lower a cost that is weighed against limits."""
        at = cheap.outlook(self._centre.x[None])
        if not (self._terrain.uses(Step.KNOWN_OBJECTIVE) or self._is_sizing(cheap)):
            return cheap
        cost = at.objective()[0] - 1e-12 * abs(at.objective()[0])

        def capped(found: Outlook) -> Outlook:
            return found._replace(rules=np.column_stack([found.rules, found.objective() - cost]))

        outlook, additive = cheap.outlook, cheap.additive or cheap.outlook
        return replace(
            cheap,
            outlook=lambda points: capped(outlook(points)),
            additive=lambda points: capped(additive(points)),
        )
