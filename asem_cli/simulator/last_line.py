"""Reading results by position, from the last line that a program printed."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from asem_cli.files.text import open_text, parse_printed
from asem_cli.simulator.readers import tail

# Room for the longest line of results. Whatever a program prints before it is never read.
LONGEST_LINE = 1 << 19


def read_last_line(path: Path, wanted: Sequence[bool]) -> list[float]:
    """One value for each flag. Those that are not wanted may be anything."""
    return _values(tail(path, LONGEST_LINE).rpartition("\n")[2], wanted)


def first_line_differs(path: Path, wanted: Sequence[bool], last: list[float]) -> bool:
    """Say whether the first line that would do as a result says something else than the last."""
    with open_text(path) as text:
        for line in text.read(LONGEST_LINE).splitlines():
            with suppress(ValueError):
                return repr(_values(line, wanted)) != repr(last)
    return False


def _values(line: str, wanted: Sequence[bool]) -> list[float]:
    words = re.split(r"[\s;]+|,\s+", line.strip()) if line else []
    # A bare comma parts values only where nothing else does, and several are due.
    if len(words) == 1 and len(wanted) > 1:
        words = words[0].split(",")
    if len(words) != len(wanted):
        raise ValueError(f"gave {len(words)} values on its last line, not {len(wanted)}")
    try:
        return [
            parse_printed(word) if is_wanted else math.nan
            for word, is_wanted in zip(words, wanted, strict=True)
        ]
    except ValueError:
        raise ValueError(f"its last line is not numbers: {line[:80]!r}") from None
