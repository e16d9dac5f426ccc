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
from asem_cli.problem.doubts import doubts
from asem_cli.problem.mistakes import Namesakes, Rejudged
from asem_cli.problem.user import UserProblem
from asem_cli.reports.solve.evaluations import result_json, write_evaluations
from asem_cli.running.ledger import FROM_KNOWN
from asem_cli.running.session import known_entries, open_bench
from asem_cli.running.solver import Solver
from asem_cli.simulator.function import describe_exception
from asem_cli.simulator.snapshot import snapshot
from asem_cli.simulator.sources import name_from, source_of
from asem_cli.store.format import RESULT
from asem_cli.store.journal import Entry, in_stored_order, open_journal, stored_namesakes
from asem_cli.store.progress import Progress, publishing
from asem_cli.store.study import Study
from asem_cli.system import system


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
    """A search begins again, with all its calls, if one of them shows that it has misread the others."""
    namesakes = stored_namesakes(out) if out and not fresh else []
    # With no folder, this holds the calls meanwhile.
    stored = list[Entry]()
    while True:
        problem = replace(problem, namesakes=tuple(namesakes)) if namesakes else problem
        try:
            with problem.naming_faults():
                return _search(problem, out, jobs, scheduler, fresh, retry_failed, display, stored)
        except Rejudged as cause:
            display.say(f"An earlier call now counts as failed: {cause}.")
            fresh = False
        except Namesakes as found:
            if set(found.names) <= set(namesakes):
                raise
            display.say(
                f"The function gives a result named {', '.join(found.names)}, so the formulas mean that."
            )
            namesakes, fresh = namesakes + found.names, False


def _search(
    problem: UserProblem,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    retry_failed: bool,
    display: Display,
    stored: list[Entry],
) -> Result:
    folder = out and out.resolve()  # the model runs in its own folder
    warned: set[str] = set()

    def on_progress(progress: Progress) -> None:
        if progress.warning and progress.warning not in warned:
            warned.add(progress.warning)
            display.warn(progress.warning)
        publish(progress)
        display.progress(progress)

    names = list(problem.definition.variables)
    problem = in_stored_order(problem, folder) if folder and not fresh else problem
    for warning in [*doubts(problem), *(_unwatched(problem) if folder else [])]:
        display.warn(warning)
    known = known_entries(problem, display.say)
    with ExitStack() as stack, ExitStack() as running:
        bench = running.enter_context(open_bench(problem, jobs, scheduler, display.say))
        journal = stack.enter_context(open_journal(folder, problem, fresh, display.say, display.warn))
        journal.entries = journal.entries if folder else stored
        journal.keep_known(known)
        publish = stack.enter_context(publishing(folder))
        solver = Solver(problem, journal, known, retry_failed, on_progress)
        try:
            with running, _saying_stop(display.say):
                bench.run(solver)
        except BaseException as error:
            with suppress(OSError):  # on a full disk, the first error is the one to show
                solver.close(is_interrupted=isinstance(error, KeyboardInterrupt))
                if folder and not isinstance(error, Fault):
                    write_evaluations(folder, Study(journal.manifest, journal.entries))
            raise
        solver.close(is_interrupted=False)
        result = _with_check_named(_in_order(solver.result(), problem, names), problem, out)
        _write_result(folder, result, solver, problem)
        with _in_passing("The standard errors", display.warn):
            result = solver.with_errors(result)
        if ending := _write_result(folder, result, solver, problem):
            with _in_passing("The tables and the plot", display.warn):
                write_evaluations(folder or Path(), Study(journal.manifest, journal.entries, ending))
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


def _with_check_named(result: Result, problem: UserProblem, out: Path | None) -> Result:
    if not (problem.file and out):
        return result
    file = min(str(problem.file), name_from(Path.cwd(), problem.file), key=len)
    command = system.join_command(["asem", "solve", file, "--try", "--at", "best", "--out", str(out)])
    return replace(
        result, message=result.message.replace(FROM_KNOWN, f"{FROM_KNOWN} Check it with `{command}`.")
    )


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


def _unwatched(problem: UserProblem) -> Iterator[str]:
    for key, function in problem.definition.callables().items():
        if source_of(function) is None:
            yield f"The {key} has no source file, so solve cannot see edits to it. Pass fresh=True after one."
        if unseen := ", ".join(snapshot(function).unseen):
            yield (
                f"solve cannot see into {unseen}, which the {key} holds. "
                "Pass fresh=True after a change to it."
            )
