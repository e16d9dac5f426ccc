"""This module compares configurations in pairs, on each problem and over the problems.

On a problem, paired runs get the sign test, since they have an order but no differences. Independent runs get
the Mann–Whitney U test. The effect size is the probability of superiority, which is Vargha and Delaney's Â₁₂
for independent runs. Over the problems, Wilcoxon's signed-rank test takes each problem's effect size as one
observation, and its own is the matched-pairs rank-biserial correlation. All tests are two-sided.

The tests of one pair form a family, which is corrected as in Holm, "A simple sequentially rejective multiple
test procedure", 1979. A test that is too small ever to reject stays out of the family, which keeps the error
rate, as in Tarone, "A modified Bonferroni method for discrete data", 1990.
"""

import math
from functools import cache
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.runner.reports.ranks import RankedProblem

SIGNIFICANCE_LEVEL = 0.05
# With more configurations, only the first is compared with the others. The best would not do for that:
# having been picked by the same runs, it would beat its own copies too often.
MAX_CONFIGURATIONS_FOR_ALL_PAIRS = 10
# Up to this size, p is from the exact distribution without ties, which errs towards a tie. The normal
# approximation for larger samples would give small ones too many wins.
MAX_EXACT_SAMPLE_SIZE = 50
SIGN_TEST, RANK_SUM_TEST, SIGNED_RANK_TEST = "sign", "Mann–Whitney", "Wilcoxon"


class RankTest(NamedTuple):
    """This is the result of a test of two configurations, on a problem or with no `problem` over all."""

    problem: str
    test: str
    # This counts each configuration's runs, or in Wilcoxon's test the problems.
    sample_size: int
    # On a problem, this is the probability that a run of the first beats one of the second, where a tie
    # counts half. Over the problems it is the rank-biserial correlation, from −1 to 1.
    effect_size: float
    p_value: float
    # This is NaN if the sample is too small for any win.
    holm_p_value: float = math.nan
    # This is 1 if the test leans to the first configuration, −1 if to the second, and else 0.
    direction: int = 0

    @property
    def outcome(self) -> int:
        """Return 1 for a significant win of the first configuration, −1 for a loss, and 0 for a tie."""
        return self.direction if self.holm_p_value <= SIGNIFICANCE_LEVEL else 0


class PairwiseComparison(NamedTuple):
    """A comparison holds the tests between two configurations. With one problem, `overall` repeats it."""

    first: str
    second: str
    by_problem: list[RankTest]
    overall: RankTest

    @property
    def wins_ties_losses(self) -> list[int]:
        outcomes = [test.outcome for test in self.by_problem]
        return [outcomes.count(outcome) for outcome in (1, 0, -1)]


def pairwise_comparisons(
    problems: list[RankedProblem], configurations: list[str]
) -> list[PairwiseComparison]:
    """Compare every pair that shares a case, or among many configurations the first with each other."""
    if len(configurations) <= MAX_CONFIGURATIONS_FOR_ALL_PAIRS:
        pairs = list(combinations(configurations, 2))
    else:
        pairs = [(configurations[0], other) for other in configurations[1:]]
    return [comparison for pair in pairs if (comparison := compare_pair(problems, *pair))]


def compare_pair(problems: list[RankedProblem], first: str, second: str) -> PairwiseComparison | None:
    """Test two configurations on the cases that both ran, or return None if there are none."""
    tests = [test for problem in problems if (test := _test_on_problem(problem, first, second))]
    if not tests:
        return None
    n_problems = len(tests)
    family = tests_that_can_reject(tests)
    if n_problems > 1:
        tests.append(_test_over_problems(np.array([test.effect_size for test in tests])))
    adjusted = holm_p_values(np.array([tests[index].p_value for index in family]))
    for index, p_value in zip(family, adjusted.tolist(), strict=True):
        tests[index] = tests[index]._replace(holm_p_value=p_value)
    overall = tests[-1]
    if n_problems == 1:
        overall = overall._replace(problem="", effect_size=2 * overall.effect_size - 1)
    return PairwiseComparison(first, second, tests[:n_problems], overall)


def tests_that_can_reject(by_problem: list[RankTest]) -> list[int]:
    """Return the indices of a pair's family of tests, where the one past the end is Wilcoxon's.

    A test on a problem joins only if it can reject in the whole family, so that it costs Wilcoxon's no win.
    """
    n_problems = len(by_problem)
    overall = [n_problems] if n_problems >= sample_size_needed(SIGNED_RANK_TEST) else []
    smallest = [smallest_p_value(test.test, test.sample_size) for test in by_problem]
    n_candidates = max(1, len(overall) + sum(p_value <= SIGNIFICANCE_LEVEL for p_value in smallest))
    return [index for index, p in enumerate(smallest) if p * n_candidates <= SIGNIFICANCE_LEVEL] + overall


def runs_needed(test: str, n_problems: int) -> int:
    """Return the fewest runs on each of so many problems with which a test on one of them can reject."""
    has_overall_test = n_problems >= sample_size_needed(SIGNED_RANK_TEST)
    return sample_size_needed(test, n_problems + has_overall_test)


def holm_p_values(p_values: Vector) -> Vector:
    """Return Holm's adjusted p-values: the least family-wise error rate at which each test rejects."""
    order = np.argsort(p_values, kind="stable")
    n_remaining = np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * n_remaining).clip(max=1)
    return adjusted


def smallest_p_value(test: str, sample_size: int) -> float:
    """Return the p-value of a sample in which one configuration is always the better."""
    return 2 / (math.comb(2 * sample_size, sample_size) if test == RANK_SUM_TEST else 1 << sample_size)


def sample_size_needed(test: str, n_tests: int = 1) -> int:
    """Return the smallest sample with which one of so many tests can reject."""
    return next(size for size in count(1) if smallest_p_value(test, size) * n_tests <= SIGNIFICANCE_LEVEL)


def _test_on_problem(problem: RankedProblem, *configurations: str) -> RankTest | None:
    """Test the ranks of two configurations' runs, or return None if they share no case."""
    from scipy.stats import mannwhitneyu

    first, second = problem.common_ranks(list(configurations))
    if not (size := len(first)):
        return None
    # A run that is repeated is no sample. The sign test asks whether the other's median lies above or below.
    is_paired = problem.is_paired or any(problem.repeats[name] for name in configurations)
    if is_paired or size == 1:
        wins, losses = int(np.sum(first < second)), int(np.sum(first > second))
        effect_size, p_value = 0.5 + (wins - losses) / (2 * size), _sign_test_p_value(wins, losses)
    else:
        statistic, p_value = map(float, mannwhitneyu(second, first, method=_method(size)))
        effect_size = statistic / size**2
    test = SIGN_TEST if is_paired else RANK_SUM_TEST
    # SciPy's approximation divides by zero if all runs tie.
    p_value = 1.0 if effect_size == 0.5 else p_value
    return RankTest(
        problem.label, test, size, effect_size, p_value, direction=int(np.sign(effect_size - 0.5))
    )


@cache
def _sign_test_p_value(wins: int, losses: int) -> float:
    from scipy.stats import binomtest

    return float(binomtest(wins, wins + losses).pvalue) if wins + losses else 1.0


def _test_over_problems(effect_sizes: Vector) -> RankTest:
    from scipy.stats import rankdata, wilcoxon

    # Rounding keeps 0.7 − 0.5 and 0.5 − 0.3 tied.
    leads = np.round(effect_sizes[effect_sizes != 0.5] - 0.5, 12)
    if len(np.unique(abs(leads))) > 1:
        p_value = float(wilcoxon(leads, correction=True, method=_method(len(leads))).pvalue)
    else:
        # With leads of one size, as from single runs, the exact distribution is that of the sign test.
        p_value = _sign_test_p_value(int(np.sum(leads > 0)), int(np.sum(leads < 0)))
    ranks = rankdata(abs(leads))
    correlation = float(np.sign(leads) @ ranks / ranks.sum()) if leads.size else 0.0
    direction = int(np.sign(correlation))
    return RankTest("", SIGNED_RANK_TEST, len(effect_sizes), correlation, p_value, direction=direction)


def _method(sample_size: int) -> str:
    return "exact" if sample_size <= MAX_EXACT_SAMPLE_SIZE else "asymptotic"
