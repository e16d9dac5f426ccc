"""Running on a Dask cluster, whose workers need asem installed and share no disk with the user."""

import logging
import math
import multiprocessing
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import distributed

from asem_cli.engine.errors import InputError
from asem_cli.solving.processes import Packed, ProcessDied, Processes, mirrored

T = TypeVar("T")
CONNECT_SECONDS = 10
RECOUNT_SECONDS = 1.0


class ClusterExecutor(Executor):
    """Dask gives a lost worker's calls to the others. `files` go once to each worker, also to a late one."""

    def __init__(
        self, address: str, files: Iterable[Path], environment: Mapping[str, str], say: Callable[[str], None]
    ) -> None:
        # Dask logs a traceback for each lost connection, which we report in a line of our own.
        for library in ("distributed", "distributed.client", "tornado"):
            logging.getLogger(library).setLevel(logging.CRITICAL)
        connect: Any = distributed.Client
        self._address, self._plugin = address, _Outpost(files, environment)
        try:
            self._client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
        try:
            self._client.register_plugin(self._plugin)
        except Exception as error:
            self.shutdown()
            raise InputError(
                f"--scheduler {address}: it needs this version of asem throughout ({error})"
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._threads, self._counted = 0, -math.inf
        if not self._client.nthreads():
            say(f"Waiting for a worker to join {address}.")

    def size(self) -> int:
        if time.monotonic() - self._counted > RECOUNT_SECONDS:
            self._check_connection()
            with suppress(OSError):
                self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return max(self._threads, 1)

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        self._check_connection()
        ours: Future[T] = Future()
        ours.set_running_or_notify_cancel()

        def relay(theirs: Future[T]) -> None:
            try:
                ours.set_result(theirs.result())
            except distributed.KilledWorker:
                ours.set_exception(ProcessDied())
            except (CancelledError, distributed.CancelledError):
                ours.set_exception(self._lost())
            except BaseException as error:
                ours.set_exception(error if self._client.status == "running" else self._lost())

        task = Packed(function, *args, **kwargs)
        self._executor.submit(_run_at_outpost, self._plugin.name, task).add_done_callback(relay)
        return ours

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        if self._client.status == "running":
            with suppress(Exception):
                self._client.unregister_worker_plugin(self._plugin.name)
        self._client.close()

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"the scheduler at {self._address} was lost")


class _Outpost(distributed.WorkerPlugin):
    """On each worker: a copy of the user's files, and the processes that make the calls."""

    def __init__(self, files: Iterable[Path], environment: Mapping[str, str]) -> None:
        self.name, self._environment = f"asem-{uuid.uuid4().hex}", environment
        self._files = {path: (path.read_bytes(), os.access(path, os.X_OK)) for path in files}

    def setup(self, worker: Any) -> None:
        # Under a nanny the worker is a daemon, and Python lets no daemon start a process.
        multiprocessing.current_process().daemon = False
        self._root = Path(tempfile.mkdtemp(prefix="asem-", dir=worker.local_directory))
        for original, (content, is_executable) in self._files.items():
            path = mirrored(original, self._root)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            path.chmod(0o700 if is_executable else 0o600)
        self.processes = Processes(self._environment, self._root, diverts=False)

    def teardown(self, worker: Any) -> None:
        self.processes.close()
        shutil.rmtree(self._root, ignore_errors=True)


def _run_at_outpost(name: str, task: Packed) -> Any:
    worker: Any = distributed.get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    # Dask cancels the tasks of a client that is gone, but cannot stop one that is running.
    return worker.plugins[name].processes.run(task, lambda: state.state != "cancelled")
