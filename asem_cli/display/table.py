"""This module defines tables and reports, from which every output format is rendered."""

import math
import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, field

MISSING = "–"
# Values that agree to this relative tolerance differ only by round-off, and tie.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Table:
    """A table holds cells of plain text, which each format escapes. The first `text_columns` align left.

    `best` has the row and the column of each cell that LaTeX and HTML set in bold. `legend` has the
    notes that the table needs where it stands alone.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    best: Set[tuple[int, int]] = frozenset()
    legend: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    """A report holds titled tables, and notes that go with them."""

    title: str
    tables: list[Table]
    notes: list[str] = field(default_factory=list)

    def legend(self, table: Table) -> str:
        """Return a table's legend, and the notes on its marks. Such a note begins as "† marks" does."""
        text = " ".join(cell for row in table.rows for cell in row)
        openings = (re.match(r"(\W+) marks\b", note) for note in self.notes)
        on_marks = (opening.string for opening in openings if opening and opening[1] in text)
        return " ".join([*table.legend, *on_marks])


def lowest_cells(values: dict[tuple[int, int], float]) -> set[tuple[int, int]]:
    """Return the positions of the lowest finite value among rival cells. A cell with no rival is no best."""
    lowest = min(filter(math.isfinite, values.values()), default=math.nan)
    best = {position for position, value in values.items() if math.isclose(value, lowest, rel_tol=ROUND_OFF)}
    return best if len(values) > 1 else set()


def highest_cells(shares: dict[tuple[int, int], float]) -> set[tuple[int, int]]:
    """Return the positions of the highest share among rival cells. A share of zero is no best."""
    return lowest_cells({position: -share if share else math.inf for position, share in shares.items()})


def one_line(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def format_number(value: float | None, digits: int = 6) -> str:
    """Format a number to significant digits, with a short exponent (1e-7). None and NaN give a dash."""
    if value is None or math.isnan(value):
        return MISSING
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa
