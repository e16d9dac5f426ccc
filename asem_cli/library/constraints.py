"""Every accepted form of constraint as a function that gives inequalities (<= 0) and equalities (== 0).

SciPy's objects are known by their attributes, so that SciPy need not be installed. The functions are partials
and not closures, so that any executor can pickle them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.question import Numbers
from asem_cli.engine.core.returned import ReturnError, as_constraints
from asem_cli.engine.core.space import Vector

Constraint = Callable[[Vector], tuple[Numbers, Numbers]]


def read_constraints(given: Any, size: int) -> list[Constraint]:
    items = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [_convert(item, size) for item in items]


def _convert(item: Any, size: int) -> Constraint:
    if isinstance(item, Mapping):
        return _from_dict(item)
    if hasattr(item, "lb") and hasattr(item, "ub"):
        return _from_object(item, size)
    if callable(item):
        return partial(_plain, item)
    raise InputError(f"a constraint must be a function, or SciPy's dict or constraint object, not {item!r}")


def _from_dict(item: Mapping[str, Any]) -> Constraint:
    keys = ("type", "fun", "args", "jac")
    for key in item:
        if key not in keys:
            raise InputError(unknown("constraint key", key, keys))
    kind = str(item.get("type")).lower()
    if kind not in ("ineq", "eq") or not callable(item.get("fun")):
        raise InputError("a constraint dict needs 'type': 'ineq' or 'eq', and a function under 'fun'")
    # SciPy's inequalities are feasible when >= 0.
    upper = np.array([0.0 if kind == "eq" else np.inf])
    return partial(_between, "constraint", item["fun"], tuple(item.get("args", ())), np.zeros(1), upper)


def _from_object(item: Any, size: int) -> Constraint:
    kind = type(item).__name__
    lower, upper = np.broadcast_arrays(np.ravel(item.lb).astype(float), np.ravel(item.ub).astype(float))
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(f"a {kind} needs lb at or below ub, not {item.lb} and {item.ub}")
    if np.any(getattr(item, "keep_feasible", False)):
        raise InputError(f"keep_feasible is not supported on a {kind}; only `bounds` hold in every call")
    if hasattr(item, "A") and item.A.shape[1] != size:
        raise InputError(f"a {kind} has {item.A.shape[1]} columns for {size} variables")
    function = item.A.dot if hasattr(item, "A") else getattr(item, "fun", np.asarray)
    return partial(_between, kind, function, (), lower, upper)


def _plain(function: Callable[[Vector], Any], x: Vector) -> tuple[Numbers, Numbers]:
    return as_constraints(function(x)), ()


def _between(
    kind: str, function: Callable[..., Any], args: tuple[Any, ...], lower: Vector, upper: Vector, x: Vector
) -> tuple[Numbers, Numbers]:
    values = np.array(as_constraints(function(x, *args)))
    if len(lower) not in (1, len(values)):
        raise ReturnError(f"a {kind} returned {len(values)} values for {len(lower)} limits")
    low, high, _ = np.broadcast_arrays(lower, upper, values)
    equal = low == high
    has_low, has_high = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    below, above = low[has_low] - values[has_low], values[has_high] - high[has_high]
    return (*below.tolist(), *above.tolist()), tuple((values[equal] - low[equal]).tolist())
