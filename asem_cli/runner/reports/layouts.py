"""This module builds a report in the config's layout, and adds the notes that all layouts share."""

import math
from dataclasses import replace

from asem_cli.display.table import Report
from asem_cli.runner.reports import paper_tables
from asem_cli.runner.reports.exports import describe_start
from asem_cli.runner.reports.nearby_starts import nearby_starts_report
from asem_cli.runner.reports.paper_comparison import has_random_starts
from asem_cli.runner.reports.plain import describe_best_configuration, plain_report
from asem_cli.runner.reports.profiles import profiles_report
from asem_cli.runner.reports.scores import ExperimentScores, group_records
from asem_cli.runner.reports.targets import targets_report
from asem_cli.runner.runs.run import RunRecord

PAPER_LAYOUTS = {
    "table2": paper_tables.table2,
    "table3": paper_tables.table3,
    "table4": paper_tables.table4,
    "table5": paper_tables.table5,
}
HYPERVOLUME_NOTE = (
    "With several objectives, f is the hypervolume of a run's front. It is a share of the box from the best "
    "values of all runs to a tenth beyond their common front."
)
NOISE_FREE_NOTE = (
    "Where a noisy problem has a noise-free value, f is that value at the run's incumbent, and may worsen. A "
    "target counts from the evaluation after which the incumbent keeps it, up to the budget in question."
)
RECOMMENDATION_SOURCES = {"own": "its own answer", "best": "the point of its best draw"}


def build_report(scores: ExperimentScores, *, with_verdict: bool = False) -> Report:
    """Return the report, which is a plain table if the runs do not fit the config's layout.

    The verdict names the best configuration. A plain table of several configurations always has one.
    """
    results, records = scores.results, scores.results.records
    report = _report_in_layout(scores) if records else None
    notes = []
    if report is None:
        report = plain_report(scores)
        with_verdict = with_verdict or len(scores.runs_by_configuration) > 1
        if records and results.layout != "plain":
            notes.append(f"These runs do not fit the layout `{results.layout}`, so this is a plain table.")
        if not all(math.isfinite(record.f) for record in records):
            notes.append("(!) marks a run with no finite value.")
    if len(records) < results.n_planned:
        notes.append(f"Unfinished: {len(records)} of {results.n_planned} runs are stored.")
    for note, runs in group_records(records, lambda record: record.note).items():
        if note:
            notes.append(f"{', '.join(dict.fromkeys(run.label for run in runs))}: {note}")
    if any(record.is_noisy and not record.is_estimated for record in records):
        notes.append(NOISE_FREE_NOTE)
    if any(record.is_estimated for record in records):
        notes.append(_estimate_note(scores))
    if any(record.front for record in records):
        notes.append(HYPERVOLUME_NOTE)
    varying = list(dict.fromkeys([*results.grid_axes, *scores.varying_parameters()]))
    notes += [_failure_note(run, scores.configuration_name(run, varying)) for run in records if run.failed]
    if with_verdict:
        notes.append(describe_best_configuration(scores))
    return replace(report, notes=[*report.notes, *notes])


def _report_in_layout(scores: ExperimentScores) -> Report | None:
    """Return the report in the config's layout, or None if that is plain or the runs do not fit it."""
    layout = scores.results.layout
    if layout == "table3" and has_random_starts(scores.results):
        return nearby_starts_report(scores)
    if layout in PAPER_LAYOUTS:
        return PAPER_LAYOUTS[layout](scores)
    if layout == "targets":
        return targets_report(scores)
    if layout == "profiles":
        return profiles_report(scores)
    return None


def _estimate_note(scores: ExperimentScores) -> str:
    """Say how f is estimated under noise, and at which point for each configuration."""
    descriptions = []
    for name, runs in scores.runs_by_configuration.items():
        if sources := sorted({run.answer for run in runs if run.answer}):
            descriptions.append(
                f"{name}, {' or '.join(RECOMMENDATION_SOURCES[source] for source in sources)}"
            )
    return (
        "Under noise with no noise-free value, f is the mean of replications outside the budget, and counts "
        f"only at a run's end. They were made at: for {'; for '.join(descriptions)}."
    )


def _failure_note(record: RunRecord, configuration: str) -> str:
    start = describe_start(record.start)
    return f"Failed: {record.label}, {configuration}, start {start}, seed {record.seed}. {record.message}"
