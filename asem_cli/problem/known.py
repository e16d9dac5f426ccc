"""Evaluations that were made before, from a CSV file or a workbook with the columns of evaluations.csv."""

import math
import re
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.files.fields import SWITCHES
from asem_cli.files.header import Header, is_number
from asem_cli.files.sheet import Sheet
from asem_cli.files.tables import MISSING, Row, refuse_thousands_points
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Boolean, Catalogue, Choice, Real
from asem_cli.problem.problem_file import ProblemFile
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.outcome import Measured, Outcome

# What a person writes for an experiment that gave no result.
FAILED_WORDS = re.compile(r"fail(ed|ure)?|error", re.IGNORECASE)
BLANK = re.compile(r"-*|–")
# Beside 85%, a number above this is a percentage too, and a lower one may be a share.
LARGEST_SHARE = 1.5


class KnownRow(NamedTuple):
    line: int
    x: tuple[Choice, ...]
    setting: Inputs
    outcome: Outcome
    # It has no result, and no word of a failure.
    is_blank: bool


class Known(NamedTuple):
    sheet: Sheet
    rows: list[KnownRow]
    # The lines that give no design, such as a row of units.
    left_out: list[int]


class NoDesign(Exception):
    pass


def own_column(name: str, taken: list[str]) -> str:
    """One of our columns gives way to a user's name."""
    return own_column(f"{name}_", taken) if name in taken else name


def actual_column(label: str) -> str:
    """Of a variable as it was drawn."""
    return f"actual {label}"


def read_known(path: Path, problem: UserProblem) -> Known:
    """A vector has a column for each element: share[0], share[1] and so on."""
    labels = [slot.label for slot in problem.goal.designs.slots if slot.variable.was is None]
    try:
        return _read(Sheet(path, labels, problem.definition.labels()), problem)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _read(sheet: Sheet, problem: UserProblem) -> Known:
    known, columns, rows = Known(sheet, [], []), dict[int, _Columns](), sheet.rows
    # Where every call failed, no result has a column.
    failure = own_column("failure", problem.goal.designs.labels)
    has_results = not all(row.header.places(failure) and row.text(failure) for row in rows)
    refuse_thousands_points(rows)
    for row in rows:
        if row.doubt:
            raise ValueError(row.doubt)
        if has_results and row.header.line not in columns:
            columns[row.header.line] = _Columns(
                _result_columns(row.header, problem), _limit_columns(row.header, problem.definition)
            )
        try:
            design = _design(row, problem.goal)
            own = columns.get(row.header.line, _Columns({}, []))
            outcome = _outcome(row, problem.goal, own, rows) if has_results else Outcome()
            named = [*(each for names in own.results.values() for each in names), *own.limits, failure]
            is_blank = all(BLANK.fullmatch(row.text(each)) for each in named if row.header.places(each))
            known.rows.append(KnownRow(row.line, design, _setting(row, problem.goal), outcome, is_blank))
        except NoDesign:
            known.left_out.append(row.line)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return known


class _Columns(NamedTuple):
    # For each result, its column or those of its elements.
    results: dict[str, list[str]]
    limits: list[str]


def _result_columns(header: Header, problem: UserProblem) -> dict[str, list[str]]:
    goal, found = problem.goal, {}
    # A variable's column is no result. One that shares a variable's name has a column of its own.
    renamed = {own_column(label, goal.designs.labels): label for label in goal.designs.labels}
    reading = goal.reading([renamed.get(name, name) for name in header.names if name not in renamed.values()])
    needs = reading.needs if goal.objective else {"objective": ()}
    of_formulas = (name for node in reading.formulas.values() for name in node.leaves(RESULT))
    for name in sorted({*needs, *problem.definition.results, *of_formulas}):
        column = own_column(name, goal.designs.labels)
        elements = list(takewhile(header.places, (f"{name}[{index}]" for index in count())))
        if elements or header.places(column):
            found[name] = elements or [column]
        elif name in needs:
            raise ValueError(f"no column {column!r}; there are: {', '.join(header.names)[:300]}")
    return found


def _limit_columns(header: Header, definition: ProblemFile) -> list[str]:
    found = {name for name in header.names if re.fullmatch(r"constraint_\d+_*", name, re.IGNORECASE)}
    limits = sorted(found - set(definition.variables), key=lambda name: int(re.sub(r"\D", "", name)))
    due = definition.count_constraints()
    if len(limits) != due if due is not None else not limits:
        cause = f"it has {len(limits)} columns such as constraint_1, but the problem has {due or 'some'}"
        raise ValueError(cause)
    return limits


def _design(row: Row, goal: Goal) -> tuple[Choice, ...]:
    # Among units, 1 stands for none.
    may_be_units, designs = not any(is_number(cell) and cell != "1" for cell in row.cells), goal.designs
    try:
        given = [
            slot.variable.earlier_value
            if slot.variable.was is not None and not row.header.places(slot.label)
            else _value(row, slot.label, slot.kind)
            for slot in designs.slots
        ]
    except ValueError:
        if may_be_units:
            raise NoDesign from None
        raise
    values = goal.held_values(designs.design(given))
    point = designs.locate(values)
    if point is None and (may_be_units or None in given):
        raise NoDesign
    # Only a variable that is switched off may be left empty.
    if (
        point is not None
        and None in given
        and not goal.conditions.switched_off(point[None])[0][[each is None for each in given]].all()
    ):
        raise NoDesign
    return values


def _setting(row: Row, goal: Goal) -> Inputs:
    """Without a column, a row is at the true fidelity, at the means, and as designed."""
    settings, offered = goal.settings, goal.settings.offered()
    found = settings.inputs()
    for name in settings.names:
        value = _value(row, name, Catalogue(offered[name].get(None, []))) if row.header.places(name) else None
        if value is None and name in settings.keys["scenarios"]:
            raise ValueError(f"it has no {name}, which says in which scenario the call was made")
        found[name] = found[name] if value is None else value
    for label in goal.designs.labels if goal.designs.spreads else ():
        if row.header.places(column := actual_column(label)) and row.text(column):
            found[label] = row.number(column)
    return found


def _outcome(row: Row, goal: Goal, columns: _Columns, rows: list[Row]) -> Outcome:
    def number(column: str) -> float:
        # An empty cell, or a spreadsheet's word for one, marks a failed call.
        if MISSING.fullmatch(text := row.text(column)) or FAILED_WORDS.fullmatch(text):
            return math.nan
        try:
            return _percentage(row, column, rows) if text.endswith("%") else row.number(column)
        except ValueError as error:
            advice = "" if ";" in str(error) else "; write a number, or `failed`"
            raise ValueError(f"{column}: {error}{advice}") from None

    def measured(elements: list[str]) -> Measured:
        # Vectors of several lengths leave the last cells of the shorter ones empty.
        while len(elements) > 1 and not row.text(elements[-1]):
            elements = elements[:-1]
        return np.array(list(map(number, elements))) if len(elements) > 1 else number(elements[0])

    results, constraints = (
        {name: measured(each) for name, each in columns.results.items()},
        tuple(map(number, columns.limits)),
    )
    if goal.objective is None:
        return Outcome(float(results["objective"]), constraints)
    return Outcome(math.nan, constraints, results)


def _percentage(row: Row, column: str, rows: list[Row]) -> float:
    """85% is 85."""
    bare = [
        each.number(column) for each in rows if each.header is row.header and is_number(each.text(column))
    ]
    if any(bare) and max(bare) <= LARGEST_SHARE:
        raise ValueError(f"{row.text(column)!r} stands among numbers that may be shares of 1")
    return row.header.number(row.text(column).removesuffix("%").strip())


def _value(row: Row, name: str, kind: Real) -> Choice | None:
    cell, switches = row.text(name), SWITCHES | {"1": True, "0": False}
    labels = (
        [each for each in kind.values if isinstance(each, str | bool)] if isinstance(kind, Catalogue) else []
    )
    for fold in (str, lambda each: str(each).strip().casefold()):
        for label in labels:
            if fold(label) == fold(cell):
                return label
    if f"'{cell}" in labels:  # its own apostrophe was taken for the mark of text
        return f"'{cell}"
    if MISSING.fullmatch(cell):
        return None
    if isinstance(kind, Boolean):
        if cell.lower() not in switches:
            raise ValueError(f"{name} must be true or false, not {cell!r}")
        return switches[cell.lower()]
    try:
        number = row.number(name)
    except ValueError as error:
        if labels:
            return cell  # a label that the problem no longer offers
        raise ValueError(f"{name}: {error}") from None
    place = kind.encode(number)
    return kind.decode(place) if kind.is_integer and place is not None else number
