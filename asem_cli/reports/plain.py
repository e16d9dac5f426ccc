"""The report of an experiment that is none of the paper's tables."""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.result import Status
from asem_cli.experiments.running.run import Record
from asem_cli.reports.exports import describe_start
from asem_cli.reports.scores import Scores, group, is_feasible, minimised
from asem_cli.reports.significance import duels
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
    settings = scores.settings
    if "solved" in header or len(settings) > 1 or results.axes:
        known = all(record.minimum is not None or record.failed for record in results.records)
        rule = f"Solved: feasible, and within {number(results.tolerance)} of the minimum."
        notes.append(rule if known else f"{rule} {UNKNOWN_MINIMUM}")
    if len(settings) > 1:
        tables.append(_settings_table(scores, settings))
    return Report(results.title, tables, notes)


def verdict(scores: Scores) -> str:
    """Which setting solved the most, and at what cost. Among equals the cheapest wins."""
    settings, records = scores.settings, scores.results.records
    if any(each.answer for each in records):
        return _verdict_under_noise(scores)
    # A run that spends its budget whatever it finds has a cost only up to the target.
    is_to_target = any(each.status == Status.BUDGET for each in records)
    costs = {
        name: int(sum(min(scores.to_target(each), each.ne) if is_to_target else each.ne for each in runs))
        for name, runs in settings.items()
    }
    solved = {name: sum(map(scores.solved, runs)) for name, runs in settings.items()}
    ranks = {name: (-solved[name] / len(runs), costs[name] / len(runs)) for name, runs in settings.items()}
    best, *level = (name for name in ranks if ranks[name] == min(ranks.values()))
    if not solved[best]:
        return "No setting solved any problem."
    cost = f"{costs[best]:,} evaluations {'to the target' if is_to_target else 'in all'}"
    share = f"{solved[best]} of {len(settings[best])}"
    if level:
        return f"A tie: {_listed([best, *level])} each solved {share} with {cost}."
    as_many = sum(rank[0] == ranks[best][0] for rank in ranks.values())
    among = f", the fewest of the {as_many} settings that did" if as_many > 1 else ""
    return f"Best: {best} solved {share} with {cost}{among}."


def _verdict_under_noise(scores: Scores) -> str:
    """A measured value comes within the tolerance only by luck, so paired runs decide."""
    found = duels(scores)
    leads = dict.fromkeys(scores.settings, 0)
    for each in found:
        leads[each.first] += each.runs_won - each.runs_lost
        leads[each.second] += each.runs_lost - each.runs_won
    best = max(leads, key=leads.__getitem__)
    pairs = ((each.first, each.second) for each in found if not each.is_decided)
    level = [name for pair in pairs if best in pair for name in pair if name != best]
    if level:
        return f"A tie: {best} has the best answers, but these runs cannot tell it from {_listed(level)}."
    return f"Best: {best}, by its measured answers."


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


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
