"""Values written into free rows of a worksheet's XML, with the formats and formulas that belong there."""

import re
from collections.abc import Mapping
from typing import Any

from lxml import etree
from openpyxl.worksheet.cell_range import CellRange

from asem_cli.files.free_rows import moved, place
from asem_cli.files.workbook import TRUE, Element
from asem_cli.files.worksheet import ExcelTable, Worksheet, numbered

# XML cannot hold these, or a spreadsheet would take them for an escape.
NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
XML_SPACE = "{http://www.w3.org/XML/1998/namespace}space"


def with_rows(
    sheet: Worksheet, header: int, rows: Mapping[int, Mapping[int, Any]], table: ExcelTable | None
) -> bytes:
    """Return the workbook with these values, by row and column, and its table grown to hold them."""
    root = sheet.book.parse(sheet.part)
    changed, formulas = {sheet.part: root}, dict[int, str]()
    if table and max(rows) > table.area.max_row:
        changed[table.part] = definition = sheet.book.parse(table.part)
        _extend([definition, *definition.iterfind("{*}autoFilter")], max(rows))
        for column, each in enumerate(
            definition.iterfind("{*}tableColumns/{*}tableColumn"), table.area.min_col
        ):
            if formula := each.findtext("{*}calculatedColumnFormula"):
                formulas[column] = f"={formula}"
    _extend(root.findall("{*}dimension"), max(rows))
    (data,) = root.iterfind("{*}sheetData")
    existing = dict(numbered(data.iterchildren("{*}row")))
    above = max((each for each in sheet.cells if header < each < min(rows)), default=0)
    styles = _styles(root, existing.get(above))
    for number, values in rows.items():
        row = _child(data, existing, number, "row", str(number))
        for name in ("spans", "hidden"):
            row.attrib.pop(name, None)
        cells = dict(numbered(row.iterchildren("{*}c")))
        for column, value in values.items():
            if column not in cells:
                style = row.get("s") if row.get("customFormat") in TRUE else styles.get(column)
                _child(row, cells, column, "c", place(number, column)).set("s", style or "0")
            if value is not None:
                _write(cells[column], value)
            elif table and number > table.area.max_row and column in formulas and not len(cells[column]):
                _add(cells[column], "f").text = moved(formulas[column], header + 1, number)[1:]
        for cell in cells.values():
            _forget_result(cell)
    return sheet.book.with_parts(changed)


def _extend(elements: list[Element], row: int) -> None:
    for element in elements:
        area = CellRange(element.attrib["ref"])
        area.expand(down=max(row - area.max_row, 0))
        element.set("ref", area.coord)


def _styles(root: Element, above: Element | None) -> dict[int, str | None]:
    """Return the style of a new cell in each column: that of the last row, or else the column's own."""
    styles = {
        column: each.get("style")
        for each in root.iterfind("{*}cols/{*}col")
        for column in range(int(each.attrib["min"]), int(each.attrib["max"]) + 1)
    }
    cells = numbered(above.iterchildren("{*}c") if above is not None else ())
    return styles | {column: cell.get("s") for column, cell in cells if cell.get("s", "0") != "0"}


def _child(parent: Element, children: dict[int, Element], number: int, tag: str, reference: str) -> Element:
    """Find a row or a cell, or insert it in its order."""
    if number not in children:
        before = max((each for each in children if each < number), default=None)
        children[number] = child = _add(parent, tag)
        child.set("r", reference)
        parent.insert(0, child) if before is None else children[before].addnext(child)
    return children[number]


def _add(parent: Element, tag: str) -> Element:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, tag))


def _write(cell: Element, value: Any) -> None:
    del cell[:]
    if isinstance(value, str):
        cell.set("t", "inlineStr")
        text = _add(_add(cell, "is"), "t")
        text.set(XML_SPACE, "preserve")
        text.text = NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
    else:
        cell.attrib.pop("t", None)
        _add(cell, "v").text = str(value)


def _forget_result(cell: Element) -> None:
    """Drop a formula's stored value, which is that of the empty row.

    A spreadsheet calculates it on loading. Until then it reads as empty text, so the row counts as planned.
    """
    if cell.find("{*}f") is not None:
        etree.strip_elements(cell, "{*}v")
        cell.set("t", "str")
