"""This module hands the runs of a plan to local processes or a Dask cluster, and collects the records."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol, Self

from asem_cli.engine.core.errors import InputError
from asem_cli.runner.code_version import worker_versions
from asem_cli.runner.plan import ExperimentPlan
from asem_cli.runner.progress import RunsUnderWay
from asem_cli.runner.runs.execute import execute_run, open_solver
from asem_cli.runner.runs.run import PlannedRun, RunRecord, WorkerSlot
from asem_cli.runner.runs.user_problem import open_truth
from asem_cli.runner.store import ExperimentResults, ResultStore, assemble_results, make_manifest
from asem_cli.study.problem.user_problem import read_problem
from asem_cli.study.running.driver import lowest_free_worker, run_ask_tell_loop
from asem_cli.study.running.executors import open_executor
from asem_cli.study.running.processes import ProcessDied, count_cores
from asem_cli.study.running.simulator import open_simulator
from asem_cli.study.simulator.command_template import WORKER_PLACEHOLDER
from asem_cli.study.simulator.mirror import remove_worker_copies

# Each is set to 1 in the workers, so that round-off does not depend on the number of jobs.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A worker has its next run queued, so that it does not wait while a record is stored.
QUEUED_RUNS_PER_WORKER = 2


class RunJob(NamedTuple):
    """A job is what a worker is sent: a run, the code versions that it needs, and the worker's slot."""

    run: PlannedRun
    expected_versions: str
    slot: WorkerSlot


class RunnerConsole(Protocol):
    """The runner shows its messages and its progress through a console."""

    def say(self, message: str) -> None: ...

    def progress(
        self, name: str, done: int, total: int, *, describe_running: Callable[[], str]
    ) -> AbstractContextManager[Callable[[], None]]: ...


class ExperimentRunner:
    """The runner owns the workers, which serve all the plans of one command.

    Its constructor opens the user's simulators and solvers and connects to the cluster, so that a fault in
    any of them is reported before a result folder is touched.
    """

    def __init__(
        self,
        console: RunnerConsole,
        plans: list[ExperimentPlan],
        jobs: int | None,
        scheduler: str | None = None,
    ) -> None:
        self.console = console
        runs = [run for plan in plans for run in plan.runs]
        problem_files = dict.fromkeys(
            run.file for run in runs if run.file and "suite" not in run.spec.options
        )
        problems = [read_problem(file) for file in problem_files]
        self._is_on_cluster = scheduler is not None
        # A cluster's workers may have a simulator or a library that this machine lacks.
        if not self._is_on_cluster:
            for problem in problems:
                with (
                    open_simulator(problem),
                    open_truth(problem) if problem.definition.truth else nullcontext(),
                ):
                    pass
            for solver in dict.fromkeys(run.solver for run in runs if run.solver.user_file):
                with open_solver(solver):
                    pass
        self._folders = {run.file.parent for run in runs if run.file}
        # A queued run holds a worker number too, and a simulator expects no more numbers than workers.
        uses_worker_numbers = any(problem.uses_placeholder(WORKER_PLACEHOLDER) for problem in problems)
        self._runs_per_worker = 1 if uses_worker_numbers else QUEUED_RUNS_PER_WORKER
        files = {file for plan in plans for file in plan.worker_files}
        environment = dict.fromkeys(THREAD_VARIABLES, "1")
        self._executor = open_executor(jobs or count_cores(), scheduler, files, environment, console.say)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        for folder in self._folders:
            remove_worker_copies(folder)

    def run_missing(self, plan: ExperimentPlan, store: ResultStore) -> ExperimentResults:
        """Execute and store the runs that the store lacks, and return the results of the whole plan."""
        missing = [run for run in plan.runs if run.id not in store.records]
        n_reused = len(plan.runs) - len(missing)
        self.console.say(f"{plan.name}: {len(plan.runs)} runs, {n_reused} reused, {len(missing)} to compute")
        if missing:
            with store.appending() as add_record:
                self._execute_runs(plan, missing, add_record, store.input_tracker.output_files)
        store.rewrite_in_plan_order()
        try:
            # A cluster's workers were sent the files at the start, so later edits cannot reach them.
            if not self._is_on_cluster:
                store.input_tracker.check_inputs_unchanged(min(self._executor.size(), len(missing)))
        finally:
            store.write_environment()
        return store.results()

    def run_without_store(self, plan: ExperimentPlan) -> ExperimentResults:
        """Execute every run of the plan, and store nothing."""
        records: list[RunRecord] = []
        self._execute_runs(plan, plan.runs, records.append, lambda _: [])
        return assemble_results(make_manifest(plan), records)

    def _execute_runs(
        self,
        plan: ExperimentPlan,
        runs: list[PlannedRun],
        on_record: Callable[[RunRecord], None],
        output_files: Callable[[str], list[str]],
    ) -> None:
        """Execute the runs, and pass each record to `on_record` as it arrives.

        `output_files` maps a run's id to the files that its problem is known to write.
        """
        # The largest problems go first, so that no core is left alone with a long run at the end.
        queue = iter(sorted(runs, key=lambda run: -(run.spec.n + run.spec.m)))
        busy_workers: set[int] = set()
        total = len(plan.runs)
        executor = self._executor
        is_serial = not self._is_on_cluster and min(executor.size(), len(runs)) == 1
        under_way = RunsUnderWay(plan)
        with self.console.progress(
            plan.name, total - len(runs), total, describe_running=under_way.describe_longest
        ) as advance:

            def ask() -> RunJob | None:
                if (run := next(queue, None)) is None:
                    return None
                slot = WorkerSlot(lowest_free_worker(busy_workers), is_serial, output_files(run.id))
                busy_workers.add(slot.worker)
                under_way.add(run, executor.size())
                return RunJob(run, _required_versions(run), slot)

            def tell(job: RunJob, record: RunRecord) -> None:
                busy_workers.remove(job.slot.worker)
                under_way.remove(job.run, executor.size())
                on_record(record)
                advance()

            def max_jobs() -> int:
                return self._runs_per_worker * executor.size()

            try:
                run_ask_tell_loop(ask, _execute_job, tell, executor, max_jobs, _record_worker_failure)
            except KeyboardInterrupt:
                for description in under_way.describe_each():
                    self.console.say(f"Still running: {description}.")
                raise


def _required_versions(run: PlannedRun) -> str:
    return worker_versions(run.solver) if run.file else worker_versions(run.solver, run.spec.name)


def _execute_job(job: RunJob) -> RunRecord:
    """Execute a run in a worker, unless the worker's code differs from that of the command."""
    run, expected, slot = job
    actual = _required_versions(run)
    if actual != expected:
        return run.make_failed_record(f"The worker has {actual}, but this command has {expected}.")
    return execute_run(run, slot)


def _record_worker_failure(job: RunJob, error: Exception) -> RunRecord:
    """Turn an executor's error into a failed record. A lost connection or an input error ends the command."""
    if isinstance(error, ConnectionError | InputError):
        raise error
    if isinstance(error, ProcessDied):
        return job.run.make_failed_record("Its worker process died.")
    return job.run.make_failed_record(f"{type(error).__name__}: {error}")
