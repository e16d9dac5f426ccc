"""This module defines tables and reports, from which every output format is rendered."""

import math
import re
from collections.abc import Set
from dataclasses import dataclass, field

MISSING = "–"


@dataclass(frozen=True)
class Table:
    """A table holds cells of plain text, which each format escapes. The first `text_columns` align left.

    `best` has the row and the column of each cell that LaTeX and HTML set in bold.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    best: Set[tuple[int, int]] = frozenset()


@dataclass(frozen=True)
class Report:
    """A report holds titled tables, and notes that go with them."""

    title: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)


def lowest_cells(values: dict[tuple[int, int], float]) -> set[tuple[int, int]]:
    """Return the positions of the lowest finite value among rival cells. A cell with no rival is no best."""
    lowest = min(filter(math.isfinite, values.values()), default=math.nan)
    return {position for position, value in values.items() if value == lowest and len(values) > 1}


def one_line(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def format_number(value: float | None, digits: int = 6) -> str:
    """Format a number to significant digits, with a short exponent (1e-7). None and NaN give a dash."""
    if value is None or math.isnan(value):
        return MISSING
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa
