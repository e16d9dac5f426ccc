"""This module defines `minimize`, which runs a search on a Python function of an array."""

# Without this, `help()` spells out the union behind `ArrayLike` in each signature.
from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import EQUALITY_TOLERANCE
from asem_cli.engine.core.problem import EvaluationOutputs, Numbers
from asem_cli.engine.core.protocol import PendingEvaluation
from asem_cli.engine.core.result import Result
from asem_cli.engine.core.return_values import as_objective
from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.library.arguments import parse_configuration, resolve_worker_count
from asem_cli.library.callback import Callback, CallbackNotifier
from asem_cli.library.constraints import ParsedConstraint, as_function, parse_constraints
from asem_cli.study.running.driver import run_ask_tell_loop
from asem_cli.study.running.processes import LocalExecutor, PickledCall
from asem_cli.study.running.worker_function import WorkerCachedFunction

EvaluationFunction = Callable[[PendingEvaluation], EvaluationOutputs]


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
    workers: int = 1,
    executor: Executor | None = None,
    equality_tolerance: float = EQUALITY_TOLERANCE,
) -> Result:
    """Minimise a function of real and integer variables, without derivatives.

    Parameters
    ----------
    fun : callable
        `fun(x, *args)` gets a float array, which it may change, and returns one number. NaN, +inf or 1e20
        marks a failed evaluation. An exception passes through to the caller.
    x0 : array_like
        The starting point. It lies within the bounds, and is whole where a variable is an integer.
    args : tuple
        Further arguments for `fun`.
    integrality : array_like of bool
        True for each integer variable. By default all are real.
    bounds : sequence of pairs, DataFrame or scipy.optimize.Bounds
        The lower and upper bound of each variable, or None for none. No function is evaluated outside them.
    constraints : callable, dict, SciPy's constraint object, or a list of these
        A function's values are all <= 0 at a feasible point. SciPy's forms keep SciPy's signs. With up to 30
        variables, "asem-plus" treats a `LinearConstraint` as an a priori constraint.
    method : str
        "asem-plus", or "asem" for the paper's method.
    max_evaluations : int
        The budget. Once it has converged, "asem-plus" may spend the rest on restarts.
    seed : int or None
        The same seed gives the same search. None draws a new seed.
    callback : callable
        `callback(x)` or `callback(intermediate_result)` gets the best point after each iteration. It may
        raise StopIteration to end the search.
    options : dict
        The method's parameters by name, as `asem list` shows them.
    target : float
        The search stops at the first feasible value at or below this.
    noisy : bool
        Whether the same point may give another value. If not, no point is evaluated twice.
    workers : int
        How many evaluations run at a time, each in a process of its own; -1 for one on each core.
    executor : concurrent.futures.Executor
        An executor to use in place of those processes, with `workers` evaluations at a time. It is left open.
    equality_tolerance : float
        By how much an equality constraint may be missed.

    Returns
    -------
    Result
        The best feasible point that was evaluated, or else the least infeasible. Check its `success`.

    Raises
    ------
    InputError
        An argument, or something that a function returned, cannot be used.

    Examples
    --------
    >>> result = minimize(lambda x: (x[0] - 1.5) ** 2 + (x[1] - 2.2) ** 2, [0, 0], integrality=[False, True])
    >>> result.x.round(4).tolist()
    [1.5, 2.0]
    """
    if not callable(fun):
        raise InputError(f"fun must be a function, not {fun!r}")
    extra_args = args if isinstance(args, tuple) else (args,)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    configuration = parse_configuration(
        x0, integrality, bounds, method, max_evaluations, seed, options, target, noisy, equality_tolerance
    )
    n_workers = resolve_worker_count(workers)
    constraint_functions, linear = parse_constraints(constraints, configuration.space.size)
    search = configuration.start(n_workers, linear)
    if linear and not search.evaluator.a_priori_set:
        constraint_functions.append(as_function(linear))
    notifier = None if callback is None else CallbackNotifier(search, callback)

    def tell_and_notify(pending_evaluation: PendingEvaluation, outputs: EvaluationOutputs) -> None:
        search.tell(pending_evaluation, outputs)
        search.look_ahead()  # This lets the method end its iteration.
        if notifier:
            notifier.notify()

    tell = tell_and_notify if notifier else search.tell
    evaluate: EvaluationFunction = partial(_evaluate, fun, extra_args, constraint_functions)
    with ExitStack() as stack:
        if executor is not None:
            evaluate = WorkerCachedFunction(partial(_identity, evaluate))
        elif n_workers > 1:
            executor = stack.enter_context(LocalExecutor(n_workers, redirects_stdout=False))
            evaluate = WorkerCachedFunction(PickledCall(_identity, evaluate))
        run_ask_tell_loop(search.ask, evaluate, tell, executor, lambda: n_workers)
    return search.evaluator.result()


def _identity(evaluate: EvaluationFunction) -> EvaluationFunction:
    """Return the function, as the loader of a `WorkerCachedFunction`. A lambda could not be pickled."""
    return evaluate


def _evaluate(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    constraint_functions: list[ParsedConstraint],
    pending_evaluation: PendingEvaluation,
) -> EvaluationOutputs:
    """Return the objective, inequalities and equalities at a point, of which each function gets a copy."""
    f = as_objective(fun(pending_evaluation.x.copy(), *args))
    inequalities: Numbers = ()
    equalities: Numbers = ()
    for constraint in constraint_functions:
        new_inequalities, new_equalities = constraint(pending_evaluation.x.copy())
        inequalities, equalities = inequalities + new_inequalities, equalities + new_equalities
    return f, inequalities, equalities
