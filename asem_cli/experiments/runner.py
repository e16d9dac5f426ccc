"""Doing the runs of a plan that a folder does not hold yet."""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing
from typing import Protocol, Self

from asem_cli.experiments.cluster import connect, run_on_cluster
from asem_cli.experiments.plan import Plan
from asem_cli.experiments.running.run import Record, Run
from asem_cli.experiments.store import Results, Store, describe, gather
from asem_cli.experiments.workers import run_locally
from asem_cli.problems.user import open_model, read_problem


class Display(Protocol):
    def say(self, message: str) -> None: ...

    def progress(self, name: str, done: int, total: int) -> AbstractContextManager[Callable[[], None]]: ...


class Runner:
    """Finds what is wrong with a model or a cluster when it is made, before any folder is touched."""

    def __init__(
        self, display: Display, plans: list[Plan], jobs: int | None, scheduler: str | None = None
    ) -> None:
        self.display, self._jobs = display, jobs
        self._client = None if scheduler is None else connect(scheduler)
        # A cluster's workers may have a simulator or a library that this machine lacks.
        if scheduler is None:
            for file in dict.fromkeys(run.file for plan in plans for run in plan.runs if run.file):
                with open_model(read_problem(file)):
                    pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client:
            self._client.close()

    def complete(self, plan: Plan, store: Store) -> Results:
        missing = [run for run in plan.runs if run.id not in store.records]
        reused = len(plan.runs) - len(missing)
        self.display.say(f"{plan.name}: {len(plan.runs)} runs, {reused} reused, {len(missing)} to compute")
        if missing:
            with store.appending() as add, closing(self._records(plan, missing)) as records:
                for record in records:
                    add(record)
        store.rewrite()
        return store.results()

    def compute(self, plan: Plan) -> Results:
        """Every run anew, with nothing stored."""
        return gather(describe(plan), self._records(plan, plan.runs))

    def _records(self, plan: Plan, runs: list[Run]) -> Generator[Record, None, None]:
        # The largest first, so that no core is left alone with a long run at the end.
        runs = sorted(runs, key=lambda run: -(run.spec.n + run.spec.m))
        if self._client is None:
            records = run_locally(runs, self._jobs)
        else:
            records = run_on_cluster(runs, self._client, self.display.say)
        total = len(plan.runs)
        with closing(records), self.display.progress(plan.name, total - len(runs), total) as advance:
            for record in records:
                yield record
                advance()
