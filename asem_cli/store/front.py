"""The one definition of a solve's front: the feasible designs that no other dominates."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.pareto import balanced, is_on_front
from asem_cli.engine.core.result import FrontDesign
from asem_cli.engine.core.space import Vector
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.simulator.outcome import mean_results
from asem_cli.store.bundles import parted
from asem_cli.store.entry import Entry


class Measured(NamedTuple):
    """A feasible design. Under noise its objectives are the means of its calls."""

    calls: list[Entry]
    # In the signs that are minimised.
    objectives: Vector

    @property
    def x(self) -> Values:
        return self.calls[0].x


def feasible_designs(goal: Goal, calls: Iterable[Entry], *, is_noisy: bool) -> list[Measured]:
    """`calls` all gave values, and today's bounds and rules allow them.

    With no noise, a design's first counts.
    """
    by_design: dict[Values, list[Entry]] = {}
    for call in calls:
        if is_noisy or call.x not in by_design:
            by_design.setdefault(call.x, []).append(call)
    found = [
        Measured(group, np.mean([goal.minimised(each.x, each) for each in group], axis=0))
        for group in by_design.values()
        if _is_feasible(goal, group)
    ]
    stand_ins = list(map(StandIns, zip(*(each.objectives.tolist() for each in found), strict=True)))
    return [
        each for each in found if not any(map(StandIns.__contains__, stand_ins, each.objectives.tolist()))
    ]


def front_of(designs: list[Measured]) -> list[Measured]:
    """From the best in the first objective to the worst."""
    is_kept = is_on_front(np.array([each.objectives for each in designs]))
    kept = (each for each, is_on in zip(designs, is_kept, strict=True) if is_on)
    return sorted(kept, key=lambda each: each.objectives.tolist())


def balanced_design(front: list[Measured]) -> Measured:
    return front[balanced(np.array([each.objectives for each in front]))]


def shown(goal: Goal, design: Measured) -> FrontDesign:
    """In the user's own names and signs."""
    pairs = zip(goal.objectives, design.objectives.tolist(), strict=True)
    fields: dict[str, Any] = {
        "design": goal.shown_design(design.x),
        **parted(goal, mean_results([goal.with_formulas(each.x, each.results) for each in design.calls])),
        "objectives": {objective.text: objective.sign * value + 0.0 for objective, value in pairs},
        "repeats": len(design.calls),
    }
    return FrontDesign(fields)


def _is_feasible(goal: Goal, calls: list[Entry]) -> bool:
    values = [goal.rank(each.x, each) for each in calls]
    if len({len(each.constraints) for each in values}) > 1 or len(values) == 1:
        return all(each.violation == 0 for each in values)
    return bool(np.mean([each.constraints for each in values], axis=0).max(initial=-math.inf) <= 0)
