"""This module ranks the runs on each problem, and the configurations over all problems.

The mean ranks and Friedman's test follow Demšar, "Statistical comparisons of classifiers over multiple data
sets", 2006, with a problem in the place of a data set.
"""

import math
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.runner.reports.scores import (
    Case,
    ExperimentScores,
    ended_feasible,
    label_without_instance,
    minimised_value,
)
from asem_cli.runner.runs.run import RunRecord

# Friedman's test takes at least so many configurations and problems.
MIN_FRIEDMAN_CONFIGURATIONS, MIN_FRIEDMAN_PROBLEMS = 3, 2


class RankedProblem(NamedTuple):
    """A ranked problem holds the place of each run among all runs on it. A lower place is better.

    The runs are paired if the cases differ in their instance or start, which all configurations share. Runs
    that differ only in the solver's seed are independent samples.
    """

    label: str
    is_paired: bool
    places: dict[str, dict[Case, int]]

    def common_places(self, configurations: list[str]) -> Vector:
        """Return the places as (configurations, cases), on the cases that all these configurations ran."""
        places = [self.places.get(name, {}) for name in configurations]
        cases = [case for case in places[0] if all(case in others for others in places)]
        return np.array([[by_case[case] for case in cases] for by_case in places], dtype=float)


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
    problems: dict[str, dict[Case, dict[str, RunRecord]]] = {}
    for case, runs in scores.runs_by_case.items():
        label = label_without_instance(next(iter(runs.values())))
        problems.setdefault(f"{label} ({case.entry})" if case.entry > 1 else label, {})[case] = runs
    return [_rank_problem(scores, label, cases) for label, cases in problems.items()]


def _rank_problem(
    scores: ExperimentScores, label: str, cases: dict[Case, dict[str, RunRecord]]
) -> RankedProblem:
    runs = {(name, case): run for case, by_name in cases.items() for name, run in by_name.items()}
    keys = {position: _rank_key(scores, run) for position, run in runs.items()}
    place_of_key = {key: place for place, key in enumerate(sorted(set(keys.values())))}
    places: dict[str, dict[Case, int]] = {}
    for (name, case), key in keys.items():
        places.setdefault(name, {})[case] = place_of_key[key]
    has_drawn_starts = any(isinstance(run.start, dict) for run in runs.values())
    is_paired = has_drawn_starts or len({(case.label, case.start) for case in cases}) > 1
    return RankedProblem(label, is_paired, places)


def _rank_key(scores: ExperimentScores, record: RunRecord) -> tuple[int, float]:
    """Return a key that sorts solved runs by evaluations, then feasible ones by value, then by violation.

    A run that failed comes last. A value that is estimated under noise reaches the target only by luck, so
    such runs are sorted by value alone.
    """
    if record.failed:
        return 3, 0.0
    if not record.answer and scores.is_solved(record):
        return 0, scores.evaluations_to_target(record)
    if ended_feasible(record):
        return 1, minimised_value(record)
    return 2, record.violation if record.violation > 0 else math.inf


def mean_ranks(problems: list[RankedProblem], configurations: list[str]) -> MeanRanks:
    """Rank the configurations on each problem by the mean rank of their runs, and average over problems."""
    from scipy.stats import rankdata

    rows = []
    for problem in problems:
        places = problem.common_places(configurations)
        if places.size:
            run_ranks = rankdata(places, axis=0 if problem.is_paired else None).reshape(places.shape)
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
