"""This module reads earlier evaluations from a CSV file or a workbook with the columns of evaluations.csv.

Such a file is often typed by hand. A row that plainly holds no design, such as one of units or of averages,
is skipped. Where a guess could lose the best row or misread a number, the file is refused, with the line. A
vector has a column for each element: share[0], share[1] and so on.
"""

import math
import re
from collections import defaultdict
from decimal import Decimal
from difflib import SequenceMatcher
from functools import cached_property
from itertools import chain, count, takewhile
from pathlib import Path
from typing import Any, NamedTuple, cast
from unicodedata import normalize

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.files.fields import BOOLEAN_WORDS
from asem_cli.files.header import TableHeader, is_number
from asem_cli.files.spreadsheet import Spreadsheet
from asem_cli.files.table_reader import MISSING_VALUE, TableRow, reject_thousands_points
from asem_cli.study.formulas.tree import SIMULATOR_OUTPUT
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.design_space import VariableElement
from asem_cli.study.problem.domains import CatalogueDomain, RealDomain, VariableValue
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.problem_file import ProblemFile
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.simulator.outcome import EvaluationOutcome, OutputValue

# A person writes one of these for an experiment that gave no output.
FAILED_WORDS = re.compile(r"fail(ed|ure)?|error", re.IGNORECASE)
FAILURE_MARK = re.compile(rf"{MISSING_VALUE.pattern}|{FAILED_WORDS.pattern}|[-+]?inf(inity)?", re.IGNORECASE)
# Most cells match this, and need none of the table reader's slower care for other spellings.
PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?", re.ASCII)
BLANK_CELL = re.compile(r"-*|–")
# Beside 85%, a number above this is a percentage too, and a lower one may be a fraction.
MAX_PLAUSIBLE_FRACTION = 1.5
# A variable whose bounds reach this far may be measured in percent.
MIN_PERCENT_SCALE_BOUND = 10
MIN_TYPO_SIMILARITY = 0.75
MAX_QUOTED_HEADER_LENGTH = 300
BOOLEAN_CELLS = BOOLEAN_WORDS | {"1": True, "0": False}
SUMMARY_ROW_LABEL = re.compile(
    r"(?i)(mean|average|avg|median|total|sum|min(imum)?|max(imum)?|best|std|stdev):?"
)


class KnownRow(NamedTuple):
    """A known row is one evaluation, or one planned experiment, as a line of the file gives it."""

    line: int
    x: tuple[VariableValue, ...]
    context: ContextInputs
    outcome: EvaluationOutcome
    # A blank row has no output, and no word of a failure.
    is_blank: bool
    # A cell says that the evaluation failed, whereas an empty cell may only be waiting for its output.
    is_marked_failed: bool


class KnownEvaluations(NamedTuple):
    """The known evaluations are the rows that were read from one sheet."""

    sheet: Spreadsheet
    rows: list[KnownRow]
    # These lines, such as a row of units, give no design.
    skipped_lines: list[int]


class RowWithoutDesign(Exception):
    """A row gives no design, and is to be skipped."""


def unique_column_name(name: str, taken: list[str]) -> str:
    """Return a column's name, with underscores appended until it differs from the user's names."""
    return unique_column_name(f"{name}_", taken) if name in taken else name


def actual_value_column(label: str) -> str:
    """Return the name of the column that holds the drawn value of a variable with a tolerance."""
    return f"actual {label}"


def read_known_evaluations(path: Path, problem: UserProblem) -> KnownEvaluations:
    """Read a file of evaluations. Every variable needs a column, unless it has a `was`."""
    elements = problem.formulation.design_space.elements
    required_columns = [element.label for element in elements if element.variable.was is None]
    try:
        return _read_sheet(Spreadsheet(path, required_columns, problem.definition.labels()), problem)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _read_sheet(sheet: Spreadsheet, problem: UserProblem) -> KnownEvaluations:
    """Read all rows of a sheet, which may have several headers."""
    known, rows = KnownEvaluations(sheet, [], []), sheet.rows
    readers: dict[int, _KnownRowReader] = {}
    failure_column = unique_column_name("failure", problem.formulation.design_space.labels)
    # Where every evaluation failed, no output has a column.
    has_outputs = not all(
        row.header.column_indices(failure_column) and row.text(failure_column) for row in rows
    )
    for row in rows:
        if row.ambiguity:
            raise ValueError(row.ambiguity)
        if row.header.line not in readers:
            readers[row.header.line] = _KnownRowReader(sheet, row.header, problem, has_outputs=has_outputs)
        try:
            known.rows.append(readers[row.header.line](row))
        except RowWithoutDesign:
            known.skipped_lines.append(row.line)
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    is_written_by_asem = all(map(sheet.header.column_indices, ("evaluation", "violation", failure_column)))
    if not is_written_by_asem:
        _refuse_misspelt_labels(known.rows, problem.formulation)
    return known


def _refuse_misspelt_labels(rows: list[KnownRow], formulation: Formulation) -> None:
    """Refuse a label that looks like a typo. Its row would be left out, and it may be the best."""
    for index, element in enumerate(formulation.design_space.elements):
        if labels := element.variable.labels():
            _refuse_typos(element.label, labels, [(row.line, row.x[index]) for row in rows])
    listed_values = formulation.context_space.listed_values()
    for name in formulation.context_space.input_names:
        if labels := [value for value in listed_values[name].get(None, []) if isinstance(value, str)]:
            _refuse_typos(name, labels, [(row.line, row.context[name]) for row in rows])


def _refuse_typos(name: str, labels: list[str], cells: list[tuple[int, VariableValue]]) -> None:
    """Refuse the first unknown label of a column that is near a known one. Each cell comes with its line."""
    lines_by_unknown_label = defaultdict[str, list[int]](list)
    for line, cell in cells:
        if isinstance(cell, str) and cell not in labels:
            lines_by_unknown_label[cell].append(line)
    for cell, lines in lines_by_unknown_label.items():
        for label in labels:
            if _is_typo(cell.casefold(), label.casefold(), len(lines)):
                raise ValueError(
                    f"line {lines[0]}: {name}: unknown label {cell!r}; did you mean {label!r}? "
                    "If it is another label, delete its rows, or offer it and exclude it under `subject_to`"
                )


def _is_typo(cell: str, label: str, n_occurrences: int) -> bool:
    """Return whether a cell is a misspelling of a label, and not another label of the same family.

    Labels of one family differ in a number, as M8 and M10 do, or in a prefix, as ethanol and methanol do.
    """
    differs_in_digits_only = re.sub(r"\d", "", cell) == re.sub(r"\d", "", label)
    if differs_in_digits_only or (n_occurrences > 1 and cell[0] != label[:1]):
        return False
    is_anagram = sorted(cell) == sorted(label)
    return is_anagram or SequenceMatcher(None, cell, label).ratio() >= MIN_TYPO_SIMILARITY


def _output_columns(header: TableHeader, problem: UserProblem) -> dict[str, list[str]]:
    """Return, for each output that the header has, its column or the columns of its elements."""
    formulation = problem.formulation
    variable_columns = formulation.design_space.labels
    parsed = formulation.parsed([name for name in header.names if name not in variable_columns])
    required_outputs = set(parsed.required_outputs) if formulation.objective else {"objective"}
    formula_outputs = (
        name for node in parsed.formulas.values() for name in node.leaf_values(SIMULATOR_OUTPUT)
    )
    columns = {}
    for name in sorted({*required_outputs, *problem.definition.results, *formula_outputs}):
        column = unique_column_name(name, variable_columns)
        elements = list(takewhile(header.column_indices, (f"{name}[{index}]" for index in count())))
        if elements or header.column_indices(column):
            columns[name] = elements or [column]
        elif name in required_outputs:
            names = ", ".join(header.names)[:MAX_QUOTED_HEADER_LENGTH]
            raise ValueError(f"no column {column!r}; there are: {names}")
    return columns


def _constraint_columns(header: TableHeader, definition: ProblemFile) -> list[str]:
    """Return the columns constraint_1, constraint_2 and so on of the unnamed constraints, in order."""
    matching = {name for name in header.names if re.fullmatch(r"constraint_\d+_*", name, re.IGNORECASE)}
    columns = sorted(matching - set(definition.variables), key=lambda name: int(re.sub(r"\D", "", name)))
    n_expected = definition.count_constraints()
    has_wrong_count = not columns if n_expected is None else len(columns) != n_expected
    if has_wrong_count:
        raise ValueError(
            f"it has {len(columns)} columns such as constraint_1, but the problem has {n_expected or 'some'}"
        )
    return columns


class _KnownRowReader:
    """A row reader reads the rows below one header of a sheet."""

    def __init__(
        self, sheet: Spreadsheet, header: TableHeader, problem: UserProblem, *, has_outputs: bool
    ) -> None:
        formulation = self._formulation = problem.formulation
        self._earlier_inputs = formulation.context_space.resolve_earlier_inputs(problem.definition.was)
        self._header, self._is_workbook = header, sheet.is_workbook
        self._rows = [row for row in sheet.rows if row.header is header]
        self._columns_by_output = _output_columns(header, problem) if has_outputs else {}
        self._constraint_columns = _constraint_columns(header, problem.definition) if has_outputs else []
        self._failure_column = unique_column_name("failure", formulation.design_space.labels)
        self._has_failure_column = bool(header.column_indices(self._failure_column))
        self._all_output_columns = list(chain(*self._columns_by_output.values(), self._constraint_columns))
        # A catalogue's cells repeat, and a file may have very many rows.
        self._value_cache: dict[tuple[str, str], VariableValue | None] = {}
        if not sheet.is_workbook:
            self._reject_thousands_points()

    def __call__(self, row: TableRow) -> KnownRow:
        """Read one row, or raise `RowWithoutDesign`."""
        formulation = self._formulation
        x = self._read_design(row)
        has_context = formulation.has_contexts or formulation.design_space.tolerance_distributions
        context = _read_context(row, formulation, self._earlier_inputs) if has_context else {}
        outputs = {name: self._read_output(row, columns) for name, columns in self._columns_by_output.items()}
        constraints = tuple(self._read_number(row, column) for column in self._constraint_columns)
        objective = outputs.pop("objective") if formulation.objective is None and outputs else math.nan
        outcome = EvaluationOutcome(float(objective), constraints, outputs)
        cells = map(row.text, self._all_output_columns)
        filled_cells = [cell for cell in cells if not BLANK_CELL.fullmatch(cell)]
        has_cause = self._has_failure_column and not BLANK_CELL.fullmatch(row.text(self._failure_column))
        is_blank = not has_cause and not filled_cells
        is_marked_failed = has_cause or any(map(_marks_failure, filled_cells))
        return KnownRow(row.line, x, context, outcome, is_blank, is_marked_failed)

    def _reject_thousands_points(self) -> None:
        """Refuse a number such as 3.100 beside decimal commas, among the columns that are read."""
        input_columns = [*self._formulation.design_space.labels, *self._formulation.context_space.input_names]
        names = [*input_columns, *self._all_output_columns]
        indices = [index for name in names for index in self._header.column_indices(name)]
        rows = [row for row in self._rows if not row.ambiguity]
        if any("," in row.cells[index] for row in rows for index in indices):
            narrowed_rows = [row._replace(cells=[row.cells[index] for index in indices]) for row in rows]
            reject_thousands_points(narrowed_rows)

    def _read_design(self, row: TableRow) -> tuple[VariableValue, ...]:
        """Return a row's design, or raise `RowWithoutDesign` if the row can safely be skipped."""
        formulation, design_space = self._formulation, self._formulation.design_space
        # In a row of units, 1 stands for no unit.
        may_be_units = not any(is_number(cell) and cell != "1" for cell in row.cells)
        try:
            cell_values: list[Any] = [self._read_variable(row, element) for element in design_space.elements]
        except ValueError:
            if may_be_units or _is_summary_row(row):
                raise RowWithoutDesign from None
            raise
        if not may_be_units and None not in cell_values:
            return tuple(cell_values)
        values = formulation.fill_inactive_values(design_space.unflatten(cell_values))
        is_empty = [value is None for value in cell_values]
        point = design_space.encode(values)
        # Only an inactive variable may be left empty.
        if point is not None and formulation.conditions.inactive_mask(point[None])[0][is_empty].all():
            return values
        is_partly_empty = any(is_empty) and not all(is_empty)
        if not may_be_units and is_partly_empty and self._may_be_best(row):
            # An empty cell may mean "as above".
            label = design_space.labels[is_empty.index(True)]
            raise ValueError(
                f"it has no {label}, and its outputs may be the best. Fill that in, or delete it"
            )
        raise RowWithoutDesign

    def _may_be_best(self, row: TableRow) -> bool:
        """Return whether a row that was typed by hand has the least or the greatest number of an output."""
        if self._has_failure_column or _is_summary_row(row):
            return False
        return any(
            is_number(row.text(name)) and row.number(name) in extremes
            for name, extremes in self._output_ranges.items()
        )

    @cached_property
    def _output_ranges(self) -> dict[str, tuple[float, float]]:
        """Return the least and the greatest number of each output's column that has any but 0."""
        numbers = {
            name: [row.number(name) for row in self._rows if is_number(row.text(name))]
            for name in self._all_output_columns
        }
        return {name: (min(values), max(values)) for name, values in numbers.items() if any(values)}

    def _read_variable(self, row: TableRow, element: VariableElement) -> VariableValue | None:
        """Return an element's value, its `was` if it has no column, or None for an empty cell."""
        if element.variable.was is not None and not self._header.column_indices(element.label):
            return cast(VariableValue, element.variable.earlier_value)
        cell, domain = row.text(element.label), element.domain
        if cell.endswith("%") and not element.variable.labels():
            return _as_domain_value(self._read_variable_percentage(cell, element), domain)
        if not domain.is_integer:
            return float(cell) if PLAIN_NUMBER.fullmatch(cell) else _read_value(row, element.label, domain)
        if (element.label, cell) not in self._value_cache:
            self._value_cache[element.label, cell] = _read_value(row, element.label, domain)
        return self._value_cache[element.label, cell]

    def _read_variable_percentage(self, cell: str, element: VariableElement) -> float:
        """Read 35% as 0.35 if the variable's bounds are those of a fraction, and otherwise as 35.

        A workbook's cell holds 0.35 in any case, which is refused if the variable may be measured in percent.
        """
        percent, domain = self._parse_percent(cell), element.domain
        largest = max(
            abs(float(domain.decode(bound))) if math.isfinite(bound) else math.inf for bound in domain.bounds
        )
        may_be_in_percent = MIN_PERCENT_SCALE_BOUND <= largest < math.inf
        if self._is_workbook and may_be_in_percent and abs(percent) <= 100 * MAX_PLAUSIBLE_FRACTION:
            raise ValueError(
                f"{element.label}: {cell!r} may mean {percent:g} or {percent / 100:g}; format it as a number"
            )
        if self._is_workbook or largest <= MAX_PLAUSIBLE_FRACTION:
            return float(Decimal(repr(percent)) / 100)
        return percent

    def _parse_percent(self, cell: str) -> float:
        return self._header.parse_number(cell.removesuffix("%").strip())

    def _read_output(self, row: TableRow, columns: list[str]) -> OutputValue:
        # Vectors of several lengths leave the last cells of the shorter ones empty.
        while len(columns) > 1 and not row.text(columns[-1]):
            columns = columns[:-1]
        if len(columns) == 1:
            return self._read_number(row, columns[0])
        return np.array([self._read_number(row, column) for column in columns])

    def _read_number(self, row: TableRow, column: str) -> float:
        """Return an output's number: NaN for an empty cell, a spreadsheet's word for one, or a failure."""
        if _marks_failure(text := row.text(column)):
            return math.nan
        if PLAIN_NUMBER.fullmatch(text):
            return float(text)
        try:
            return self._read_output_percentage(text, column) if text.endswith("%") else row.number(column)
        except ValueError as error:
            # A message with a semicolon has its own advice.
            advice = "" if ";" in str(error) else "; write a number, or `failed` if there is none"
            raise ValueError(f"{column}: {error}{advice}") from None

    def _read_output_percentage(self, text: str, column: str) -> float:
        """Read 85% as 85, unless the column's other numbers may be fractions."""
        if column in self._fraction_columns:
            raise ValueError(f"{text!r} stands among numbers that may be fractions of 1")
        return self._parse_percent(text)

    @cached_property
    def _fraction_columns(self) -> set[str]:
        return {
            name for name, (_, greatest) in self._output_ranges.items() if greatest <= MAX_PLAUSIBLE_FRACTION
        }


def _marks_failure(cell: str) -> bool:
    """Return whether a cell holds no result. An infinity of either sign is none, or it could rank first."""
    return math.isinf(float(cell)) if PLAIN_NUMBER.fullmatch(cell) else bool(FAILURE_MARK.fullmatch(cell))


def _is_summary_row(row: TableRow) -> bool:
    return any(map(SUMMARY_ROW_LABEL.fullmatch, row.cells))


def _read_context(row: TableRow, formulation: Formulation, earlier_inputs: ContextInputs) -> ContextInputs:
    """Return a row's context, in which only the scenario must be given, by a column or by `was`.

    The defaults are the true fidelity, the means of the uncertain inputs, and the variables as designed.
    """
    context_space, design_space = formulation.context_space, formulation.design_space
    listed_values = context_space.listed_values()
    context = context_space.nominal_inputs()
    for name in context_space.input_names:
        if row.header.column_indices(name):
            value = _read_value(row, name, CatalogueDomain(listed_values[name].get(None, [])))
        else:
            value = earlier_inputs.get(name)
        if value is not None:
            context[name] = value
        elif name in context_space.input_names_by_key["scenarios"]:
            raise ValueError(f"it has no {name}, which says in which scenario it was evaluated")
    if design_space.tolerance_distributions:
        for label in design_space.labels:
            column = actual_value_column(label)
            if row.header.column_indices(column) and row.text(column):
                context[label] = row.number(column)
    return context


def _read_value(row: TableRow, name: str, domain: RealDomain) -> VariableValue | None:
    """Return the label, boolean or number in a row's column, or None for an empty cell."""
    cell = row.text(name)
    listed_values = domain.values if isinstance(domain, CatalogueDomain) else []
    labels = [value for value in listed_values if isinstance(value, str | bool)]
    if (label := _match_label(cell, labels)) is not None:
        return label
    if MISSING_VALUE.fullmatch(cell):
        return None
    if {type(value) for value in listed_values} == {bool}:
        if cell.lower() not in BOOLEAN_CELLS:
            raise ValueError(f"{name} must be true or false, not {cell!r}")
        return BOOLEAN_CELLS[cell.lower()]
    try:
        number = row.number(name)
    except ValueError as error:
        if labels:
            return cell  # The problem no longer offers this label.
        raise ValueError(f"{name}: {error}") from None
    return _as_domain_value(number, domain)


def _match_label(cell: str, labels: list[str | bool]) -> str | bool | None:
    """Return the label that a cell matches: exactly, or else in any case and Unicode form, or else None."""
    for fold in (str, _fold_label):
        for label in labels:
            if fold(label) == fold(cell):
                return label
    # A label's own leading apostrophe is lost, since a spreadsheet takes it for the mark of text.
    return f"'{cell}" if f"'{cell}" in labels else None


def _fold_label(label: str | bool) -> str:
    return normalize("NFKC", str(label)).strip().casefold()


def _as_domain_value(number: float, domain: RealDomain) -> VariableValue:
    """Return a discrete domain's own value for a number, as 3 for 3.0. Any other number stays as it is."""
    coordinate = domain.encode(number) if domain.is_integer else None
    return number if coordinate is None else domain.decode(coordinate)
