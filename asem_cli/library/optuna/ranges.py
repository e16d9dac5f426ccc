"""Optuna's distributions as our variables."""

import copy
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from asem_cli.problem.kinds import Choice

Numeric = FloatDistribution | IntDistribution


def widened(known: BaseDistribution | None, seen: BaseDistribution) -> BaseDistribution:
    """A range may depend on other parameters, so the search takes all that it has been."""
    if not isinstance(known, Numeric) or not isinstance(seen, Numeric):
        return known or seen
    both: Any = copy.copy(known)
    both.low, both.high = min(known.low, seen.low), max(known.high, seen.high)
    return both  # type: ignore[no-any-return]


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
