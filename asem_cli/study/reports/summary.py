"""This module lays out a solve's result as tables: the design, its outputs and margins, and the failures.

`asem solve --try` and the other reports use its tables and its ways to format values.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asem_cli.display.table import MISSING, Report, Table, format_number
from asem_cli.files.text import format_count, format_value
from asem_cli.study.problem.domains import VariableValue
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.variables import Variable
from asem_cli.study.reports.cells import truncate_text
from asem_cli.study.reports.estimated_margins import estimated_margins
from asem_cli.study.reports.estimates import (
    ERROR_DIGITS,
    describe_real_draws,
    format_estimate,
    format_probability,
    is_random,
)
from asem_cli.study.reports.front import balanced_row, front_table
from asem_cli.study.reports.margins import ConstraintMargin, margins_at_result
from asem_cli.study.store.failures import count_causes
from asem_cli.study.store.format import FRONT_FILE, RESULT_FILE
from asem_cli.study.store.formula_estimates import scenario_errors
from asem_cli.study.store.study import Study

# A real is on a bound within this fraction of its own magnitude, or of its range if that is less.
ON_BOUND_TOLERANCE = 1e-6
# The magnitude is taken to be at least this fraction of the range, since a bound may be 0.
MIN_RELATIVE_MAGNITUDE = 1e-6
# An integer is on a bound if it is less than a whole step from it.
INTEGER_ON_BOUND_TOLERANCE = 1 - 1e-9
MAX_CAUSES, BRIEF_DIGITS, ELEMENT_DIGITS = 10, 4, 6
ROUNDING_NOTE = "Values are rounded here, so a design as it is shown may just violate a constraint."
UNFINISHED_NOTE = "This design is not confirmed, and its figures may be lucky."
MAX_SCREEN_ROWS, MAX_PAGE_ROWS = 10, 2_000
# A table that is cut short ends with one of these, to say where the rest of it is.
IN_RESULT_FILE, IN_REPORT, WITH_WIDER_MARGINS = f"in {RESULT_FILE}", "in `asem report`", "with wider margins"
MAX_LISTED_ELEMENTS, MAX_CELL_LENGTH = 6, 60


def summary_report(study: Study, *, is_full_report: bool) -> Report:
    """Return a study's result, for a page if `is_full_report` and otherwise for the screen.

    A page rounds the values and lists the failures. On the screen, long tables are cut short.
    """
    outcome, formulation = study.outcome(), study.formulation
    tables: list[Table] = []
    notes = []
    if outcome.get("fun") is not None or outcome.get("status") == "unbounded":
        tables += _result_tables(study, is_full_report=is_full_report)
        if study.front:
            notes.append(_front_line(study))
        else:
            notes.append(objective_line(formulation, outcome, is_brief=is_full_report))
        if study.is_stochastic and "status" not in outcome:
            notes.append(UNFINISHED_NOTE)
        if is_full_report and not formulation.design_space.space.integer.all():
            notes.append(ROUNDING_NOTE)
    if is_full_report and (causes := count_causes(map(study.failure_cause, study.evaluations))):
        rows = [[str(count), cause] for cause, count in list(causes.items())[:MAX_CAUSES]]
        tables.append(Table("Failures by cause", ["evaluations", "the first of them"], rows, text_columns=2))
    if not study.is_manual:
        notes.append(termination_line(outcome, len(study.evaluations)))
    return Report(study.title, tables, notes)


def _result_tables(study: Study, *, is_full_report: bool) -> list[Table]:
    """Return the tables of the reported design, after that of the front if there is one."""
    outcome, formulation = study.outcome(), study.formulation
    max_rows = MAX_PAGE_ROWS if is_full_report else MAX_SCREEN_ROWS
    values, errors = formulation.fill_inactive_values(outcome["x"]), outcome.get("uncertainty", {})
    design = design_table(formulation, values, errors, max_rows, is_brief=is_full_report)
    tables = [design]
    if study.front:
        front = front_table(study, is_full_report=is_full_report)
        tables = [front, replace(design, title="The balanced design")]
    margins = (
        list(estimated_margins(study.best_estimator)) if study.best_estimator else margins_at_result(study)
    )
    outputs, output_errors = outcome.get("results", {}), outcome.get("errors", {})
    rest_of_margins = WITH_WIDER_MARGINS if is_full_report else IN_REPORT
    tables += output_tables(
        outputs, output_errors, margins, max_rows, is_brief=is_full_report, rest_of_margins=rest_of_margins
    )
    if outcome.get("scenarios"):
        tables.append(_scenario_table(formulation, outcome, max_rows))
    if outcome.get("chances"):
        tables.append(probability_table(outcome["chances"]))
    return tables


def design_table(
    formulation: Formulation,
    values: Sequence[VariableValue],
    standard_errors: Mapping[str, Any],
    max_rows: int,
    *,
    is_brief: bool = False,
    rest: str = IN_RESULT_FILE,
) -> Table:
    """Return a row for each of a design's values, with its standard error and whether it is on a bound.

    Unless `is_brief`, a value has every digit, since a rounded design may violate an active constraint.
    """
    design_space = formulation.design_space
    no_errors = design_space.unflatten([None] * len(design_space.elements))
    errors = design_space.flatten({**no_errors, **standard_errors})
    shown_values = formulation.mask_inactive_values(values)
    rows = []
    for element, value, error in zip(design_space.elements, shown_values, errors, strict=True):
        if value is None:
            value_cell, note = MISSING, "switched off"
        else:
            value_cell = format_brief(value) if is_brief else format_value(value)
            note = bound_note(element.variable, value)
        error_cell = "" if error is None else format_number(float(error), 3)
        rows.append([element.display_label, value_cell, error_cell, note])
    # Numbers that a user must copy get more room than those that only inform.
    return _roomy_table(["variable", "value", "standard error", ""], rows, max_rows, rest)


def output_tables(
    outputs: Mapping[str, Any],
    errors: Mapping[str, Any],
    constraint_margins: list[ConstraintMargin],
    max_rows: int,
    *,
    is_brief: bool = False,
    rest: str = IN_RESULT_FILE,
    rest_of_margins: str = WITH_WIDER_MARGINS,
) -> list[Table]:
    """Return the tables of the outputs and of the margins. If the margins do not all fit, the least stay."""
    format_output = format_brief if is_brief else _format_output
    output_rows = [
        [name, _format_random_output(value, errors[name]) if name in errors else format_output(value)]
        for name, value in outputs.items()
    ]
    if len(constraint_margins) > max_rows:
        constraint_margins = sorted(constraint_margins, key=lambda constraint: constraint.margin)
    all_constraint_values = []
    for text, value, margin, worst_case, value_error, margin_error in constraint_margins:
        is_brief_value = is_brief and not is_random(value_error)
        value_cell = format_brief(value) if is_brief_value else format_estimate(value, value_error, 7)
        verdict = "" if margin >= 0 else "violated"
        note = ", ".join(filter(None, [verdict, worst_case]))
        all_constraint_values.append(
            [_truncate(text), value_cell, format_estimate(margin + 0.0, margin_error, 3), note]
        )
    tables = [
        truncated_table(["output", "value"], output_rows, max_rows, rest),
        truncated_table(
            ["constraint", "value", "margin", ""], all_constraint_values, max_rows, rest_of_margins
        ),
    ]
    return [table for table in tables if table.rows]


def _scenario_table(formulation: Formulation, outcome: Mapping[str, Any], max_rows: int) -> Table:
    """Return a row for each scenario, with its inputs and the outputs that differ between scenarios."""
    scenarios, shared_outputs = outcome["scenarios"], outcome.get("results", {})
    input_names = formulation.context_space.input_names_by_key["scenarios"]
    max_columns = max(max_rows - 2, len(input_names))
    own_names = (name for name, value in scenarios[0].items() if not isinstance(value, dict))
    names = [name for name in own_names if name not in shared_outputs][:max_columns]

    def cell(scenario: Mapping[str, Any], name: str) -> str:
        if name in input_names:
            return format_value(scenario[name])
        if name in (errors := scenario_errors(scenario)):
            return _format_random_output(scenario[name], errors[name])
        return _format_output(scenario.get(name, MISSING), ELEMENT_DIGITS)

    rows = [[cell(scenario, name) for name in names] for scenario in scenarios]
    return _roomy_table(names, rows, max_rows, IN_RESULT_FILE)


def probability_table(probabilities: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [_truncate(row["text"]), *(format_probability(row[key]) for key in ("estimate", "low", "high"))]
        for row in probabilities
    ]
    header = ["chance", "estimate", "at least", "at most"]
    if not any("draws" in row for row in probabilities):
        return Table("", header, rows)
    with_draws = [[*cells, describe_real_draws(row)] for cells, row in zip(rows, probabilities, strict=True)]
    return Table("", [*header, "real draws"], with_draws)


def format_brief(value: Any) -> str:
    """Return a value with a few significant digits."""
    if value is None:
        return MISSING
    if isinstance(value, bool | int):
        return format_value(value)
    if isinstance(value, float) and 1e4 <= abs(value) < 1e7:
        # All the whole digits of such a number are easier to read than an exponent.
        return _format_output(value, len(f"{abs(value):.0f}"))
    return _format_output(value, BRIEF_DIGITS)


def _format_output(value: Any, digits: int = 10) -> str:
    """Return a text, a number or a vector as one cell. A long vector is given by its length and range."""
    if isinstance(value, str):
        return value
    if not isinstance(value, list | np.ndarray):
        return format_number(value, digits)
    if len(value) <= MAX_LISTED_ELEMENTS or isinstance(value[0], str):
        digits = min(digits, ELEMENT_DIGITS)
        cells = [element if isinstance(element, str) else format_number(element, digits) for element in value]
        return _truncate(", ".join(cells))
    numbers = np.array(value, dtype=float)
    low, high = format_number(numbers.min(), ELEMENT_DIGITS), format_number(numbers.max(), ELEMENT_DIGITS)
    return f"{len(value):,} numbers from {low} to {high}"


def _format_random_output(value: Any, error: Any) -> str:
    """Return a number or a vector with its errors. A long vector is given with only the largest of them."""
    if not isinstance(value, list):
        return format_estimate(value, error)
    pairs = zip(value, error, strict=True)
    if len(value) <= MAX_LISTED_ELEMENTS:
        listed = ", ".join(format_estimate(*pair, ELEMENT_DIGITS) for pair in pairs)
        if len(listed) <= MAX_CELL_LENGTH:
            return listed
    largest = np.array(error, dtype=float).max()
    bound = "?" if math.isnan(largest) else f"{format_number(largest, ERROR_DIGITS)} at most"
    return f"{_format_output(value, BRIEF_DIGITS)}, each ± {bound}"


def _truncate(text: str) -> str:
    return truncate_text(text, MAX_CELL_LENGTH)


def objective_line(formulation: Formulation, outcome: Mapping[str, Any], *, is_brief: bool = False) -> str:
    """Return one line with the objective, its standard error and any violation."""
    # JSON stores the value of an unbounded objective as null.
    value = -formulation.sign * math.inf if outcome["fun"] is None else outcome["fun"]
    line = f"Objective: {_truncate(formulation.objective)} = " if formulation.objective else "Objective: "
    # An exact objective has no `stderr`. Nor has a stored one that is unknown, but that is among
    # the `errors`.
    error = outcome.get("stderr") or outcome.get("errors", {}).get(formulation.objective, 0.0)
    if is_random(error):
        replications = format_count(outcome["repeats"], "replication")
        line += f"{format_estimate(value, error)} (estimate and standard error from {replications})"
    else:
        line += format_brief(float(value)) if is_brief else f"{value:.10g}"
    if outcome.get("maxcv"):
        line += f". Violation: {outcome['maxcv']:.4g}"
    return line


def objectives_line(objectives: Mapping[str, float], errors: Mapping[str, Any]) -> str:
    parts = [
        f"{_truncate(text)} = "
        + (format_estimate(value, errors[text]) if text in errors else f"{value:.10g}")
        for text, value in objectives.items()
    ]
    return f"Objectives: {', '.join(parts)}"


def _front_line(study: Study) -> str:
    row = balanced_row(study)
    means = ", whose values are means" if study.is_noisy and not study.is_stochastic else ""
    line = objectives_line(study.front[row]["objectives"], study.front[row].get("errors", {}))
    size = f"The front has {format_count(len(study.front), 'design')}{means}; see {FRONT_FILE}."
    return f"{size} Row {row + 1} is the balanced one. {line}"


def termination_line(outcome: Mapping[str, Any], n_stored: int) -> str:
    """Return one line on how the search ended, or on how many evaluations it has stored if it has not."""
    if "status" not in outcome:
        return f"The search has not ended. It has stored {format_count(n_stored, 'evaluation')}."
    failed = f", of which {outcome['nfail']} failed" if outcome.get("nfail") else ""
    failed += f", at a cost of {outcome['cost']:g}" if outcome.get("cost") else ""
    return f"Stopped after {format_count(outcome['nfev'], 'evaluation')}{failed}. {outcome['message']}"


def bound_note(variable: Variable, value: VariableValue) -> str:
    """Return a note if a numerical variable's value lies on one of its bounds, and otherwise nothing."""
    if variable.choices or variable.table or variable.labels() or variable.is_boolean:
        return ""
    coordinate = variable.domain.encode(value)
    low, high = variable.domain.bounds
    if coordinate is None or low == high:
        return ""
    if variable.domain.is_integer:
        tolerance = INTEGER_ON_BOUND_TOLERANCE
    else:
        magnitude = max(abs(coordinate), MIN_RELATIVE_MAGNITUDE * (high - low))
        tolerance = ON_BOUND_TOLERANCE * min(high - low, magnitude)
    if not math.isfinite(tolerance):
        tolerance = 0.0
    if coordinate - low <= tolerance:
        return "on its lower bound"
    return "on its upper bound" if high - coordinate <= tolerance else ""


def truncated_table(header: list[str], rows: list[list[str]], max_rows: int, rest: str = IN_REPORT) -> Table:
    """Return a table of at most `max_rows` rows, in which no column after the first two is empty.

    `rest` says where the rows are that do not fit.
    """
    if len(rows) > max_rows:
        last_row = [f"and {len(rows) - max_rows + 1:,} more {rest}", *[""] * (len(header) - 1)]
        rows = [*rows[: max_rows - 1], last_row]
    columns = [column for column in range(len(header)) if column < 2 or any(row[column] for row in rows)]
    rows = [[row[column] for column in columns] for row in rows]
    return Table("", [header[column] for column in columns], rows, text_columns=len(columns))


def _roomy_table(header: list[str], rows: list[list[str]], max_rows: int, rest: str) -> Table:
    """Return the whole table if it has up to twice `max_rows` rows, and otherwise cut it to `max_rows`."""
    return truncated_table(header, rows, 2 * max_rows if len(rows) <= 2 * max_rows else max_rows, rest)
