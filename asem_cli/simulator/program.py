"""Running one external program to its end, and leaving nothing of it behind."""

import os
import shutil
import threading
import uuid
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.system import system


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


def run_program(
    arguments: list[str], folder: Path, stdout: Path, stderr: Path, timeout: float | None
) -> int | None:
    """The exit status, or None if it ran into the timeout."""
    mark, expired = new_mark(), threading.Event()
    # Unlike a shell, other programs believe a PWD that they inherit.
    environment = os.environ | {mark: "1", "PWD": str(folder)}
    # Files, not pipes: a child that outlives the program would hold a pipe open.
    with stdout.open("wb") as out, stderr.open("wb") as err:
        program = system.Program(arguments, folder, environment, (out, err), mark)

    def expire() -> None:
        expired.set()
        program.end()

    # Popen's own timeout polls, which would add up to 50 ms to each call.
    timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), expire)
    try:
        if timeout:
            timer.start()
        status = program.process.wait()
    finally:
        timer.cancel()
        if timeout:
            timer.join()
        if not expired.is_set():
            program.end()
        program.process.wait()
    return None if expired.is_set() else status
