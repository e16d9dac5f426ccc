"""The choice of the rows of a worksheet that new designs go into."""

from collections.abc import Collection
from contextlib import suppress

from openpyxl.formula.tokenizer import TokenizerError
from openpyxl.formula.translate import Translator, TranslatorError
from openpyxl.utils.cell import get_column_letter
from openpyxl.worksheet.cell_range import CellRange

from asem_cli.files.header import is_number
from asem_cli.files.worksheet import ExcelTable, Worksheet

LAST_ROW = 1_048_576
# A summary or a remark is passed over. Below more rows than this, nobody would see the new ones.
MAX_PASSED_ROWS = 10


class FreeRows:
    """The rows below a header that can take a design without losing a cell, or lending it a result."""

    def __init__(
        self, sheet: Worksheet, header: int, named: Collection[int], variables: Collection[int]
    ) -> None:
        """`header` is a row. `named` are the columns that it names, among them those of the `variables`."""
        self._sheet, self._header, self._named, self._variables = sheet, header, named, variables
        at_header = (each for each in sheet.tables if _overlaps(each.area, header, variables))
        self.table: ExcelTable | None = next(at_header, None)

    def take(self, count: int) -> list[int]:
        """Return the first free rows below the last whole design. Raises a ValueError."""
        sheet, table = self._sheet, self.table
        totals = table.area.max_row if table and table.has_totals else LAST_ROW + 1
        designs = (row for row in sheet.cells if all(sheet.cell(row, each).text for each in self._variables))
        row = max([self._header, *(each for each in designs if each < totals)])
        free, passed = list[int](), list[str]()
        while len(free) < count:
            row += 1
            if row > LAST_ROW:
                raise ValueError("it has no rows left")
            if row == totals:
                raise ValueError(
                    f"its table has too few free rows above its totals in row {row}; "
                    f"insert {count - len(free)} more, or turn the total row off"
                )
            if not (obstacle := self._obstacle(row)):
                free.append(row)
            # A table must not grow over other cells, but a design may leave a variable empty.
            elif (is_outside := table and row > table.area.max_row) or not self._has_typed_variable(row):
                passed.append(obstacle)
                if is_outside or len(passed) > MAX_PASSED_ROWS:
                    raise ValueError(f"the next rows are not free: {passed[0]}; insert empty rows above it")
        return free

    def _has_typed_variable(self, row: int) -> bool:
        return any(
            cell.text and not cell.formula for cell in (self._sheet.cell(row, c) for c in self._variables)
        )

    def _obstacle(self, row: int) -> str | None:
        """Say what keeps a design out of the row, if anything does."""
        for table in self._sheet.tables:
            if table is not self.table and _overlaps(table.area, row, self._columns()):
                return f"{table.area} is another table"
        for area in self._sheet.merged:
            hides_variable = any(area.min_col < each <= area.max_col for each in self._variables)
            is_harmful = self.table or hides_variable or area.min_row < area.max_row
            if is_harmful and _overlaps(area, row, self._columns()):
                return f"{area} is merged"
        for column, cell in self._sheet.cells.get(row, {}).items():
            if column in self._columns() and not self._is_prepared(row, column):
                return f"{place(row, column)} holds {'a formula' if cell.formula else repr(cell.text[:40])}"
        return None

    def _columns(self) -> Collection[int]:
        return range(self.table.area.min_col, self.table.area.max_col + 1) if self.table else self._named

    def _is_prepared(self, row: int, column: int) -> bool:
        """Say whether a cell awaits a design, as a run's number or a formula that was filled down does."""
        cell = self._sheet.cell(row, column)
        if column in self._variables:
            return False
        if not cell.formula and column < min(self._variables):
            return True
        if not cell.formula and is_number(cell.text.removesuffix("%")):
            return False  # it may be a result
        # A lone formula may sum up the rows above it, if there are any.
        is_first = bool(cell.formula) and row == self._header + 1
        return is_first or any(self._is_copied(row, other, column) for other in (row - 1, row + 1))

    def _is_copied(self, row: int, other: int, column: int) -> bool:
        cell, copy = self._sheet.cell(row, column), self._sheet.cell(other, column)
        if not cell.formula or cell.formula == copy.formula:
            return bool(cell.formula) or cell == copy
        with suppress(TokenizerError, TranslatorError):
            return moved(cell.formula, row, other) == copy.formula
        return False


def moved(formula: str, row: int, target: int) -> str:
    """Return a formula as it reads when it is copied from one row to another."""
    return str(Translator(formula, f"A{row}").translate_formula(f"A{target}"))


def place(row: int, column: int) -> str:
    return f"{get_column_letter(column)}{row}"


def _overlaps(area: CellRange, row: int, columns: Collection[int]) -> bool:
    return area.min_row <= row <= area.max_row and any(area.min_col <= c <= area.max_col for c in columns)
