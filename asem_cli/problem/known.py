"""Evaluations that were made before, from a CSV file or a workbook with the columns of evaluations.csv."""

import math
import re
from collections import defaultdict
from decimal import Decimal
from difflib import SequenceMatcher
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple, cast
from unicodedata import normalize

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.files.fields import SWITCHES
from asem_cli.files.header import Header, is_number
from asem_cli.files.sheet import Sheet
from asem_cli.files.tables import MISSING, Row, refuse_thousands_points
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.designs import Slot
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Catalogue, Choice, Real
from asem_cli.problem.problem_file import ProblemFile
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.outcome import Measured, Outcome

# What a person writes for an experiment that gave no result.
FAILED_WORDS = re.compile(r"fail(ed|ure)?|error", re.IGNORECASE)
FAILURE_MARK = re.compile(rf"{MISSING.pattern}|{FAILED_WORDS.pattern}|[-+]?inf(inity)?", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?", re.ASCII)
BLANK = re.compile(r"-*|–")
# Beside 85%, a number above this is a percentage too, and a lower one may be a share.
LARGEST_SHARE = 1.5
# A variable that reaches so far may count in percent.
PERCENT_RANGE = 10
NEAR_MISS = 0.75
SUMMARY = re.compile(r"(?i)(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|best|std|stdev):?")


class KnownRow(NamedTuple):
    line: int
    x: tuple[Choice, ...]
    setting: Inputs
    outcome: Outcome
    # It has no result, and no word of a failure.
    is_blank: bool
    # A cell says so, where an empty one may only wait for its result.
    says_failed: bool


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
    known, readers, rows = Known(sheet, [], []), dict[int, _RowReader](), sheet.rows
    # Where every call failed, no result has a column.
    failure = own_column("failure", problem.goal.designs.labels)
    has_results = not all(row.header.places(failure) and row.text(failure) for row in rows)
    for row in rows:
        if row.doubt:
            raise ValueError(row.doubt)
        if row.header.line not in readers:
            readers[row.header.line] = _RowReader(sheet, row.header, problem, has_results=has_results)
        try:
            known.rows.append(readers[row.header.line](row))
        except NoDesign:
            known.left_out.append(row.line)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    if not all(map(sheet.header.places, ("evaluation", "violation", failure))):  # asem's own have no slips
        _refuse_misspelt_labels(known.rows, problem.goal)
    return known


def _refuse_misspelt_labels(rows: list[KnownRow], goal: Goal) -> None:
    """A row with a label that is no longer offered is left out, and the best row must not be by a slip."""
    names = [*goal.designs.labels, *goal.settings.names]
    offered = [slot.variable.labels() for slot in goal.designs.slots]
    offered += [
        [each for each in goal.settings.offered()[name].get(None, []) if isinstance(each, str)]
        for name in goal.settings.names
    ]
    for column, (name, labels) in enumerate(zip(names, offered, strict=True)):
        lines = defaultdict[str, list[int]](list)
        for row in rows if labels else ():
            cell = row.x[column] if column < len(row.x) else row.setting[name]
            if isinstance(cell, str) and cell not in labels:
                lines[cell].append(row.line)
        for cell, found in lines.items():
            for label in (each for each in labels if _is_slip(cell.casefold(), each.casefold(), len(found))):
                raise ValueError(
                    f"line {found[0]}: {name}: unknown label {cell!r}; did you mean {label!r}? "
                    "If it is another label, delete its rows, or offer it and exclude it by a rule"
                )


def _is_slip(cell: str, label: str, count: int) -> bool:
    """Labels of one family differ in a number, as M8 and M10 do, or in a prefix, as methanol does."""
    if re.sub(r"\d", "", cell) == re.sub(r"\d", "", label) or (count > 1 and cell[0] != label[:1]):
        return False
    return sorted(cell) == sorted(label) or SequenceMatcher(None, cell, label).ratio() >= NEAR_MISS


def _result_columns(header: Header, problem: UserProblem) -> dict[str, list[str]]:
    goal, found = problem.goal, {}
    # A variable's column is no result.
    reading = goal.reading([name for name in header.names if name not in goal.designs.labels])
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
    has_wrong_count = not limits if due is None else len(limits) != due
    if has_wrong_count:
        cause = f"it has {len(limits)} columns such as constraint_1, but the problem has {due or 'some'}"
        raise ValueError(cause)
    return limits


class _RowReader:
    """This reads the rows below one header."""

    def __init__(self, sheet: Sheet, header: Header, problem: UserProblem, *, has_results: bool) -> None:
        goal = self._goal = problem.goal
        self._was = goal.settings.earlier(problem.definition.was)
        self._header, self._is_workbook = header, sheet.is_workbook
        self._rows = [each for each in sheet.rows if each.header is header]
        # For each result, its column or those of its elements.
        self._results = _result_columns(header, problem) if has_results else {}
        self._limits = _limit_columns(header, problem.definition) if has_results else []
        self._failure = own_column("failure", goal.designs.labels)
        self._outputs = [*(each for names in self._results.values() for each in names), *self._limits]
        # A catalogue's cells repeat, and a file may have very many rows.
        self._values: dict[tuple[str, str], Choice | None] = {}
        used = [
            place
            for name in (*goal.designs.labels, *goal.settings.names, *self._outputs)
            for place in header.places(name)
        ]
        if not sheet.is_workbook and any(
            "," in row.cells[place] for row in self._rows if not row.doubt for place in used
        ):
            refuse_thousands_points(
                [
                    row._replace(cells=[row.cells[place] for place in used])
                    for row in self._rows
                    if not row.doubt
                ]
            )

    def __call__(self, row: Row) -> KnownRow:
        x, setting = (
            self._design(row),
            _setting(row, self._goal, self._was)
            if self._goal.has_settings or self._goal.designs.spreads
            else {},
        )
        results = {name: self._measured(row, each) for name, each in self._results.items()}
        constraints = tuple(self._number(row, each) for each in self._limits)
        objective = results.pop("objective") if self._goal.objective is None and results else math.nan
        texts = [row.text(each) for each in self._outputs]
        has_cause = bool(self._header.places(self._failure)) and not BLANK.fullmatch(row.text(self._failure))
        is_blank = not has_cause and all(map(BLANK.fullmatch, texts))
        says_failed = has_cause or any(
            FAILURE_MARK.fullmatch(each) for each in texts if not BLANK.fullmatch(each)
        )
        return KnownRow(
            row.line, x, setting, Outcome(float(objective), constraints, results), is_blank, says_failed
        )

    def _design(self, row: Row) -> tuple[Choice, ...]:
        goal, designs = self._goal, self._goal.designs
        # Among units, 1 stands for none.
        may_be_units = not any(is_number(cell) and cell != "1" for cell in row.cells)
        try:
            given: list[Any] = [self._variable(row, slot) for slot in designs.slots]
        except ValueError:
            if may_be_units or any(map(SUMMARY.fullmatch, row.cells)):
                raise NoDesign from None
            raise
        if not may_be_units and None not in given:
            return tuple(given)
        values = goal.held_values(designs.design(given))
        # Only a variable that is switched off may be left empty.
        if (point := designs.locate(values)) is None or (
            None in given
            and not goal.conditions.switched_off(point[None])[0][[each is None for each in given]].all()
        ):
            if not may_be_units and 0 < given.count(None) < len(given) and self._may_be_best(row):
                # An empty cell may mean "as above".
                label = designs.labels[given.index(None)]
                raise ValueError(
                    f"it has no {label}, and its result may be the best. Fill that in, or delete it"
                )
            raise NoDesign
        return values

    def _may_be_best(self, row: Row) -> bool:
        """Say whether a row that was typed by hand has the least or the greatest number of an output."""
        if self._header.places(self._failure) or any(map(SUMMARY.fullmatch, row.cells)):
            return False
        return any(
            is_number(row.text(name)) and row.number(name) in ends for name, ends in self._ranges.items()
        )

    @cached_property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        numbers = {
            name: [row.number(name) for row in self._rows if is_number(row.text(name))]
            for name in self._outputs
        }
        return {name: (min(each), max(each)) for name, each in numbers.items() if any(each)}

    def _variable(self, row: Row, slot: Slot) -> Choice | None:
        if slot.variable.was is not None and not self._header.places(slot.label):
            return cast(Choice, slot.variable.earlier_value)
        cell, kind = row.text(slot.label), slot.kind
        if cell.endswith("%") and not slot.variable.labels():
            number = self._variable_percentage(cell, slot)
            return (
                kind.decode(place)
                if kind.is_integer and (place := kind.encode(number)) is not None
                else number
            )
        if not kind.is_integer:
            return float(cell) if PLAIN_NUMBER.fullmatch(cell) else _value(row, slot.label, kind)
        if (slot.label, cell) not in self._values:
            self._values[slot.label, cell] = _value(row, slot.label, kind)
        return self._values[slot.label, cell]

    def _variable_percentage(self, cell: str, slot: Slot) -> float:
        """35% is 0.35 of a variable that is a share. A workbook's cell holds 0.35 in any case."""
        percent, kind = self._header.number(cell.removesuffix("%").strip()), slot.kind
        largest = max(abs(float(kind.decode(end))) if math.isfinite(end) else math.inf for end in kind.limits)
        if self._is_workbook and PERCENT_RANGE <= largest < math.inf and abs(percent) <= 100 * LARGEST_SHARE:
            raise ValueError(
                f"{slot.label}: {cell!r} may mean {percent:g} or {percent / 100:g}; format it as a number"
            )
        return (
            float(Decimal(repr(percent)) / 100) if self._is_workbook or largest <= LARGEST_SHARE else percent
        )

    def _measured(self, row: Row, elements: list[str]) -> Measured:
        # Vectors of several lengths leave the last cells of the shorter ones empty.
        while len(elements) > 1 and not row.text(elements[-1]):
            elements = elements[:-1]
        return (
            np.array([self._number(row, each) for each in elements])
            if len(elements) > 1
            else self._number(row, elements[0])
        )

    def _number(self, row: Row, column: str) -> float:
        """Return NaN for an empty cell, a spreadsheet's word for one, or a word for a failure."""
        if PLAIN_NUMBER.fullmatch(text := row.text(column)):
            return float(text)
        if MISSING.fullmatch(text) or FAILED_WORDS.fullmatch(text):
            return math.nan
        try:
            return self._percentage(text, column) if text.endswith("%") else row.number(column)
        except ValueError as error:
            advice = "" if ";" in str(error) else "; write a number, or `failed`"
            raise ValueError(f"{column}: {error}{advice}") from None

    def _percentage(self, text: str, column: str) -> float:
        """85% is 85."""
        if column in self._columns_of_shares:
            raise ValueError(f"{text!r} stands among numbers that may be shares of 1")
        return self._header.number(text.removesuffix("%").strip())

    @cached_property
    def _columns_of_shares(self) -> set[str]:
        return {name for name, (_, greatest) in self._ranges.items() if greatest <= LARGEST_SHARE}


def _setting(row: Row, goal: Goal, was: Inputs) -> Inputs:
    """Without a column or a `was`, a row is at the true fidelity, at the means, and as designed."""
    settings, offered = goal.settings, goal.settings.offered()
    found = settings.inputs()
    for name in settings.names:
        listed = Catalogue(offered[name].get(None, []))
        value = _value(row, name, listed) if row.header.places(name) else was.get(name)
        if value is None and name in settings.keys["scenarios"]:
            raise ValueError(f"it has no {name}, which says in which scenario the call was made")
        found[name] = found[name] if value is None else value
    for label in goal.designs.labels if goal.designs.spreads else ():
        if row.header.places(column := actual_column(label)) and row.text(column):
            found[label] = row.number(column)
    return found


def _value(row: Row, name: str, kind: Real) -> Choice | None:
    cell, switches = row.text(name), SWITCHES | {"1": True, "0": False}
    labels = (
        [each for each in kind.values if isinstance(each, str | bool)] if isinstance(kind, Catalogue) else []
    )
    for fold in (str, lambda each: normalize("NFKC", str(each)).strip().casefold()):
        for label in labels:
            if fold(label) == fold(cell):
                return label
    if f"'{cell}" in labels:  # its own apostrophe was taken for the mark of text
        return f"'{cell}"
    if MISSING.fullmatch(cell):
        return None
    if isinstance(kind, Catalogue) and {type(each) for each in kind.values} == {bool}:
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
