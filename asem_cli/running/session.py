"""Putting a user's problem, its journal and a place to run its calls together under the driver."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from asem_cli.problem.user import UserProblem
from asem_cli.running.driver import POLL_SECONDS, drive
from asem_cli.running.executors import open_executor
from asem_cli.running.model import open_model
from asem_cli.running.processes import ProcessDied
from asem_cli.running.recheck import check_stored
from asem_cli.running.sampling import Sampler
from asem_cli.running.solver import Solver
from asem_cli.running.worker import Answer, Call, RemoteModel, make_call
from asem_cli.simulator.mirror import remove_workers_copies
from asem_cli.simulator.outcome import Outcome
from asem_cli.simulator.workspace import restore_renamed
from asem_cli.store.entry import Entry
from asem_cli.store.manifest import PossibleChange

T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    """Where calls are made. With no executor, that is this process."""

    problem: UserProblem
    call: Callable[[Call], Answer]
    executor: Executor | None
    jobs: Callable[[], int]

    def call_once(self, call: Call) -> Answer:
        try:
            return _awaited(self.executor.submit(self.call, call)) if self.executor else self.call(call)
        except ProcessDied as error:
            return _recovered(call, error)

    def recheck(self, manifest: dict[str, Any], entries: list[Entry], change: PossibleChange) -> str | None:
        """Repeat some of the stored evaluations that a change concerns, and say how the model differs."""
        return check_stored(
            self.problem, manifest, entries, self.call_once, change.concerns, best_only=change.is_routine
        )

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
    if _runs_here(problem, jobs, scheduler):
        with open_model(problem) as model, _noticing_interrupts() as checked:
            yield Bench(problem, partial(checked, partial(make_call, model)), None, lambda: 1)
        return
    remote = RemoteModel(problem, is_alone=scheduler is None and jobs in (None, 1))
    with ExitStack() as stack:
        stack.callback(remove_workers_copies, problem.folder)
        stack.callback(restore_renamed, problem.folder)
        files = problem.needed_elsewhere() if scheduler else []
        stack.enter_context(executor := open_executor(jobs or 1, scheduler, files, {}, say))
        if scheduler and not jobs and executor.size() == 1:
            say(
                "Calls follow the number of workers. "
                "A cluster that grows on demand needs `jobs` or --jobs to grow."
            )
        # All at once, which also starts every local process.
        for future in [executor.submit(remote.check) for _ in range(1 if scheduler else jobs or 1)]:
            _awaited(future)
        yield Bench(problem, remote, executor, lambda: jobs or executor.size())


def _runs_here(problem: UserProblem, jobs: int | None, scheduler: str | None) -> bool:
    """A callable may hold what cannot be sent, and its owner expects to see what it changes."""
    return bool(problem.definition.callables()) and scheduler is None and jobs in (None, 1)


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
