"""Carrying out one run."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.methods import method_parameters, start_search
from asem_cli.engine.result import Status
from asem_cli.engine.search import Evaluate
from asem_cli.engine.space import Vector
from asem_cli.experiments.running.curve import Curve
from asem_cli.experiments.running.peers import run_peer
from asem_cli.experiments.running.run import Record, Run
from asem_cli.experiments.running.solvers import PAPER_SOLVER, SOLVERS
from asem_cli.experiments.running.starts import place_start
from asem_cli.problems.families import FAMILIES
from asem_cli.problems.problem import Problem

# A user's files, by their path from the problem's folder: content, and whether it is executable.
Bundle = dict[str, tuple[bytes, bool]]


def execute(run: Run, bundle: Bundle | None = None) -> Record:
    """Never raises: a run that goes wrong gives a failed record."""
    try:
        with _open_problem(run, bundle) as problem:
            return _solve(run, problem)
    except Exception as error:
        return run.failure(f"{type(error).__name__}: {error}")


def _solve(run: Run, problem: Problem) -> Record:
    # The paper penalises its bounds and constraints, and counts a point each time it is evaluated.
    as_in_paper = problem.from_paper and run.solver == PAPER_SOLVER
    options = dict(run.parameters)
    evaluate = (
        _penalised(problem, float(options.pop("penalty"))) if "penalty" in options else problem.evaluate
    )
    curve = Curve(problem.minimum)
    gateway = Gateway(
        place_start(problem, run.start, run.label, run.seed, hard_bounds=not as_in_paper),
        budget=run.budget,
        target=problem.target,
        remember=not (as_in_paper or problem.noisy),
        on_improvement=curve.add,
    )
    if SOLVERS[run.solver].is_peer:
        run_peer(run.solver, gateway, evaluate, run.seed)
    else:
        start_search(gateway, method_parameters(run.solver, options), run.seed).run(evaluate)
    result = gateway.result()
    f, violation, message = result.fun, result.maxcv, result.message
    if "penalty" in run.parameters:
        f, excesses = _excesses(problem, result.x)
        violation = max(excesses, default=0.0)
    if result.status is Status.FAILED and problem.first_failure:
        message += f" The first: {problem.first_failure[0]}"
    return run.record(
        status=result.status.value,
        message=message,
        f=problem.sign * f,
        minimum=problem.minimum,
        maximize=problem.sign < 0,
        violation=violation,
        ne=result.nfev,
        ni=result.nit,
        x=result.x.tolist(),
        stages=result.stages,
        curve=curve.points,
    )


def _excesses(problem: Problem, x: Vector) -> tuple[float, list[float]]:
    """The plain objective, and by how much each violated constraint or bound is violated."""
    assert problem.penalty is not None
    f, constraints = problem.evaluate(x)
    outside = [*(problem.penalty.lower - x).tolist(), *(x - problem.penalty.upper).tolist()]
    return f, [excess for excess in (*constraints, *outside) if excess > 0]


def _penalised(problem: Problem, weight: float) -> Evaluate:
    def evaluate(x: Vector) -> tuple[float, tuple[float, ...]]:
        f, excesses = _excesses(problem, x)
        return f + weight * math.fsum(excess * excess for excess in excesses), ()

    return evaluate


@contextmanager
def _open_problem(run: Run, bundle: Bundle | None) -> Iterator[Problem]:
    if run.file is None:
        yield FAMILIES[run.spec.name].build(run.spec)
        return
    from asem_cli.problems.user import open_user_problem

    with tempfile.TemporaryDirectory(prefix="asem-") as scratch:
        file = run.file
        if bundle is not None:
            # The whole path is mirrored, so that a reference to ../lib still holds.
            file = Path(scratch, *file.parts[1:])
            for name, (content, executable) in bundle.items():
                path = (file.parent / name).resolve()
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                path.chmod(0o700 if executable else 0o600)
        with open_user_problem(file, None if bundle else run.spec.options["files"]) as problem:
            yield problem
