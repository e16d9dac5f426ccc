"""Choosing the report that a result folder gets."""

import math
from dataclasses import replace

from asem_cli.experiments.running.run import Record
from asem_cli.experiments.store import Results
from asem_cli.reports import paper_tables
from asem_cli.reports.exports import describe_start
from asem_cli.reports.plain import plain_report, verdict
from asem_cli.reports.scores import Scores, group
from asem_cli.reports.table import Report
from asem_cli.reports.targets import targets_report

PAPER_LAYOUTS = {
    "table2": paper_tables.table2,
    "table3": paper_tables.table3,
    "table4": paper_tables.table4,
    "table5": paper_tables.table5,
}


def build_report(results: Results, *, with_verdict: bool = False) -> Report:
    scores, records = Scores(results), results.records
    report = None
    if records and results.table in PAPER_LAYOUTS:
        report = PAPER_LAYOUTS[results.table](results)
    elif records and results.table == "targets":
        report = targets_report(scores)
    notes = []
    if report is None:
        report = plain_report(scores)
        with_verdict = with_verdict or len(group(records, scores.setting)) > 1
        if records and results.table != "plain":
            notes.append(f"These runs do not fit the layout `{results.table}`, so this is a plain table.")
        if not all(math.isfinite(record.f) for record in records):
            notes.append("(!) marks a run with no finite value.")
    if len(records) < results.planned:
        notes.append(f"Unfinished: {len(records)} of {results.planned} runs are stored.")
    notes += dict.fromkeys(f"{record.label}: {record.note}" for record in records if record.note)
    varying = list(dict.fromkeys([*results.axes, *scores.varying()]))
    notes += [_failure(record, scores.setting(record, varying)) for record in records if record.failed]
    return replace(report, notes=[*report.notes, *notes, *([verdict(scores)] if with_verdict else [])])


def _failure(record: Record, setting: str) -> str:
    start = describe_start(record.start)
    return f"Failed: {record.label}, {setting}, start {start}, seed {record.seed}. {record.message}"
