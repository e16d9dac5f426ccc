"""Counting the calls that failed, also those that say so by a huge number."""

from collections import Counter
from collections.abc import Iterable

from asem_cli.simulator.causes import failure_kind

OBJECTIVE, NO_VALUE = "the objective", "it has no value"


def count_causes(causes: Iterable[str | None]) -> dict[str, int]:
    """How many calls failed in each way, commonest first. The first cause stands for those like it."""
    examples: dict[str, str] = {}
    found = (examples.setdefault(failure_kind(cause), cause) for cause in causes if cause)
    return dict(Counter(found).most_common())


def stand_in_cause(value: float, output: str = OBJECTIVE) -> str:
    return f"{output} is {value:g}, which is taken to mean a failure"
