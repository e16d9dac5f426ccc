"""One thing that the gate looked at."""

from typing import NamedTuple


class Finding(NamedTuple):
    passed: bool
    text: str
    # Shown even when it passed.
    notable: bool = False
