"""Running on a Dask cluster, whose workers need asem installed and share no disk with the user."""

import logging
import os
from collections.abc import Callable, Generator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from asem_cli.engine.errors import InputError
from asem_cli.experiments.code_version import source_digest
from asem_cli.experiments.running.execute import Bundle, execute
from asem_cli.experiments.running.run import Record, Run
from asem_cli.experiments.running.solvers import require

CONNECT_SECONDS = 10
# Enough to keep a large cluster busy, without handing the scheduler a whole experiment at once.
MAX_SUBMITTED = 2_000


def connect(address: str) -> Any:
    require("distributed", "cluster", "--scheduler")
    import distributed

    # Dask logs a traceback for each lost connection, which we report in a line of our own.
    for library in ("distributed", "distributed.client", "tornado"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None


def run_on_cluster(runs: list[Run], client: Any, say: Callable[[str], None]) -> Generator[Record, None, None]:
    """Yield a record for each run as it ends. Dask gives a lost worker's runs to the others."""
    import distributed

    files = {run.file: run.spec.options["files"] for run in runs if run.file}

    @cache
    def bundle(file: Path) -> Bundle:
        paths = {name: file.parent / name for name in files[file]}
        return {name: (path.read_bytes(), os.access(path, os.X_OK)) for name, path in paths.items()}

    address = client.scheduler.address
    if not client.scheduler_info()["workers"]:
        say(f"Waiting for a worker to join {address}.")
    waiting, submitted = iter(runs), dict[Any, Run]()
    finished: Any = distributed.as_completed(loop=client.loop)  # type: ignore[no-untyped-call]

    def submit(count: int) -> None:
        for run in islice(waiting, count):
            task = _Task(run, bundle(run.file) if run.file else None, source_digest(run.solver))
            future = client.submit(_Task.execute, task, pure=False)
            submitted[future] = run
            finished.add(future)

    submit(MAX_SUBMITTED)
    for future in finished:
        run = submitted.pop(future)
        try:
            record = future.result()
        except distributed.KilledWorker:
            record = run.failure("Its worker process died.")
        except Exception as error:
            if client.status != "running":
                raise ConnectionError(f"the scheduler at {address} was lost") from None
            record = run.failure(f"{type(error).__name__}: {error}")
        yield record
        submit(1)


class _Task:
    """Not a dataclass or a dict, which Dask would search for tasks of its own."""

    def __init__(self, run: Run, bundle: Bundle | None, digest: str) -> None:
        self._run, self._bundle, self._digest = run, bundle, digest

    def execute(self) -> Record:
        if source_digest(self._run.solver) != self._digest:
            return self._run.failure("The worker has another version of asem than this command.")
        return execute(self._run, self._bundle)
