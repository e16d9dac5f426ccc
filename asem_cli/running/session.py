"""Putting a user's problem, its journal and a place to run its calls together under the driver."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from asem_cli.engine.core.errors import unknown
from asem_cli.files.text import counted
from asem_cli.problem.known import Known, KnownRow, read_known
from asem_cli.problem.settings import spelt
from asem_cli.problem.user import UserProblem
from asem_cli.running.driver import POLL_SECONDS, drive
from asem_cli.running.executors import open_executor
from asem_cli.running.model import open_model
from asem_cli.running.processes import ProcessDied
from asem_cli.running.sampling import Sampler
from asem_cli.running.solver import Solver
from asem_cli.running.worker import Answer, Call, RemoteModel, make_call
from asem_cli.simulator.outcome import Outcome
from asem_cli.store.journal import Entry

T = TypeVar("T")
MOST_NAMED = 5


@dataclass(frozen=True)
class Bench:
    """Where calls are made. With no executor, that is this process."""

    call: Callable[[Call], Answer]
    executor: Executor | None
    jobs: Callable[[], int]

    def call_once(self, call: Call) -> Answer:
        return _awaited(self.executor.submit(self.call, call)) if self.executor else self.call(call)

    def run(self, solver: Solver | Sampler) -> None:
        def jobs() -> int:
            solver.jobs = self.jobs()
            return solver.jobs

        drive(solver.ask, self.call, solver.tell, self.executor, jobs, _recovered)


def _awaited(future: Future[T]) -> T:
    """On Windows, Ctrl-C does not end a wait."""
    while not wait([future], POLL_SECONDS).done:
        pass
    return future.result()


def _recovered(call: Call, error: Exception) -> Answer:
    if not isinstance(error, ProcessDied):
        raise error
    return Answer(Outcome(cause=str(error)))


@contextmanager
def open_bench(
    problem: UserProblem, jobs: int | None, scheduler: str | None, say: Callable[[str], None]
) -> Iterator[Bench]:
    """Whatever keeps the model from loading shows here, before any folder is touched."""
    problem.start()  # rules that no design keeps show here too
    definition = problem.definition
    jobs = jobs or definition.jobs
    # A cluster's threads share their worker's copy of the folder.
    problem.refuse_shared_results(jobs or (2 if scheduler else 1))
    if _runs_here(problem, jobs, scheduler):
        with open_model(problem) as model, _noticing_interrupts() as checked:
            yield Bench(partial(checked, partial(make_call, model)), None, lambda: 1)
        return
    remote = RemoteModel(problem, is_alone=scheduler is None and jobs in (None, 1))
    with open_executor(
        jobs or 1, scheduler, problem.needed_elsewhere() if scheduler else [], {}, say
    ) as executor:
        if scheduler and not jobs and executor.size() == 1:
            say(
                "Calls follow the number of workers. "
                "A cluster that grows on demand needs `jobs` or --jobs to grow."
            )
        # All at once, which also starts every local process.
        for future in [executor.submit(remote.check) for _ in range(1 if scheduler else jobs or 1)]:
            _awaited(future)
        yield Bench(remote, executor, lambda: jobs or executor.size())


def _runs_here(problem: UserProblem, jobs: int | None, scheduler: str | None) -> bool:
    """A callable may hold what cannot be sent, and its owner expects to see what it changes."""
    return bool(problem.definition.callables()) and scheduler is None and jobs in (None, 1)


def known_entries(problem: UserProblem, say: Callable[[str], None]) -> list[Entry]:
    """Those that today's problem allows."""
    definition = problem.definition
    if definition.known is None:
        return []
    known = read_known(problem.folder / definition.known, problem)
    inside = [
        each
        for each in known.rows
        if definition.designs.locate(each.x) is not None and definition.settings.locate(each.setting)
    ]
    say(describe_known(problem, known, inside))
    return [as_entry(problem, each) for each in inside]


def describe_known(problem: UserProblem, known: Known, taken: list[KnownRow], planned: int = 0) -> str:
    parts = [f"{problem.definition.known} gives {counted(len(taken) - planned, 'evaluation')}"]
    parts += [f"{counted(planned, 'planned row')}"] * bool(planned)
    lines = {each.line for each in taken}
    if others := [each for each in known.rows if each.line not in lines]:
        causes = "; ".join(f"line {each.line}: {_not_offered(problem, each)}" for each in others[:MOST_NAMED])
        causes += "; …" * (len(others) > MOST_NAMED)
        parts.append(f"{len(others)} more that today's variables do not allow ({causes})")
    if left_out := known.left_out:
        numbers = ", ".join(map(str, left_out[:MOST_NAMED])) + ", …" * (len(left_out) > MOST_NAMED)
        parts.append(f"{counted(len(left_out), 'row')} left out for want of a whole design (line {numbers})")
    return ", and ".join(parts) + "."


def _not_offered(problem: UserProblem, row: KnownRow) -> str:
    for slot, value in zip(problem.goal.designs.slots, row.x, strict=True):
        if slot.kind.encode(value) is None:
            labels = slot.variable.labels()
            return (
                f"{slot.label}: {unknown('label', value, labels)}" if labels else f"{slot.label} is {value}"
            )
    return f"no setting has {spelt(row.setting)}"


def as_entry(problem: UserProblem, row: KnownRow) -> Entry:
    given = row.outcome
    has_value = problem.goal.at(row.setting).rank(row.x, given).f < math.inf
    return Entry(
        x=row.x,
        objective=given.objective,
        constraints=given.constraints,
        results=given.results,
        cause=None if has_value else "it has no value",
        setting=row.setting,
    )


@contextmanager
def _noticing_interrupts() -> Iterator[Callable[[Callable[[Call], Answer], Call], Answer]]:
    """A model may catch KeyboardInterrupt and return a value cut short, which must not be stored."""
    interrupted = threading.Event()

    def handle(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def checked(make: Callable[[Call], Answer], call: Call) -> Answer:
        answer = make(call)
        if interrupted.is_set():
            raise KeyboardInterrupt
        return answer

    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    is_ours &= threading.current_thread() is threading.main_thread()
    if is_ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield checked
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
