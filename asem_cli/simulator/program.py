"""Running one external program to its end, and leaving nothing of it behind."""

import math
import os
import shutil
import time
import uuid
from collections.abc import Sequence
from enum import Enum, auto
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.simulator.file_state import stamp_of
from asem_cli.system import system

MAX_OUTPUT_BYTES, KEPT_BYTES = 250_000_000, 1_000_000
WATCH_SECONDS = 0.02


def new_mark() -> str:
    """Of a tree of processes: the name of an environment variable, and not a value, so that marks nest."""
    return f"ASEM_{uuid.uuid4().hex}"


def find_program(program: str, folder: Path) -> str:
    """A program beside the problem file, or else on PATH."""
    if beside := system.find_program(folder / program):
        return str(beside)
    if not os.path.dirname(program) and shutil.which(program):  # noqa: PTH120  (Path drops a leading ./)
        return program
    is_there = (folder / program).is_file()
    cause = "is not executable" if is_there else "is neither beside the problem file nor on PATH"
    raise InputError(f"the program '{program}' {cause}")


class Ending(Enum):
    """This is why we ended a program."""

    TIMEOUT = auto()
    TOO_MUCH_OUTPUT = auto()


def run_program(
    arguments: list[str],
    folder: Path,
    environment: dict[str, str],
    outputs: Sequence[Path],
    timeout: float | None,
) -> int | Ending:
    """Return the exit status, or why it was ended. `outputs` are its stdout, its stderr and other logs."""
    mark, deadline = new_mark(), time.monotonic() + (timeout or math.inf)
    # Unlike a shell, other programs believe a PWD that they inherit.
    environment = environment | {mark: "1", "PWD": str(folder)}
    most = dict.fromkeys(outputs, MAX_OUTPUT_BYTES) | {
        path: _size(path) + MAX_OUTPUT_BYTES for path in outputs[2:]
    }
    # Files, not pipes: a child that outlives the program would hold a pipe open.
    with outputs[0].open("wb") as out, outputs[1].open("wb") as err:
        program = system.Program(arguments, folder, environment, (out, err), mark)
    status: int | Ending | None = None
    try:
        while status is None:
            status = program.wait(max(min(WATCH_SECONDS, deadline - time.monotonic()), 0))
            if any(_size(path) > size for path, size in most.items()):
                status = Ending.TOO_MUCH_OUTPUT
            elif status is None and time.monotonic() >= deadline:
                status = Ending.TIMEOUT
    finally:
        program.end(is_urgent=status is Ending.TOO_MUCH_OUTPUT)
        program.process.wait()
    return status


def keep_head_and_tail(path: Path) -> None:
    """Cut the middle out of a long log."""
    if _size(path) > 2 * KEPT_BYTES:
        with path.open("r+b") as file:
            file.seek(-KEPT_BYTES, os.SEEK_END)
            tail = file.read()
            file.seek(KEPT_BYTES)
            file.write(b"\n[asem has cut the middle of this file]\n" + tail)
            file.truncate()


def _size(path: Path) -> int:
    return stamp.size if (stamp := stamp_of(path)) else 0
