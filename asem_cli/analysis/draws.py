"""What real draws of one design show: the share that passes, and what loses the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asem_cli.analysis.chances import chance_texts
from asem_cli.engine.core.space import Mask
from asem_cli.formulas.limits import Limit, excesses_of
from asem_cli.formulas.tree import FormulaError, Node
from asem_cli.problem.goal import Goal
from asem_cli.store.bundles import bundle
from asem_cli.store.entry import Entry

FAILED_CALL, ALL_LIMITS = "the call fails", "all limits"


def chances_of_draws(goal: Goal, calls: Sequence[Entry]) -> list[dict[str, Any]]:
    """`calls` has each draw in every scenario, in order. With no `chance`, a draw must keep all limits."""
    count = goal.settings.count
    draws = [calls[first : first + count] for first in range(0, len(calls), count)]
    names = [*(goal.designs.labels[index] for index in goal.designs.spreads), *goal.settings.uncertain]
    values = np.array([[draw[0].setting[name] for name in names] for draw in draws], dtype=float)
    broken = [_broken(goal, draw) for draw in draws]
    found = []
    for number, text in enumerate(chance_texts(goal) or [ALL_LIMITS]):
        causes = [each[number] for each in broken]
        fails = np.array(list(map(bool, causes)))
        losses = {
            cause: sum(cause in each for each in causes) / len(draws) for each in causes for cause in each
        }
        found.append(
            {
                "text": text,
                **_interval(int((~fails).sum()), len(draws)),
                "limits": _descending(losses),
                "tolerances": _descending(dict(zip(names, _blame(values, causes), strict=True)))
                if fails.any()
                else {},
            }
        )
    return found


def _interval(passed: int, count: int) -> dict[str, float]:
    """Clopper and Pearson's, at 95%."""
    from scipy.stats import binomtest

    low, high = binomtest(passed, count).proportion_ci()
    return {"estimate": passed / count, "low": float(low), "high": float(high)}


def _broken(goal: Goal, draw: Sequence[Entry]) -> list[list[str]]:
    """For each chance, the texts of what this draw breaks."""
    stated = goal.stated(draw[0].results)
    if any(each.cause for each in draw):
        return [[FAILED_CALL]] * max(len(stated.chances), 1)
    whole = goal.drawn({name: draw[0].setting[name] for name in goal.settings.uncertain})
    entry = bundle(whole, dict(enumerate(draw)))
    reading, x = whole.reading(entry.results), goal.designs.as_built(entry.x, draw[0].setting)
    evaluate = whole.evaluation(x, entry.results)

    def breaks(node: Node) -> bool:
        try:
            return not (evaluate(node) <= 0).all()
        except FormulaError:
            return True

    def broken_parts(limit: Limit) -> list[str]:
        sides = excesses_of(replace(limit, inequalities=[]), goal.equality_tolerance)
        return [
            node.text or limit.text
            for node in (*limit.inequalities, *(each for each, _ in sides))
            if breaks(node)
        ]

    if reading.chances:
        return [list(dict.fromkeys(broken_parts(each.limit))) for each in reading.chances]
    named = [each.text for each in reading.limits if broken_parts(each)]
    return [named + ["a constraint"] * (max(entry.constraints, default=0) > 0)]


def _blame(values: np.ndarray, causes: list[list[str]]) -> list[float]:
    """Each input's share: how far its values lie off their mean in the draws that break each limit."""
    scores = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    blame = np.zeros(values.shape[1])
    for cause in {cause for each in causes for cause in each}:
        is_lost: Mask = np.array([cause in each for each in causes])
        # A band loses draws at both ends, which widens them without moving their mean.
        squares = (scores[is_lost] ** 2).mean(axis=0)
        shift = np.maximum(scores[is_lost].mean(axis=0) ** 2, squares - 1)
        blame += is_lost.sum() * shift / (shift.sum() + 1e-300)
    return list((blame / (blame.sum() + 1e-300)).tolist())


def _descending(shares: dict[str, float]) -> dict[str, float]:
    return dict(sorted(shares.items(), key=lambda each: -each[1]))
