"""A solve's result as tables: the design, its results and limits, and the failures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from asem_cli.model.goal import Goal
from asem_cli.model.kinds import Choice, spell
from asem_cli.model.variables import Variable
from asem_cli.reports.solve.study import Study
from asem_cli.reports.table import Report, Table, number
from asem_cli.solving.failures import count_causes

# A real this near a bound, as a share of its range, sits on it.
ON_BOUND = 1e-6
MAX_CAUSES = 10


def summarise(study: Study, *, with_failures: bool) -> Report:
    outcome, tables, notes = study.outcome(), [], []
    if outcome.get("fun") is not None or outcome.get("status") == "unbounded":
        design = outcome["x"]
        # Every digit: a rounded design may violate an active constraint.
        rows = [
            [name, spell(value), bound_note(study.variables.get(name), value)]
            for name, value in design.items()
        ]
        tables.append(_table(["variable", "value", ""], rows))
        tables += result_tables(study.goal, outcome.get("results", {}), study.constraints_at(design))
        notes.append(objective_line(study.goal, outcome))
    if with_failures and (causes := count_causes(study.causes())):
        rows = [[str(count), cause] for cause, count in list(causes.items())[:MAX_CAUSES]]
        tables.append(Table("Failures by cause", ["calls", "the first of them"], rows, 2))
    return Report(study.title, tables, [*notes, ending_line(outcome, len(study.entries))])


def result_tables(
    goal: Goal, results: Mapping[str, float | None], constraints: Sequence[float]
) -> list[Table]:
    limits = []
    for limit in goal.limits:
        if (value := results.get(limit.name)) is not None:
            margin = limit.margin(value) + (goal.equality_tolerance if limit.low == limit.high else 0)
            limits.append(_limit_row(limit.text, value, margin))
    limits += [
        _limit_row(f"constraint {index} <= 0", each, -each) for index, each in enumerate(constraints, 1)
    ]
    values = [[name, number(value, 10)] for name, value in results.items()]
    tables = [
        Table("", ["result", "value"], values, 2),
        _table(["limit", "value", "margin", ""], limits),
    ]
    return [table for table in tables if table.rows]


def objective_line(goal: Goal, outcome: Mapping[str, Any]) -> str:
    value = -goal.sign * math.inf if outcome["fun"] is None else outcome["fun"]
    line = f"Objective: {f'{goal.objective} = ' if goal.objective else ''}{value:.10g}"
    if outcome.get("stderr") is not None:
        line += f" ± {outcome['stderr']:.2g} (mean and standard error of {outcome['repeats']} calls)"
    return line + (f". Violation: {outcome['maxcv']:.4g}" if outcome.get("maxcv") else "")


def ending_line(outcome: Mapping[str, Any], stored: int) -> str:
    if "status" not in outcome:
        return f"The search has not ended. {stored} evaluations are stored."
    failed = f", of which {outcome['nfail']} failed" if outcome.get("nfail") else ""
    return f"Stopped after {outcome['nfev']} evaluations{failed}. {outcome['message']}"


def bound_note(variable: Variable | None, value: Choice) -> str:
    if variable is None or variable.choices or variable.type == "boolean":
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


def _table(header: list[str], rows: list[list[str]]) -> Table:
    """The last column is for remarks, and goes if there is none."""
    width = len(header) - (not any(row[-1] for row in rows))
    return Table("", header[:width], [row[:width] for row in rows], width)


def _limit_row(text: str, value: float, margin: float) -> list[str]:
    return [text, number(value, 7), number(margin + 0.0, 3), "" if margin >= 0 else "violated"]
