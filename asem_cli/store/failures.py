"""Counting the calls that failed, also those that say so by a huge number."""

import re
import sys
from collections import Counter
from collections.abc import Iterable

from asem_cli.simulator.causes import failure_kind

# A simulator's 1e20 or 9.99e99. No computed value is this large and this round.
LEAST_STAND_IN = 1e15
# It is also this many times the best value. In other units, 1e20 may be an ordinary size.
STAND_IN_RATIO = 1e6


def count_causes(causes: Iterable[str | None]) -> dict[str, int]:
    """How many calls failed in each way, commonest first. The first cause stands for those like it."""
    examples: dict[str, str] = {}
    found = (examples.setdefault(failure_kind(cause), cause) for cause in causes if cause)
    return dict(Counter(found).most_common())


def is_stand_in(value: float, ordinary: float) -> bool:
    """Whether a value is a model's way to say "failed", judged beside one that is not."""
    if not abs(value) >= max(LEAST_STAND_IN, STAND_IN_RATIO * abs(ordinary)):
        return False
    is_round = re.fullmatch(r"(\d|9\.9+)0*e.*", f"{abs(value):.6e}".replace(".000000", "")) is not None
    return is_round or abs(value) == sys.float_info.max


def stand_in_cause(value: float) -> str:
    return f"the objective is {value:g}, which is taken to mean a failure"
