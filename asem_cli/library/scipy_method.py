"""The adapter that `scipy.optimize.minimize` calls as a custom method."""

import math
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.result import Result, Status
from asem_cli.engine.methods.registry import DEFAULT_METHOD, METHODS
from asem_cli.library.arguments import COUNT, split_bounds
from asem_cli.library.callback import Callback, wants_result
from asem_cli.library.minimize import minimize

ARGUMENTS = (
    "integrality",
    "method",
    "max_evaluations",
    "seed",
    "target",
    "noisy",
    "workers",
    "executor",
    "equality_tolerance",
)
NEAR_MISS = 0.75
# SciPy's own options that are as near to one of ours as a slip is.
SCIPY_OPTIONS = ("f_target", "stepmx")
# SciPy's `tol=0` means as fine as the method can go.
LEAST_TOLERANCE = 1e-15
# SciPy's statuses are integers: Nelder–Mead's for the limits, and 99 for a callback's stop.
CODES = {Status.BUDGET: 1, Status.CALLBACK: 99}
ITERATION_LIMIT, OTHER_FAILURE = 2, 3


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callback | None = None,
    **options: Any,
) -> Any:
    """Use as `scipy.optimize.minimize(fun, x0, method=scipy_method, options={"integrality": mask})`.

    `options` takes the keyword arguments of `asem_cli.minimize`, the method's parameters, and SciPy's
    `maxfev`, `maxiter` and `disp`. SciPy's `tol` sets the method's stopping tolerance.
    """
    for name in ("jac", "hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"asem uses no derivatives, so {name} is ignored", RuntimeWarning, stacklevel=3)
    if "maxfev" in options and "max_evaluations" in options:
        raise InputError("give maxfev or max_evaluations, not both")
    arguments = {"max_evaluations": _finite(options.pop("maxfev", None))}
    arguments |= {name: options.pop(name) for name in ARGUMENTS if name in options}
    tol, maxiter, show = (options.pop(name, None) for name in ("tol", "maxiter", "disp"))
    method = str(arguments.get("method", DEFAULT_METHOD)).lower()
    if tol is not None:
        options.setdefault("epsilon" if method == "asem" else "tolerance", tol or LEAST_TOLERANCE)
    if method in METHODS:
        _drop_unknown(options, [*METHODS[method].rules(), *ARGUMENTS, "maxfev", "maxiter"])
    x0 = _valid_start(x0, arguments.get("integrality"), bounds)
    limit = None if _finite(maxiter) is None else int(COUNT.check("maxiter", maxiter))
    gets_result = callback is not None and wants_result(callback)

    def relay(intermediate_result: Result) -> None:
        # An iteration is counted as it begins, so the one past the limit has evaluated nothing yet.
        if limit is not None and intermediate_result.nit > limit:
            raise StopIteration
        if callback is not None and gets_result:
            callback(intermediate_result=_as_scipy(intermediate_result))
        elif callback is not None:
            callback(intermediate_result.x)

    watch = None if callback is None and limit is None else relay
    found = minimize(
        fun, x0, args, bounds=bounds, constraints=constraints, callback=watch, options=options, **arguments
    )
    result = _as_scipy(found)
    if found.status is Status.CALLBACK and limit is not None and found.nit > limit:
        result.update(
            nit=limit, status=ITERATION_LIMIT, message="The limit on iterations (maxiter) was reached."
        )
    if show:
        print(result)
    return result


def _finite(limit: Any) -> Any:
    return None if isinstance(limit, float) and limit == math.inf else limit


def _drop_unknown(options: dict[str, Any], known: list[str]) -> None:
    from scipy.optimize import OptimizeWarning

    for name in [name for name in options if name not in known]:
        # SciPy asks a method to accept its other methods' options. A slip in one of ours is another matter.
        if name not in SCIPY_OPTIONS and get_close_matches(name.lower(), known, cutoff=NEAR_MISS):
            raise InputError(unknown("option", name, known))
        warnings.warn(f"ignoring the {unknown('option', name, known)}", OptimizeWarning, stacklevel=4)
        del options[name]


def _valid_start(x0: Any, integrality: Any, bounds: Any) -> Any:
    """Rounded and clipped, since `basinhopping` and its like hand over any point."""
    sides = split_bounds(bounds)
    try:
        whole = np.asarray(False if integrality is None else integrality, dtype=bool)
        low, high = (
            np.asarray(each, dtype=float) for each in ((-np.inf, np.inf) if bounds is None else sides)
        )
        low, high = np.where(whole, np.ceil(low), low), np.where(whole, np.floor(high), high)
        return np.clip(np.where(whole, np.rint(x0), x0), low, high).reshape(np.shape(x0))
    except (TypeError, ValueError):
        return x0  # `minimize` names the fault


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    fine = result.success or result.status is Status.RUNNING
    # SciPy cannot print an empty dict, and only `solve` fills these.
    fields = {name: value for name, value in vars(result).items() if not isinstance(value, dict)}
    return OptimizeResult(fields, status=0 if fine else CODES.get(result.status, OTHER_FAILURE))
