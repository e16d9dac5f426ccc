"""The chances of a result, from a surrogate that depends on the stored calls alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from asem_cli.engine.acquisition.reliability import Interval
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.pareto import is_on_front
from asem_cli.engine.steps.chance_confirmation import estimate_intervals
from asem_cli.engine.steps.modelled_incumbents import new_posterior
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.reading import wanted_chance
from asem_cli.store.bundles import with_chances
from asem_cli.store.entry import Entry
from asem_cli.store.evaluations import Evaluations
from asem_cli.store.study import as_unconfirmed

# After a quick estimate of each design, the best are estimated again, in up to so many rounds.
ROUNDS = 4
# A design has room to spare if it passes so far towards the bad end of each interval. That is worth this
# share of the objective.
CAUTION, PRICE_OF_CAUTION = 0.5, 0.1


@with_one_blas_thread
@np.errstate(all="ignore")
def chances_of_best(gateway: Gateway, evaluations: Evaluations) -> dict[Values, list[dict[str, Any]]]:
    """Return the rows of `result.chances` for the best design, or for each design of the front."""
    goal, shared = evaluations.worst_case_goal, new_posterior(gateway)
    allowed = filter(evaluations.allows, evaluations.designs)
    bundles = [whole for x in allowed for _, whole in evaluations.completions(x)[:1]]

    def estimated(values: Values, *, is_thorough: bool) -> list[Interval]:
        x = gateway.narrowed(np.asarray(goal.locate(values)))
        return estimate_intervals(gateway, x, None if is_thorough else shared)

    # A quick estimate's interval is mostly its own sampling error, which is no fault of the design.
    quick = {each.x: estimated(each.x, is_thorough=False) for each in bundles}
    intervals = {x: [Interval(*[each.estimate] * 3) for each in found] for x, found in quick.items()}
    thorough: dict[Values, Entry] = {}
    for _ in range(ROUNDS if bundles else 0):
        for each in (each for each in _best(goal, bundles, intervals) if each.x not in thorough):
            intervals[each.x], thorough[each.x] = estimated(each.x, is_thorough=True), each
    texts = chance_texts(goal)
    return {
        each.x: [
            {"text": text, **found._asdict()} for text, found in zip(texts, intervals[each.x], strict=True)
        ]
        for each in (_best(goal, list(thorough.values()), intervals) if thorough else [])
    }


def chance_texts(goal: Goal) -> list[str]:
    return [each.node.text or f"chance no. {number}" for number, each in enumerate(goal.stated().chances, 1)]


def doubts_of(goal: Goal, chances: list[dict[str, Any]]) -> list[str]:
    """Of each limit that the estimate meets, and an end of its interval does not."""
    found = [
        f"The interval of {chance['text']} reaches past {bar:g}."
        for chance, (side, bar) in zip(chances, _bars(goal), strict=False)
        if bar and side * chance["low" if side > 0 else "high"] < side * bar <= side * chance["estimate"]
    ]
    return [*found, "Check it with real calls by `asem sample --draws`."] if found else []


def with_real_draws(ending: dict[str, Any], drawn: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a stored result in which real draws have replaced each estimate that they contradict."""
    rows, doubts = list(ending.get("chances", [])), list[str]()
    for number, (modelled, real) in enumerate(zip(rows, drawn, strict=False)):
        if real["high"] < modelled["low"] or modelled["high"] < real["low"]:
            rows[number] = {key: real[key] for key in modelled}
            doubts.append(f"Real draws contradict the estimate of {real['text']}.")
    if not doubts:
        return ending
    message = " ".join([*doubts, "Run `asem solve` again, which learns from them."])
    return as_unconfirmed(ending | {"chances": rows}, message)


def _bars(goal: Goal) -> list[tuple[float, float]]:
    """For each chance: 1 if more is better, or -1, and the number that it is compared with, or 0."""
    wanted = {
        node.key: (side, bar) for node, side, bar in filter(None, map(wanted_chance, goal.stated().limits))
    }
    return [wanted.get(each.node.key, (1.0, 0.0)) for each in goal.stated().chances]


def _best(goal: Goal, bundles: Sequence[Entry], intervals: dict[Values, list[Interval]]) -> list[Entry]:
    """The best, or the front. One that passes with room to spare goes before one that may pass by luck."""
    sides = [side for side, _ in _bars(goal)]
    plain, cautious = (
        [with_chances(goal, each, _cautious(intervals[each.x], sides, caution)) for each in bundles]
        for caution in (0.0, CAUTION)
    )
    ranks = [goal.rank(each.x, each) for each in plain]
    if goal.further and (rows := [row for row, rank in enumerate(ranks) if not rank.violation]):
        is_kept = is_on_front(np.array([goal.minimised(plain[row].x, plain[row]) for row in rows]))
        return [bundles[row] for row in np.array(rows)[is_kept]]
    first, safe = (
        min(range(len(bundles)), key=ranks.__getitem__),
        [goal.rank(each.x, each) for each in cautious],
    )
    second = safe.index(min(safe))
    is_near = ranks[second].f - ranks[first].f <= PRICE_OF_CAUTION * abs(ranks[first].f)
    return [bundles[second if is_near and not safe[second].violation else first]]


def _cautious(intervals: list[Interval], sides: list[float], caution: float) -> list[float]:
    """So far of the way to the bad end of each."""
    ends = (each.low if side > 0 else each.high for each, side in zip(intervals, sides, strict=True))
    return [
        each.estimate + caution * (end - each.estimate) for each, end in zip(intervals, ends, strict=True)
    ]
