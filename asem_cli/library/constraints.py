"""This module turns each form of constraint into a function that gives inequalities and equalities.

The inequalities hold where they are at most 0, and the equalities where they are 0. SciPy's objects are
recognised by their attributes, so that SciPy need not be installed. The functions are partials and not
closures, so that any executor can pickle them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.linear_constraints import LinearConstraints
from asem_cli.engine.core.problem import Numbers
from asem_cli.engine.core.return_values import ReturnValueError, as_constraints
from asem_cli.engine.core.space import Vector

ParsedConstraint = Callable[[Vector], tuple[Numbers, Numbers]]


def parse_constraints(
    constraints: Any, n_variables: int
) -> tuple[list[ParsedConstraint], LinearConstraints | None]:
    """Return a function for each nonlinear constraint, and the linear constraints together, if there are any.

    `constraints` is None, one constraint, or a list of them.
    """
    if constraints is None:
        return [], None
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    functions = [_convert_constraint(item) for item in items if not _is_linear(item)]
    rows = [_linear_rows(item, n_variables) for item in items if _is_linear(item)]
    return functions, LinearConstraints(*map(np.concatenate, zip(*rows, strict=True))) if rows else None


def as_function(linear: LinearConstraints) -> ParsedConstraint:
    """Return linear constraints as a function, for a search that cannot keep them a priori."""
    return partial(_evaluate_two_sided, "LinearConstraint", linear.matrix.dot, (), linear.lower, linear.upper)


def _is_linear(item: Any) -> bool:
    """Return whether a constraint is SciPy's `LinearConstraint`, or its `Bounds`, which constrain x
    itself.
    """
    return hasattr(item, "lb") and hasattr(item, "ub") and not hasattr(item, "fun")


def _linear_rows(item: Any, n_variables: int) -> tuple[Vector, Vector, Vector]:
    """Return the matrix of a linear constraint, and the lower and the upper side of each row."""
    kind, (lower, upper) = type(item).__name__, _sides(item)
    given = getattr(item, "A", np.eye(n_variables))
    matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    if matrix.shape[1] != n_variables:
        raise InputError(f"a {kind} has {matrix.shape[1]} columns for {n_variables} variables")
    if len(lower) not in (1, len(matrix)):
        raise InputError(f"a {kind} has {len(matrix)} rows, but lb and ub have {len(lower)} values")
    if not np.isfinite(matrix).all():
        raise InputError(f"a {kind} has a coefficient that is not finite")
    return matrix, np.broadcast_to(lower, len(matrix)), np.broadcast_to(upper, len(matrix))


def _sides(item: Any) -> tuple[Vector, Vector]:
    """Return the lower and the upper sides of one of SciPy's constraint objects."""
    kind = type(item).__name__
    lower, upper = np.broadcast_arrays(np.ravel(item.lb).astype(float), np.ravel(item.ub).astype(float))
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(f"a {kind} needs lb at or below ub, not {item.lb} and {item.ub}")
    if np.any(getattr(item, "keep_feasible", False)):
        raise InputError(
            f"keep_feasible is not supported on a {kind}; only `bounds` are sure to hold in every evaluation"
        )
    return lower, upper


def _convert_constraint(item: Any) -> ParsedConstraint:
    """Convert one of SciPy's dicts or objects, or a function whose values are at most 0 where feasible."""
    if isinstance(item, Mapping):
        return _from_scipy_dict(item)
    if hasattr(item, "lb") and hasattr(item, "ub"):
        return partial(_evaluate_two_sided, type(item).__name__, item.fun, (), *_sides(item))
    if callable(item):
        return partial(_evaluate_inequalities, item)
    raise InputError(f"a constraint must be a function, or SciPy's dict or constraint object, not {item!r}")


def _from_scipy_dict(item: Mapping[str, Any]) -> ParsedConstraint:
    """Convert a dict in SciPy's form, whose inequalities hold where they are at least 0."""
    keys = ("type", "fun", "args", "jac")
    for key in item:
        if key not in keys:
            raise InputError(unknown_name_message("constraint key", key, keys))
    kind = str(item.get("type")).lower()
    if kind not in ("ineq", "eq") or not callable(item.get("fun")):
        raise InputError("a constraint dict needs 'type': 'ineq' or 'eq', and a function under 'fun'")
    lower, upper = np.zeros(1), np.array([0.0 if kind == "eq" else np.inf])
    return partial(_evaluate_two_sided, "constraint", item["fun"], tuple(item.get("args", ())), lower, upper)


def _evaluate_inequalities(function: Callable[[Vector], Any], x: Vector) -> tuple[Numbers, Numbers]:
    return as_constraints(function(x)), ()


def _evaluate_two_sided(
    kind: str, function: Callable[..., Any], args: tuple[Any, ...], lower: Vector, upper: Vector, x: Vector
) -> tuple[Numbers, Numbers]:
    """Return the inequalities of lower ≤ function(x) ≤ upper, and an equality where the two are equal."""
    values = np.array(as_constraints(function(x, *args)))
    if len(lower) not in (1, len(values)):
        raise ReturnValueError(f"a {kind} returned {len(values)} values, but lb and ub have {len(lower)}")
    low, high, _ = np.broadcast_arrays(lower, upper, values)
    is_equality = low == high
    has_low, has_high = np.isfinite(low) & ~is_equality, np.isfinite(high) & ~is_equality
    lower_residuals, upper_residuals = low[has_low] - values[has_low], values[has_high] - high[has_high]
    equalities = values[is_equality] - low[is_equality]
    return (*lower_residuals.tolist(), *upper_residuals.tolist()), tuple(equalities.tolist())
