"""This module lays out Table 3 from random starts, to show where each published count falls among ours.

A simplex method's counts scatter widely with its start. A published count outside our scatter is therefore
better evidence that two readings of the method differ than any one pair of runs.
"""

from statistics import median

from asem_cli.display.table import MISSING, Report, Table
from asem_cli.runner.reports.paper_comparison import (
    COUNT_NAMES,
    Difference,
    PaperComparison,
    pair_with_paper,
    where_both_reached,
)
from asem_cli.runner.reports.paper_tables import MISPRINT_MARK, describe_reached, paper_label, table3_notes
from asem_cli.runner.reports.scores import ExperimentScores

ABOVE, AMONG, BELOW = "above", "within", "below"
POSITION_HEADING = "published against our range"
HEADER = [
    "problem",
    "runs that reach",
    "our least",
    "our median",
    "our most",
    "published",
    POSITION_HEADING,
    "runs below published",
]


def nearby_starts_report(scores: ExperimentScores) -> Report | None:
    """Return a table for each count, or None unless all runs repeat published rows in one configuration."""
    results = scores.results
    comparisons = pair_with_paper(scores)
    setups = {(run.label, str(run.start), str(run.parameters), run.budget) for run in results.records}
    has_one_setup_each = len(scores.runs_by_configuration) == 1 and len(setups) == len(scores.runs_by_problem)
    if len(comparisons) < len(results.records) or not has_one_setup_each:
        return None
    by_problem: dict[str, list[PaperComparison]] = {}
    for comparison in comparisons:
        by_problem.setdefault(paper_label(comparison.record), []).append(comparison)
    tables, summaries = [], []
    for count, name in COUNT_NAMES.items():
        if not any(count in run.count_ratios for run in comparisons):
            continue
        rows = [[label, *_cells(runs, count)] for label, runs in by_problem.items()]
        tables.append(Table(f"The {name} of our runs that reach the minimum, and the paper's", HEADER, rows))
        positions = [row[HEADER.index(POSITION_HEADING)] for row in rows]
        summaries.append(
            f"The published {name} lie above our range on {positions.count(ABOVE)} problems, "
            f"within it on {positions.count(AMONG)}, and below it on {positions.count(BELOW)}."
        )
    counted = [run for run in comparisons if not run.is_misprint]
    n_reached = sum(run.reached_minimum for run in counted)
    notes = [
        *table3_notes(comparisons),
        describe_reached(results),
        "A published count is placed among ours only if the paper's run and some of ours reach the minimum.",
        f"We reach the minimum in {n_reached} of {len(counted)} runs.",
    ]
    return Report(results.title, tables, [*notes, *summaries]) if tables else None


def _cells(runs: list[PaperComparison], count: Difference) -> list[str]:
    """Return the spread of a count on one problem, and the place of the published count in it."""
    ours = [getattr(run.record, count) for run in runs if run.reached_minimum]
    published = int(runs[0].paper_row[count])
    reached = f"{len(ours)} of {len(runs)}"
    spread = [f"{summary(ours):.0f}" if ours else MISSING for summary in (min, median, max)]
    if not where_both_reached(runs, count):
        shown = f"{MISPRINT_MARK} {published}" if runs[0].is_misprint else str(published)
        return [
            reached,
            *spread,
            shown,
            MISSING if runs[0].paper_reached_minimum else "paper missed",
            MISSING,
        ]
    position = ABOVE if published > max(ours) else BELOW if published < min(ours) else AMONG
    n_below = sum(value < published for value in ours)
    return [reached, *spread, str(published), position, f"{n_below} of {len(ours)}"]
