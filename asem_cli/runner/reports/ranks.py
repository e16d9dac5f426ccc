"""This module ranks the runs on each problem, and the configurations over all problems.

The mean ranks and Friedman's test follow Demšar, "Statistical comparisons of classifiers over multiple data
sets", 2006, with a problem in the place of a data set.
"""

import math
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from asem_cli.display.table import ROUND_OFF
from asem_cli.engine.core.space import Vector
from asem_cli.runner.reports.scores import (
    BudgetedCase,
    ExperimentScores,
    best_feasible_value,
    is_feasible,
    label_without_instance,
    without_repeats,
)
from asem_cli.runner.runs.run import RunRecord

# Friedman's test takes at least so many configurations and problems.
MIN_FRIEDMAN_CONFIGURATIONS, MIN_FRIEDMAN_PROBLEMS = 3, 2


class RunOutcome(IntEnum):
    """A run's outcome is the first criterion of its rank. A lower one is better."""

    SOLVED = 0
    FEASIBLE = 1
    INFEASIBLE = 2


class RankedProblem(NamedTuple):
    """A ranked problem holds the dense rank of each run among all runs on it. A lower rank is better.

    The runs are paired if the cases differ in something that all configurations share: the instance, the
    start, or the replications that score a run. Else they differ only in the solver's seed, and are
    independent samples.
    """

    label: str
    is_paired: bool
    dense_ranks: dict[str, dict[BudgetedCase, int]]
    # In these cases, a configuration only repeats the rank of its lowest seed.
    repeats: dict[str, set[BudgetedCase]]

    def common_ranks(self, configurations: list[str]) -> Vector:
        """Return the ranks as (configurations, cases), on the cases that all ran and not all repeated."""
        ranks = [self.dense_ranks.get(name, {}) for name in configurations]
        repeats = set.intersection(*(self.repeats.get(name, set()) for name in configurations))
        cases = [case for case in ranks[0] if case not in repeats and all(case in others for others in ranks)]
        return np.array([[by_case[case] for case in cases] for by_case in ranks], dtype=float)


class FriedmanTest(NamedTuple):
    """Friedman's test asks whether any mean rank differs. Its effect size is Kendall's W, from 0 to 1."""

    chi_square: float
    degrees_of_freedom: int
    p_value: float
    kendall_w: float


class MeanRanks(NamedTuple):
    """The mean ranks are taken over the problems that every configuration ran, and are NaN if none did."""

    by_configuration: dict[str, float]
    n_problems: int
    friedman: FriedmanTest | None


def rank_problems(scores: ExperimentScores) -> list[RankedProblem]:
    """Rank the runs of each problem. The instances of one of COCO's functions are one problem."""
    problems: dict[str, dict[str, dict[BudgetedCase, RunRecord]]] = {}
    for case, runs in scores.runs_by_case.items():
        for name, run in runs.items():
            problems.setdefault(label_without_instance(run), {}).setdefault(name, {})[case] = run
    return [_rank_problem(scores, label, runs) for label, runs in problems.items()]


def _rank_problem(
    scores: ExperimentScores, label: str, runs: dict[str, dict[BudgetedCase, RunRecord]]
) -> RankedProblem:
    records = [run for by_case in runs.values() for run in by_case.values()]
    rank_by_id = dict(
        zip(map(id, records), _dense_ranks([_rank_key(scores, run) for run in records]), strict=True)
    )
    seed_is_shared = any(isinstance(run.start, dict) or run.is_estimated for run in records)
    # The tests see only ranks, so runs that tie are no sample, unless each seed is a case of its own.
    outcome = None if seed_is_shared else lambda run: rank_by_id[id(run)]
    dense_ranks, repeats = {}, {}
    for name, by_case in runs.items():
        dense_ranks[name] = {case: rank_by_id[id(run)] for case, run in by_case.items()}
        distinct = set(map(id, without_repeats(list(by_case.values()), outcome)))
        repeats[name] = {case for case, run in by_case.items() if id(run) not in distinct}
    is_paired = seed_is_shared or len({(run.label, str(run.start)) for run in records}) > 1
    return RankedProblem(label, is_paired, dense_ranks, repeats)


def _rank_key(scores: ExperimentScores, record: RunRecord) -> tuple[RunOutcome, float]:
    """Return a key that sorts solved runs by evaluations, then feasible ones by value, then by violation.

    A value that is estimated under noise reaches the target only by luck, so such runs sort by value alone.
    """
    if scores.is_solved(record) and not record.is_estimated:
        return RunOutcome.SOLVED, scores.evaluations_to_target(record)
    if is_feasible(record):
        return RunOutcome.FEASIBLE, best_feasible_value(record)
    return RunOutcome.INFEASIBLE, record.violation if record.violation > 0 else math.inf


def _dense_ranks(keys: list[tuple[RunOutcome, float]]) -> list[int]:
    """Return each key's rank, with no gaps. Keys that differ only by round-off share one."""
    ordered = sorted(set(keys))
    ranks = {ordered[0]: 0}
    for lower, higher in pairwise(ordered):
        is_tie = lower[0] == higher[0] and math.isclose(lower[1], higher[1], rel_tol=ROUND_OFF)
        ranks[higher] = ranks[lower] + (not is_tie)
    return [ranks[key] for key in keys]


def mean_ranks(problems: list[RankedProblem], configurations: list[str]) -> MeanRanks:
    """Rank the configurations on each problem by the mean rank of their runs, and average over problems."""
    from scipy.stats import rankdata

    rows = []
    for problem in problems:
        common = problem.common_ranks(configurations)
        if common.size:
            run_ranks = rankdata(common, axis=0 if problem.is_paired else None).reshape(common.shape)
            rows.append(rankdata(run_ranks.sum(axis=1)))
    if not rows:
        return MeanRanks(dict.fromkeys(configurations, math.nan), 0, None)
    ranks = np.array(rows)
    means = dict(zip(configurations, ranks.mean(axis=0).tolist(), strict=True))
    return MeanRanks(means, len(ranks), _friedman_test(ranks))


def _friedman_test(ranks: Vector) -> FriedmanTest | None:
    """Test ranks of the shape (problems, configurations), or return None if there are too few of either."""
    from scipy.stats import friedmanchisquare

    n_problems, n_configurations = ranks.shape
    if n_configurations < MIN_FRIEDMAN_CONFIGURATIONS or n_problems < MIN_FRIEDMAN_PROBLEMS:
        return None
    # Where all ranks tie, the statistic would be 0/0.
    chi_square, p_value = map(float, friedmanchisquare(*ranks.T)) if np.ptp(ranks) else (0.0, 1.0)
    degrees = n_configurations - 1
    return FriedmanTest(chi_square, degrees, p_value, chi_square / (n_problems * degrees))
