"""Carrying out one run."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.registry import DEFAULT_METHOD, method_parameters
from asem_cli.engine.strategy import start_search
from asem_cli.experiments.peers.attempts import enclose
from asem_cli.experiments.running.curve import Curve
from asem_cli.experiments.running.guest import Guest
from asem_cli.experiments.running.penalty import excesses, penalised
from asem_cli.experiments.running.run import Record, Run, WorkerSlot
from asem_cli.experiments.running.solvers import PAPER_SOLVER, Solver
from asem_cli.experiments.running.starts import place_start
from asem_cli.experiments.running.watch import Watch
from asem_cli.running.driver import drive
from asem_cli.running.processes import mirrored, retire
from asem_cli.simulator.function import open_functions
from asem_cli.testbed.families import FAMILIES
from asem_cli.testbed.problem import Evaluate, Problem

# How long a user's solver may take to return once its search is over.
PATIENCE_SECONDS = 5


def execute(run: Run, slot: WorkerSlot | None = None) -> Record:
    """Never raises: a run that goes wrong gives a failed record."""
    try:
        with ExitStack() as stack:
            if run.file is None:
                return _solve(run, FAMILIES[run.spec.name].build(run.spec))
            from asem_cli.experiments.running.user_problem import open_user_problem

            opened = open_user_problem(mirrored(run.file), run.spec.options, run.seed, slot or WorkerSlot())
            problem, minimum = stack.enter_context(opened), run.spec.options.get("minimum")
            return _solve(run, replace(problem, minimum=None if minimum is None else problem.sign * minimum))
    except Exception as error:
        return run.failure(f"{type(error).__name__}: {error}")


@contextmanager
def open_solver(solver: Solver) -> Iterator[Callable[..., object]]:
    if solver.user_file is None:
        yield import_module(f"asem_cli.experiments.peers.{solver.file.stem}").search
        return
    from asem_cli.simulator.sources import with_imports

    file = mirrored(solver.user_file)
    with open_functions(file.parent, with_imports([file], file.parent), enters=False) as functions:
        yield functions.find(f"{file.name}:{solver.function}")


def _solve(run: Run, problem: Problem) -> Record:
    # The paper penalises its bounds and constraints, and counts a point each time it is evaluated.
    as_in_paper = problem.from_paper and run.solver.name == PAPER_SOLVER
    options, evaluate, curve = dict(run.parameters), problem.evaluate, Curve(problem.minimum)
    if is_penalised := as_in_paper and "penalty" in options:
        evaluate = penalised(
            problem, float(options.pop("penalty")), str(options.pop("penalty_form", "squared"))
        )
    gateway = Gateway(
        place_start(problem, run.start, run.label, run.seed, hard_bounds=not as_in_paper),
        question=problem.question,
        budget=run.budget,
        target=problem.target,
        remember=not as_in_paper,
        noisy=problem.noisy,
        equality_tolerance=problem.equality_tolerance,
        on_improvement=curve.add,
    )
    note, answer, watch = "", None, Watch(problem, evaluate, gateway.whole.start)
    if run.solver.is_ours:
        _drive(start_search(gateway, method_parameters(run.solver.name, options), run.seed), watch)
    else:
        try:
            note, answer = _host(run, problem, gateway, watch)
        except InputError as error:
            return run.failure(str(error))
    seconds, result = watch.seconds(), gateway.result()
    x, points, source = result.x, curve.points, ""
    f, violation, message = result.fun, result.maxcv, result.message
    if is_penalised:
        f, violated = excesses(problem, result.x)
        violation = max((excess for excess, _ in violated), default=0.0)
    if problem.noisy and result.status is not Status.FAILED:
        # The best draw so far is only the luckiest, so the curve has the answer alone.
        x, source = (
            x if answer is None else answer,
            "own" if answer is not None or run.solver.name == DEFAULT_METHOD else "best",
        )
        violation, f, _ = watch.measured(x, run.budget)
        points = [] if violation else [(result.nfev, result.nit, f)]
    if result.status is Status.FAILED and problem.first_failure:
        message += f" The first: {problem.first_failure[0]}"
    return run.record(
        status=result.status.value,
        message=message,
        note=note,
        f=problem.sign * f,
        minimum=problem.minimum,
        maximize=problem.sign < 0,
        violation=violation,
        ne=result.nfev,
        ni=result.nit,
        x=x.tolist(),
        stages=result.stages,
        curve=points,
        start_value=watch.start_value(is_free=run.file is None),
        answer=source,
        front=watch.arrivals,
        seconds=seconds,
        written=sorted(problem.written),
    )


def _drive(search: Search, evaluate: Evaluate) -> None:
    drive(search.ask, lambda ticket: evaluate(ticket.x), search.tell)


def _host(run: Run, problem: Problem, gateway: Gateway, evaluate: Evaluate) -> tuple[str, Vector | None]:
    """Run a peer or a user's solver. Return what the report must say of the run, and its own answer."""
    space, solver, note = gateway.space, run.solver, ""
    ends = [
        np.where(abs(end) < space.horizon, end, np.copysign(np.inf, end))
        for end in (space.lower, space.upper)
    ]
    bounds = list(zip(*(end.tolist() for end in ends), strict=True))
    if solver.needs_box and not space.bounded.all():
        bounds = list(zip(*(end.tolist() for end in enclose(space.start, bounds)), strict=True))
        box = " × ".join(f"[{low:g}, {high:g}]" for low, high in bounds)
        note = f"{solver.name} needs bounds on every variable, and searched the box {box}."
    arguments = {"bounds": bounds, "integrality": space.integer.copy(), "constraints": problem.is_constrained}
    arguments |= {"max_evaluations": run.budget, "seed": run.seed, **run.parameters}
    with open_solver(solver) as search:
        guest = Guest(gateway, search, space.start.copy(), arguments)
        try:
            _drive(Search(gateway, guest.method()), evaluate)
        finally:
            has_gone = guest.dismiss(PATIENCE_SECONDS if solver.user_file else None)
            if not has_gone:
                retire()
    if guest.fault or not has_gone:
        raise InputError(
            guest.fault or f"The solver went on for {PATIENCE_SECONDS} s after its search was over."
        )
    return note, guest.answer
