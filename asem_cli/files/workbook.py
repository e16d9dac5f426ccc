"""An .xlsx workbook: its sheets as CSV text, and rows added to one of them."""

import csv
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from asem_cli.files.header import FORMULA_MARKS
from asem_cli.files.text import spell

SIGNATURE, OLD_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# In place of a formula that no spreadsheet has worked out.
UNWORKED = "a formula with no value; open the workbook and save it"
ROW = re.compile(r"<(\w+:)?row\b[^>]*?(?:/>|>.*?</(?:\w+:)?row>)", re.DOTALL)
FILLED = re.compile(r"<(\w+:)?(v|f|is)[ >]")


def is_workbook(path: Path) -> bool:
    """By its content, whatever its name. Raises a ValueError for a kind that is not read."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == OLD_SIGNATURE:
        raise ValueError("it is an old or a locked workbook; save it as .xlsx or as CSV")
    return start == SIGNATURE


def sheets(path: Path) -> list[str]:
    """A line for each row, so that a line's number is its row's. Raises a ValueError."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=each)
                for each in (True, False)
            )
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, TypeError, ElementTree.ParseError):
        raise ValueError("it is no .xlsx workbook that can be read; save it as one, or as CSV") from None
    texts = []
    for sheet, written in zip(values.worksheets, formulas.worksheets, strict=True):
        rows = (
            [_text(cell, written[cell.coordinate]) for cell in row]
            for row in sheet.iter_rows(min_row=1, min_col=1)
        )
        csv.writer(text := io.StringIO(), delimiter=";", lineterminator="\n").writerows(rows)
        texts.append(text.getvalue())
    return texts


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:
        return UNWORKED if written.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, str):
        return "'" * value.lstrip("'").startswith(FORMULA_MARKS) * (not _is_number(value)) + " ".join(
            value.splitlines()
        )
    is_percentage = cell.data_type == "n" and "%" in re.sub(r'".*?"|\\.', "", cell.number_format)
    return f"{100 * value:.12g}%" if is_percentage else spell(value)


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+][\d.,]+|-+", text) is not None


def with_rows(content: bytes, sheet: int, rows: Sequence[Sequence[Any]]) -> bytes:
    """The workbook with these rows below the sheet's last cell, and every other byte of its parts as it was.

    openpyxl would drop the charts, and the values of all formulas.
    """
    source, changed = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    part = _parts(source)[sheet]
    with zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as target:
        for each in source.infolist():
            data = source.read(each)
            target.writestr(each, _extended(data.decode(), rows).encode() if each.filename == part else data)
    return changed.getvalue()


def _parts(workbook: zipfile.ZipFile) -> list[str]:
    """The path of each worksheet, in order."""
    relations = ElementTree.fromstring(workbook.read("xl/_rels/workbook.xml.rels"))
    targets = {
        each.get("Id"): each.get("Target", "")
        for each in relations
        if each.get("Type", "").endswith("/worksheet")
    }
    listed = ElementTree.fromstring(workbook.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    ids = (value for each in listed for key, value in each.attrib.items() if key.endswith("}id"))
    return [posixpath.join("/xl", targets[each]).lstrip("/") for each in ids if each in targets]


def _extended(xml: str, rows: Sequence[Sequence[Any]]) -> str:
    """A row that has a style and no value gives way."""
    found = list(ROW.finditer(xml))
    numbers = list[int]()
    for row in found:
        stated = re.match(r'<[^>]*?\sr="(\d+)"', row[0])
        numbers.append(int(stated[1]) if stated else 1 + max(numbers, default=0))
    last = max(place for place, row in enumerate(found) if FILLED.search(row[0]))
    first, prefix = numbers[last] + 1, found[last][1] or ""
    end = max(row.end() for row, number in zip(found, numbers, strict=True) if number < first + len(rows))
    added = "".join(_row(first + place, cells) for place, cells in enumerate(rows))
    added = re.sub(r"<(/?)", rf"<\1{prefix}", added)
    # The stated extent is optional, and would be too small.
    return re.sub(r"<(\w+:)?dimension\b[^>]*/>", "", xml[: found[last].end()]) + added + xml[end:]


def _row(number: int, cells: Sequence[Any]) -> str:
    from openpyxl.utils import get_column_letter

    def cell(place: str, value: Any) -> str:
        if isinstance(value, str):
            text = escape(re.sub(r"[\x00-\x1f]", " ", value))
            return f'<c r="{place}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is></c>'
        return f'<c r="{place}"><v>{value!r}</v></c>'

    filled = (
        cell(f"{get_column_letter(column)}{number}", each)
        for column, each in enumerate(cells, 1)
        if each is not None
    )
    return f'<row r="{number}">{"".join(filled)}</row>'
