"""One solve from start to end, with the files that it leaves. `solve` and `asem solve` share it."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Result
from asem_cli.files.folder import write_file
from asem_cli.files.models import Fault
from asem_cli.files.text import counted
from asem_cli.problem.hazards import remarks
from asem_cli.problem.user import UserProblem
from asem_cli.reports.solve.evaluations import result_json, write_evaluations
from asem_cli.running.known_rows import known_entries
from asem_cli.running.model_watch import SharedFiles
from asem_cli.running.session import open_bench
from asem_cli.running.solver import Solver
from asem_cli.simulator.function import describe_exception
from asem_cli.store.format import RESULT
from asem_cli.store.progress import Progress, publishing
from asem_cli.store.resuming import in_stored_order, open_journal
from asem_cli.store.study import Study


class Display(NamedTuple):
    say: Callable[[str], None]
    warn: Callable[[str], None]
    progress: Callable[[Progress], None]


def solve_into(
    problem: UserProblem,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    retry_failed: bool,
    display: Display,
) -> Result:
    try:
        with problem.naming_faults():
            return _search(problem, out, jobs, scheduler, fresh, retry_failed, display)
    except SharedFiles as error:
        display.say(f"Going on with one job, since {error}. Make that path relative to use more.")
    with problem.naming_faults():
        return _search(problem, out, 1, scheduler, False, False, display)


def _search(
    problem: UserProblem,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    retry_failed: bool,
    display: Display,
) -> Result:
    folder = out and out.resolve()  # the model runs in its own folder

    def on_progress(progress: Progress) -> None:
        publish(progress)
        display.progress(progress)

    def write_tables(ending: dict[str, Any]) -> None:
        write_evaluations(folder or Path(), Study(journal.manifest, journal.entries, ending, solver.known))

    names = list(problem.definition.variables)
    problem = in_stored_order(problem, folder) if folder and not fresh else problem
    for remark in remarks(problem):
        display.warn(remark)
    known = known_entries(problem, display.say)
    with ExitStack() as stack, ExitStack() as running:
        bench = running.enter_context(open_bench(problem, jobs, scheduler, display.say))
        journal = stack.enter_context(open_journal(folder, problem, fresh, display.say, bench.recheck))
        publish = stack.enter_context(publishing(folder))
        solver = Solver(problem, journal, known, retry_failed, on_progress, bench.call_once)
        try:
            with running, _saying_stop(display.say):
                bench.run(solver)
        except BaseException as error:
            with suppress(OSError):  # on a full disk, the first error is the one to show
                solver.close(is_interrupted=isinstance(error, KeyboardInterrupt))
                if folder and not isinstance(error, Fault):
                    write_tables({})
            raise
        solver.close(is_interrupted=False)
        result = _in_order(solver.result(), problem, names)
        _write_result(folder, result, solver, problem)
        with _in_passing("The standard errors", display.warn):
            result = solver.with_errors(result)
        if ending := _write_result(folder, result, solver, problem):
            with _in_passing("The tables and the plot", display.warn):
                write_tables(ending)
    display.say(
        f"{counted(result.nfev, 'evaluation')}, {solver.replayed} of them from the journal; written to {out}"
    )
    return result


def _write_result(
    folder: Path | None, result: Result, solver: Solver, problem: UserProblem
) -> dict[str, Any]:
    if folder is None:
        return {}
    ending = result_json(result, solver.stopped, has_front=bool(problem.goal.further))
    write_file(folder / RESULT, ending)
    return dict(json.loads(ending))


@contextmanager
def _in_passing(what: str, warn: Callable[[str], None]) -> Iterator[None]:
    """The result has been paid for, so no fault in what adds to it may withhold it."""
    try:
        yield
    except PermissionError as error:  # as when a spreadsheet has evaluations.csv open
        warn(f"{what} could not be written: {error.filename}: {error.strerror}")
    except (OSError, InputError):
        raise
    except Exception as error:
        warn(f"{what} could not be made: {describe_exception(error)}")


@contextmanager
def _saying_stop(say: Callable[[str], None]) -> Iterator[None]:
    """At once, since ending the calls and writing the files may take seconds."""
    try:
        yield
    except KeyboardInterrupt:
        say("Stopping. The running calls are being ended.")
        raise


def _in_order(result: Result, problem: UserProblem, names: list[str]) -> Result:
    slices = [problem.goal.designs.places[name] for name in names]
    places = [index for each in slices for index in range(each.start, each.stop)]
    return replace(result, x=result.x[places], design={name: result.design[name] for name in names})
