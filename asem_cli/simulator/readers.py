"""Reading named results from what a call printed or wrote, in bounded memory."""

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
from asem_cli.files.fields import Switch, Text, parse_integer
from asem_cli.files.models import Fault, Model
from asem_cli.files.tables import Row, Table
from asem_cli.files.text import open_text, parse_printed
from asem_cli.simulator.outcome import Measured
from asem_cli.simulator.program import MAX_OUTPUT_BYTES

MAX_JSON_CHARACTERS, MAX_ELEMENTS = 150_000_000, 1_000_000
# Text is searched in pieces that overlap by more than any sensible match.
PIECE, OVERLAP = 1 << 22, 1 << 16
SHOWN_CHARACTERS, TRIED_CHARACTERS = 300, 1_000
ANY_SIZE = "any"


class Ambiguous(ValueError):
    """A reader fits several things in a file, and only the user knows which is meant."""


def _parse_size(value: Any) -> int | str:
    if str(value).lower() == ANY_SIZE:
        return ANY_SIZE
    if (size := parse_integer(value)) < 1:
        raise ValueError(f"expected a count of 1 or more, or `any`, found {size}")
    return size


Size = Annotated[int | str, PlainValidator(_parse_size), WithJsonSchema({"type": ["integer", "string"]})]


class Reader(Model):
    file: Text | None = None
    """A file that the call writes. By default, its stdout."""
    match: Text | None = None
    """A regular expression. The result is the first group of its last match."""
    key: Text | None = None
    """A path into JSON, such as totals.mass or stages.0.peak."""
    column: Text | None = None
    """A column of a table, whose last row is read."""
    all: Switch = False
    """Every match or every row, as a vector."""
    after: Text | None = None
    """A regular expression. Only the text from its match on is read, and of tables the first."""
    size: Size | None = None
    """An evaluation fails unless it gives so many elements. With `any`, their number may vary."""

    @property
    def is_size_alone(self) -> bool:
        """Whether it only states the size of a Python function's output."""
        return self.model_fields_set == {"size"}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_size_alone:
            return self
        if sum(each is not None for each in (self.match, self.key, self.column)) != 1:
            raise ValueError("give one of `match`, `key` and `column`")
        if (self.size or 1) != 1 and not self.all and self.key is None:
            raise Fault("a `size` needs `all: true`", "size")
        for key in ("match", "after"):
            try:
                re.compile(getattr(self, key) or "")
            except (re.error, OverflowError, RecursionError) as error:
                raise Fault(f"the pattern does not compile: {error}", key) from None
        return self

    def read(self, path: Path, start: int = 0) -> Measured:
        """From the byte `start` on. Raises a ValueError that says what was sought and what was there."""
        where = self.file or "stdout"
        if path.stat().st_size > start + MAX_OUTPUT_BYTES:
            raise ValueError(f"{where} is larger than the limit of {MAX_OUTPUT_BYTES // 10**6} MB")
        try:
            with open_text(path) as text:
                found = self._find(text, path, start)
        except LookupError as error:
            raise ValueError(f"{error.args[0]} in {where}, which {describe_end(path)}") from None
        except ValueError as error:
            raise (Ambiguous if isinstance(error, Ambiguous) else ValueError)(
                f"in {where}, {error}"
            ) from None
        if np.isnan(found).any():
            raise ValueError(f"in {where}, {'it' if np.ndim(found) == 0 else 'an element'} is NaN")
        return found

    def count_matches(self, path: Path) -> int:
        with open_text(path) as text:
            return sum(1 for _ in _matches(text, self.match)) if self.match else 0

    def _find(self, text: TextIO, path: Path, start: int) -> Measured:
        old_lines = _count_lines(path, start)
        skipped = _find_line(text, self.after, old_lines) if self.after else 0
        if self.column is not None:
            table = Table(text, [self.column], first_line=skipped + 1)
            rows = _chosen_rows(
                table, old_lines, MAX_ELEMENTS + 1 if self.all else 1, is_first=bool(self.after)
            )
            if not rows:
                raise LookupError(f"no row below the column {self.column!r}")
            return (
                _vector(row.number(self.column) for row in rows) if self.all else rows[-1].number(self.column)
            )
        if start and not self.after:
            text.seek(start)
        if self.key is not None:
            return _at_key(text, self.key)
        matches = _matches(text, self.match or "")
        found = matches if self.all else deque(matches, maxlen=1)
        numbers = _vector(_number(each.strip().rstrip(",;"), f"'{self.match}' matched") for each in found)
        if not len(numbers):
            raise LookupError(f"no match for '{self.match}'")
        return numbers if self.all else float(numbers[0])


def tail(path: Path, length: int) -> str:
    """The last characters of a file of any size."""
    with open_text(path) as text:
        # Every encoding that we read starts a character at a multiple of 4 bytes, or soon finds one.
        if skipped := max(0, path.stat().st_size - 4 * length) // 4 * 4:
            text.seek(skipped)
        return text.read().strip("\x1a \t\n")[-length:]


def describe_end(path: Path) -> str:
    end = tail(path, SHOWN_CHARACTERS)
    return f"ends {end!r}" if end else "is empty"


def _vector(numbers: Iterable[float]) -> Vector:
    found = np.fromiter(islice(numbers, MAX_ELEMENTS + 1), float)
    if len(found) > MAX_ELEMENTS:
        raise ValueError(f"it has more than the limit of {MAX_ELEMENTS:,} elements")
    return found


def _matches(text: TextIO, pattern: str) -> Iterator[str]:
    """The first group of each.

    One that begins near the end of a piece waits for the next, which may lengthen it.
    """
    compiled, window, done, piece = re.compile(pattern, re.MULTILINE), "", 0, text.read(PIECE)
    while piece:
        window, piece = window + piece, text.read(PIECE)
        settled = len(window) - OVERLAP if piece else len(window) + 1
        for found in compiled.finditer(window, done):
            if found.start() >= settled:
                break
            done = found.end()
            yield next((group for group in found.groups() if group is not None), found[0])
        # Some text stays before the rest, so that ^ and a look behind still see it.
        dropped = max(settled - OVERLAP, 0)
        window, done = window[dropped:], max(done, settled) - dropped


def _count_lines(path: Path, length: int) -> int:
    with path.open("rb") as file:
        return sum(file.read(min(PIECE, length - at)).count(b"\n") for at in range(0, length, PIECE))


def _find_line(text: TextIO, pattern: str, old_lines: int) -> int:
    """Move to the line of the last match, and return the number of lines before it.

    One that ends with a word goes first, so that `Link C2` does not choose `Link C20`.
    """
    compiled, start, chosen = re.compile(pattern), text.tell(), (False, -1)
    for number, line in enumerate(iter(partial(text.readline, PIECE), "")):
        if number >= old_lines and (found := compiled.search(line)):
            is_whole = not re.fullmatch(r"\w\w", line[found.end() - 1 : found.end() + 1])
            chosen = max(chosen, (is_whole, number))
    _, skipped = chosen
    if skipped < 0:
        raise LookupError(f"no match for '{pattern}', which `after` names,")
    text.seek(start)
    for _ in range(skipped):
        text.readline(PIECE)
    return skipped


def _chosen_rows(table: Table, old_lines: int, most: int, *, is_first: bool) -> list[Row]:
    """Return the last rows of the first or the last table. The `old_lines` are earlier evaluations'."""
    rows, title = deque[Row](maxlen=most), ""
    for row in table:
        if rows and row.header is not rows[-1].header:
            if is_first:
                break
            is_repeat = row.header.names == rows[-1].header.names and (
                table.title == title or not (table.title and title)
            )
            if not (is_repeat or _continues(rows[-1], row)):
                raise Ambiguous(
                    f"the tables on lines {rows[-1].header.line} and {row.header.line} differ, and both have "
                    "that column; choose one with `after`, a pattern for a line above it"
                )
            rows.clear()
        # Below the header may stand units.
        if row.line > old_lines and (rows or row.has_numbers or most == 1):
            rows.append(row)
            title = table.title
    if rows and not is_first and table.header and rows[-1].line < table.header.line:
        return []
    for row in (each for each in rows if each.is_short):
        raise ValueError(f"line {row.line} has fewer cells than the header on line {row.header.line}")
    return list(rows)


def _continues(last: Row, row: Row) -> bool:
    """Say whether a table takes up the steps of the one before it, as each run of a LAMMPS log does."""
    with suppress(ValueError):
        return last.header.names[0] == row.header.names[0] and float(row.cells[0]) >= float(last.cells[0])
    return False


def _at_key(text: TextIO, key: str) -> Measured:
    if len(content := text.read(MAX_JSON_CHARACTERS + 1)) > MAX_JSON_CHARACTERS:
        raise ValueError(f"the JSON is larger than the limit of {MAX_JSON_CHARACTERS // 10**6} MB")
    found = [value for document in _documents(content) for value in _below(document, key)]
    if not found:
        raise LookupError(f"no JSON with the key {key!r}")
    if isinstance(found[-1], list) and found[-1]:
        return _vector(_number(each, f"{key!r} holds") for each in found[-1])
    return _number(found[-1], f"{key!r} holds")


def _documents(content: str) -> Iterator[Any]:
    """Each JSON value that starts a line, since a program may print other text around it."""
    decoder, end = json.JSONDecoder(), 0
    for start in re.finditer(r"(?m)^[^\S\n]*(?=[{\[])", content):
        if start.end() >= end:
            # An error counts the lines before it, so trying each line on the whole text would be slow.
            head = content[start.end() : start.end() + TRIED_CHARACTERS]
            try:
                decoder.raw_decode(head)
            except json.JSONDecodeError as error:
                if error.pos < len(head) - 20 and "Unterminated" not in error.msg:
                    continue
            except RecursionError:
                continue
            with suppress(ValueError, RecursionError):
                document, end = decoder.raw_decode(content, start.end())
                yield document


def _below(node: Any, key: str) -> list[Any]:
    if isinstance(node, dict) and key in node:
        return [node[key]]  # a name may itself hold a dot
    first, _, rest = key.partition(".")
    try:
        child = node[int(first)] if isinstance(node, list) else node[first]
    except (LookupError, TypeError, ValueError):
        return []
    return _below(child, rest) if rest else [child]


def _number(found: Any, what: str) -> float:
    try:
        return float(found) if isinstance(found, bool) else parse_printed(str(found))
    except ValueError:
        raise ValueError(f"{what} {str(found)[:80]!r}, which is not a number") from None
