"""This module carries out one solve and writes its files, for both `solve` and `asem solve`."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Result
from asem_cli.files.folder import write_atomically
from asem_cli.files.text import format_count
from asem_cli.files.validation import FieldError
from asem_cli.study.problem.preflight import preflight_notices
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.reports.evaluations import result_json, write_evaluations
from asem_cli.study.running.change_monitor import SharedFileError
from asem_cli.study.running.known_rows import load_known_entries
from asem_cli.study.running.search_runner import SearchRunner
from asem_cli.study.running.session import open_session
from asem_cli.study.simulator.function_loader import describe_exception
from asem_cli.study.store.format import RESULT_FILE
from asem_cli.study.store.progress import Progress, progress_publisher
from asem_cli.study.store.resuming import in_stored_order, open_journal
from asem_cli.study.store.study import Study
from asem_cli.system import system


class SolveCallbacks(NamedTuple):
    """The callbacks take a solve's messages, warnings and progress to whoever started it."""

    say: Callable[[str], None]
    warn: Callable[[str], None]
    progress: Callable[[Progress], None]


def solve_into_folder(
    problem: UserProblem,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    retry_failed: bool,
    callbacks: SolveCallbacks,
) -> Result:
    """Run or resume a search in the folder `out`, or with None store nothing.

    If parallel evaluations turn out to write one shared file, the search resumes with one job.
    """
    try:
        with problem.locating_errors():
            return _run_search(problem, out, jobs, scheduler, fresh, retry_failed, callbacks)
    except SharedFileError as error:
        callbacks.say(f"Going on with one job, since {error}. Make that path relative to use more.")
    with problem.locating_errors():
        return _run_search(problem, out, 1, scheduler, fresh=False, retry_failed=False, callbacks=callbacks)


def _run_search(
    problem: UserProblem,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    retry_failed: bool,
    callbacks: SolveCallbacks,
) -> Result:
    """Run the search and write its result. The tables are written even if it is interrupted."""
    # The path is made absolute, since the simulator runs in its own working directory.
    folder = out and system.resolve_path(out)

    def on_progress(progress: Progress) -> None:
        publish(progress)
        callbacks.progress(progress)

    def write_tables(stored_result: dict[str, Any]) -> None:
        study = Study(journal.manifest, journal.entries, stored_result, runner.known)
        write_evaluations(folder or Path(), study)

    declared_names = list(problem.definition.variables)
    if folder and not fresh:
        problem = in_stored_order(problem, folder)
    for notice in preflight_notices(problem):
        callbacks.warn(notice)
    known = load_known_entries(problem, callbacks.say)
    # The session has a stack of its own, so that it ends with the search while the journal stays open.
    with ExitStack() as stack, ExitStack() as session_stack:
        session = session_stack.enter_context(open_session(problem, jobs, scheduler, callbacks.say))
        journal = stack.enter_context(open_journal(folder, problem, fresh, callbacks.say, session.recheck))
        publish = stack.enter_context(progress_publisher(folder))
        runner = SearchRunner(problem, journal, known, retry_failed, on_progress, session.evaluate_once)
        try:
            with session_stack, _announce_interrupt(callbacks.say):
                session.run(runner)
        except BaseException as error:
            with suppress(OSError):  # On a full disk, the first error is the one to show.
                runner.close(is_interrupted=isinstance(error, KeyboardInterrupt))
                if folder and not isinstance(error, FieldError):
                    write_tables({})
            raise
        runner.close(is_interrupted=False)
        result = _reorder_variables(runner.result(), problem, declared_names)
        # The result is written at once, so that it is safe whatever becomes of the standard errors.
        _write_result(folder, result, runner, problem)
        with _warn_on_error("The standard errors", callbacks.warn):
            result = runner.add_standard_errors(result)
        if stored_result := _write_result(folder, result, runner, problem):
            with _warn_on_error("The tables and the plot", callbacks.warn):
                write_tables(stored_result)
    evaluations = format_count(result.nfev, "evaluation")
    callbacks.say(f"{evaluations}, {runner.n_replayed} of them from the journal; written to {out}")
    return result


def _write_result(
    folder: Path | None, result: Result, runner: SearchRunner, problem: UserProblem
) -> dict[str, Any]:
    """Write result.json and return its content, which is empty if there is no folder."""
    if folder is None:
        return {}
    has_front = bool(problem.formulation.further_objectives)
    json_text = result_json(result, runner.stop_reason, has_front=has_front)
    write_atomically(folder / RESULT_FILE, json_text)
    return dict(json.loads(json_text))


@contextmanager
def _warn_on_error(description: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Turn a failure to make an extra into a warning, so that it cannot withhold a costly result."""
    try:
        yield
    except PermissionError as error:  # A spreadsheet may have evaluations.csv open.
        warn(f"{description} could not be written: {error.filename}: {error.strerror}")
    except (OSError, InputError):
        raise
    except Exception as error:
        warn(f"{description} could not be made: {describe_exception(error)}")


@contextmanager
def _announce_interrupt(say: Callable[[str], None]) -> Iterator[None]:
    """Acknowledge Ctrl-C at once, since ending the evaluations and writing the files may take seconds."""
    try:
        yield
    except KeyboardInterrupt:
        say("Stopping. The running evaluations are being ended.")
        raise


def _reorder_variables(result: Result, problem: UserProblem, names: list[str]) -> Result:
    """Return the result with its variables in the order of `names`, where the search had the journal's."""
    slices = problem.formulation.design_space.slices
    indices = [index for name in names for index in range(slices[name].start, slices[name].stop)]
    return replace(result, x=result.x[indices], design={name: result.design[name] for name in names})
