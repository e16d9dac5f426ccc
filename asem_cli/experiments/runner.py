"""Doing the runs of a plan that a folder does not hold yet."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self

from asem_cli.engine.core.errors import InputError
from asem_cli.experiments.code_version import versions
from asem_cli.experiments.plan import Plan
from asem_cli.experiments.running.execute import execute, open_solver
from asem_cli.experiments.running.run import Record, Run, WorkerSlot
from asem_cli.experiments.store import Results, Store, describe, gather
from asem_cli.problem.user import read_problem
from asem_cli.running.driver import drive, lowest_free
from asem_cli.running.executors import open_executor
from asem_cli.running.model import open_model
from asem_cli.running.processes import ProcessDied, count_cores
from asem_cli.simulator.arguments import WORKER
from asem_cli.simulator.mirror import remove_workers_copies
from asem_cli.testbed.coco import SUITES

# One thread, so that round-off does not depend on the number of jobs.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Runs handed out for each worker, so that none waits while a record is stored.
QUEUED = 2


class Job(NamedTuple):
    run: Run
    # What it must be made with.
    versions: str
    slot: WorkerSlot


class Display(Protocol):
    def say(self, message: str) -> None: ...

    def progress(self, name: str, done: int, total: int) -> AbstractContextManager[Callable[[], None]]: ...


class Runner:
    """Finds what is wrong with a model or a cluster when it is made, before any folder is touched."""

    def __init__(
        self, display: Display, plans: list[Plan], jobs: int | None, scheduler: str | None = None
    ) -> None:
        self.display = display
        runs = [run for plan in plans for run in plan.runs]
        problems = [
            read_problem(file)
            for file in dict.fromkeys(
                run.file for run in runs if run.file and "suite" not in run.spec.options
            )
        ]
        # A cluster's workers may have a simulator or a library that this machine lacks.
        for problem in problems if scheduler is None else []:
            with open_model(problem):
                pass
        for solver in dict.fromkeys(run.solver for run in runs if run.solver.user_file and scheduler is None):
            with open_solver(solver):
                pass
        jobs = jobs or count_cores()
        self._folders = {run.file.parent for run in runs if run.file}
        self._is_on_cluster = scheduler is not None
        # A queued run holds a worker's number, and there are only as many as workers.
        self._queued = 1 if any(problem.uses(WORKER) for problem in problems) else QUEUED
        files = {file for plan in plans for file in plan.files}
        self._executor = open_executor(
            jobs, scheduler, files, dict.fromkeys(THREAD_VARIABLES, "1"), display.say
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        for folder in self._folders:
            remove_workers_copies(folder)

    def complete(self, plan: Plan, store: Store) -> Results:
        missing = [run for run in plan.runs if run.id not in store.records]
        reused = len(plan.runs) - len(missing)
        self.display.say(f"{plan.name}: {len(plan.runs)} runs, {reused} reused, {len(missing)} to compute")
        if missing:
            with store.appending() as add:
                self._compute(plan, missing, add, store.inputs.outputs_of)
        store.rewrite()
        try:
            # A cluster's workers were sent the files once and for all.
            if not self._is_on_cluster:
                store.inputs.refuse_mixed_runs(min(self._executor.size(), len(missing)))
        finally:
            store.write_environment()
        return store.results()

    def compute(self, plan: Plan) -> Results:
        """Every run anew, with nothing stored."""
        records: list[Record] = []
        self._compute(plan, plan.runs, records.append, lambda _: [])
        return gather(describe(plan), records)

    def _compute(
        self,
        plan: Plan,
        runs: list[Run],
        keep: Callable[[Record], None],
        outputs_of: Callable[[str], list[str]],
    ) -> None:
        # The largest first, so that no core is left alone with a long run at the end.
        waiting = iter(sorted(runs, key=lambda run: -(run.spec.n + run.spec.m)))
        total, busy, executor = len(plan.runs), set[int](), self._executor
        is_alone = not self._is_on_cluster and min(executor.size(), len(runs)) == 1
        with self.display.progress(plan.name, total - len(runs), total) as advance:

            def ask() -> Job | None:
                if (run := next(waiting, None)) is None:
                    return None
                job = Job(run, _versions(run), WorkerSlot(lowest_free(busy), is_alone, outputs_of(run.id)))
                busy.add(job.slot.worker)
                return job

            def tell(job: Job, record: Record) -> None:
                busy.remove(job.slot.worker)
                keep(record)
                advance()

            drive(ask, _perform, tell, executor, lambda: self._queued * executor.size(), _recover)


def _versions(run: Run) -> str:
    return versions(run.solver, with_coco=run.file is None and run.spec.name in SUITES)


def _perform(job: Job) -> Record:
    run, expected, slot = job
    if _versions(run) != expected:
        return run.failure(f"The worker has {_versions(run)}, but this command has {expected}.")
    return execute(run, slot)


def _recover(job: Job, error: Exception) -> Record:
    if isinstance(error, ConnectionError | InputError):
        raise error
    cause = (
        "Its worker process died." if isinstance(error, ProcessDied) else f"{type(error).__name__}: {error}"
    )
    return job.run.failure(cause)
