"""Reading a CSV file however a spreadsheet or a simulator saved it."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TextIO

from asem_cli.files.text import parse_printed

# A spreadsheet would run a cell that starts with one of these, so we write an apostrophe before it.
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
# In the order tried. One column fits them all, and only the comma would split a decimal comma.
SEPARATORS = (";", "\t", ",", "|", " ")
MAX_TITLE_LINES = 200
MAX_LINE = 1 << 20


class Table:
    """The rows below the first line that names every wanted column. Case and spaces do not matter."""

    def __init__(self, file: TextIO, wanted: Sequence[str]) -> None:
        self._lines = iter(partial(file.readline, MAX_LINE), "")
        nearest: tuple[int, list[str]] = (-1, [])
        for self._header_line, line in enumerate(islice(self._lines, MAX_TITLE_LINES), 1):  # noqa: B020
            for self._separator in SEPARATORS:
                with suppress(csv.Error):
                    self.header = [_text(cell) for cell in next(self._read([line]), [])]
                    found = sum(self.column(name) is not None for name in wanted)
                    if found == len(wanted):
                        return
                    if (found, len(self.header) > 1) > (nearest[0], len(nearest[1]) > 1):
                        nearest = found, self.header
        self.header = nearest[1]
        missing = ", ".join(repr(name) for name in wanted if self.column(name) is None)
        raise ValueError(f"no column {missing}; there are: {', '.join(self.header)[:300] or 'none'}")

    def column(self, name: str) -> int | None:
        folded = [_fold(each) for each in self.header]
        if name in self.header:
            return self.header.index(name)
        return folded.index(_fold(name)) if _fold(name) in folded else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that holds anything, with its line. A short one is filled with empty cells."""
        reader = self._read(self._lines)
        try:
            for row in reader:
                cells, line = [_text(cell) for cell in row], self._header_line + reader.line_num
                if any(cells[len(self.header) :]):
                    raise ValueError(
                        f"line {line} has {len(cells)} cells, but the header has {len(self.header)}"
                    )
                if any(cells):
                    yield line, cells + [""] * (len(self.header) - len(cells))
        except csv.Error as error:
            raise ValueError(f"line {self._header_line + reader.line_num}: {error}") from None

    def number(self, cell: str) -> float:
        text = re.sub(r"(?<=\d)[ '’\xa0\u202f](?=\d{3})", "", cell)
        if re.fullmatch(r"[-+−]?[1-9]\d{0,2},\d{3}", text) and self._separator != ";":
            raise ValueError(
                f"{cell!r} may have a decimal comma or a thousands separator; write it with neither"
            )
        if re.fullmatch(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+,\d+|[-+−]?[1-9]\d{0,2}(\.\d{3}){2,}", text):
            text = text.replace(".", "")
        elif re.fullmatch(r"[-+−]?[1-9]\d{0,2}(,\d{3})+\.\d+|[-+−]?[1-9]\d{0,2}(,\d{3}){2,}", text):
            text = text.replace(",", "")
        try:
            return parse_printed(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"{cell[:80]!r} is not a number") from None

    def _read(self, lines: Iterator[str] | list[str]) -> "csv._reader.Reader":  # type: ignore[name-defined]
        stripped = (line.strip(" \n\x1a") + "\n" for line in lines)
        return csv.reader(stripped, delimiter=self._separator, skipinitialspace=True)


def _text(cell: str) -> str:
    text = cell.strip().lstrip("\ufeff")
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_MARKS) else text


def _fold(name: str) -> str:
    return "".join(name.casefold().split()).lstrip("#")
