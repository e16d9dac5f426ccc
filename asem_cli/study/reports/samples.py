"""This module builds the report that `asem sample` prints."""

from typing import Any

from asem_cli.display.table import Report, Table
from asem_cli.files.text import format_count
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.reports.estimates import format_probability
from asem_cli.study.reports.summary import (
    format_brief,
    probability_table,
    summary_report,
    truncated_table,
)
from asem_cli.study.store.format import EVALUATIONS_FILE
from asem_cli.study.store.study import Study

MAX_COLUMNS, MAX_ROWS, MAX_CAUSES = 6, 40, 5


def sample_report(formulation: Formulation, summary: dict[str, Any], along: str | None) -> Report:
    """Return the report of a summary from `sample_into_folder`. `along` is the variable that was varied."""
    evaluations = summary["calls"]
    notes = _failure_notes(summary)
    if "chances" in summary:
        n_draws = len(evaluations) // formulation.context_space.n_scenarios
        notes.append(f"From {format_count(n_draws, 'real draw')} of the best design, with 95% intervals.")
        return Report("", _monte_carlo_tables(summary["chances"]), notes)
    n_feasible = sum(evaluation["maxcv"] == 0 for evaluation in evaluations)
    n_designs = format_count(len(evaluations), "design")
    notes.append(f"Of {n_designs}, {n_feasible} met the constraints. `asem explain` says what they show.")
    if formulation.is_stochastic:
        notes.append(
            "Each design had one evaluation, which is no estimate of a mean or of any other statistic."
        )
    tables = [_one_variable_table(formulation, evaluations, along)] if along and evaluations else []
    return Report("", tables, notes)


def replication_report(study: Study, summary: dict[str, Any]) -> Report:
    """Return a stochastic problem's result, as it stands after the sample's replications."""
    report = summary_report(study, is_full_report=False)
    return Report("", report.tables, [*_failure_notes(summary), *report.notes])


def _failure_notes(summary: dict[str, Any]) -> list[str]:
    return [f"{count} failed like this: {cause}" for cause, count in _leading_causes(summary["failures"])]


def _one_variable_table(formulation: Formulation, evaluations: list[dict[str, Any]], label: str) -> Table:
    """Return the outputs at each value of one variable, with the objective if it is not among them."""
    index = formulation.design_space.labels.index(label)
    all_names = dict.fromkeys(name for evaluation in evaluations for name in evaluation["results"])
    names = list(all_names)[:MAX_COLUMNS]
    needs_objective = formulation.objective not in names
    rows = []
    for evaluation in evaluations:
        values = [formulation.fill_inactive_values(evaluation["x"])[index]]
        values += [evaluation["results"].get(name) for name in names]
        if needs_objective:
            values.append(evaluation["fun"])
        rows.append([*map(format_brief, values), _verdict(evaluation)])
    header = [label, *names, "objective", ""] if needs_objective else [label, *names, ""]
    return truncated_table(header, rows, MAX_ROWS, f"in {EVALUATIONS_FILE}")


def _verdict(evaluation: dict[str, Any]) -> str:
    if evaluation["failure"]:
        return "fails"
    return "violates a constraint" if evaluation["maxcv"] else ""


def _monte_carlo_tables(probabilities: list[dict[str, Any]]) -> list[Table]:
    """Return the estimates, and for each the constraints and the random inputs that made draws fail."""
    tables = [probability_table(probabilities)]
    for probability in probabilities:
        if not probability["limits"]:
            continue
        title = f"What loses {probability['text']}" if len(probabilities) > 1 else "What loses the draws"
        constraints = _leading_causes(probability["limits"])
        inputs = _leading_causes(probability["tolerances"])
        all_constraint_values = [[text, format_probability(fraction)] for text, fraction in constraints]
        input_rows = [[name, f"{fraction:.0%}"] for name, fraction in inputs]
        tables.append(Table(title, ["constraint", "draws that violate it"], all_constraint_values))
        tables.append(Table("", ["tolerance", "share of the losses"], input_rows))
    return tables


def _leading_causes(by_cause: dict[str, float]) -> list[tuple[str, float]]:
    return list(by_cause.items())[:MAX_CAUSES]
