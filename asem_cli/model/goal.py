"""What a call gave, and what the user wants of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from asem_cli.engine.gateway import EQUALITY_TOLERANCE, Numbers, make_value
from asem_cli.engine.protocol import Value
from asem_cli.model.limits import Limit, parse_limit_line

Judged = tuple[float, Numbers, Numbers]
FAILED: Judged = (math.nan, (), ())


class Values(Protocol):
    @property
    def objective(self) -> float: ...

    @property
    def constraints(self) -> Numbers: ...

    @property
    def results(self) -> Mapping[str, float]: ...


@dataclass(frozen=True)
class Outcome:
    """One call, in the user's own sign. A failed call has a cause."""

    objective: float = math.nan
    # Those that the model gives by position. The limits on named results are not among them.
    constraints: Numbers = ()
    results: dict[str, float] = field(default_factory=dict)
    cause: str | None = None
    timed_out: bool = False
    warning: str | None = None
    # The user's files whose copies the call wrote without reading them.
    overwritten: tuple[str, ...] = ()


@dataclass(frozen=True)
class Goal:
    """Plain data, so that a solve folder can store it.

    `objective` names a result, if the results have names.
    """

    objective: str | None = None
    maximize: bool = False
    subject_to: tuple[str, ...] = ()
    equality_tolerance: float = EQUALITY_TOLERANCE

    @cached_property
    def limits(self) -> list[Limit]:
        return [parse_limit_line(text) for text in self.subject_to]

    @cached_property
    def names(self) -> list[str]:
        """The results that it needs."""
        return list(dict.fromkeys(filter(None, [self.objective, *(limit.name for limit in self.limits)])))

    @property
    def sign(self) -> float:
        """The search minimises sign × objective."""
        return -1.0 if self.maximize else 1.0

    def judge(self, values: Values) -> Judged:
        """The objective, inequalities and equalities as the search sees them."""
        results, inequalities, equalities = values.results, values.constraints, ()
        if any(math.isnan(results.get(name, math.nan)) for name in self.names):
            return FAILED
        for limit in self.limits:
            inequalities += limit.inequalities(results[limit.name])
            equalities += limit.equalities(results[limit.name])  # type: ignore[assignment]
        objective = values.objective if self.objective is None else results[self.objective]
        return self.sign * objective, inequalities, equalities

    def rank(self, values: Values) -> Value:
        """The one order of calls, which is the search's own. The lowest is the best."""
        return make_value(*self.judge(values), self.equality_tolerance)
