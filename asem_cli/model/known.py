"""Evaluations that were made before, from a CSV file with the columns of evaluations.csv."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from asem_cli.engine.errors import InputError
from asem_cli.files.fields import SWITCHES
from asem_cli.files.header import Header, is_number
from asem_cli.files.tables import MISSING, Row, Table
from asem_cli.files.text import open_text
from asem_cli.model.goal import Outcome
from asem_cli.model.kinds import Boolean, Catalogue, Choice, Real
from asem_cli.model.problem_file import ProblemFile


class Known(NamedTuple):
    evaluations: list[tuple[tuple[Choice, ...], Outcome]]
    # The lines that give no design, such as a row of units.
    left_out: list[int]


class NoDesign(Exception):
    pass


def own_column(name: str, taken: list[str]) -> str:
    """One of our columns gives way to a user's name."""
    return own_column(f"{name}_", taken) if name in taken else name


def read_known(path: Path, definition: ProblemFile) -> Known:
    try:
        with open_text(path) as text:
            names = list(definition.variables)
            needed = [own_column(name, names) for name in definition.goal.names or ["objective"]]
            return _read(Table(text, [*names, *needed]), definition)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _read(table: Table, definition: ProblemFile) -> Known:
    known, limits = Known([], []), dict[int, list[str]]()
    for row in table:
        if row.doubt:
            raise ValueError(row.doubt)
        if row.header.line not in limits:
            limits[row.header.line] = _limit_columns(row.header, definition)
        try:
            known.evaluations.append(
                (_design(row, definition), _outcome(row, definition, limits[row.header.line]))
            )
        except NoDesign:
            known.left_out.append(row.line)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return known


def _limit_columns(header: Header, definition: ProblemFile) -> list[str]:
    found = {name for name in header.names if re.fullmatch(r"constraint_\d+_*", name, re.IGNORECASE)}
    limits = sorted(found - set(definition.variables), key=lambda name: int(re.sub(r"\D", "", name)))
    due = definition.count_constraints()
    if len(limits) != due if due is not None else not limits:
        cause = f"it has {len(limits)} columns such as constraint_1, but the problem has {due or 'some'}"
        raise ValueError(cause)
    return limits


def _design(row: Row, definition: ProblemFile) -> tuple[Choice, ...]:
    # Among units, 1 stands for none.
    may_be_units = not any(is_number(cell) and cell != "1" for cell in row.cells)
    try:
        design = tuple(_value(row, name, each.kind) for name, each in definition.variables.items())
    except ValueError:
        if may_be_units:
            raise NoDesign from None
        raise
    if may_be_units and definition.locate(design) is None:
        raise NoDesign
    return design


def _outcome(row: Row, definition: ProblemFile, limits: list[str]) -> Outcome:
    names, goal = list(definition.variables), definition.goal

    def number(column: str) -> float:
        # An empty cell, or a spreadsheet's word for one, marks a failed call.
        return math.nan if MISSING.fullmatch(row.text(column)) else row.number(column)

    columns = {name: own_column(name, names) for name in sorted({*goal.names, *definition.results})}
    results = {name: number(column) for name, column in columns.items() if row.header.places(column)}
    objective = results[goal.objective] if goal.objective else number(own_column("objective", names))
    return Outcome(objective, tuple(map(number, limits)), results)


def _value(row: Row, name: str, kind: Real) -> Choice:
    cell, switches = row.text(name), SWITCHES | {"1": True, "0": False}
    labels = (
        [each for each in kind.values if isinstance(each, str | bool)] if isinstance(kind, Catalogue) else []
    )
    for fold in (str, lambda each: str(each).strip().casefold()):
        for label in labels:
            if fold(label) == fold(cell):
                return label
    if MISSING.fullmatch(cell):
        raise NoDesign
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
