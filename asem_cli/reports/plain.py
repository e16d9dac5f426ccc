"""The report of an experiment that is none of the paper's tables."""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.experiments.running.run import Record
from asem_cli.reports.exports import describe_start
from asem_cli.reports.scores import Scores, group, is_feasible, minimised
from asem_cli.reports.table import MISSING, Report, Table, number

UNKNOWN_MINIMUM = (
    "Where none is known, the best value found stands for it, "
    "and the tolerance shrinks with an objective whose size stays below 1."
)


def plain_report(scores: Scores) -> Report:
    results, varying = scores.results, scores.varying()
    columns: dict[str, Callable[[Record], str]] = {
        "problem": lambda record: record.label,
        "setting": lambda record: scores.setting(record, varying),
    }
    extras: dict[str, Callable[[Record], str]] = {
        "start": lambda record: describe_start(record.start),
        "budget": lambda record: str(record.budget or MISSING),
    }
    columns |= {name: cell for name, cell in extras.items() if len(set(map(cell, results.records))) > 1}
    rows = group(results.records, lambda record: tuple(cell(record) for cell in columns.values()))
    if any(len(records) > 1 for records in rows.values()):
        header = ["solved", "median f", "median NE", "NE quartiles"]
        cells = [[*key, *_repeats(scores, records)] for key, records in rows.items()]
    else:
        header = ["f", "error", "violation", "NE", "NI", "status"]
        cells = [[*key, *_single(record)] for key, (record,) in rows.items()]
    tables, notes = [Table("", [*columns, *header], cells, len(columns))], []
    settings = group(results.records, scores.setting)
    if "solved" in header or len(settings) > 1 or results.axes:
        known = all(record.minimum is not None or record.failed for record in results.records)
        rule = f"Solved: feasible, and within {number(results.tolerance)} of the minimum."
        notes.append(rule if known else f"{rule} {UNKNOWN_MINIMUM}")
    if len(settings) > 1:
        tables.append(_settings_table(scores, settings))
    return Report(results.title, tables, notes)


def verdict(scores: Scores) -> str:
    """Which setting solved the most, and at what cost. Among equals the cheapest wins."""
    settings = group(scores.results.records, scores.setting)
    ranks = {
        name: (-sum(map(scores.solved, records)) / len(records), np.mean([record.ne for record in records]))
        for name, records in settings.items()
    }
    name = min(ranks, key=ranks.__getitem__)
    records, tied = settings[name], sum(rank[0] == ranks[name][0] for rank in ranks.values())
    solved, cost = sum(map(scores.solved, records)), sum(record.ne for record in records)
    if not solved:
        return "No setting solved any problem."
    among = f", the fewest of the {tied} settings that did" if tied > 1 else ""
    return f"Best: {name} solved {solved} of {len(records)} with {cost:,} evaluations in all{among}."


def _single(record: Record) -> list[str]:
    figures = [number(record.f), number(record.error, 2), number(record.violation, 2)]
    status = record.status if math.isfinite(record.f) else f"{record.status} (!)"
    return [*figures, str(record.ne), str(record.ni), status]


def _repeats(scores: Scores, records: list[Record]) -> list[str]:
    ranked = sorted((record for record in records if is_feasible(record)), key=minimised)
    middle = (len(records) - 1) // 2
    median = number(ranked[middle].f, 4) if middle < len(ranked) else MISSING
    mark = "" if all(math.isfinite(record.f) for record in records) else " (!)"
    return [_share(scores, records) + mark, median, *_cost(records)]


def _share(scores: Scores, records: list[Record]) -> str:
    solved = sum(map(scores.solved, records))
    return f"{solved}/{len(records)} ({solved / len(records):.0%})"


def _cost(records: list[Record]) -> list[str]:
    counts = [record.ne for record in records if not record.failed]
    if not counts:
        return [MISSING, MISSING]
    low, median, high = np.percentile(counts, (25, 50, 75))
    return [f"{median:.0f}", f"{low:.0f}–{high:.0f}"]


def _settings_table(scores: Scores, settings: dict[str, list[Record]]) -> Table:
    rows = [
        [name, _share(scores, records), *_cost(records), str(sum(record.ne for record in records))]
        for name, records in settings.items()
    ]
    return Table("Over all problems", ["setting", "solved", "median NE", "NE quartiles", "total NE"], rows)
