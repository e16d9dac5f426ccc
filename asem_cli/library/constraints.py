"""Every accepted form of constraint as one function whose values must be <= 0.

SciPy's objects are known by their attributes, so that SciPy need not be installed.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from asem_cli.engine.errors import InputError, unknown
from asem_cli.engine.returned import ReturnError, as_constraints
from asem_cli.engine.space import Vector

Constraints = Callable[[Vector], tuple[float, ...]]
NO_EQUALITY = (
    "equality constraints are not supported ({}); "
    "solve the equation for one variable, or allow a band around it with two inequalities"
)


def combine_constraints(given: Any, size: int) -> Constraints | None:
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    parts = [_convert(item, size) for item in items]
    if not parts:
        return None
    return lambda x: tuple(value for part in parts for value in part(x.copy()))


def _convert(item: Any, size: int) -> Constraints:
    if isinstance(item, Mapping):
        return _from_dict(item)
    if hasattr(item, "lb") and hasattr(item, "ub"):
        return _from_object(item, size)
    if callable(item):
        return lambda x: as_constraints(item(x))
    raise InputError(f"a constraint must be a function, or SciPy's dict or constraint object, not {item!r}")


def _from_dict(item: Mapping[str, Any]) -> Constraints:
    keys = ("type", "fun", "args", "jac")
    for key in item:
        if key not in keys:
            raise InputError(unknown("constraint key", key, keys))
    kind = str(item.get("type")).lower()
    if kind == "eq":
        raise InputError(NO_EQUALITY.format("type 'eq'"))
    if kind != "ineq" or not callable(item.get("fun")):
        raise InputError("a constraint dict needs 'type': 'ineq' and a function under 'fun'")
    # SciPy's dicts are feasible when >= 0.
    return lambda x: tuple(-value for value in as_constraints(item["fun"](x, *item.get("args", ()))))


def _from_object(item: Any, size: int) -> Constraints:
    kind = type(item).__name__
    lower, upper = np.broadcast_arrays(np.ravel(item.lb).astype(float), np.ravel(item.ub).astype(float))
    if (lower == upper).any():
        raise InputError(NO_EQUALITY.format(f"a {kind} with lb == ub"))
    if not (lower < upper).all():
        raise InputError(f"a {kind} needs lb below ub, not {item.lb} and {item.ub}")
    if np.any(getattr(item, "keep_feasible", False)):
        raise InputError(f"keep_feasible is not supported on a {kind}; only `bounds` hold in every call")
    if hasattr(item, "A") and item.A.shape[1] != size:
        raise InputError(f"a {kind} has {item.A.shape[1]} columns for {size} variables")
    function = item.A.dot if hasattr(item, "A") else getattr(item, "fun", np.asarray)

    def two_sided(x: Vector) -> tuple[float, ...]:
        values = np.array(as_constraints(function(x)))
        if len(lower) not in (1, len(values)):
            raise ReturnError(f"a {kind} returned {len(values)} values for {len(lower)} limits")
        low, high, _ = np.broadcast_arrays(lower, upper, values)
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        return (*(low[has_low] - values[has_low]).tolist(), *(values[has_high] - high[has_high]).tolist())

    return two_sided
