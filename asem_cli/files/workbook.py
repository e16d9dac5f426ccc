"""This module opens an .xlsx or .xlsm workbook, and reads what its worksheets share.

The format is Office Open XML (ECMA-376): a zip archive of XML parts, which refer to each other through
relationships. A part is named by its path in the archive.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from lxml import etree
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from openpyxl.utils.escape import unescape

Element: TypeAlias = etree._Element

MAX_UNPACKED_BYTES = 200_000_000
SAFE_PARSER_OPTIONS: dict[str, Any] = {"resolve_entities": False, "no_network": True, "load_dtd": False}
XML_TRUE_VALUES = ("1", "true")
ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)
CONTENT_ERRORS = (etree.XMLSyntaxError, LookupError, TypeError, ValueError)
# XlsxWriter writes this as the version of the calculation engine.
XLSXWRITER_CALC_ID = "124519"
# In a number format, this matches the characters that are quoted, escaped or used as padding.
FORMAT_LITERAL = re.compile(r'".*?"|[\\_*].')


class WorksheetTab(NamedTuple):
    """A tab is a worksheet's entry in the workbook's list of sheets."""

    name: str
    part: str
    is_visible: bool


class Workbook:
    """A workbook gives access to its parts, its tabs, its shared strings and its number formats.

    A damaged or oversized file raises a ValueError.
    """

    def __init__(self, content: bytes) -> None:
        with translate_archive_errors():
            self._archive = zipfile.ZipFile(io.BytesIO(content))
        # zipfile unpacks no more than these stated sizes.
        if sum(member.file_size for member in self._archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
                "copy the experiments to a workbook of their own"
            )
        with translate_archive_errors():
            (workbook_part,) = self.related_parts("", "officeDocument").values()
            root = self.parse_part(workbook_part)
            self.tabs = list(self._parse_tabs(root, self.related_parts(workbook_part, "worksheet")))
            self.shared_strings = [
                join_rich_text(string)
                for part in self.related_parts(workbook_part, "sharedStrings").values()
                for string in self.parse_part(part).iterfind("{*}si")
            ]
            formats = {
                style: code
                for part in self.related_parts(workbook_part, "styles").values()
                for style, code in _number_formats(self.parse_part(part))
            }
        # A date or a percentage is stored as a plain number, which only the cell's style sets apart.
        self.date_styles = {style for style, code in formats.items() if is_date_format(code)}
        self.percent_styles = {
            style for style, code in formats.items() if "%" in FORMAT_LITERAL.sub("", code)
        }
        property_elements = root.iter("{*}workbookPr", "{*}calcPr")
        properties = {key: value for element in property_elements for key, value in element.items()}
        self.epoch = MAC_EPOCH if properties.get("date1904") in XML_TRUE_VALUES else WINDOWS_EPOCH
        # XlsxWriter stores 0 for each formula. It asks for a calculation on loading, unless that is manual.
        is_manual = (properties.get("calcId"), properties.get("calcOnSave")) == (XLSXWRITER_CALC_ID, "0")
        self.has_uncalculated_formulas = properties.get("fullCalcOnLoad") in XML_TRUE_VALUES or is_manual

    def read_part(self, part: str) -> bytes:
        with translate_archive_errors():
            return self._archive.read(part)

    def parse_part(self, part: str) -> Element:
        return reject_doctype(etree.fromstring(self.read_part(part), etree.XMLParser(**SAFE_PARSER_OPTIONS)))

    def related_parts(self, part: str, kind: str) -> dict[str | None, str]:
        """Return the parts of one kind that a part refers to, by the id of each relationship."""
        folder, name = posixpath.split(part)
        rels_part = posixpath.join(folder, "_rels", f"{name}.rels")
        if rels_part not in self._archive.namelist():
            return {}
        return {
            relationship.get("Id"): _resolve_part(folder, relationship.attrib["Target"])
            for relationship in self.parse_part(rels_part)
            if relationship.get("Type", "").endswith(f"/{kind}")
        }

    def with_replaced_parts(self, replacements: Mapping[str, Element]) -> bytes:
        """Return the workbook with these parts replaced, and every byte of the others as it was."""
        # Saving with openpyxl would drop charts, controls and the values of all formulas.
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as target:
            for member in self._archive.infolist():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                if (root := replacements.get(member.filename)) is None:
                    data = self.read_part(member.filename)
                else:
                    data = etree.tostring(root.getroottree(), encoding="UTF-8", standalone=True)
                target.writestr(entry, data, member.compress_type)
        return content.getvalue()

    @staticmethod
    def _parse_tabs(root: Element, worksheets: Mapping[str | None, str]) -> Iterator[WorksheetTab]:
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            for key, value in sheet.items():
                if key.endswith("}id") and value in worksheets:
                    is_visible = sheet.get("state") in (None, "visible")
                    yield WorksheetTab(sheet.attrib["name"], worksheets[value], is_visible)


@contextmanager
def translate_archive_errors() -> Iterator[None]:
    """Turn whatever a damaged workbook, or another kind of archive, raises into one ValueError."""
    try:
        yield
    except (*ARCHIVE_ERRORS, *CONTENT_ERRORS):
        raise ValueError("it is no .xlsx workbook that can be read; save it as one, or as CSV") from None


def reject_doctype(root: Element) -> Element:
    """Refuse a part that declares entities, since they are not expanded and their text would be lost."""
    if root.getroottree().docinfo.doctype:
        raise ValueError("a part of it has a document type")
    return root


def join_rich_text(string: Element) -> str:
    """Join the runs of a shared or inline string, without its phonetic guides."""
    runs = (string, *string.iterchildren("{*}r"))
    return unescape("".join(text.text or "" for run in runs for text in run.iterchildren("{*}t")))


def _resolve_part(folder: str, target: str) -> str:
    """Return the name of a relationship's target, which is absolute or relative to its source's folder."""
    return posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/")


def _number_formats(styles: Element) -> Iterator[tuple[str, str]]:
    """Yield the index of each cell style, as a cell's `s` attribute spells it, with its number format."""
    custom_formats = {
        element.get("numFmtId"): element.get("formatCode")
        for element in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    for style, element in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        format_id = element.get("numFmtId", "0")
        yield str(style), custom_formats.get(format_id) or BUILTIN_FORMATS.get(int(format_id), "")
