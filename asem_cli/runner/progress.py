"""This module keeps track of the runs that are under way, so that one that hangs can be named."""

import time
from collections import deque
from datetime import timedelta

from asem_cli.runner.plan import ExperimentPlan
from asem_cli.runner.runs.run import PlannedRun

# A quicker run would only make the progress line flicker.
MIN_NAMED_SECONDS = 2
MAX_NAMED_RUNS = 10


class RunsUnderWay:
    """This is the queue of submitted runs. Workers take them in order, so the first ones are under way."""

    def __init__(self, plan: ExperimentPlan) -> None:
        self._plan = plan
        self._waiting = deque[PlannedRun]()
        # This holds each run and the time at which it began, by id, the oldest first.
        self._running: dict[str, tuple[PlannedRun, float]] = {}

    def add(self, run: PlannedRun, n_workers: int) -> None:
        self._waiting.append(run)
        self._begin_waiting(n_workers)

    def remove(self, run: PlannedRun, n_workers: int) -> None:
        if not self._running.pop(run.id, None):
            self._waiting.remove(run)
        self._begin_waiting(n_workers)

    def describe_each(self) -> list[str]:
        return [self._describe(*each) for each in list(self._running.values())[:MAX_NAMED_RUNS]]

    def describe_longest(self) -> str:
        """Describe the oldest run, unless it has only just begun. Another thread may call this."""
        oldest = next(iter(self._running.copy().values()), None)
        if oldest is None or time.monotonic() - oldest[1] < MIN_NAMED_SECONDS:
            return ""
        return f"(still running: {self._describe(*oldest)})"

    def _begin_waiting(self, n_workers: int) -> None:
        while self._waiting and len(self._running) < n_workers:
            run = self._waiting.popleft()
            self._running[run.id] = run, time.monotonic()

    def _describe(self, run: PlannedRun, began: float) -> str:
        config = self._plan.config
        grid_point = (
            f" {name}={run.parameters[name]}" for name in config.grid or () if name in run.parameters
        )
        solver = self._plan.display_names[run.id][0] + "".join(grid_point)
        elapsed = timedelta(seconds=round(time.monotonic() - began))
        return f"{solver} on {run.label}, seed {run.seed}, for {elapsed}"
