"""Wins, ties and losses: exact sign tests on paired runs, with Holm's correction for their number."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.experiments.running.run import Record
from asem_cli.reports.scores import Scores, case_of, group, is_feasible, minimised

LEVEL = 0.05


class Duel(NamedTuple):
    first: str
    second: str
    # On how many problems the first is better, neither is, and the second is.
    wins: int
    ties: int
    losses: int
    # Over all problems together: the paired runs that each has won, and whether that is more than chance.
    runs_won: int
    runs_lost: int
    is_decided: bool


def duels(scores: Scores) -> list[Duel]:
    pairs, counts = list(combinations(scores.settings, 2)), list[list[tuple[int, int]]]()
    standings = [
        {
            name: {case_of(each): _standing(scores, each) for each in runs}
            for name, runs in group(records, scores.setting).items()
        }
        for records in scores.kinds.values()
    ]
    for first, second in pairs:
        on_each = [
            _won_and_lost(each[first], each[second]) for each in standings if first in each and second in each
        ]
        overall = sum(won for won, _ in on_each), sum(lost for _, lost in on_each)
        # With one problem, the test over all is that problem's own.
        counts.append([*on_each, overall] if len(on_each) != 1 else on_each)
    verdicts = iter(holm(sign_tests(np.reshape([each for own in counts for each in own], (-1, 2)))).tolist())
    found = []
    for (first, second), own in zip(pairs, counts, strict=True):
        signs = [int(np.sign(won - lost)) * next(verdicts) for won, lost in own]
        on_problems = signs[:-1] or signs * any(own[-1])
        wins, ties, losses = map(on_problems.count, (1, 0, -1))
        found.append(Duel(first, second, wins, ties, losses, *own[-1], bool(signs[-1])))
    return found


def sign_tests(counts: np.ndarray) -> Vector:
    """The two-sided p-value for each row of wins and losses."""
    from scipy.special import bdtr

    return np.asarray(np.minimum(2 * bdtr(counts.min(axis=1), counts.sum(axis=1).astype(int), 0.5), 1.0))


def holm(p_values: Vector) -> Mask:
    """Which tests reject, so that the chance of any false one is at most the level."""
    order = np.argsort(p_values, kind="stable")
    rejects = np.zeros(len(order), dtype=bool)
    rejects[order] = np.logical_and.accumulate(p_values[order] * np.arange(len(order), 0, -1) <= LEVEL)
    return rejects


def _standing(scores: Scores, record: Record) -> tuple[float, float]:
    """The sooner at the target the better, and short of it the lower. Under noise only the answer counts."""
    value = minimised(record) if is_feasible(record) and math.isfinite(record.f) else math.inf
    evaluations = math.inf if record.answer else scores.to_target(record)
    return evaluations, value if evaluations == math.inf else 0.0


def _won_and_lost(
    first: dict[tuple[str, str, int], tuple[float, float]],
    second: dict[tuple[str, str, int], tuple[float, float]],
) -> tuple[int, int]:
    shared = first.keys() & second.keys()
    return sum(first[each] < second[each] for each in shared), sum(
        first[each] > second[each] for each in shared
    )
