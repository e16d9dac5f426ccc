"""This module builds the plain report, which suits any experiment, and names the best configuration."""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.display.table import MISSING, Report, Table, format_number, highest_cells, lowest_cells
from asem_cli.engine.core.result import Status
from asem_cli.runner.reports.exports import describe_start
from asem_cli.runner.reports.ranks import mean_ranks, rank_problems
from asem_cli.runner.reports.scores import (
    ExperimentScores,
    best_feasible_value,
    group_records,
    is_feasible,
    minimised_value,
)
from asem_cli.runner.reports.significance import SIGNED_RANK_TEST, compare_pair, sample_size_needed
from asem_cli.runner.runs.run import RunRecord

MAX_NAMED_CONFIGURATIONS = 10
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
        criterion = (
            f"Solved: feasible, and within {format_number(results.tolerance)} of the {scores.optimum_name}."
        )
        notes.append(criterion if scores.are_minima_known else f"{criterion} {UNKNOWN_MINIMUM_NOTE}")
    if len(configurations) > 1:
        tables.append(_configurations_table(scores))
    return Report(results.title, tables, notes)


def describe_best_configuration(scores: ExperimentScores) -> str:
    """Say which configuration solved the largest fraction of its runs. Among equals the cheapest wins.

    The mean ranks decide instead if no run is solved, or if the values are estimates, which solve by luck.
    """
    configurations, records = scores.runs_by_configuration, scores.results.records
    if any(run.is_estimated for run in records):
        return _describe_best_mean_rank(scores)
    if not any(map(scores.is_solved, records)):
        by_rank = _describe_best_mean_rank(scores) if len(configurations) > 1 else ""
        return f"No configuration solved any problem. {by_rank}".strip()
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
    cost = f"{costs[best]:,} evaluations {'to the target' if is_to_target else 'in all'}"
    outcome = f"solved {solved[best]} of {len(configurations[best])} with {cost}"
    if tied:
        return f"A tie: {_join_with_and([best, *tied])} each {outcome}."
    n_equally_successful = sum(rate == success_rates[best] for rate in success_rates.values())
    if n_equally_successful > 1:
        return f"Best: {best} {outcome}, the fewest of the {n_equally_successful} configurations that did."
    return f"Best: {best} {outcome}."


def _describe_best_mean_rank(scores: ExperimentScores) -> str:
    """Name the configuration with the best mean rank, and those that it does not beat over all problems."""
    problems, names = rank_problems(scores), list(scores.runs_by_configuration)
    ranks = mean_ranks(problems, names)
    if not ranks.n_problems:
        return "The configurations share no case, so none ranks first."
    best = min(names, key=lambda name: ranks.by_configuration[name])
    pairs = (compare_pair(problems, best, name) for name in names if name != best)
    if tied := [pair.second for pair in pairs if pair and pair.overall.outcome <= 0]:
        others = _join_with_and(tied)
        n_needed = sample_size_needed(SIGNED_RANK_TEST)
        cause = f" That takes at least {n_needed} problems." if 1 < len(problems) < n_needed else ""
        return f"A tie: {best} ranks first, but has no win over all problems against {others}.{cause}"
    return f"Best: {best}, by its mean rank and the test over all problems."


def _join_with_and(names: list[str]) -> str:
    if (n_unnamed := len(names) - MAX_NAMED_CONFIGURATIONS) > 1:
        names = [*names[:MAX_NAMED_CONFIGURATIONS], f"{n_unnamed:,} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _single_run_cells(record: RunRecord) -> list[str]:
    figures = [format_number(record.f), format_number(record.error, 2), format_number(record.violation, 2)]
    status = record.status if math.isfinite(record.f) else f"{record.status} (!)"
    return [*figures, str(record.ne), str(record.ni), status]


def _replicate_cells(scores: ExperimentScores, records: list[RunRecord]) -> list[str]:
    """Return the success rate, the median f and the quartiles of the evaluations."""
    # An infeasible run counts as the worst.
    median = float(np.median([minimised_value(run) if is_feasible(run) else math.inf for run in records]))
    sign = -1 if any(run.maximize for run in records) else 1
    mark = "" if all(math.isfinite(record.f) for record in records) else " (!)"
    return [
        _share_cell(scores.is_solved, records) + mark,
        format_number(sign * median, 4) if median < math.inf else MISSING,
        *_evaluation_count_cells(scores, records),
    ]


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
    if not all(map(is_feasible, scores.results.records)):
        criteria["feasible"] = is_feasible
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
    top_rate = max(rates.values())
    values = {row: float(np.median(list(map(best_feasible_value, runs)))) for row, runs in rivals.items()}
    evaluations = dict.fromkeys(rivals, math.inf)
    for row, runs in rivals.items():
        if 0 < rates[row] == top_rate:
            evaluations[row] = float(np.median(list(map(scores.evaluations_spent, runs))))
    measures = {"solved": rates, "f": values, "median f": values}
    measures |= {"evaluations": evaluations, EVALUATION_HEADER[0]: evaluations}
    best = set[tuple[int, int]]()
    for column, heading in enumerate(header):
        select = highest_cells if heading == "solved" else lowest_cells
        best |= select({(row, column): value for row, value in measures.get(heading, {}).items()})
    return best
