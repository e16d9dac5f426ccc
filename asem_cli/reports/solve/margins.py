"""How far a design is inside each of its limits."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.limits import Limit, allowance
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.rules import Rules
from asem_cli.problem.settings import spelt


class Margin(NamedTuple):
    text: str
    value: float | None
    # How far inside the limit that is. Negative outside.
    margin: float
    element: str


def margins(
    goal: Goal, values: Sequence[Choice], results: Mapping[str, Any], constraints: Sequence[float]
) -> list[Margin]:
    """Of each limit that these results suffice for, then of each constraint that has no name."""
    reading = goal.reading(results)
    given = {
        name: np.asarray(each, dtype=float)
        for name, each in results.items()
        if name not in reading.formulas or name in reading.needs
    }
    evaluate = goal.evaluation(values, given, is_lenient=True)
    point = goal.designs.locate(values)
    idle = Rules(goal).idle_at(point) if point is not None else []
    reading = goal.reading(given)
    named = [
        _least([each[line] for each in reading.by_scenario.values()] or [limit], evaluate, goal)
        for line, limit in enumerate(reading.limits)
        if all(name in given for name in limit.condition.leaves(RESULT)) and limit.text not in idle
    ]
    return named + [
        Margin(f"constraint {index} <= 0", each, -each, "") for index, each in enumerate(constraints, 1)
    ]


def _least(limits: list[Limit], evaluate: Evaluation, goal: Goal) -> Margin:
    """Of one limit in each scenario. It names the scenario that sets it, unless all are alike."""
    found = [_margin(each, evaluate, goal) for each in limits]
    number = min(range(len(found)), key=lambda each: found[each].margin)
    if len({each.margin for each in found}) == 1:
        return found[number]
    where = f"with {spelt(goal.settings.scenarios[number])}"
    return found[number]._replace(element=", ".join(filter(None, [where, found[number].element])))


def _margin(limit: Limit, evaluate: Evaluation, goal: Goal) -> Margin:
    """Of a vector, that of its worst element."""
    excesses = [evaluate(node)[0] for node in limit.inequalities]
    excesses += [
        abs(evaluate(node)[0]) - evaluate(allowance(node, goal.equality_tolerance))[0]
        for node in limit.equalities
    ]
    worst = np.nan_to_num(max(excesses, key=np.max), nan=math.inf, posinf=math.inf)
    has_subject = limit.subject is not None and not limit.subject.is_ragged
    index, subject = (
        int(worst.argmax()),
        evaluate(limit.subject)[0] if limit.subject and has_subject else None,
    )
    value = None if subject is None or subject.dtype == object else float(subject[index % len(subject)])
    margin = -float(worst[index])
    return Margin(
        limit.text,
        value,
        max(margin, 0.0) if limit.is_rule and margin > -1e-9 else margin,
        f"worst of {len(worst)} at [{index}]" if len(worst) > 1 else "",
    )
