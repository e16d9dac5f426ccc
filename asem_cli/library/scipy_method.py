"""This module adapts `minimize` to the interface of a custom method of `scipy.optimize.minimize`."""

import math
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.result import Result, Status
from asem_cli.engine.methods.registry import DEFAULT_METHOD, METHODS
from asem_cli.library.arguments import COUNT_SPEC, split_bounds
from asem_cli.library.callback import Callback, takes_intermediate_result
from asem_cli.library.minimize import minimize

FORWARDED_ARGUMENTS = (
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
TYPO_SIMILARITY_CUTOFF = 0.75
# These are options of SciPy's own methods, although they look like typos for ours.
SIMILAR_SCIPY_OPTIONS = ("f_target", "stepmx")
# SciPy's `tol=0` means as fine as the method can go.
MIN_TOLERANCE = 1e-15
# SciPy's statuses are integers. Ours follow its Nelder–Mead, and its 99 for a stop by the callback.
SCIPY_STATUS_CODES = {Status.BUDGET: 1, Status.CALLBACK: 99}
ITERATION_LIMIT_CODE, OTHER_FAILURE_CODE = 2, 3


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
    """Run asem as a `method` of `scipy.optimize.minimize`, which calls this function.

    Parameters
    ----------
    fun, args, bounds, constraints, callback
        These are as in `asem_cli.minimize`.
    x0 : array_like
        The starting point. It is rounded and clipped, so that `basinhopping` can hand over any point.
    **options
        The other keyword arguments of `asem_cli.minimize`, the method's parameters, and SciPy's `maxfev`,
        `maxiter`, `disp` and `tol`. Derivatives and unknown options are ignored with a warning.

    Returns
    -------
    scipy.optimize.OptimizeResult
        Its `status` is 0 for success, 1 for the budget, 2 for `maxiter`, 99 for the callback, and else 3.

    Raises
    ------
    InputError
        An argument cannot be used, or an option looks like a typo for one of ours.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen
    >>> result = minimize(rosen, [3, 3], method=scipy_method, options={"integrality": [False, True]})
    """
    for name in ("jac", "hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"asem uses no derivatives, so {name} is ignored", RuntimeWarning, stacklevel=3)
    if "maxfev" in options and "max_evaluations" in options:
        raise InputError("give maxfev or max_evaluations, not both")
    arguments = {"max_evaluations": _none_if_infinite(options.pop("maxfev", None))}
    arguments |= {name: options.pop(name) for name in FORWARDED_ARGUMENTS if name in options}
    tol, maxiter, disp = (options.pop(name, None) for name in ("tol", "maxiter", "disp"))
    method = str(arguments.get("method", DEFAULT_METHOD)).lower()
    if tol is not None:
        options.setdefault("epsilon" if method == "asem" else "tolerance", tol or MIN_TOLERANCE)
    if method in METHODS:
        known = [*METHODS[method].specifications(), *FORWARDED_ARGUMENTS, "maxfev", "maxiter"]
        _drop_unknown_options(options, known)
    x0 = _repair_start(x0, arguments.get("integrality"), bounds)
    max_iterations = None if _none_if_infinite(maxiter) is None else int(COUNT_SPEC.check("maxiter", maxiter))
    takes_result = callback is not None and takes_intermediate_result(callback)

    def is_past_limit(result: Result) -> bool:
        # An iteration is counted as it begins, so the one past the limit has evaluated nothing yet.
        return max_iterations is not None and result.nit > max_iterations

    def relay(intermediate_result: Result) -> None:
        if is_past_limit(intermediate_result):
            raise StopIteration
        if callback is not None and takes_result:
            callback(intermediate_result=_to_scipy_result(intermediate_result))
        elif callback is not None:
            callback(intermediate_result.x)

    iteration_callback = None if callback is None and max_iterations is None else relay
    asem_result = minimize(
        fun,
        x0,
        args,
        bounds=bounds,
        constraints=constraints,
        callback=iteration_callback,
        options=options,
        **arguments,
    )
    result = _to_scipy_result(asem_result)
    if asem_result.status is Status.CALLBACK and is_past_limit(asem_result):
        message = "The limit on iterations (maxiter) was reached."
        result.update(nit=max_iterations, status=ITERATION_LIMIT_CODE, message=message)
    if disp:
        print(result)
    return result


def _none_if_infinite(limit: Any) -> Any:
    return None if isinstance(limit, float) and limit == math.inf else limit


def _drop_unknown_options(options: dict[str, Any], known: list[str]) -> None:
    """Remove each unknown option with a warning, as SciPy asks of a method, but refuse a likely typo."""
    from scipy.optimize import OptimizeWarning

    for name in [name for name in options if name not in known]:
        message = unknown_name_message("option", name, known)
        resembles_ours = get_close_matches(name.lower(), known, cutoff=TYPO_SIMILARITY_CUTOFF)
        if resembles_ours and name not in SIMILAR_SCIPY_OPTIONS:
            raise InputError(message)
        warnings.warn(f"ignoring the {message}", OptimizeWarning, stacklevel=4)
        del options[name]


def _repair_start(x0: Any, integrality: Any, bounds: Any) -> Any:
    """Return the start rounded and clipped, since `basinhopping` and its like hand over any point."""
    lower, upper = (-np.inf, np.inf) if bounds is None else split_bounds(bounds)
    try:
        is_integer = np.asarray(False if integrality is None else integrality, dtype=bool)
        low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
        low, high = np.where(is_integer, np.ceil(low), low), np.where(is_integer, np.floor(high), high)
        return np.clip(np.where(is_integer, np.rint(x0), x0), low, high).reshape(np.shape(x0))
    except (TypeError, ValueError):
        return x0  # `minimize` will say what is wrong.


def _to_scipy_result(result: Result) -> Any:
    """Return a result as SciPy's `OptimizeResult`, in which a search that is still running has status 0."""
    from scipy.optimize import OptimizeResult

    is_ok = result.success or result.status is Status.RUNNING
    # SciPy cannot print an empty dict, and only `solve` fills these.
    fields = {name: value for name, value in vars(result).items() if not isinstance(value, dict)}
    status = 0 if is_ok else SCIPY_STATUS_CODES.get(result.status, OTHER_FAILURE_CODE)
    return OptimizeResult(fields, status=status)
