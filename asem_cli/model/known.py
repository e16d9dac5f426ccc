"""Evaluations that were made before, from a CSV file with the columns of evaluations.csv."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from asem_cli.engine.errors import InputError
from asem_cli.files.fields import SWITCHES
from asem_cli.files.tables import Table
from asem_cli.files.text import open_text
from asem_cli.model.goal import Outcome
from asem_cli.model.kinds import Boolean, Catalogue, Choice, Real
from asem_cli.model.problem_file import ProblemFile


def own_column(name: str, taken: list[str]) -> str:
    """One of our columns gives way to a user's name."""
    return own_column(f"{name}_", taken) if name in taken else name


def read_known(path: Path, definition: ProblemFile) -> list[tuple[tuple[Choice, ...], Outcome]]:
    try:
        with open_text(path) as text:
            names = list(definition.variables)
            wanted = [own_column(name, names) for name in definition.goal.names or ["objective"]]
            return list(_rows(Table(text, [*names, *wanted]), definition))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _rows(table: Table, definition: ProblemFile) -> Iterator[tuple[tuple[Choice, ...], Outcome]]:
    names, goal = list(definition.variables), definition.goal
    limits = [name for name in table.header if re.fullmatch(r"constraint_\d+_*", name, re.IGNORECASE)]
    limits = sorted(set(limits) - set(names), key=lambda name: int(re.sub(r"\D", "", name)))
    due = definition.count_constraints()
    if len(limits) != due if due is not None else not limits:
        raise ValueError(
            f"it has {len(limits)} columns such as constraint_1, but the problem has {due or 'some'}"
        )
    results = [
        name
        for name in {*goal.names, *definition.results}
        if table.column(own_column(name, names)) is not None
    ]
    for line, row in table.rows():

        def cell(name: str, row: list[str] = row) -> str:
            return row[table.column(name) or 0]

        def number(name: str) -> float:
            # An empty cell, or a spreadsheet's word for one, marks a failed call.
            is_empty = re.fullmatch(r"|-|#.*|n/?a|null|none", cell(name), re.IGNORECASE)
            return math.nan if is_empty else table.number(cell(name))

        try:
            x = tuple(
                _value(table, name, cell(name), each.kind) for name, each in definition.variables.items()
            )
            named = {name: number(own_column(name, names)) for name in sorted(results)}
            objective = named[goal.objective] if goal.objective else number(own_column("objective", names))
            yield x, Outcome(objective, tuple(map(number, limits)), named)
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None


def _value(table: Table, name: str, cell: str, kind: Real) -> Choice:
    switches = SWITCHES | {"1": True, "0": False}
    if isinstance(kind, Boolean):
        if cell.lower() not in switches:
            raise ValueError(f"{name} must be true or false, not {cell!r}")
        return switches[cell.lower()]
    labels = (
        [each for each in kind.values if isinstance(each, str | bool)] if isinstance(kind, Catalogue) else []
    )
    for fold in (str, lambda each: str(each).strip().casefold()):
        for label in labels:
            if fold(label) == fold(cell):
                return label
    try:
        number = table.number(cell)
    except ValueError as error:
        if labels and cell:
            return cell  # a label that the problem no longer offers
        raise ValueError(f"{name}: {error}") from None
    place = kind.encode(number)
    return kind.decode(place) if kind.is_integer and place is not None else number
