"""An .xlsx or .xlsm workbook as a package of XML parts, with what its worksheets share (ECMA-376)."""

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
SAFE_PARSING: dict[str, Any] = {"resolve_entities": False, "no_network": True, "load_dtd": False}
TRUE = ("1", "true")


class Tab(NamedTuple):
    """A worksheet as the workbook lists it."""

    name: str
    part: str
    is_visible: bool


class Workbook:
    """The parts of a workbook. Its faults are ValueErrors."""

    def __init__(self, content: bytes) -> None:
        with refusing_damage():
            self._archive = zipfile.ZipFile(io.BytesIO(content))
        # zipfile unpacks no more than these stated sizes.
        if sum(each.file_size for each in self._archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
                "copy the results to a workbook of their own"
            )
        with refusing_damage():
            (main,) = self.related("", "officeDocument").values()
            root = self.parse(main)
            self.tabs = list(self._tabs(root, self.related(main, "worksheet")))
            self.strings = [
                rich_text(each)
                for part in self.related(main, "sharedStrings").values()
                for each in self.parse(part).iterfind("{*}si")
            ]
            formats = {
                style: code
                for part in self.related(main, "styles").values()
                for style, code in _number_formats(self.parse(part))
            }
        # Each is a set of the styles that show a number so.
        self.date_styles = {style for style, code in formats.items() if is_date_format(code)}
        self.percent_styles = {
            style for style, code in formats.items() if "%" in re.sub(r'".*?"|[\\_*].', "", code)
        }
        stated = {
            key: value for each in root.iter("{*}workbookPr", "{*}calcPr") for key, value in each.items()
        }
        self.epoch = MAC_EPOCH if stated.get("date1904") in TRUE else WINDOWS_EPOCH
        # XlsxWriter stores 0 for each formula. It asks for a calculation on loading, unless that is manual.
        is_manual = (stated.get("calcId"), stated.get("calcOnSave")) == ("124519", "0")
        self.has_placeholders = stated.get("fullCalcOnLoad") in TRUE or is_manual

    def read(self, part: str) -> bytes:
        with refusing_damage():
            return self._archive.read(part)

    def parse(self, part: str) -> Element:
        return without_doctype(etree.fromstring(self.read(part), etree.XMLParser(**SAFE_PARSING)))

    def related(self, part: str, kind: str) -> dict[str | None, str]:
        """Return the parts of one kind that a part refers to, by the id of each relationship."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        if listing not in self._archive.namelist():
            return {}
        return {
            each.get("Id"): posixpath.normpath(posixpath.join("/", folder, each.attrib["Target"])).lstrip("/")
            for each in self.parse(listing)
            if each.get("Type", "").endswith(f"/{kind}")
        }

    def with_parts(self, changed: Mapping[str, Element]) -> bytes:
        """Return the workbook with these parts replaced, and every byte of the others as it was."""
        # Saving with openpyxl would drop charts, controls and the values of all formulas.
        with zipfile.ZipFile(content := io.BytesIO(), "w") as target:
            for each in self._archive.infolist():
                entry = zipfile.ZipInfo(each.filename, each.date_time)
                if (root := changed.get(each.filename)) is None:
                    data = self.read(each.filename)
                else:
                    data = etree.tostring(root.getroottree(), encoding="UTF-8", standalone=True)
                target.writestr(entry, data, each.compress_type)
        return content.getvalue()

    @staticmethod
    def _tabs(root: Element, worksheets: Mapping[str | None, str]) -> Iterator[Tab]:
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            for key, value in sheet.items():
                if key.endswith("}id") and value in worksheets:
                    yield Tab(
                        sheet.attrib["name"], worksheets[value], sheet.get("state") in (None, "visible")
                    )


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Turn whatever a damaged workbook, or another kind of archive, raises into one ValueError."""
    try:
        yield
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, etree.XMLSyntaxError),
        *(LookupError, TypeError, ValueError),
    ):
        raise ValueError("it is no .xlsx workbook that can be read; save it as one, or as CSV") from None


def without_doctype(root: Element) -> Element:
    """Refuse a part that declares entities, since they are not expanded and their text would be lost."""
    if root.getroottree().docinfo.doctype:
        raise ValueError("a part of it has a document type")
    return root


def rich_text(string: Element) -> str:
    """Join the runs of a shared or inline string, without its phonetic guides."""
    runs = (string, *string.iterchildren("{*}r"))
    return unescape("".join(each.text or "" for run in runs for each in run.iterchildren("{*}t")))


def _number_formats(styles: Element) -> Iterator[tuple[str, str]]:
    own = {each.get("numFmtId"): each.get("formatCode") for each in styles.iterfind("{*}numFmts/{*}numFmt")}
    for style, each in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        number = each.get("numFmtId", "0")
        yield str(style), own.get(number) or BUILTIN_FORMATS.get(int(number), "")
