"""This module builds the plain report, which suits any experiment, and names the best configuration."""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.display.table import MISSING, Report, Table, format_number, lowest_cells
from asem_cli.engine.core.result import Status
from asem_cli.runner.reports.exports import describe_start
from asem_cli.runner.reports.ranks import mean_ranks, rank_problems
from asem_cli.runner.reports.scores import (
    ExperimentScores,
    best_feasible_value,
    ended_feasible,
    group_records,
    minimised_value,
)
from asem_cli.runner.reports.significance import PairwiseComparison, compare_pair
from asem_cli.runner.runs.run import RunRecord

EVALUATION_HEADER = ["median evaluations", "quartiles"]
UNKNOWN_MINIMUM_NOTE = (
    "Where none is known, the best value found stands for it, "
    "and the tolerance shrinks with an objective whose size stays below 1."
)


def plain_report(scores: ExperimentScores) -> Report:
    """Return a row for each run, or for each set of runs that differ only in their seeds.

    With several configurations, a second table sums each up over all problems.
    """
    results, varying = scores.results, scores.varying_parameters()
    columns: dict[str, Callable[[RunRecord], str]] = {
        "problem": lambda record: record.label,
        "configuration": lambda record: scores.configuration_name(record, varying),
    }
    # These columns are shown only if the runs differ in them.
    extras: dict[str, Callable[[RunRecord], str]] = {
        "start": lambda record: describe_start(record.start),
        "budget": lambda record: str(record.budget or MISSING),
    }
    columns |= {name: cell for name, cell in extras.items() if len(set(map(cell, results.records))) > 1}
    rows = group_records(results.records, lambda record: tuple(cell(record) for cell in columns.values()))
    has_replicates = any(len(records) > 1 for records in rows.values())
    if has_replicates:
        header = ["solved", "median f", *EVALUATION_HEADER]
        cells = [[*key, *_replicate_cells(scores, records)] for key, records in rows.items()]
    else:
        header = ["f", "error", "violation", "evaluations", "iterations", "status"]
        cells = [[*key, *_single_run_cells(record)] for key, (record,) in rows.items()]
    # Rows are rivals if they differ in their configurations alone.
    rivals: dict[tuple[str, ...], dict[int, list[RunRecord]]] = {}
    for row, ((problem, _, *others), records) in enumerate(rows.items()):
        rivals.setdefault((problem, *others), {})[row] = records
    header = [*columns, *header]
    best = {cell for group in rivals.values() for cell in _best_cells(scores, header, group)}
    tables = [Table("", header, cells, text_columns=len(columns), best=best)]
    notes = []
    configurations = scores.runs_by_configuration
    if has_replicates or len(configurations) > 1 or results.grid_axes:
        criterion = f"Solved: feasible, and within {format_number(results.tolerance)} of the minimum."
        notes.append(criterion if scores.are_minima_known else f"{criterion} {UNKNOWN_MINIMUM_NOTE}")
    if len(configurations) > 1:
        tables.append(_configurations_table(scores))
    return Report(results.title, tables, notes)


def describe_best_configuration(scores: ExperimentScores) -> str:
    """Say which configuration solved the largest fraction of its runs. Among equals the cheapest wins."""
    configurations, records = scores.runs_by_configuration, scores.results.records
    if any(run.answer for run in records):
        return _describe_best_under_noise(scores)
    # If runs spend their budget whatever they find, only the evaluations up to the target tell them apart.
    is_to_target = any(run.status == Status.BUDGET for run in records)

    def run_cost(run: RunRecord) -> float:
        spent = scores.evaluations_spent(run)
        return min(scores.evaluations_to_target(run), spent) if is_to_target else spent

    costs = {name: int(sum(map(run_cost, runs))) for name, runs in configurations.items()}
    solved = {name: sum(map(scores.is_solved, runs)) for name, runs in configurations.items()}
    success_rates = {name: solved[name] / len(runs) for name, runs in configurations.items()}
    ranks = {name: (-success_rates[name], costs[name] / len(runs)) for name, runs in configurations.items()}
    best_rank = min(ranks.values())
    best, *tied = (name for name in ranks if ranks[name] == best_rank)
    if not solved[best]:
        return "No configuration solved any problem."
    cost = f"{costs[best]:,} evaluations {'to the target' if is_to_target else 'in all'}"
    outcome = f"solved {solved[best]} of {len(configurations[best])} with {cost}"
    if tied:
        return f"A tie: {_join_with_and([best, *tied])} each {outcome}."
    n_equally_successful = sum(rate == success_rates[best] for rate in success_rates.values())
    if n_equally_successful > 1:
        return f"Best: {best} {outcome}, the fewest of the {n_equally_successful} configurations that did."
    return f"Best: {best} {outcome}."


def _describe_best_under_noise(scores: ExperimentScores) -> str:
    """Name the configuration with the best mean rank, and those that it does not clearly beat.

    Counting solved runs would not do, since a noisy estimate comes within the tolerance only by luck.
    """
    problems, names = rank_problems(scores), list(scores.runs_by_configuration)
    ranks = mean_ranks(problems, names).by_configuration
    best = min(names, key=lambda name: ranks[name])
    if tied := [name for name in names if name != best and not _is_win(compare_pair(problems, best, name))]:
        others = _join_with_and(tied)
        return f"A tie: {best} has the best answers, but these runs cannot tell it from {others}."
    return f"Best: {best}, by its measured answers."


def _is_win(comparison: PairwiseComparison | None) -> bool:
    """Return whether the first configuration wins over all problems, or wins on some and loses on none."""
    if comparison is None:
        return False
    wins, _, losses = comparison.wins_ties_losses
    return comparison.overall.outcome > 0 or (wins > 0 and not losses)


def _join_with_and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _single_run_cells(record: RunRecord) -> list[str]:
    figures = [format_number(record.f), format_number(record.error, 2), format_number(record.violation, 2)]
    status = record.status if math.isfinite(record.f) else f"{record.status} (!)"
    return [*figures, str(record.ne), str(record.ni), status]


def _replicate_cells(scores: ExperimentScores, records: list[RunRecord]) -> list[str]:
    """Return the success rate, the median f and the quartiles of the evaluations."""
    median = _median_run(records)
    mark = "" if all(math.isfinite(record.f) for record in records) else " (!)"
    return [
        _share_cell(scores.is_solved, records) + mark,
        format_number(median.f, 4) if median else MISSING,
        *_evaluation_count_cells(scores, records),
    ]


def _median_run(records: list[RunRecord]) -> RunRecord | None:
    """Return the run with the median f, or None if that is infeasible or failed. Such runs rank last."""
    ranked = sorted(filter(ended_feasible, records), key=minimised_value)
    middle = (len(records) - 1) // 2
    return ranked[middle] if middle < len(ranked) else None


def _share_cell(criterion: Callable[[RunRecord], bool], records: list[RunRecord]) -> str:
    count = sum(map(criterion, records))
    return f"{count}/{len(records)} ({count / len(records):.0%})"


def _evaluation_count_cells(scores: ExperimentScores, records: list[RunRecord]) -> list[str]:
    counts = list(map(scores.evaluations_spent, records))
    if not any(counts):
        return [MISSING, MISSING]
    low, median, high = np.percentile(counts, (25, 50, 75))
    return [f"{median:.0f}", f"{low:.0f}–{high:.0f}"]


def _configurations_table(scores: ExperimentScores) -> Table:
    """Sum up each configuration. The share of feasible runs is shown if any run is not feasible."""
    criteria: dict[str, Callable[[RunRecord], bool]] = {"solved": scores.is_solved}
    if not all(map(ended_feasible, scores.results.records)):
        criteria["feasible"] = ended_feasible
    rows = []
    for name, records in scores.runs_by_configuration.items():
        shares = (_share_cell(criterion, records) for criterion in criteria.values())
        total = sum(map(scores.evaluations_spent, records))
        rows.append([name, *shares, *_evaluation_count_cells(scores, records), str(total)])
    header = ["configuration", *criteria, *EVALUATION_HEADER, "total evaluations"]
    best = _best_cells(scores, header, dict(enumerate(scores.runs_by_configuration.values())))
    return Table("Over all problems", header, rows, best=best)


def _best_cells(
    scores: ExperimentScores, header: list[str], rivals: dict[int, list[RunRecord]]
) -> set[tuple[int, int]]:
    """Return the best cells among rival rows, which are given by their runs.

    Stopping early is no merit, so the evaluations count only in the rows that solved the most.
    """
    rates = {row: sum(map(scores.is_solved, runs)) / len(runs) for row, runs in rivals.items()}
    top_rate = max(rates.values()) or math.nan

    def rate(row: int) -> float:
        return -rates[row] or math.inf

    def value(row: int) -> float:
        median = _median_run(rivals[row])
        return best_feasible_value(median) if median else math.inf

    def evaluations(row: int) -> float:
        counts = list(map(scores.evaluations_spent, rivals[row]))
        return float(np.median(counts)) if rates[row] == top_rate else math.inf

    measures = {"solved": rate, "f": value, "median f": value}
    measures |= {"evaluations": evaluations, EVALUATION_HEADER[0]: evaluations}
    best = set[tuple[int, int]]()
    for column, heading in enumerate(header):
        if heading in measures:
            best |= lowest_cells({(row, column): measures[heading](row) for row in rivals})
    return best
