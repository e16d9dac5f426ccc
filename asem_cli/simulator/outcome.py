"""What a call gave."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from asem_cli.engine.core.question import Numbers
from asem_cli.engine.core.space import Vector
from asem_cli.simulator.file_state import FileUse

Measured = float | Vector
Results = Mapping[str, Measured]


class Given(Protocol):
    """A call that has just ended, or a stored one."""

    @property
    def objective(self) -> float: ...

    @property
    def constraints(self) -> Numbers: ...

    @property
    def results(self) -> Results: ...


@dataclass(frozen=True)
class Outcome:
    """One call, in the user's own sign. A failed call has a cause."""

    objective: float = math.nan
    # Those that the model gives by position. The limits on named results are not among them.
    constraints: Numbers = ()
    results: dict[str, Measured] = field(default_factory=dict)
    cause: str | None = None
    timed_out: bool = False
    # Why no evaluation of this model can be trusted until the user has said what is meant.
    refusal: str | None = None
    files: FileUse = field(default_factory=FileUse)
    # The columns of each table that a Python function has looked at.
    columns: Mapping[str, frozenset[str]] = field(default_factory=dict)


def has_value(results: Results, name: str) -> bool:
    value = results.get(name, math.nan)
    return not (math.isnan(value) if isinstance(value, float) else np.isnan(value).any())


def plain(value: Any) -> Any:
    """A vector as a list."""
    return value.tolist() if isinstance(value, np.ndarray) else value


def mean_results(calls: list[dict[str, Any]]) -> dict[str, Any]:
    """Of what all calls have in common. A vector is a list."""
    means = {}
    for name, first in calls[0].items() if calls else ():
        found = [each[name] for each in calls if np.shape(each.get(name, [])) == np.shape(first)]
        if len(found) == len(calls):
            is_numeric = len(found) > 1 and np.asarray(first).dtype.kind == "f"
            means[name] = np.mean(found, axis=0).tolist() if is_numeric else plain(first)
    return means
