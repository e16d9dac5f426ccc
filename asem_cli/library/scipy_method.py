"""The adapter that `scipy.optimize.minimize` calls as a custom method."""

import warnings
from collections.abc import Callable
from typing import Any

from asem_cli.engine.errors import InputError
from asem_cli.engine.methods import DEFAULT_METHOD
from asem_cli.engine.result import Result, Status
from asem_cli.library.arguments import COUNT
from asem_cli.library.callback import Callback, wants_result
from asem_cli.library.minimize import minimize

ARGUMENTS = ("integrality", "method", "max_evaluations", "seed", "target", "noisy")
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
    arguments = {"max_evaluations": options.pop("maxfev", None)}
    arguments |= {name: options.pop(name) for name in ARGUMENTS if name in options}
    tol, maxiter, show = (options.pop(name, None) for name in ("tol", "maxiter", "disp"))
    if tol is not None:
        is_paper = str(arguments.get("method", DEFAULT_METHOD)).lower() == "asem"
        options.setdefault("epsilon" if is_paper else "tolerance", tol)
    limit = None if maxiter is None else int(COUNT.check("maxiter", maxiter))
    gets_result = callback is not None and wants_result(callback)

    def relay(intermediate_result: Result) -> None:
        if callback is not None and gets_result:
            callback(intermediate_result=_as_scipy(intermediate_result))
        elif callback is not None:
            callback(intermediate_result.x)
        if limit is not None and intermediate_result.nit >= limit:
            raise StopIteration

    watch = None if callback is None and limit is None else relay
    found = minimize(
        fun, x0, args, bounds=bounds, constraints=constraints, callback=watch, options=options, **arguments
    )
    result = _as_scipy(found)
    if found.status is Status.CALLBACK and limit is not None and found.nit >= limit:
        result.update(status=ITERATION_LIMIT, message="The limit on iterations (maxiter) was reached.")
    if show:
        print(result)
    return result


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    fine = result.success or result.status is Status.RUNNING
    return OptimizeResult(vars(result), status=0 if fine else CODES.get(result.status, OTHER_FAILURE))
