"""The time limit of a solve, and how much more can be evaluated within it."""

import math
import time

from asem_cli.store.entry import Entry


class Clock:
    """This times a solve from its first evaluation, so that even the shortest limit gives a result."""

    def __init__(self, time_limit: float | None) -> None:
        self._limit, self._began = time_limit or math.inf, 0.0
        # The seconds that the search has taken to choose its requests, which a confirmation does not need.
        self.thinking = 0.0
        # An evaluation's seconds are divided by the number of workers. `true` is the true fidelity alone.
        self._seconds, self._cost, self._true_seconds = 0.0, 0.0, 0.0
        self._count = self._count_true = 0

    def start(self) -> None:
        if not self._began:
            self._began, self.thinking = time.monotonic(), 0.0

    def note(self, entry: Entry) -> None:
        seconds = ((entry.ended or 0.0) - (entry.began or 0.0)) / entry.jobs
        self._seconds += seconds
        self._cost += entry.cost
        self._count += 1
        if entry.cost == 1:
            self._true_seconds, self._count_true = self._true_seconds + seconds, self._count_true + 1

    @property
    def seconds_left(self) -> float:
        return self._limit - self._elapsed

    def seconds_to_spend(self, cost: float) -> float:
        """Return how long the search would take for so much of the budget, at its pace so far."""
        return self._elapsed / self._cost * cost if self._cost else math.inf

    def cost_in_time(self) -> float:
        """Return how many true evaluations fit in the time left, without the search's own time."""
        if not self._count or self._limit == math.inf:
            return math.inf
        each = self._true_seconds / self._count_true if self._count_true else self._seconds / self._cost
        overhead = max(self._elapsed - self.thinking - self._seconds, 0.0) / self._count
        return self.seconds_left / max(each + overhead, 1e-9)

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._began if self._began else 0.0
