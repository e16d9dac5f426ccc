"""Running an external program for one point, without a shell."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from asem_cli.engine.errors import InputError
from asem_cli.problems.problem_file import Design, ProblemFile

# Room for the longest line of results. Whatever a program prints before it is never read.
TAIL_BYTES = 1 << 19
SHOWN_CHARACTERS = 300


class CallFailed(Exception):
    """A call gave no result. The message says why."""


class CallTimedOut(CallFailed):
    pass


class Command:
    def __init__(self, definition: ProblemFile, folder: Path) -> None:
        program, *arguments = definition.command or []
        self._words = [program if "{" in program else _find_program(program, folder), *arguments]
        self._placeholder = definition.placeholder()
        self._count = len(definition.output_words())
        self._timeout = definition.timeout
        self._folder = folder

    def __call__(self, design: Design) -> list[float]:
        with tempfile.TemporaryDirectory(prefix="asem-", ignore_cleanup_errors=True) as name:
            private = Path(name)
            # NOMAD's black boxes may write their result beside the input, under this name.
            point, output = private / "point.txt", private / "point.txt.output"
            point.write_text(" ".join(map(str, design.values())) + "\n", encoding="utf-8")
            values = {**design, "input": point, "output": output, "python": sys.executable}
            arguments = [
                self._placeholder.sub(lambda found: str(values[found[1]]) if found[1] else found[0][0], word)
                for word in self._words
            ]
            shown = shlex.join(arguments)
            try:
                status = self._run(arguments, private)
            except subprocess.TimeoutExpired:
                raise CallTimedOut(f"`{shown}` was stopped at the timeout of {self._timeout:g} s") from None
            except OSError as error:
                raise CallFailed(f"`{shown}` could not be started: {error.strerror}") from None
            try:
                return self._read(status, private / "stdout", output)
            except ValueError as error:
                printed = _printed(private)
                raise CallFailed(f"`{shown}` ended with exit status {status}{error}; {printed}") from None

    def _run(self, arguments: list[str], private: Path) -> int:
        # Files, not pipes: a child that outlives the program would hold a pipe open.
        with (private / "stdout").open("wb") as stdout, (private / "stderr").open("wb") as stderr:
            process = subprocess.Popen(
                arguments,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        try:
            return process.wait(self._timeout)
        finally:
            _end_tree(process)

    def _read(self, status: int, stdout: Path, output: Path) -> list[float]:
        if status != 0:
            raise ValueError
        if not output.is_file() and any("{output}" in word for word in self._words):
            raise ValueError(" without writing {output}")
        lines = _tail(output if output.is_file() else stdout).splitlines()
        words = re.split(r"[\s;]+|,\s+", lines[-1].strip()) if lines else []
        if len(words) != self._count:
            raise ValueError(f" and gave {len(words)} values on its last line, not {self._count}")
        try:
            # Fortran writes exponents with a D.
            return [float(re.sub(r"(?<=[\d.])[dD]", "e", word)) for word in words]
        except ValueError:
            raise ValueError(f" and its last line is not numbers: {lines[-1][:80]!r}") from None


def _find_program(program: str, folder: Path) -> str:
    """A program beside the problem file, or else on PATH."""
    beside = folder / program
    if shutil.which(str(beside.absolute())):
        return str(beside)
    if not os.path.dirname(program) and shutil.which(program):  # noqa: PTH120  (Path drops a leading ./)
        return program
    cause = "is not executable" if beside.is_file() else "is neither beside the problem file nor on PATH"
    raise InputError(f"the program {program!r} {cause}")


def _end_tree(process: subprocess.Popen[bytes]) -> None:
    """The family tree finds children that left the process group, and the group finds orphans."""
    if process.poll() is None:
        with suppress(psutil.Error):
            root = psutil.Process(process.pid)
            for member in [root, *root.children(recursive=True)]:
                with suppress(psutil.Error):
                    member.kill()
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - TAIL_BYTES))
        return file.read().decode("utf-8-sig", errors="replace").strip()


def _printed(private: Path) -> str:
    texts = {name: _tail(private / name)[-SHOWN_CHARACTERS:] for name in ("stdout", "stderr")}
    return ", ".join(f"{name}: {text!r}" for name, text in texts.items() if text) or "it printed nothing"
