"""Choosing the report that a result folder gets."""

import math
from dataclasses import replace

from asem_cli.experiments.running.run import Record
from asem_cli.reports import paper_tables
from asem_cli.reports.exports import describe_start
from asem_cli.reports.plain import plain_report, verdict
from asem_cli.reports.profiles import profiles_report
from asem_cli.reports.scores import Scores
from asem_cli.reports.table import Report
from asem_cli.reports.targets import targets_report

PAPER_LAYOUTS = {
    "table2": paper_tables.table2,
    "table3": paper_tables.table3,
    "table4": paper_tables.table4,
    "table5": paper_tables.table5,
}
HYPERVOLUME = (
    "With several objectives, f is the hypervolume of a run's front. It is a share of the box from the best "
    "values of all runs to a tenth beyond their common front."
)
ANSWERS = {"own": "its own answer", "best": "the point of its best draw"}


def build_report(scores: Scores, *, with_verdict: bool = False) -> Report:
    results, records = scores.results, scores.results.records
    report = None
    if records and results.table in PAPER_LAYOUTS:
        report = PAPER_LAYOUTS[results.table](results)
    elif records and results.table == "targets":
        report = targets_report(scores)
    elif records and results.table == "profiles":
        report = profiles_report(scores)
    notes = []
    if report is None:
        report = plain_report(scores)
        with_verdict = with_verdict or len(scores.settings) > 1
        if records and results.table != "plain":
            notes.append(f"These runs do not fit the layout `{results.table}`, so this is a plain table.")
        if not all(math.isfinite(record.f) for record in records):
            notes.append("(!) marks a run with no finite value.")
    if len(records) < results.planned:
        notes.append(f"Unfinished: {len(records)} of {results.planned} runs are stored.")
    notes += dict.fromkeys(f"{record.label}: {record.note}" for record in records if record.note)
    notes += [*_of_noise(scores), *[HYPERVOLUME] * any(each.front for each in records)]
    varying = list(dict.fromkeys([*results.axes, *scores.varying()]))
    notes += [_failure(record, scores.setting(record, varying)) for record in records if record.failed]
    return replace(report, notes=[*report.notes, *notes, *([verdict(scores)] if with_verdict else [])])


def _of_noise(scores: Scores) -> list[str]:
    given = {name: sorted({each.answer for each in runs} - {""}) for name, runs in scores.settings.items()}
    which = [
        f"{name}, {' or '.join(map(ANSWERS.__getitem__, kinds))}" for name, kinds in given.items() if kinds
    ]
    rule = "Under noise, f is the mean of new calls outside the budget, and counts only at a run's end."
    return [f"{rule} They were made at: for {'; for '.join(which)}."] if which else []


def _failure(record: Record, setting: str) -> str:
    start = describe_start(record.start)
    return f"Failed: {record.label}, {setting}, start {start}, seed {record.seed}. {record.message}"
