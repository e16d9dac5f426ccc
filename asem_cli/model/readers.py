"""Reading named results from what a call printed or wrote, in bounded memory."""

import json
import math
import re
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self, TextIO

from pydantic import model_validator

from asem_cli.files.fields import Text
from asem_cli.files.models import Fault, Model
from asem_cli.files.tables import Table
from asem_cli.files.text import open_text, parse_printed

MAX_BYTES = 250_000_000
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(each is not None for each in (self.match, self.key, self.column)) != 1:
            raise ValueError("give one of `match`, `key` and `column`")
        try:
            re.compile(self.match or "")
        except (re.error, OverflowError, RecursionError) as error:
            raise Fault(f"the pattern does not compile: {error}", "match") from None
        return self

    def read(self, path: Path, start: int = 0) -> float:
        """From the byte `start` on. Raises a ValueError that says what was sought and what was there."""
        where = self.file or "stdout"
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{where} is larger than the limit of {MAX_BYTES // 10**6} MB")
        try:
            with open_text(path) as text:
                if self.column is not None:
                    number = _last_cell(text, self.column, _count_lines(path, start))
                else:
                    text.seek(start or text.tell())
                    number = _at_key(text, self.key) if self.key else _last_match(text, self.match or "")
        except LookupError as error:
            raise ValueError(f"{error.args[0]} in {where}, which {describe_end(path)}") from None
        except ValueError as error:
            raise ValueError(f"in {where}, {error}") from None
        if math.isnan(number):
            raise ValueError(f"in {where}, it is NaN")
        return number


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


def _last_match(text: TextIO, pattern: str) -> float:
    compiled, carried, last = re.compile(pattern, re.MULTILINE), "", None
    while piece := text.read(PIECE):
        window = carried + piece + text.readline(PIECE)
        for found in deque(compiled.finditer(window), maxlen=1):
            last = next((group for group in found.groups() if group is not None), found[0])
        carried = window[-OVERLAP:].partition("\n")[2] if len(window) > OVERLAP else window
        carried = carried if window.endswith("\n") else window[-OVERLAP:]
    if last is None:
        raise LookupError(f"no match for '{pattern}'")
    return _number(last.strip().rstrip(",;"), f"'{pattern}' matched")


def _count_lines(path: Path, length: int) -> int:
    with path.open("rb") as file:
        return sum(file.read(min(PIECE, length - at)).count(b"\n") for at in range(0, length, PIECE))


def _last_cell(text: TextIO, column: str, old_lines: int) -> float:
    table = Table(text, [column])
    for row in deque(table, maxlen=1):
        if row.is_short:
            raise ValueError(f"line {row.line} has fewer cells than the header on line {row.header.line}")
        if row.line > old_lines and table.header and row.line > table.header.line:
            return row.number(column)
    raise LookupError(f"no row below the column {column!r}")


def _at_key(text: TextIO, key: str) -> float:
    start, content = text.tell(), text.read(PIECE)
    if text.read(1):
        text.seek(start)
        found = _streamed(text, key)
    else:
        found = [value for document in _documents(content) for value in _below(document, key)]
    if not found:
        raise LookupError(f"no JSON with the key {key!r}")
    return _number(int(found[-1]) if isinstance(found[-1], bool) else found[-1], f"{key!r} holds")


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
                if event in ("start_map", "start_array"):
                    path.append(-1 if event == "start_array" else "")
                elif len(path) <= depth and ".".join(map(str, path)) == key:
                    found = [value]
    except ijson.JSONError as error:
        raise ValueError(
            f"{PIECE >> 20} MB or more must be strict JSON: {str(error).splitlines()[0]}"
        ) from None
    return found


def _number(found: Any, what: str) -> float:
    try:
        return parse_printed(str(found))
    except ValueError:
        raise ValueError(f"{what} {str(found)[:80]!r}, which is not a number") from None
