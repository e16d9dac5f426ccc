"""The cells of a worksheet that hold something, and its text for the table reader."""

import csv
import io
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from lxml import etree
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import from_excel
from openpyxl.worksheet.cell_range import CellRange

from asem_cli.files.header import as_text
from asem_cli.files.text import spell
from asem_cli.files.workbook import (
    SAFE_PARSING,
    TRUE,
    Element,
    Workbook,
    refusing_damage,
    rich_text,
    without_doctype,
)

MAX_CELLS = 10_000_000
UNCALCULATED = "a formula with no value; open the workbook, recalculate and save it"


class Cell(NamedTuple):
    text: str
    # Its text after an =, or else the id of the shared formula that it belongs to.
    formula: str | None = None


class ExcelTable(NamedTuple):
    part: str
    area: CellRange
    has_totals: bool


class Worksheet:
    """A worksheet, read sparsely. Its faults are ValueErrors."""

    def __init__(self, book: Workbook, part: str) -> None:
        self.book, self.part = book, part
        # By row and then by column, both from 1.
        self.cells: dict[int, dict[int, Cell]] = {}
        with refusing_damage():
            rows = etree.iterparse(io.BytesIO(book.read(part)), tag="{*}row", **SAFE_PARSING)
            for number, row in numbered(each for _, each in rows if _is_sheet_row(each)):
                read = ((column, self._cell(each)) for column, each in numbered(row.iterchildren("{*}c")))
                if cells := {column: cell for column, cell in read if cell.text or cell.formula}:
                    self.cells[number] = cells
                row.clear()
            assert rows.root is not None
            merged = without_doctype(rows.root).iterfind("{*}mergeCells/{*}mergeCell")
            self.merged = [CellRange(each.attrib["ref"]) for each in merged]
            self.tables = [self._table(each) for each in book.related(part, "table").values()]
        # The columns of `text`. Empty ones are left out, so that a stray cell far to the right costs nothing.
        self.columns = sorted({column for cells in self.cells.values() for column in cells})
        if len(self.cells) * len(self.columns) > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")

    def cell(self, row: int, column: int) -> Cell:
        return self.cells.get(row, {}).get(column, Cell(""))

    def text(self) -> str:
        """Return CSV in which a line's number is its row's. A table's totals are left out."""
        rows = {
            number: {column: cell.text for column, cell in cells.items()}
            for number, cells in self.cells.items()
        }
        for area in self.merged:
            for number in filter(rows.__contains__, range(area.min_row, area.max_row + 1)):
                rows[number][area.min_col] = self.cell(area.min_row, area.min_col).text
        for area in (each.area for each in self.tables if each.has_totals):
            rows.get(area.max_row, {}).update(dict.fromkeys(range(area.min_col, area.max_col + 1), ""))
        writer, last = csv.writer(text := io.StringIO(), delimiter=";", lineterminator="\n"), 0
        for number, cells in sorted(rows.items()):
            text.write("\n" * (number - last - 1))
            writer.writerow([cells.get(column, "") for column in self.columns])
            last = number
        return text.getvalue()

    def _cell(self, cell: Element) -> Cell:
        parts = {str(each.tag).rpartition("}")[2]: each for each in cell}
        kind, formula = cell.get("t", "n"), parts.get("f")
        value = parts["v"].text if "v" in parts else None
        if "is" in parts:
            text = _one_cell(rich_text(parts["is"]))
        else:
            text = self._value(kind, value, cell.get("s", "0")) if value else ""
        if formula is None:
            return Cell(text)
        if kind != "str" and (not text or (value == "0" and self.book.has_placeholders)):
            text = UNCALCULATED
        return Cell(text, formula.get("si") or f"={formula.text or ''}")

    def _value(self, kind: str, value: str, style: str) -> str:
        if kind == "b":
            return spell(value in TRUE)
        if kind != "n":
            return _one_cell(self.book.strings[int(value)] if kind == "s" else value)
        number = int(value) if value.lstrip("-").isdecimal() else float(value)
        if style in self.book.percent_styles:
            return f"{Decimal(str(number)).scaleb(2):f}%"
        try:
            return str(from_excel(number, self.book.epoch) if style in self.book.date_styles else number)
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _table(self, part: str) -> ExcelTable:
        root = self.book.parse(part)
        return ExcelTable(part, CellRange(root.attrib["ref"]), root.get("totalsRowCount", "0") != "0")


def numbered(elements: Iterable[Element]) -> Iterator[tuple[int, Element]]:
    """Number rows, or the cells of a row. One that states no place follows the one before it."""
    number = 0
    for element in elements:
        stated = element.get("r") or str(number + 1)
        number = int(stated) if stated.isdecimal() else column_index_from_string(stated.rstrip("0123456789"))
        yield number, element


def _is_sheet_row(row: Element) -> bool:
    """Tell a row of cells from the `row` in the anchor of a check box or a button."""
    parent = row.getparent()
    return parent is not None and str(parent.tag).endswith("}sheetData")


def _one_cell(text: str) -> str:
    return as_text(" ".join(text.splitlines()).strip())
