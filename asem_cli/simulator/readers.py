"""Reading named results from what a call printed or wrote, in bounded memory."""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np
from pydantic import model_validator

from asem_cli.engine.core.space import Vector
from asem_cli.files.fields import Count, Switch, Text
from asem_cli.files.models import Fault, Model
from asem_cli.files.tables import Row, Table
from asem_cli.files.text import open_text, parse_printed
from asem_cli.simulator.outcome import Measured

MAX_BYTES, MAX_ELEMENTS = 250_000_000, 1_000_000
# Text is searched in pieces that overlap by more than any sensible match.
PIECE, OVERLAP = 1 << 22, 1 << 16
SHOWN_CHARACTERS = 300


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
    size: Count | None = None
    """A call fails unless it gives so many elements."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(each is not None for each in (self.match, self.key, self.column)) != 1:
            raise ValueError("give one of `match`, `key` and `column`")
        if (self.size or 1) > 1 and not self.all and self.key is None:
            raise Fault("a `size` needs `all: true`", "size")
        try:
            re.compile(self.match or "")
        except (re.error, OverflowError, RecursionError) as error:
            raise Fault(f"the pattern does not compile: {error}", "match") from None
        return self

    def read(self, path: Path, start: int = 0) -> Measured:
        """From the byte `start` on. Raises a ValueError that says what was sought and what was there."""
        where = self.file or "stdout"
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{where} is larger than the limit of {MAX_BYTES // 10**6} MB")
        try:
            with open_text(path) as text:
                found = self._find(text, path, start)
        except LookupError as error:
            raise ValueError(f"{error.args[0]} in {where}, which {describe_end(path)}") from None
        except ValueError as error:
            raise ValueError(f"in {where}, {error}") from None
        if np.isnan(found).any():
            raise ValueError(f"in {where}, {'it' if np.ndim(found) == 0 else 'an element'} is NaN")
        return found

    def count_matches(self, path: Path) -> int:
        with open_text(path) as text:
            return sum(1 for _ in _matches(text, self.match)) if self.match else 0

    def _find(self, text: TextIO, path: Path, start: int) -> Measured:
        if self.column is not None:
            rows = _last_table(
                text, self.column, _count_lines(path, start), most=MAX_ELEMENTS + 1 if self.all else 1
            )
            return (
                _vector(row.number(self.column) for row in rows) if self.all else rows[-1].number(self.column)
            )
        text.seek(start or text.tell())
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


def _last_table(text: TextIO, column: str, old_lines: int, most: int) -> list[Row]:
    """Its last rows. Those within the first `old_lines` are an earlier call's."""
    table, rows = Table(text, [column]), deque[Row](maxlen=most)
    for row in table:
        if rows and row.header is not rows[-1].header:
            rows.clear()
        # Below the header may stand units.
        if row.line > old_lines and (rows or row.has_numbers or most == 1):
            rows.append(row)
    if not rows or not table.header or rows[-1].line < table.header.line:
        raise LookupError(f"no row below the column {column!r}")
    for row in (each for each in rows if each.is_short):
        raise ValueError(f"line {row.line} has fewer cells than the header on line {row.header.line}")
    return list(rows)


def _at_key(text: TextIO, key: str) -> Measured:
    start, content = text.tell(), text.read(PIECE)
    if text.read(1):
        text.seek(start)
        found = _streamed(text, key)
    else:
        found = [value for document in _documents(content) for value in _below(document, key)]
    if not found:
        raise LookupError(f"no JSON with the key {key!r}")
    if isinstance(found[-1], list) and found[-1]:
        return _vector(_number(each, f"{key!r} holds") for each in found[-1])
    return _number(found[-1], f"{key!r} holds")


def _documents(content: str) -> list[Any]:
    """Each JSON value that starts a line, since a program may print other text around it."""
    documents, decoder, end = [], json.JSONDecoder(), 0
    for start in re.finditer(r"(?m)^[^\S\n]*(?=[{\[])", content):
        if start.end() >= end:
            with suppress(ValueError, RecursionError):
                document, end = decoder.raw_decode(content, start.end())
                documents.append(document)
    return documents


def _below(node: Any, key: str) -> list[Any]:
    if isinstance(node, dict) and key in node:
        return [node[key]]  # a name may itself hold a dot
    first, _, rest = key.partition(".")
    try:
        child = node[int(first)] if isinstance(node, list) else node[first]
    except (LookupError, TypeError, ValueError):
        return []
    return _below(child, rest) if rest else [child]


def _streamed(text: TextIO, key: str) -> list[Any]:
    import ijson

    class Bytes:
        def read(self, size: int) -> bytes:
            return text.read(size).lstrip("\ufeff").encode()

    found: list[Any] = []
    path: list[Any] = []
    depth = key.count(".") + 1
    try:
        for event, value in ijson.basic_parse(Bytes(), multiple_values=True):
            if event == "map_key":
                path[-1] = value
            elif event in ("end_map", "end_array"):
                path.pop()
            else:
                if path and isinstance(path[-1], int):
                    path[-1] += 1
                if (
                    len(path) <= depth + 1
                    and ".".join(map(str, path[:-1])) == key
                    and found
                    and isinstance(found[0], list)
                ):
                    found[0].append(event if event.startswith("start") else value)
                elif len(path) <= depth and ".".join(map(str, path)) == key:
                    found = [[] if event == "start_array" else value]
                if event in ("start_map", "start_array"):
                    path.append(-1 if event == "start_array" else "")
    except ijson.JSONError as error:
        raise ValueError(
            f"{PIECE >> 20} MB or more must be strict JSON: {str(error).splitlines()[0]}"
        ) from None
    return found


def _number(found: Any, what: str) -> float:
    try:
        return float(found) if isinstance(found, bool) else parse_printed(str(found))
    except ValueError:
        raise ValueError(f"{what} {str(found)[:80]!r}, which is not a number") from None
