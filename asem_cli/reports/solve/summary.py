"""A solve's result as tables: the design, its results and limits, and the failures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asem_cli.files.text import counted, spell
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.variables import Variable
from asem_cli.reports.solve.front import balanced_row, front_table
from asem_cli.reports.solve.margins import Margin, margins
from asem_cli.reports.table import MISSING, Report, Table, number
from asem_cli.store.bundles import rejoined
from asem_cli.store.failures import count_causes
from asem_cli.store.format import FRONT
from asem_cli.store.study import Study

# A real this near a bound, as a share of its range, sits on it.
ON_BOUND = 1e-6
MAX_CAUSES, DIGITS = 10, 4
ROUNDED = "Values are rounded here, which may take a design just past a limit. result.json has every digit."
MAX_SCREEN_ROWS, MAX_PAGE_ROWS = 10, 2_000
MAX_SPELT_ELEMENTS, LONGEST_CELL = 6, 60


def summarise(study: Study, *, is_whole: bool) -> Report:
    """Unless it `is_whole`, it has no failures, and long tables are cut to fit a screen."""
    outcome, tables, notes = study.outcome(), [], []
    if outcome.get("fun") is not None or outcome.get("status") == "unbounded":
        goal, design, most = study.goal, outcome["x"], MAX_PAGE_ROWS if is_whole else MAX_SCREEN_ROWS
        values = goal.held_values(design)
        tables.append(design_table(goal, values, outcome.get("uncertainty", {}), most, is_brief=is_whole))
        limits = margins(goal, values, rejoined(goal, outcome), study.constraints_at(design))
        tables += result_tables(outcome.get("results", {}), limits, most, is_brief=is_whole)
        tables += filter(
            None, [_scenario_table(goal, outcome, most), chance_table(outcome.get("chances", []))]
        )
        if study.front:
            tables = [
                front_table(study, is_whole=is_whole),
                replace(tables[0], title="The balanced design"),
                *tables[1:],
            ]
        notes.append(_front_line(study) if study.front else objective_line(goal, outcome, is_brief=is_whole))
        notes += [ROUNDED] * (is_whole and not goal.designs.space.integer.all())
    if is_whole and (causes := count_causes(map(study.failure, study.calls))):
        rows = [[str(count), cause] for cause, count in list(causes.items())[:MAX_CAUSES]]
        tables.append(Table("Failures by cause", ["calls", "the first of them"], rows, 2))
    ending = [] if study.is_by_hand else [ending_line(outcome, len(study.entries))]
    return Report(study.title, tables, [*notes, *ending])


def design_table(
    goal: Goal, values: Sequence[Choice], errors: Mapping[str, Any], most: int, *, is_brief: bool = False
) -> Table:
    designs, rows = goal.designs, []
    by_slot = designs.flatten(
        {
            name: errors.get(name, [None] * each.size if each.size else None)
            for name, each in designs.variables.items()
        }
    )
    for slot, value, error in zip(designs.slots, goal.shown_values(values), by_slot, strict=True):
        # Every digit: a rounded design may violate an active constraint.
        shown, note = (
            (MISSING, "switched off")
            if value is None
            else ((brief if is_brief else spell)(value), bound_note(slot.variable, value))
        )
        rows.append([slot.label, shown, "" if error is None else number(float(error), 3), note])
    # Numbers that a user must copy get more room than those that only inform.
    return fitted_table(
        ["variable", "value", "standard error", ""], rows, 2 * most if len(rows) <= 2 * most else most
    )


def result_tables(
    results: Mapping[str, Any], limits: list[Margin], most: int, *, is_brief: bool = False
) -> list[Table]:
    limits = sorted(limits, key=lambda each: each.margin) if len(limits) > most else limits
    limit_rows = [
        [
            _shortened(text),
            brief(value) if is_brief else number(value, 7),
            number(margin + 0.0, 3),
            ", ".join(filter(None, ["" if margin >= 0 else "violated", where])),
        ]
        for text, value, margin, where in limits
    ]
    tables = [
        fitted_table(
            ["result", "value"],
            [[name, (brief if is_brief else _spelt)(value)] for name, value in results.items()],
            most,
        ),
        fitted_table(["limit", "value", "margin", ""], limit_rows, most),
    ]
    return [table for table in tables if table.rows]


def _scenario_table(goal: Goal, outcome: Mapping[str, Any], most: int) -> Table | None:
    """The inputs, and the results that differ between scenarios."""
    if not (scenarios := outcome.get("scenarios")):
        return None
    inputs = goal.settings.keys["scenarios"]
    names = [name for name in scenarios[0] if name not in outcome.get("results", {})][
        : max(most - 2, len(inputs))
    ]
    rows = [
        [spell(each[name]) if name in inputs else _spelt(each.get(name, MISSING), 6) for name in names]
        for each in scenarios
    ]
    return fitted_table(names, rows, 2 * most if len(rows) <= 2 * most else most)


def chance_table(chances: Sequence[Mapping[str, Any]]) -> Table | None:
    rows = [
        [_shortened(each["text"]), *(percent(each[key]) for key in ("estimate", "low", "high"))]
        for each in chances
    ]
    return Table("", ["chance", "estimate", "at least", "at most"], rows) if rows else None


def percent(share: float) -> str:
    """With enough digits to show how far it is from 100%."""
    decimals = min(max(1 - math.floor(math.log10(max(100 * (1 - share), 1e-6))), 1), 6) if share < 1 else 0
    return f"{share:.{decimals}%}"


def brief(value: Any) -> str:
    """With the digits that one would say aloud."""
    if value is None or isinstance(value, bool | int):
        return MISSING if value is None else spell(value)
    return _spelt(
        value,
        DIGITS if not isinstance(value, float) or not 1e4 <= abs(value) < 1e7 else len(f"{abs(value):.0f}"),
    )


def _spelt(value: Any, digits: int = 10) -> str:
    if isinstance(value, str):
        return value
    if not isinstance(value, list | np.ndarray):
        return number(value, digits)
    if len(value) <= MAX_SPELT_ELEMENTS or isinstance(value[0], str):
        return _shortened(
            ", ".join(each if isinstance(each, str) else number(each, min(digits, 6)) for each in value)
        )
    numbers = np.array(value, dtype=float)
    return f"{len(value):,} numbers from {number(numbers.min(), 6)} to {number(numbers.max(), 6)}"


def _shortened(text: str) -> str:
    return text if len(text) <= LONGEST_CELL else f"{text[: LONGEST_CELL - 1]}…"


def objective_line(goal: Goal, outcome: Mapping[str, Any], *, is_brief: bool = False) -> str:
    value = -goal.sign * math.inf if outcome["fun"] is None else outcome["fun"]
    line = f"Objective: {f'{_shortened(goal.objective)} = ' if goal.objective else ''}"
    line += brief(float(value)) if is_brief else f"{value:.10g}"
    if outcome.get("stderr") is not None:
        line += f" ± {outcome['stderr']:.2g} (mean and standard error of {outcome['repeats']} calls)"
    return line + (f". Violation: {outcome['maxcv']:.4g}" if outcome.get("maxcv") else "")


def objectives_line(objectives: Mapping[str, float]) -> str:
    return "Objectives: " + ", ".join(
        f"{_shortened(text)} = {value:.10g}" for text, value in objectives.items()
    )


def _front_line(study: Study) -> str:
    row = balanced_row(study)
    means = ", whose values are means" * study.is_noisy
    size = f"The front has {counted(len(study.front), 'design')}{means}; see {FRONT}."
    return f"{size} Row {row + 1} is the balanced one. {objectives_line(study.front[row]['objectives'])}"


def ending_line(outcome: Mapping[str, Any], stored: int) -> str:
    if "status" not in outcome:
        return f"The search has not ended. It has stored {counted(stored, 'evaluation')}."
    failed = f", of which {outcome['nfail']} failed" if outcome.get("nfail") else ""
    failed += f", at a cost of {outcome['cost']:g}" if outcome.get("cost") else ""
    return f"Stopped after {counted(outcome['nfev'], 'evaluation')}{failed}. {outcome['message']}"


def bound_note(variable: Variable, value: Choice) -> str:
    if variable.choices or variable.table or variable.labels() or variable.is_boolean:
        return ""
    place, (low, high) = variable.kind.encode(value), variable.kind.limits
    if place is None or low == high:
        return ""
    reach = (
        1 - 1e-9
        if variable.kind.is_integer
        else ON_BOUND * min(high - low, max(abs(place), 1e-6 * (high - low)))
    )
    reach = reach if math.isfinite(reach) else 0.0
    return (
        "on its lower bound"
        if place - low <= reach
        else "on its upper bound"
        if high - place <= reach
        else ""
    )


def fitted_table(header: list[str], rows: list[list[str]], most: int) -> Table:
    """A column with nothing in it goes."""
    if len(rows) > most:
        rows = [*rows[: most - 1], [f"and {len(rows) - most + 1:,} more", *[""] * (len(header) - 1)]]
    kept = [column for column in range(len(header)) if column < 2 or any(row[column] for row in rows)]
    return Table(
        "", [header[each] for each in kept], [[row[each] for each in kept] for row in rows], len(kept)
    )
