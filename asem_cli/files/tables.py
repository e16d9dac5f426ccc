"""The one reader of tables, as spreadsheets save them and as simulators print them.

A row belongs to the header right above it, and only if both have the same number of cells. Where that is in
doubt, the row says so and gives no number.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TextIO

from asem_cli.files.header import COMMENT_MARK, SEPARATORS, Header, fold, is_number, readings, split

MAX_LINE = 1 << 22
# What a spreadsheet or a person writes for no value.
MISSING = re.compile(r"|-+|–|#[\w/]+[!?]?|n/?a|nan|null|none", re.IGNORECASE)
# A terminal's colours, and the padding of fixed-width exports.
INVISIBLE = re.compile(r"\x1b\[[\d;]*m|\0")
# Empty, or a rule.
DECORATION = re.compile(r"[\s,;|#\x1a]*|[\s|:+#]*(-{3}|={3}|_{3})[-=_\s|:+#]*")
UNIT_SYMBOL = re.compile(
    r"[(\[].*[)\]]|.*[/^°%²³].*|-|[nuµmckMG]?(m|g|s|N|Pa|Hz|V|A|W|J|K|F|H|Ohm|Nm|eV)\d?|sec|min|h|deg|rad|bar|psi|dB"
)
DECIMAL_COMMA = re.compile(r"[-+−]?[\d.]*\d,\d+")
THOUSANDS_POINT = re.compile(r"[-+−]?[1-9]\d{0,2}\.\d{3}")
PROSE = {"in", "of", "the", "for", "is", "at", "vs", "and", "per", "by", "with", "over", "from", "versus"}


class Row(NamedTuple):
    header: Header
    line: int
    cells: list[str]
    # Why its cells may not be the header's.
    doubt: str | None = None
    # Its last cells are left out, as people do who type a table. They are empty in `cells`.
    is_short: bool = False

    def text(self, name: str) -> str:
        if self.doubt:
            raise ValueError(self.doubt)
        return self.header.cell(self.cells, name)

    def number(self, name: str) -> float:
        return self.header.number(self.text(name))

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))


class Table:
    """The rows below each line that names every wanted column. A file may hold several tables, and text."""

    def __init__(
        self, file: TextIO, wanted: Sequence[str], labels: Collection[str] = (), *, first_line: int = 1
    ) -> None:
        """A line that begins with one of the `labels` is no comment."""
        self._labels = labels
        self._wanted, self._folded = wanted, [fold(name) for name in wanted]
        self._lines, self._line = self._counted(file), first_line - 1
        # Of the rows last read.
        self.header: Header | None = None
        # Headers that no row has followed yet, each with every way to read it.
        self._waiting: list[list[Header]] = []
        self._nearest: tuple[tuple[int, int], Sequence[str]] = ((-1, 0), [])
        self._mismatch: str | None = None
        self._last: list[str] = []
        self._is_interrupted = False
        # The last line was a row of numbers alone, so another like it needs no checks. Most lines are.
        self._is_steady = False
        # The last line of text before the header of the rows last read, and the last such line so far.
        self.title = self._last_text = ""
        # A line below the last header that may head a table of other columns.
        self._other_header: int | None = None

    def __iter__(self) -> Iterator[Row]:
        """Raises a ValueError if no header is found."""
        for text in self._lines:
            if self._is_steady and self.header and self.header.plain_row.fullmatch(text):
                yield Row(self.header, self._line, self.header.plain_cells(text))
                continue
            self._is_steady = False
            if DECORATION.fullmatch(text):
                continue
            text = self._with_rest_of_cell(text) if '"' in text else text
            if headers := self._as_header(text):
                self.title = self._last_text
                self._wait_for_rows(headers, text)
            elif row := self._first_row(text) if self._waiting else self._next_row(text):
                self._is_steady = not (row.doubt or self._other_header) and all(map(is_number, row.cells))
                self._last_text = ""
                yield row
            else:
                self._last_text = text.strip()
        if self.header is None:
            self._end_without_rows()
        elif self._waiting and self.header.names in (each.names for each in self._waiting[-1]):
            self.header = self._waiting[-1][0]

    def _counted(self, file: TextIO) -> Iterator[str]:
        for text in iter(partial(file.readline, MAX_LINE), ""):
            self._line += 1
            yield INVISIBLE.sub("", text) if "\x1b" in text or "\0" in text else text

    def _with_rest_of_cell(self, text: str) -> str:
        """A spreadsheet's quoted cell may hold line ends."""
        header = self._waiting[-1][0] if self._waiting else None if self._is_interrupted else self.header
        if header and header.separator != " " and re.search(rf'(^|[{header.separator}]) *"', text):
            while text.count('"') % 2 and len(text) < MAX_LINE and (more := next(self._lines, None)):
                text += more
        return text

    def _as_header(self, text: str) -> list[Header]:
        folded = fold(text)
        if not all(name in folded for name in self._folded):
            if self.header is None and self._line < 200:
                self._note_nearest(text)
            return []
        found = [each for each in readings(text, self._line) if all(map(each.places, self._wanted))]
        if not found and self.header is None:
            self._note_nearest(text)
        # A row of this table may hold such a word in a note, beside its numbers.
        is_row = (
            self.header
            and not self._is_interrupted
            and self._is_like_last(split(text, self.header.separator))
        )
        return [] if is_row else found

    def _wait_for_rows(self, headers: list[Header], text: str) -> None:
        """A title or a remark may hold a column's name, and as many words as there are columns."""
        self._is_interrupted = True
        words = text.split() if all(each.separator == " " or each.is_mixed for each in headers) else []
        prose = {word for word in words if word in PROSE or word.endswith(":")}
        # A circuit may well have a node of that name.
        if not prose or (prose == {"in"} and not self._waiting):
            self._waiting = [*self._waiting[-1:], headers]

    def _note_nearest(self, text: str) -> None:
        for header in readings(text[:10_000], self._line):
            words = sum(not is_number(name) for name in header.names)
            score = sum(bool(header.places(name)) for name in self._wanted), min(words, 2)
            self._nearest = max(self._nearest, (score, header.names), key=lambda each: each[0])

    def _first_row(self, text: str) -> Row | None:
        is_comment = COMMENT_MARK.match(text) is not None and not re.match(
            r"\s*#([\w/]+[!?]?| \d+)[,;\t]", text
        )
        plain = COMMENT_MARK.sub("", text, count=1) if is_comment else text
        header = _fitting(self._waiting[-1], plain)
        cells = split(plain, header.separator) if header else []
        if header and not is_comment and (header.separator != " " or self._looks_like_row(header, cells)):
            return self._begin(header, text)
        if is_comment and len(cells) < 2:
            return None
        if header and all(UNIT_SYMBOL.fullmatch(cell) or is_number(cell) for cell in cells):
            return None
        return self._refuse_waiting(text, is_comment=is_comment)

    def _looks_like_row(self, header: Header, cells: list[str]) -> bool:
        has_wanted = any(is_number(cells[header.places(name)[0]]) for name in self._wanted)
        return has_wanted or 2 * sum(map(is_number, cells)) >= len(cells)

    def _rival(self, header: Header, text: str) -> int | None:
        """The line above the header, if it would do as well and puts a column elsewhere."""
        other = _fitting(self._waiting[0], text)
        if other is None or all(other.places(name) == header.places(name) for name in self._wanted):
            return None
        is_exact, is_rival_exact = (set(self._wanted) <= set(each.names) for each in (header, other))
        is_outdone = len(other.names) < len(header.names) or (is_exact and not is_rival_exact)
        return None if is_outdone else other.line

    def _begin(self, header: Header, text: str) -> Row | None:
        is_lone_word = len(header.names) == 1 and not is_number(text.strip().strip('"'))
        if is_lone_word and (self.header or any(each in text for each in SEPARATORS)):
            return self._refuse_waiting(text, is_comment=False)
        self._is_interrupted, self._other_header = False, self._rival(header, text)
        self.header, self._waiting, self._last = header, [], []
        return self._next_row(text)

    def _refuse_waiting(self, text: str, *, is_comment: bool) -> Row | None:
        """The line that named the columns was no header, or else its rows do not fit it."""
        header = max(self._waiting[-1], key=lambda each: len(split(text, each.separator)) > 1)
        cells, self._waiting = split(text, header.separator), []
        if not is_comment and 2 * sum(map(is_number, cells)) > len(cells):
            self._mismatch = self._miscount(header, cells)
            is_ours = self.header and self._is_like_last(split(text, self.header.separator))
            if self.header and not is_ours:
                return Row(header, self._line, cells, self._mismatch)
        return self._next_row(text)

    def _next_row(self, text: str) -> Row | None:
        header = self.header
        if header is None:
            return None
        line, width = self._line, len(header.names)
        mark = COMMENT_MARK.match(text)
        if mark and not (
            header.separator != " " and self._is_marked_row(header, split(text, header.separator))
        ):
            cells = split(text[mark.end() :], header.separator)
            is_header = len(cells) == width > 1 and not any(map(is_number, cells))
            self._other_header = line if is_header else self._other_header
            return None
        cells = split(text, header.separator)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        numbers = sum(is_number(cell.removesuffix("%")) for cell in cells)
        if len(cells) == width and (numbers or header.separator != " "):
            if self._is_interrupted and not self._is_like_last(cells):
                self._other_header = self._other_header if numbers else line
                return None
            return self._row(header, line, cells, numbers)
        is_worded = 2 * numbers < len(cells) or (
            cells[0][:1].isalpha() and not is_number(cells[0]) and not self._begins_with_text()
        )
        is_text = is_worded and (header.separator == " " or len(cells) == 1)
        if is_text or (self._is_interrupted and numbers < len(cells)):
            self._is_interrupted = True
            self._other_header = line if len(cells) == width else self._other_header
            return None
        if self._is_interrupted:
            return None  # a row of another table
        if len(cells) < width and header.separator != " ":
            return self._row(header, line, cells, numbers)
        return Row(header, line, cells, self._miscount(header, cells))

    def _row(self, header: Header, line: int, cells: list[str], numbers: int) -> Row | None:
        doubt, lacking = None, len(header.names) - len(cells)
        if self._other_header:
            doubt = (
                f"line {line} may belong to the header on line {self._other_header}, "
                f"and not to that on line {header.line}"
            )
        elif header.separator == " " and self._last and not self._is_like_last(cells):
            if 2 * numbers < len(cells):
                self._is_interrupted = True
                return None
            doubt = f"line {line} has text where the rows above it have numbers: {' '.join(cells)[:80]!r}"
        if not numbers and self._last and not any(map(MISSING.fullmatch, cells)):
            self._other_header = line
        if numbers and not doubt and (not self._last or numbers > sum(map(is_number, self._last))):
            self._last = cells
        self._is_interrupted = False
        return Row(header, line, cells + [""] * lacking, doubt, any(header.names[len(cells) :]))

    def _is_marked_row(self, header: Header, cells: list[str]) -> bool:
        """Such as one that is numbered #1."""
        is_first_wanted = any(0 in header.places(name) for name in self._wanted)
        is_numbered = (
            re.fullmatch(r"#\s?\d\w*", cells[0]) and not is_first_wanted and self._begins_with_text()
        )
        return self._is_like_last(cells) or (len(cells) > 1 and bool(is_numbered or cells[0] in self._labels))

    def _begins_with_text(self) -> bool:
        return not self._last or not is_number(self._last[0])

    def _is_like_last(self, cells: list[str]) -> bool:
        """Whether it has numbers wherever the table's rows have them."""
        pairs = zip(self._last, cells, strict=False)
        return len(cells) == len(self._last) and all(
            is_number(now) or not is_number(old) for old, now in pairs
        )

    def _miscount(self, header: Header, cells: list[str]) -> str:
        return (
            f"line {self._line} has {len(cells)} cells, "
            f"but the header on line {header.line} has {len(header.names)}"
        )

    def _end_without_rows(self) -> None:
        if self._waiting:
            self.header = self._waiting[-1][0]
            return
        if self._mismatch:
            raise ValueError(self._mismatch)
        header = Header(tuple(self._nearest[1]), ",", 0)
        missing = [name for name in self._wanted if not header.places(name)] or self._wanted
        there = ", ".join(header.names)[:300] or "none"
        raise ValueError(f"no column {', '.join(map(repr, missing))}; there are: {there}")


def refuse_thousands_points(rows: Sequence[Row]) -> None:
    """Beside decimal commas, 3.100 may well mean 3100. Raises a ValueError."""
    if not any("," in cell and DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row.cells):
        return
    for row in rows:
        for cell in filter(THOUSANDS_POINT.fullmatch, row.cells):
            raise ValueError(
                f"line {row.line}: the table has decimal commas, so the point in {cell!r} may separate "
                "thousands; write it with no point"
            )


def _fitting(headers: list[Header], text: str) -> Header | None:
    """The first reading that has as many cells as this line. Failing that, one of which it is a short row."""
    rows = [(header, split(text, header.separator)) for header in headers]
    for header, cells in rows:
        width = len(header.names)
        is_clean = not header.is_mixed or all(is_number(cell) and " " not in cell for cell in cells)
        is_clean &= header.separator != " " or not re.search(r"[,;|]\s", text)
        if len(cells) >= width and not any(cells[width:]) and is_clean:
            return header
    for header, cells in rows:
        is_delimited = header.separator != " " and header is headers[0]
        if is_delimited and 1 < len(cells) < len(header.names):
            return header
    return None
