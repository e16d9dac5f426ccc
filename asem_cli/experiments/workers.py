"""Running on this machine's cores, through joblib."""

import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from typing import Any

from asem_cli.experiments.running.execute import execute
from asem_cli.experiments.running.run import Record, Run


def run_locally(runs: list[Run], jobs: int | None) -> Generator[Record, None, None]:
    """Yield a record for each run as it ends. A run that kills its worker fails alone."""
    from joblib import cpu_count
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting, jobs = deque(runs), min(jobs or cpu_count(), len(runs))
    while waiting:
        started: dict[str, Run] = {}
        try:
            yield from _run_in_pool(waiting, started, jobs)
        except TerminatedWorkerError:
            # The pool does not say whose worker died, so each suspect gets a turn alone.
            for suspect in started.values():
                try:
                    yield from _run_in_pool(deque([suspect]), {}, 1)
                except TerminatedWorkerError:
                    yield suspect.failure("Its worker process died.")


def _run_in_pool(waiting: deque[Run], started: dict[str, Run], jobs: int) -> Iterator[Record]:
    """Move runs from `waiting` to `started`, and drop them from there as they end."""
    from joblib import Parallel, delayed, parallel_config

    def tasks() -> Iterator[Any]:
        while waiting:
            run = waiting.popleft()
            started[run.id] = run
            yield delayed(execute)(run)

    # One BLAS thread, so that round-off does not depend on the number of jobs. With n_jobs=1 joblib would
    # use this process, which a crashing model would end; so one job is two workers with one run at a time.
    with parallel_config("loky", inner_max_num_threads=1, initializer=_serve, initargs=(os.getpid(),)):
        pool = Parallel(
            n_jobs=max(jobs, 2),
            pre_dispatch=1 if jobs == 1 else 2 * jobs,
            batch_size=1,
            return_as="generator_unordered",
        )
        records = pool(tasks())
    try:
        for record in records:
            del started[record.id]
            yield record
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib warns of the runs that it cancels
            records.close()


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, keep a model's prints out of the results, and die with the parent."""
    import psutil

    signal.signal(signal.SIGINT, lambda *_: None)
    os.dup2(2, 1)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        for child in psutil.Process().children(recursive=True):
            child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
