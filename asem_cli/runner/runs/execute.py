"""This module executes one run and makes its record.

Every solver gets its values through the engine's `Evaluator`, so that all are counted and stopped alike.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.core.statistics import StochasticProgram
from asem_cli.engine.methods.registry import DEFAULT_METHOD, method_parameters
from asem_cli.engine.strategy import keep_a_priori, start_search
from asem_cli.runner.peers.multistart import finite_bounds
from asem_cli.runner.problems.families import FAMILIES
from asem_cli.runner.problems.problem import BenchmarkProblem, EvaluationFunction
from asem_cli.runner.runs.constraints import (
    ConstraintStructure,
    over_free_variables,
    with_linear_values,
)
from asem_cli.runner.runs.monitor import RunMonitor
from asem_cli.runner.runs.run import PlannedRun, RunRecord, WorkerSlot
from asem_cli.runner.runs.scoring import (
    PenaltyScorer,
    Recommender,
    ReplicationScorer,
    Scorer,
    TolerantScorer,
    TruthScorer,
)
from asem_cli.runner.runs.solver_adapter import ThreadedSolverAdapter
from asem_cli.runner.runs.solvers import PAPER_SOLVER, PENALTY_PARAMETERS, BenchmarkSolver
from asem_cli.runner.runs.starting_point import space_with_start
from asem_cli.runner.runs.stopwatch import Stopwatch
from asem_cli.study.running.processes import mirrored_path, request_restart
from asem_cli.study.simulator.function_loader import open_function_loader

# A user's solver may take this long to return once its search is over.
SOLVER_EXIT_TIMEOUT_SECONDS = 5
REPAIR_NOTE = (
    "A constraint on the variables alone holds a priori. So the start, and each point that a peer or your "
    "solver asks for, is moved to satisfy it, and the solver gets the values there and is not told of it. To "
    "test a solver's own constraint handling, give `constraints`, or a constraint on an output."
)


class SolverEnding(NamedTuple):
    """An ending holds a note for the report and the solver's recommended point, or why the solver failed."""

    note: str = ""
    recommendation: Vector | None = None
    failure: str = ""


class SearchDriver:
    """A driver evaluates the points of a run's search, and holds what observes that search."""

    def __init__(self, problem: BenchmarkProblem, scorer: Scorer, monitor: RunMonitor) -> None:
        self.problem, self.scorer, self.monitor = problem, scorer, monitor
        self.evaluator = scorer.evaluator
        self.solver_stopwatch = Stopwatch()

    def run(self, search: Search, recommend: Recommender = lambda: None, *, is_timed: bool = False) -> None:
        """Run a search to its end. With `is_timed`, its own work counts as the solver's."""
        stopwatch = self.solver_stopwatch if is_timed else Stopwatch()
        while True:
            with stopwatch:
                pending = search.ask()
            if pending is None:
                return
            self.scorer.before_evaluation(recommend)
            outputs = self.monitor(pending.x)
            with stopwatch:
                search.tell(pending, outputs)


def execute_run(run: PlannedRun, slot: WorkerSlot | None = None) -> RunRecord:
    """Build the run's problem and solve it. An exception gives a failed record, and is not raised."""
    try:
        if run.file is None:
            return _solve(run, FAMILIES[run.spec.name].build(run.spec))
        from asem_cli.runner.runs.user_problem import open_user_problem

        options = run.spec.options
        with open_user_problem(mirrored_path(run.file), options, slot or WorkerSlot()) as problem:
            minimum = options.get("minimum")
            return _solve(run, replace(problem, minimum=None if minimum is None else problem.sign * minimum))
    except Exception as error:
        return run.make_failed_record(_describe_failure(error))


def _describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@contextmanager
def open_solver(solver: BenchmarkSolver) -> Iterator[Callable[..., object]]:
    """Import the search function of a peer or of a user's solver, and yield it."""
    if solver.user_file is None:
        yield import_module(f"asem_cli.runner.peers.{solver.file.stem}").search
        return
    from asem_cli.study.simulator.source_files import import_closure

    file = mirrored_path(solver.user_file)
    sources = import_closure([file], file.parent)
    with open_function_loader(file.parent, sources, change_directory=False) as functions:
        yield functions.resolve(f"{file.name}:{solver.function_name}")


def _solve(run: PlannedRun, problem: BenchmarkProblem) -> RunRecord:
    """Run the solver on the problem, and record the outcome in terms of the plain objective."""
    # The paper penalises its bounds and constraints, and counts a point each time it is evaluated.
    as_in_paper = problem.from_paper and run.solver.name == PAPER_SOLVER
    options = {name: value for name, value in run.parameters.items() if name not in PENALTY_PARAMETERS}
    parameters = method_parameters(run.solver.name, options) if run.solver.is_asem_method else None
    space = space_with_start(problem, run.start, run.label, run.seed, hard_bounds=not as_in_paper)
    driver = _make_driver(run, problem, space, parameters, as_in_paper=as_in_paper)
    problem.restart_noise(run.seed)
    ending = SolverEnding()
    try:
        if parameters:
            driver.run(start_search(driver.evaluator, parameters, run.seed), is_timed=True)
        else:
            ending = _run_external_solver(run, driver)
    except Exception as error:
        ending = SolverEnding(failure=_describe_failure(error))
    return _make_record(run, driver, space.start, ending)


def _choose_scorer(run: PlannedRun, problem: BenchmarkProblem, *, as_in_paper: bool) -> Scorer:
    if as_in_paper and "penalty" in run.parameters:
        return PenaltyScorer(run, problem)
    if problem.noisy:
        return TruthScorer(run, problem) if problem.truth else ReplicationScorer(run, problem)
    return TolerantScorer(run, problem) if problem.feasibility_tolerance else Scorer(run, problem)


def _make_driver(
    run: PlannedRun, problem: BenchmarkProblem, space: Space, parameters: Any, *, as_in_paper: bool
) -> SearchDriver:
    """Set up a run's evaluator and its observers. `parameters` is None for an external solver."""
    start, a_priori = space.start, None
    if parameters:
        space, a_priori = keep_a_priori(space, problem.linear, parameters, problem.equality_tolerance)
    scorer = _choose_scorer(run, problem, as_in_paper=as_in_paper)
    scorer.evaluator = Evaluator(
        space,
        problem=a_priori or problem.grey_box,
        budget=run.budget,
        target=problem.target,
        use_cache=not as_in_paper,
        noisy=problem.noisy,
        stochastic=StochasticProgram() if problem.noisy and run.solver.name == DEFAULT_METHOD else None,
        equality_tolerance=problem.equality_tolerance,
        on_improvement=scorer.on_improvement,
    )
    evaluate: EvaluationFunction = scorer.evaluate
    if problem.linear and not a_priori and not run.solver.takes_structure:
        evaluate = with_linear_values(evaluate, problem.linear)
        problem = replace(problem, is_constrained=True)
    return SearchDriver(problem, scorer, RunMonitor(problem, evaluate, start))


def _make_record(run: PlannedRun, driver: SearchDriver, start: Vector, ending: SolverEnding) -> RunRecord:
    """Score a run that has ended, and return its record."""
    problem, scorer, monitor = driver.problem, driver.scorer, driver.monitor
    has_value = driver.evaluator.log.best is not FAILURE
    start_value, infeasible_start_value = scorer.start_values(start, monitor)
    result = scorer.result(ending.recommendation)
    message, recommendation_source = result.message, ""
    if not has_value and problem.first_failure:
        message += f" The first: {problem.first_failure[0]}"
    if has_value and isinstance(scorer, ReplicationScorer):
        recommends = ending.recommendation is not None or run.solver.name == DEFAULT_METHOD
        recommendation_source = "own" if recommends else "best"
    is_repaired = driver.evaluator.problem.traits.has_a_priori_constraints and not run.solver.is_asem_method
    return run.make_record(
        status=(Status.FAILED if ending.failure else result.status).value,
        message=ending.failure or message,
        note=" ".join(filter(None, [ending.note, scorer.note, REPAIR_NOTE if is_repaired else ""])),
        f=problem.sign * result.fun,
        minimum=problem.minimum,
        maximize=problem.sign < 0,
        violation=result.maxcv,
        ne=result.nfev,
        ni=result.nit,
        x=result.x.tolist(),
        stages=result.stages,
        curve=scorer.curve,
        coco_curve=monitor.coco_recorder.points,
        start_value=start_value,
        infeasible_start_value=infeasible_start_value,
        noisy=problem.noisy,
        answer=recommendation_source,
        front=monitor.front_history,
        seconds=driver.solver_stopwatch.seconds,
        written=sorted(problem.written_files),
    )


def _run_external_solver(run: PlannedRun, driver: SearchDriver) -> SolverEnding:
    """Run a peer or a user's solver.

    Raise an InputError if the solver raised an exception, misbehaved or did not return.
    """
    problem, evaluator = driver.problem, driver.evaluator
    space, solver = evaluator.space, run.solver
    # A bound at the largest magnitude that the engine allows stands for no bound.
    lower, upper = (
        np.where(abs(side) < space.max_magnitude, side, np.copysign(np.inf, side))
        for side in (space.lower, space.upper)
    )
    bounds = _bound_pairs(lower, upper)
    note = ""
    if solver.needs_finite_bounds and not space.bounded.all():
        bounds = _bound_pairs(*finite_bounds(space.start, bounds))
        box = " × ".join(f"[{low:g}, {high:g}]" for low, high in bounds)
        note = f"{solver.name} needs bounds on every variable, and searched the box {box}."
    arguments = {"bounds": bounds, "integrality": space.integer.copy(), "constraints": problem.is_constrained}
    arguments |= {"max_evaluations": run.budget, "seed": run.seed, **run.parameters}
    if solver.takes_structure:
        linear = problem.linear and over_free_variables(problem.linear, evaluator.full_space)
        arguments["structure"] = ConstraintStructure(
            linear, lambda: driver.monitor.n_equalities, problem.feasibility_tolerance
        )
    with open_solver(solver) as search:
        adapter = ThreadedSolverAdapter(
            evaluator,
            search,
            space.start.copy(),
            arguments,
            driver.solver_stopwatch,
            shares_recommender=solver.recommends,
        )
        try:
            driver.run(Search(evaluator, adapter.method()), adapter.current_recommendation)
        finally:
            has_exited = adapter.stop(SOLVER_EXIT_TIMEOUT_SECONDS if solver.user_file else None)
            if not has_exited:
                # A thread cannot be killed, so the worker process is replaced.
                request_restart()
    if adapter.error_message:
        raise InputError(adapter.error_message)
    if not has_exited:
        raise InputError(f"The solver went on for {SOLVER_EXIT_TIMEOUT_SECONDS} s after its search was over.")
    return SolverEnding(note, adapter.recommendation)


def _bound_pairs(lower: Vector, upper: Vector) -> list[tuple[float, float]]:
    return list(zip(lower.tolist(), upper.tolist(), strict=True))
