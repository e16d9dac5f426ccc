"""Optuna's distributions as our variables."""

import copy
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from asem_cli.problem.kinds import Choice

Numeric = FloatDistribution | IntDistribution


class Range:
    """Of one parameter, over the trials. It may depend on other parameters, or be edited in mid-study."""

    def __init__(self, first: BaseDistribution) -> None:
        self._latest, self._widest, self._changes = first, first, 0

    def note(self, seen: BaseDistribution) -> None:
        self._changes += seen != self._latest
        self._latest = seen
        if isinstance(self._widest, Numeric) and isinstance(seen, Numeric):
            both: Any = copy.copy(self._widest)
            both.low, both.high = min(both.low, seen.low), max(both.high, seen.high)
            self._widest = both

    @property
    def searched(self) -> BaseDistribution:
        """One change is taken for an edit. After more, the search takes all that the range has been."""
        return self._widest if self._changes > 1 or self._latest.single() else self._latest

    @property
    def depends_on_others(self) -> bool:
        return self._changes > 1 or (self._changes == 1 and self._latest.single())


def as_variable(distribution: BaseDistribution) -> dict[str, Any]:
    """A category is its number, since it may be any object."""
    if isinstance(distribution, CategoricalDistribution):
        return {"choices": list(range(len(distribution.choices)))}
    assert isinstance(distribution, Numeric)
    is_whole = isinstance(distribution, IntDistribution)
    step = None if is_whole and distribution.step == 1 else distribution.step
    bounds = [distribution.low, distribution.high]
    variable = {"type": "integer" if is_whole else "real", "bounds": bounds, "log": distribution.log}
    return variable | {"step": step} if step else variable


def to_value(distribution: BaseDistribution, parameter: Any) -> Choice:
    number = distribution.to_internal_repr(parameter)
    return number if isinstance(distribution, FloatDistribution) else int(number)


def to_parameter(distribution: BaseDistribution, value: Choice) -> Any:
    """The nearest that the distribution has."""
    number = float(value)
    if isinstance(distribution, Numeric):
        if distribution.step:
            steps = (number - distribution.low) / distribution.step
            number = (
                number
                if abs(steps - round(steps)) < 1e-9
                else distribution.low + round(steps) * distribution.step
            )
        number = min(max(number, distribution.low), distribution.high)
    return distribution.to_external_repr(number)
