"""This module presents the mean ranks and the pairwise tests, as tables with notes and as rows of data."""

import math
from typing import Any

from asem_cli.display.table import Table, format_number, highest_cells, lowest_cells
from asem_cli.files.text import format_count
from asem_cli.runner.reports.ranks import (
    MIN_FRIEDMAN_CONFIGURATIONS,
    MIN_FRIEDMAN_PROBLEMS,
    mean_ranks,
    rank_problems,
)
from asem_cli.runner.reports.scores import ExperimentScores, group_records, is_feasible
from asem_cli.runner.reports.significance import (
    MAX_CONFIGURATIONS_FOR_ALL_PAIRS,
    SIGNED_RANK_TEST,
    SIGNIFICANCE_LEVEL,
    RankTest,
    pairwise_comparisons,
    runs_needed,
    sample_size_needed,
)

TEST_HEADER = ["p", "Holm's p", "outcome"]
OUTCOME_NAMES = {1: "win", 0: "tie", -1: "loss"}
EFFECT_SIZE_NOTE = (
    "The effect size is the probability that a run of the solver beats one of the other, where a tie counts "
    "half."
)
CORRELATION_NOTE = (
    "Over the problems, Wilcoxon's signed-rank test takes their effect sizes, and r is its rank-biserial "
    "correlation, from −1 to 1. It is positive if the solver leads."
)
ONE_RUN_NOTE = "A problem is left out if its runs count as one, as with two deterministic solvers."
HOLM_NOTE = (
    f"A win needs Holm's p ≤ {SIGNIFICANCE_LEVEL}, which is corrected within each pair of solvers. A dash "
    "there says that the runs or the problems are too few for any win. A tie is no proof that two solvers "
    "are equal."
)
METHOD_NOTES = [
    "Runs rank by their evaluations to the target, or else by their values. Infeasible runs follow, by their "
    f"violations. A failed run counts for what it reached. {EFFECT_SIZE_NOTE}",
    "On a problem, paired runs get the sign test, and independent runs the Mann–Whitney U test. "
    f"{CORRELATION_NOTE} {HOLM_NOTE}",
]


class ExperimentStatistics:
    """The statistics of an experiment are its configurations' mean ranks, and the tests between them."""

    def __init__(self, scores: ExperimentScores) -> None:
        self._scores = scores
        problems, configurations = rank_problems(scores), list(scores.runs_by_configuration)
        self._n_problems = len(problems)
        repeating = {name for problem in problems for name, cases in problem.repeats.items() if cases}
        self._n_repeating = len(repeating)
        self.ranks = mean_ranks(problems, configurations)
        self.comparisons = pairwise_comparisons(problems, configurations)

    def rank_rows(self) -> list[dict[str, Any]]:
        """Return a row for each configuration, with its shares of runs, its mean rank and Friedman's test."""
        friedman = self.ranks.friedman._asdict() if self.ranks.friedman else {}
        compared = group_records(self._scores.compared_runs, self._scores.configuration_name)
        in_config_order = {name: compared[name] for name in self.ranks.by_configuration}
        return [
            {
                "solver": name,
                "runs": len(runs),
                "feasible_share": sum(map(is_feasible, runs)) / len(runs),
                "solved_share": sum(map(self._scores.is_solved, runs)) / len(runs),
                "failed_runs": sum(run.failed for run in runs),
                "mean_rank": self.ranks.by_configuration[name],
                "ranked_problems": self.ranks.n_problems,
                "friedman_chi_square": friedman.get("chi_square"),
                "friedman_p_value": friedman.get("p_value"),
                "kendall_w": friedman.get("kendall_w"),
            }
            for name, runs in in_config_order.items()
        ]

    def comparison_rows(self) -> list[dict[str, Any]]:
        """Return a row for each test. That over several problems has no `problem`."""
        return [
            {
                "solver": pair.first,
                "against": pair.second,
                "problem": test.problem or None,
                "test": test.test,
                "sample_size": test.sample_size,
                "effect_size": test.effect_size,
                "p_value": test.p_value,
                "holm_p_value": test.holm_p_value,
                "outcome": _outcome_name(test),
            }
            for pair in self.comparisons
            for test in ([pair.overall, *pair.by_problem] if len(pair.by_problem) > 1 else pair.by_problem)
        ]

    def tables(self) -> list[Table]:
        """Return the tables that have rows: of the ranks, of the pairs, and of the tests by problem."""
        tables = [self._rank_table(), self._overall_table(), self._by_problem_table()]
        return [table for table in tables if table.rows]

    def notes(self) -> list[str]:
        """Say how the tests are made, and where the runs or the problems are too few for any win."""
        if not self.comparisons:
            return []
        notes = [*METHOD_NOTES, self._friedman_note(), self._too_few_runs_note()]
        if self._n_repeating:
            notes.append(
                f"On some problem, {format_count(self._n_repeating, 'solver')} ranked the same for every "
                "seed, and so counted as deterministic. Where both of a pair do so, all seeds count as one "
                "run. For a sample, give them instances or drawn starts."
            )
        n_needed = sample_size_needed(SIGNED_RANK_TEST)
        if any(1 < len(pair.by_problem) < n_needed for pair in self.comparisons):
            notes.append(f"Too few problems for any win over the problems: that takes at least {n_needed}.")
        if n_unranked := self._n_problems - self.ranks.n_problems:
            notes.append(f"Mean ranks leave out {format_count(n_unranked, 'problem')} that not all ran.")
        if len(self.ranks.by_configuration) > MAX_CONFIGURATIONS_FOR_ALL_PAIRS:
            notes.append(
                f"With more than {MAX_CONFIGURATIONS_FOR_ALL_PAIRS} configurations, only the first is tested "
                "against the others. To test another, list it first."
            )
        elif len(self.comparisons) > 1:
            notes.append("comparisons.csv has the tests of every pair on every problem.")
        return list(filter(None, notes))

    def _friedman_note(self) -> str:
        if not (test := self.ranks.friedman):
            return (
                f"Friedman's test takes at least {MIN_FRIEDMAN_CONFIGURATIONS} solvers "
                f"and {MIN_FRIEDMAN_PROBLEMS} problems."
            )
        return (
            f"Friedman's test of the mean ranks: χ² = {test.chi_square:.2f} with {test.degrees_of_freedom} "
            f"degrees of freedom, p = {format_number(test.p_value, 2)}, Kendall's W = {test.kendall_w:.2f}."
        )

    def _too_few_runs_note(self) -> str:
        needed = [
            (test.problem, runs_needed(test.test, len(pair.by_problem)))
            for pair in self.comparisons
            for test in pair.by_problem
            if math.isnan(test.holm_p_value)
        ]
        if not needed:
            return ""
        n_short = len({problem for problem, _ in needed})
        where = "a problem" if n_short == self._n_problems else f"{n_short} of the problems"
        return (
            f"Too few runs for any win on {where}, so each is among the ties. A win takes at least "
            f"{max(size for _, size in needed)} runs of each solver on a problem."
        )

    def _rank_table(self) -> Table:
        rows = sorted(self.rank_rows(), key=lambda row: row["mean_rank"])
        cells = [
            [
                row["solver"],
                format_number(row["mean_rank"])
                if math.isnan(row["mean_rank"])
                else f"{row['mean_rank']:.2f}",
                f"{row['solved_share']:.2f}",
                f"{row['feasible_share']:.2f}",
                str(row["failed_runs"]),
                str(row["runs"]),
            ]
            for row in rows
        ]
        best = lowest_cells({(index, 1): row["mean_rank"] for index, row in enumerate(rows)})
        for column, key in enumerate(["solved_share", "feasible_share"], 2):
            best |= highest_cells({(index, column): row[key] for index, row in enumerate(rows)})
        title = f"Mean ranks over {format_count(self.ranks.n_problems, 'problem')}, where 1 is the best"
        if test := self.ranks.friedman:
            title += f" (Friedman's p = {format_number(test.p_value, 2)})"
        header = ["solver", "mean rank", "reached the target", "share feasible", "failed runs", "all runs"]
        return Table(title, header, cells, best=best)

    def _overall_table(self) -> Table:
        rows = [
            [pair.first, pair.second, *map(str, pair.wins_ties_losses), *_test_cells(pair.overall)]
            for pair in self.comparisons
        ]
        title = "Each pair over all problems: the problems won, tied and lost, and the test over the problems"
        header = ["solver", "against", "wins", "ties", "losses", "r", *TEST_HEADER]
        legend = [CORRELATION_NOTE, HOLM_NOTE, self._too_few_runs_note()]
        return Table(title, header, rows, text_columns=2, legend=legend)

    def _by_problem_table(self) -> Table:
        """Tabulate the first configuration's tests on each problem that has several runs."""
        first = next(iter(self.ranks.by_configuration))
        rows = [
            [pair.second, test.problem, test.test, str(test.sample_size), *_test_cells(test)]
            for pair in self.comparisons
            for test in pair.by_problem
            if pair.first == first and test.sample_size > 1
        ]
        header = ["against", "problem", "test", "runs", "effect size", *TEST_HEADER]
        title = f"{first} against each other solver, on each problem"
        return Table(title, header, rows, text_columns=3, legend=[EFFECT_SIZE_NOTE, HOLM_NOTE, ONE_RUN_NOTE])


def _test_cells(test: RankTest) -> list[str]:
    p_values = (format_number(p_value, 2) for p_value in (test.p_value, test.holm_p_value))
    return [f"{test.effect_size:.2f}", *p_values, _outcome_name(test)]


def _outcome_name(test: RankTest) -> str:
    return "too few" if math.isnan(test.holm_p_value) else OUTCOME_NAMES[test.outcome]
