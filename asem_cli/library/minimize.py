"""Minimise a Python function."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from asem_cli.engine.errors import InputError
from asem_cli.engine.methods import DEFAULT_METHOD
from asem_cli.engine.result import Result
from asem_cli.engine.returned import as_objective
from asem_cli.library.arguments import open_search
from asem_cli.library.callback import Callback, Watcher
from asem_cli.library.constraints import combine_constraints


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    integrality: ArrayLike | None = None,
    bounds: Any = None,
    constraints: Any = None,
    method: str = DEFAULT_METHOD,
    max_evaluations: float | None = None,
    seed: int | None = 0,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    target: float | None = None,
    noisy: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` over real and integer variables, and return the best point evaluated.

    Args:
        fun: Takes a float array of its own and returns one number. NaN or +inf marks a bad point.
            An exception passes through to the caller.
        x0: The start, within the bounds and whole where a variable is an integer.
        args: More arguments for `fun`.
        integrality: True for each integer variable.
        bounds: A (lower, upper) pair for each variable, with None for no bound, or SciPy's `Bounds`.
            No function is called outside them.
        constraints: A function of x whose values are all <= 0 at a feasible point, one of SciPy's
            inequality dicts or constraint objects, or a list of these.
        method: "asem-plus", or "asem" for the paper's method.
        max_evaluations: The budget. "asem-plus" spends what is left after converging on restarts.
        seed: The same seed gives the same run. None draws a new one.
        callback: `callback(x)` or `callback(intermediate_result)`, called with the best point after each
            iteration. It may raise StopIteration to end the search.
        options: The method's parameters by name.
        target: Stop at the first feasible value at or below this.
        noisy: Evaluate a point again whenever the method returns to it.

    Raises:
        InputError: An argument, or something that a function returned, cannot be used.
    """
    if not callable(fun):
        raise InputError(f"fun must be a function, not {fun!r}")
    extra = args if isinstance(args, tuple) else (args,)
    search = open_search(x0, integrality, bounds, method, max_evaluations, seed, options, target, noisy)
    gateway = search.gateway
    limits = combine_constraints(constraints, len(gateway.pending))
    watcher = None if callback is None else Watcher(search, callback)
    while not search.done:
        x = gateway.pending
        search.tell(as_objective(fun(x.copy(), *extra)), limits(x) if limits else ())
        if watcher:
            watcher.notify()
    return gateway.result()
