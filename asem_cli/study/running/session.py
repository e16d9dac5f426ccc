"""This module sets up where a problem's evaluations run: in this process, in workers or on a cluster."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.driver import POLL_SECONDS, run_ask_tell_loop
from asem_cli.study.running.executors import open_executor
from asem_cli.study.running.processes import ProcessDied
from asem_cli.study.running.recheck import recheck_stored_entries
from asem_cli.study.running.sampling import SampleRunner
from asem_cli.study.running.search_runner import SearchRunner
from asem_cli.study.running.simulator import open_simulator
from asem_cli.study.running.worker import (
    EvaluationFunction,
    EvaluationRequest,
    EvaluationResponse,
    RemoteSimulator,
    run_evaluation,
)
from asem_cli.study.simulator.mirror import remove_worker_copies
from asem_cli.study.simulator.outcome import EvaluationOutcome
from asem_cli.study.simulator.workspace import restore_renamed
from asem_cli.study.store.changes import PossibleChange
from asem_cli.study.store.entry import JournalEntry

T = TypeVar("T")


@dataclass(frozen=True)
class EvaluationSession:
    """A session evaluates one problem's designs on an executor, or with none in this process."""

    problem: UserProblem
    evaluate: EvaluationFunction
    executor: Executor | None
    # This returns the number of workers, which on a cluster may change.
    jobs: Callable[[], int]

    def evaluate_once(self, request: EvaluationRequest) -> EvaluationResponse:
        """Evaluate one request outside the loop, and wait for its response."""
        try:
            if self.executor:
                return _wait_for_result(self.executor.submit(self.evaluate, request))
            return self.evaluate(request)
        except ProcessDied as error:
            return _response_from_crash(request, error)

    def recheck(
        self, manifest: dict[str, Any], entries: list[JournalEntry], change: PossibleChange
    ) -> str | None:
        """Repeat some of the stored evaluations that a change affects, and describe any difference."""
        return recheck_stored_entries(
            self.problem, manifest, entries, self.evaluate_once, change.affects, best_only=change.is_routine
        )

    def run(self, runner: SearchRunner | SampleRunner) -> None:
        """Run the ask-and-tell loop to its end, and keep the runner informed of the number of workers."""

        def jobs() -> int:
            runner.jobs = self.jobs()
            return runner.jobs

        run_ask_tell_loop(runner.ask, self.evaluate, runner.tell, self.executor, jobs, _response_from_crash)


def _wait_for_result(future: Future[T]) -> T:
    """Wait for a future in short intervals, since on Windows Ctrl-C does not end a wait."""
    while not wait([future], POLL_SECONDS).done:
        pass
    return future.result()


def _response_from_crash(request: EvaluationRequest, error: Exception) -> EvaluationResponse:
    if not isinstance(error, ProcessDied):
        raise error
    return EvaluationResponse(EvaluationOutcome(cause=str(error)))


@contextmanager
def open_session(
    problem: UserProblem, jobs: int | None, scheduler: str | None, say: Callable[[str], None]
) -> Iterator[EvaluationSession]:
    """Load the simulator where it is to run, and yield a session for it.

    Whatever keeps the simulator from loading is raised here, before any solve folder is touched.
    """
    problem.start_design()  # This raises if no design meets the a priori constraints.
    jobs = jobs or problem.definition.jobs
    if _runs_here(problem, jobs, scheduler):
        with open_simulator(problem) as simulator, _interrupt_guard() as run_guarded:
            evaluate = partial(run_guarded, partial(run_evaluation, simulator))
            yield EvaluationSession(problem, evaluate, executor=None, jobs=lambda: 1)
        return
    remote = RemoteSimulator(problem, is_alone=scheduler is None and jobs in (None, 1))
    with ExitStack() as stack:
        stack.callback(remove_worker_copies, problem.folder)
        stack.callback(restore_renamed, problem.folder)
        files = problem.files_for_workers() if scheduler else []
        executor = open_executor(jobs or 1, scheduler, files, {}, say)
        stack.enter_context(executor)
        if scheduler and not jobs and executor.size() == 1:
            say(
                "As many evaluations run at a time as the cluster has workers. "
                "A cluster that grows on demand needs `jobs` or --jobs to grow."
            )
        # The checks are submitted all at once, which also starts every local process.
        n_checks = 1 if scheduler else (jobs or 1)
        futures = [executor.submit(remote.check_loads) for _ in range(n_checks)]
        for future in futures:
            _wait_for_result(future)
        yield EvaluationSession(problem, remote, executor, lambda: jobs or executor.size())


def _runs_here(problem: UserProblem, jobs: int | None, scheduler: str | None) -> bool:
    """Return whether to evaluate in this process, as is done for a callable with one job.

    A callable may hold what cannot be pickled, and its owner expects to see its side effects.
    """
    return bool(problem.definition.callables()) and scheduler is None and jobs in (None, 1)


@contextmanager
def _interrupt_guard() -> Iterator[Callable[[EvaluationFunction, EvaluationRequest], EvaluationResponse]]:
    """Yield a function that runs an evaluation, and raises KeyboardInterrupt if there has been a Ctrl-C.

    A simulator may catch that exception and return the value of an unfinished run, which must not be stored.
    """
    interrupted = threading.Event()

    def handle(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    def run_guarded(evaluate: EvaluationFunction, request: EvaluationRequest) -> EvaluationResponse:
        response = evaluate(request)
        if interrupted.is_set():
            raise KeyboardInterrupt
        return response

    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    can_install_handler = has_default_handler and threading.current_thread() is threading.main_thread()
    if can_install_handler:
        signal.signal(signal.SIGINT, handle)
    try:
        yield run_guarded
    finally:
        if can_install_handler:
            signal.signal(signal.SIGINT, signal.default_int_handler)
