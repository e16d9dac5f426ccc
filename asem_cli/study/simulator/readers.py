"""This module reads named outputs from what an evaluation printed or wrote, in bounded memory.

A `Reader` is one entry under `results` in a problem file. It selects a number or a vector by a regular
expression, by a path into JSON, or by the column of a table.
"""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Self, TextIO

import numpy as np
from pydantic import PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.space import Vector
from asem_cli.files.fields import BooleanField, ElementNames, Text, parse_integer
from asem_cli.files.table_reader import TableReader, TableRow
from asem_cli.files.text import MAX_QUOTED_LENGTH, open_text, parse_printed_number
from asem_cli.files.validation import FieldError, StrictModel
from asem_cli.study.simulator.outcome import OutputValue
from asem_cli.study.simulator.program import MAX_OUTPUT_BYTES

MAX_JSON_CHARACTERS, MAX_ELEMENTS = 150_000_000, 1_000_000
# Text is searched in chunks that overlap by more than any sensible match.
CHUNK_SIZE, CHUNK_OVERLAP = 1 << 22, 1 << 16
# A message quotes this many characters from the end of a file.
EXCERPT_LENGTH = 300
# A line is tested for JSON on this many characters. An error within the margin may be due to the cut.
JSON_PROBE_LENGTH, JSON_PROBE_MARGIN = 1_000, 20
MAX_BYTES_PER_CHARACTER = 4
ANY_SIZE = "any"


class AmbiguousOutputError(ValueError):
    """A reader matches several tables in a file, and only the user knows which is meant."""


def _parse_size(value: Any) -> int | str:
    if str(value).lower() == ANY_SIZE:
        return ANY_SIZE
    if (size := parse_integer(value)) < 1:
        raise ValueError(f"expected a count of 1 or more, or `any`, found {size}")
    return size


OutputSize = Annotated[
    int | str, PlainValidator(_parse_size), WithJsonSchema({"type": ["integer", "string"]})
]


# A reader says where one named output is found. Its docstring and its fields' go into the JSON schema.
class Reader(StrictModel):
    file: Text | None = None
    """A file that the evaluation writes. By default, its stdout."""
    match: Text | None = None
    """A regular expression. The output is the first group of its last match."""
    key: Text | None = None
    """A path into JSON, such as totals.mass or stages.0.peak."""
    column: Text | None = None
    """A column of a table, whose last row is read."""
    all: BooleanField = False
    """Every match or every row, as a vector."""
    after: Text | None = None
    """A regular expression. Only the text from its match on is read, and of tables the first."""
    size: OutputSize | None = None
    """An evaluation fails unless it gives so many elements. With `any`, their number may vary."""
    names: ElementNames | None = None
    """A name for each element, for reports."""

    @property
    def reads_nothing(self) -> bool:
        """Return whether this entry only describes an output of a Python function."""
        return bool(self.model_fields_set) and self.model_fields_set <= {"size", "names"}

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Require exactly one selector, a size that suits it, and patterns that compile."""
        if self.names and isinstance(self.size, int) and len(self.names) != self.size:
            raise FieldError(
                f"{len(self.names)} are given, but the output has a size of {self.size}", "names"
            )
        if self.reads_nothing:
            return self
        if sum(selector is not None for selector in (self.match, self.key, self.column)) != 1:
            raise ValueError("give one of `match`, `key` and `column`")
        if (self.size or 1) != 1 and not self.all and self.key is None:
            raise FieldError("a `size` needs `all: true`", "size")
        if self.names and not self.all and self.key is None:
            raise FieldError("`names` need `all: true`", "names")
        for key in ("match", "after"):
            try:
                re.compile(getattr(self, key) or "")
            except (re.error, OverflowError, RecursionError) as error:
                raise FieldError(f"the pattern does not compile: {error}", key) from None
        return self

    def read(self, path: Path, start: int = 0) -> OutputValue:
        """Read the output from a file, whose bytes before `start` were written by earlier evaluations.

        On failure, raise a ValueError that says what was sought and what was there.
        """
        source_name = self.file or "stdout"
        if path.stat().st_size > start + MAX_OUTPUT_BYTES:
            raise ValueError(f"{source_name} is larger than the limit of {MAX_OUTPUT_BYTES // 10**6} MB")
        try:
            with open_text(path) as text:
                value = self._extract(text, path, start)
        except LookupError as error:
            raise ValueError(f"{error.args[0]} in {source_name}, which {describe_tail(path)}") from None
        except AmbiguousOutputError as error:
            raise AmbiguousOutputError(f"in {source_name}, {error}") from None
        except ValueError as error:
            raise ValueError(f"in {source_name}, {error}") from None
        if np.isnan(value).any():
            raise ValueError(f"in {source_name}, {'it' if np.ndim(value) == 0 else 'an element'} is NaN")
        return value

    def count_matches(self, path: Path) -> int:
        with open_text(path) as text:
            return sum(1 for _ in _iter_matches(text, self.match)) if self.match else 0

    def _extract(self, text: TextIO, path: Path, start: int) -> OutputValue:
        """Apply the selector. Raise a LookupError if it finds nothing, and a ValueError for a bad value."""
        n_old_lines = _count_lines(path, start)
        n_skipped_lines = _seek_last_match(text, self.after, n_old_lines) if self.after else 0
        if self.column is not None:
            # The table is read from above `start`, since its header may lie among the old lines.
            table = TableReader(text, [self.column], first_line=n_skipped_lines + 1)
            return self._read_column(table, self.column, n_old_lines)
        if start and not self.after:
            text.seek(start)
        if self.key is not None:
            return _read_json_key(text, self.key)
        return self._read_matches(text)

    def _read_column(self, table: TableReader, column: str, n_old_lines: int) -> OutputValue:
        max_rows = MAX_ELEMENTS + 1 if self.all else 1
        rows = _select_rows(table, n_old_lines, max_rows, use_first_table=bool(self.after))
        if not rows:
            raise LookupError(f"no row below the column {column!r}")
        return _collect_vector(row.number(column) for row in rows) if self.all else rows[-1].number(column)

    def _read_matches(self, text: TextIO) -> OutputValue:
        """Return the number in the last match, or with `all` a vector of those in every match."""
        matches = _iter_matches(text, self.match or "")
        selected = matches if self.all else deque(matches, maxlen=1)
        numerals = (match.strip().rstrip(",;") for match in selected)
        numbers = _collect_vector(_parse_number(numeral, f"'{self.match}' matched") for numeral in numerals)
        if not len(numbers):
            raise LookupError(f"no match for '{self.match}'")
        return numbers if self.all else float(numbers[0])


def read_tail(path: Path, length: int) -> str:
    """Return the last `length` characters of a file of any size, without the blank space at its end."""
    with open_text(path) as text:
        offset = max(0, path.stat().st_size - MAX_BYTES_PER_CHARACTER * length)
        # Every encoding that we read starts a character at a multiple of 4 bytes, or soon finds one.
        offset -= offset % MAX_BYTES_PER_CHARACTER
        if offset:
            text.seek(offset)
        return text.read().strip("\x1a \t\n")[-length:]


def describe_tail(path: Path) -> str:
    excerpt = read_tail(path, EXCERPT_LENGTH)
    return f"ends {excerpt!r}" if excerpt else "is empty"


def _collect_vector(numbers: Iterable[float]) -> Vector:
    vector = np.fromiter(islice(numbers, MAX_ELEMENTS + 1), float)
    if len(vector) > MAX_ELEMENTS:
        raise ValueError(f"it has more than the limit of {MAX_ELEMENTS:,} elements")
    return vector


def _iter_matches(text: TextIO, pattern: str) -> Iterator[str]:
    """Yield for each match the first group that took part in it, or the whole match if none did.

    A match that begins near the end of a chunk waits for the next chunk, which may lengthen it.
    """
    compiled = re.compile(pattern, re.MULTILINE)
    window, scan_position = "", 0
    chunk = text.read(CHUNK_SIZE)
    while chunk:
        window += chunk
        chunk = text.read(CHUNK_SIZE)
        safe_end = len(window) - CHUNK_OVERLAP if chunk else len(window) + 1
        for match in compiled.finditer(window, scan_position):
            if match.start() >= safe_end:
                break
            scan_position = match.end()
            yield next((group for group in match.groups() if group is not None), match[0])
        # Some of the searched text stays in the window, so that ^ and a lookbehind still see it.
        n_dropped = max(safe_end - CHUNK_OVERLAP, 0)
        window, scan_position = window[n_dropped:], max(scan_position, safe_end) - n_dropped


def _count_lines(path: Path, length: int) -> int:
    """Count the line ends in the first `length` bytes of a file."""
    with path.open("rb") as file:
        return sum(
            file.read(min(CHUNK_SIZE, length - offset)).count(b"\n")
            for offset in range(0, length, CHUNK_SIZE)
        )


def _seek_last_match(text: TextIO, pattern: str, n_old_lines: int) -> int:
    """Move to the last line that matches, below the old lines, and return the number of lines before it.

    A match that does not end within a word is preferred, so that "Link C2" does not choose "Link C20".
    """
    compiled = re.compile(pattern)
    start = text.tell()
    best = (False, -1)
    for line_index, line in enumerate(iter(partial(text.readline, CHUNK_SIZE), "")):
        if line_index >= n_old_lines and (match := compiled.search(line)):
            ends_at_word_boundary = not re.fullmatch(r"\w\w", line[match.end() - 1 : match.end() + 1])
            best = max(best, (ends_at_word_boundary, line_index))
    _, n_skipped_lines = best
    if n_skipped_lines < 0:
        raise LookupError(f"no match for '{pattern}', which `after` names,")
    text.seek(start)
    for _ in range(n_skipped_lines):
        text.readline(CHUNK_SIZE)
    return n_skipped_lines


def _select_rows(
    table: TableReader, n_old_lines: int, max_rows: int, *, use_first_table: bool
) -> list[TableRow]:
    """Return up to `max_rows` last rows of the first or the last table that has the column.

    The first `n_old_lines` lines are from earlier evaluations, and give no rows. A table supersedes the one
    before it only if it repeats or continues that table. Otherwise the output is ambiguous.
    """
    rows, title = deque[TableRow](maxlen=max_rows), ""
    for row in table:
        if rows and row.header is not rows[-1].header:
            if use_first_table:
                break
            titles_agree = table.title == title or not (table.title and title)
            is_repeat = row.header.names == rows[-1].header.names and titles_agree
            if not (is_repeat or _continues_table(rows[-1], row)):
                raise AmbiguousOutputError(
                    f"the tables on lines {rows[-1].header.line} and {row.header.line} differ, and both have "
                    "that column; choose one with `after`, a pattern for a line above it"
                )
            rows.clear()
        # A vector begins at the first row with a number, since a row of units may follow the header.
        if row.line > n_old_lines and (rows or row.has_numbers or max_rows == 1):
            rows.append(row)
            title = table.title
    ends_with_empty_table = rows and table.header and rows[-1].line < table.header.line
    if ends_with_empty_table and not use_first_table:
        return []
    for row in rows:
        if row.is_padded:
            raise ValueError(f"line {row.line} has fewer cells than the header on line {row.header.line}")
    return list(rows)


def _continues_table(last: TableRow, row: TableRow) -> bool:
    """Return whether a table's first column counts on from the table before, as in a LAMMPS log."""
    with suppress(ValueError):
        return last.header.names[0] == row.header.names[0] and float(row.cells[0]) >= float(last.cells[0])
    return False


def _read_json_key(text: TextIO, key: str) -> OutputValue:
    """Return the number or the vector at a key, in the last JSON document of the text that has the key."""
    if len(content := text.read(MAX_JSON_CHARACTERS + 1)) > MAX_JSON_CHARACTERS:
        raise ValueError(f"the JSON is larger than the limit of {MAX_JSON_CHARACTERS // 10**6} MB")
    values = [
        value for document in _iter_json_documents(content) for value in _lookup_key_path(document, key)
    ]
    if not values:
        raise LookupError(f"no JSON with the key {key!r}")
    if isinstance(values[-1], list) and values[-1]:
        return _collect_vector(_parse_number(element, f"{key!r} holds") for element in values[-1])
    return _parse_number(values[-1], f"{key!r} holds")


def _iter_json_documents(content: str) -> Iterator[Any]:
    """Yield each JSON object or array that starts a line, since a program may print other text around it."""
    decoder, end = json.JSONDecoder(), 0
    for match in re.finditer(r"(?m)^[^\S\n]*(?=[{\[])", content):
        start = match.end()
        if start >= end and _may_begin_json(decoder, content[start : start + JSON_PROBE_LENGTH]):
            with suppress(ValueError, RecursionError):
                document, end = decoder.raw_decode(content, start)
                yield document


def _may_begin_json(decoder: json.JSONDecoder, head: str) -> bool:
    """Return whether a short piece of text is JSON up to where it was cut off.

    A decoding error counts all the lines before it, so trying each line on the whole text would be slow.
    """
    try:
        decoder.raw_decode(head)
    except json.JSONDecodeError as error:
        return error.pos >= len(head) - JSON_PROBE_MARGIN or "Unterminated" in error.msg
    except RecursionError:
        return False
    return True


def _lookup_key_path(node: Any, key: str) -> list[Any]:
    """Return a list that holds the value at a dotted path, or an empty list if there is none."""
    if isinstance(node, dict) and key in node:
        return [node[key]]  # A name may itself hold a dot.
    first, _, rest = key.partition(".")
    try:
        child = node[int(first)] if isinstance(node, list) else node[first]
    except (LookupError, TypeError, ValueError):
        return []
    return _lookup_key_path(child, rest) if rest else [child]


def _parse_number(value: Any, description: str) -> float:
    try:
        return float(value) if isinstance(value, bool) else parse_printed_number(str(value))
    except ValueError:
        raise ValueError(f"{description} {str(value)[:MAX_QUOTED_LENGTH]!r}, which is not a number") from None
