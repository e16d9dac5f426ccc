"""Choosing between this machine and a cluster."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from asem_cli.files.extras import require
from asem_cli.running.processes import LocalExecutor

if TYPE_CHECKING:
    from asem_cli.running.cluster import ClusterExecutor

Workers: TypeAlias = "LocalExecutor | ClusterExecutor"


def open_executor(
    jobs: int,
    scheduler: str | None,
    files: Iterable[Path],
    environment: Mapping[str, str],
    say: Callable[[str], None],
) -> Workers:
    if scheduler is None:
        return LocalExecutor(jobs, environment)
    require("distributed", "cluster", "--scheduler")
    from asem_cli.running.cluster import ClusterExecutor

    return ClusterExecutor(scheduler, files, environment, say)
