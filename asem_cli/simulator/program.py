"""Running one external program to its end, and leaving nothing of it behind."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import psutil

from asem_cli.engine.core.errors import InputError
from asem_cli.simulator.descendants import STARTING, end_descendants, new_mark


def find_program(program: str, folder: Path) -> str:
    """A program beside the problem file, or else on PATH."""
    beside = folder / program
    if shutil.which(str(beside.absolute())):
        return str(beside)
    if not os.path.dirname(program) and shutil.which(program):  # noqa: PTH120  (Path drops a leading ./)
        return program
    cause = "is not executable" if beside.is_file() else "is neither beside the problem file nor on PATH"
    raise InputError(f"the program {program!r} {cause}")


def run_program(
    arguments: list[str], folder: Path, stdout: Path, stderr: Path, timeout: float | None
) -> int | None:
    """The exit status, or None if it ran into the timeout."""
    mark, older, expired = new_mark(), psutil.pids(), threading.Event()
    # Unlike a shell, other programs believe a PWD that they inherit.
    environment = os.environ | {mark: "1", "PWD": str(folder)}
    with STARTING:
        process = _start(arguments, folder, environment, stdout, stderr)

    def expire() -> None:
        expired.set()
        end_descendants([mark], [process.pid], older)

    # Popen's own timeout polls, which would add up to 50 ms to each call.
    timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), expire)
    try:
        if timeout:
            timer.start()
        status = process.wait()
    finally:
        timer.cancel()
        if expired.is_set():
            timer.join()
        else:
            end_descendants([mark], [process.pid], older)
        process.wait()
    return None if expired.is_set() else status


def _start(
    arguments: list[str], folder: Path, environment: dict[str, str], stdout: Path, stderr: Path
) -> subprocess.Popen[bytes]:
    # Files, not pipes: a child that outlives the program would hold a pipe open.
    with stdout.open("wb") as out, stderr.open("wb") as err:
        try:
            return subprocess.Popen(
                arguments,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except OSError as error:
            path = folder / (shutil.which(arguments[0]) or arguments[0])
            if error.errno not in (errno.ENOEXEC, errno.ENOENT) or not path.is_file():
                raise
            with path.open("rb") as file:
                first = file.readline(200)
            if first.startswith(b"#!"):
                cause = "has Windows line ends" if b"\r" in first else "names a program that is not there"
                raise OSError(error.errno, f"its #! line {cause}") from None
            if b"\0" in first:
                raise
    # A shell takes a script with no #! for one of its own, and so does NOMAD.
    interpreter = sys.executable if path.suffix == ".py" else "/bin/sh"
    return _start([interpreter, str(path), *arguments[1:]], folder, environment, stdout, stderr)
