"""This module measures a solver's own time, in which neither the problem nor the runner has a part."""

from time import perf_counter


class Stopwatch:
    """A stopwatch adds up the time from each `start` to the next `stop`, or within each `with` block."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._started: float | None = None

    def start(self) -> None:
        self._started = perf_counter()

    def stop(self, *_: object) -> None:
        started, self._started = self._started, None
        if started is not None:
            self.seconds += perf_counter() - started

    __enter__, __exit__ = start, stop
