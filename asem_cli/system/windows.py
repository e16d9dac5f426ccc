"""Windows. A job object holds each tree of processes, and ends it when its last handle closes."""

import _winapi
import ctypes
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from ctypes import wintypes
from pathlib import Path
from typing import IO

import psutil

assert sys.platform == "win32"

# No AutoRun commands, no !variables!, and only the outer quotes come off.
SHELL = [os.environ.get("COMSPEC", "cmd.exe"), "/d", "/v:off", "/s", "/c"]
QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
HARMLESS = re.compile(r"[\w@+:./\\-]+")
# cmd reads these even within quotes.
UNQUOTABLE = re.compile(r'["%\r\n]')
STOP_SIGNALS = [signal.SIGTERM, signal.SIGBREAK]
# STATUS_CONTROL_C_EXIT
INTERRUPTED = {0xC000013A}
OWN_FOLDERS = [os.environ.get("SYSTEMROOT", r"C:\Windows")]
HAS_SYMBOLIC_LINKS = False
PATH_WORD, PATH_FLAGS = re.compile(r"(?:\b[A-Za-z]:(?=/))?[\w./*+@~-]+"), re.IGNORECASE
BATCH_FILES, PROGRAMS = (".bat", ".cmd"), (".com", ".exe", ".bat", ".cmd")
# A reader, or a virus scanner, holds a file for a moment.
PATIENCE_SECONDS, POLL_SECONDS = 3.0, 0.02
CREATE_SUSPENDED, KILL_ON_JOB_CLOSE = 0x4, 0x2000
ACCOUNTING, EXTENDED_LIMITS = 1, 9

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateJobObjectW.restype = wintypes.HANDLE


def join_command(words: list[str]) -> str:
    """As one would type it."""
    return " ".join(each if HARMLESS.fullmatch(each) else _quoted(each.replace('"', '""')) for each in words)


def lexer(text: str, *, parts_operators: bool = False) -> shlex.shlex:
    """A backslash parts a path, and escapes nothing."""
    found = shlex.shlex(text, posix=True, punctuation_chars=parts_operators)
    found.whitespace_split, found.commenters, found.escape = True, "", ""
    return found


def refuse_arguments(arguments: list[str]) -> None:
    """cmd reads those of a batch file. Raises a ValueError."""
    for each in arguments if arguments[0].lower().endswith(BATCH_FILES) else ():
        Script().add_value(each)


class Script:
    """Built from the left. A value that cmd could misread is quoted, or else raises a ValueError."""

    def __init__(self) -> None:
        self._text, self._has_line_ended = "", False

    def __str__(self) -> str:
        return self._text

    def add_text(self, text: str) -> None:
        """Lines are commands, as they are to sh."""
        for number, line in enumerate(text.split("\n")):
            self._has_line_ended |= number > 0
            self._add(line)

    def add_value(self, value: str) -> None:
        if found := UNQUOTABLE.search(value):
            raise ValueError(f"cmd cannot keep {value!r} as text, since it holds {found[0]!r}")
        is_in_quotes = self._text.count('"') % 2
        self._add(value if is_in_quotes or HARMLESS.fullmatch(value) else _quoted(value))

    def _add(self, text: str) -> None:
        if self._has_line_ended and text.strip():
            before, text, self._has_line_ended = self._text.rstrip(), text.lstrip(), False
            if before.endswith((" \\", "^")):  # the line is continued
                self._text = before[:-1]
            else:
                is_joined = not before or before.endswith(("&", "|", "(")) or text.startswith(("&", "|", ")"))
                self._text = before + (" " if is_joined else " & ")
        self._text += text


def _quoted(text: str) -> str:
    """A backslash before the closing quote would escape it."""
    return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", text) + '"'


def with_slashes(text: str) -> str:
    return text.replace("\\", "/")


def normal(path: Path) -> Path:
    """An absolute one gets the letter case that it has on the disk."""
    with suppress(OSError, ValueError):
        return Path(os.path.realpath(path) if path.is_absolute() else os.path.normpath(path))
    return path


def find_program(path: Path) -> Path | None:
    """Its ending may be left out."""
    endings = [""] if path.suffix.lower() in (*PROGRAMS, ".py") else PROGRAMS
    return next(filter(os.path.isfile, (Path(f"{path}{each}") for each in endings)), None)


def is_executable(path: Path) -> bool:
    return path.suffix.lower() in PROGRAMS


def link(path: Path, target: Path) -> None:
    """Few users may make a symbolic link. This is a junction or a hard link, or else a copy."""
    if path.exists():
        raise FileExistsError(path)
    source = normal(path.parent / target)
    with suppress(OSError):
        if source.is_dir():
            _winapi.CreateJunction(str(source), str(path))
        else:
            path.hardlink_to(source)
    if source.is_dir() and not (path.exists() and path.samefile(source)):
        shutil.copytree(source, path, dirs_exist_ok=True)
    elif source.is_file() and not path.exists():
        shutil.copy2(source, path)


def remove_link(path: Path) -> None:
    """Remove a file or what `link` made, and never what that leads to."""
    with suppress(OSError):
        path.unlink()  # a junction too
    shutil.rmtree(path, ignore_errors=True)


def move(path: Path, target: Path) -> None:
    """A file that is open cannot be replaced."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            path.replace(target)
            return
        except PermissionError as error:
            if time.monotonic() > deadline:
                raise PermissionError(error.errno, "it is open in another program", str(target)) from None
            time.sleep(POLL_SECONDS)


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION"""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
        ("counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class _Accounting(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION"""

    _fields_ = (
        ("times", ctypes.c_int64 * 4),
        ("totals", wintypes.DWORD * 2),
        ("active", wintypes.DWORD),
        ("ended", wintypes.DWORD),
    )


def _job_of(process: int) -> wintypes.HANDLE:
    job, limits = wintypes.HANDLE(_kernel.CreateJobObjectW(None, None)), _Limits(flags=KILL_ON_JOB_CLOSE)
    is_set = _kernel.SetInformationJobObject(
        job, EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits)
    )
    if not (is_set and _kernel.AssignProcessToJobObject(job, wintypes.HANDLE(process))):
        raise ctypes.WinError(ctypes.get_last_error())
    return job


class Program:
    """With all that it starts."""

    def __init__(
        self,
        arguments: list[str],
        folder: Path,
        environment: dict[str, str],
        streams: tuple[IO[bytes], IO[bytes]],
        mark: str,
    ) -> None:
        # Suspended, so that it starts nothing before it is in the job. Ctrl-C does not reach its new group.
        self.process = subprocess.Popen(
            _command_line(arguments, folder),
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=streams[0],
            stderr=streams[1],
            creationflags=CREATE_SUSPENDED | subprocess.CREATE_NEW_PROCESS_GROUP,
        )
        handle = int(self.process._handle)  # type: ignore[attr-defined]
        try:
            self._job = _job_of(handle)
        except OSError:
            self.process.kill()
            raise
        ctypes.WinDLL("ntdll").NtResumeProcess(wintypes.HANDLE(handle))

    def wait(self, seconds: float) -> int | None:
        """Return the exit status, or None if it runs on."""
        with suppress(subprocess.TimeoutExpired):
            return self.process.wait(seconds)
        return None

    def end(self, *, is_urgent: bool = False) -> None:
        """It waits for them, since their files cannot be moved or removed until then."""
        _kernel.TerminateJobObject(self._job, 1)
        counts, deadline = _Accounting(active=1), time.monotonic() + PATIENCE_SECONDS
        asked = (self._job, ACCOUNTING, ctypes.byref(counts), ctypes.sizeof(counts), None)
        while _kernel.QueryInformationJobObject(*asked) and counts.active and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
        _kernel.CloseHandle(self._job)


def _command_line(arguments: list[str], folder: Path) -> str:
    if arguments[:-1] == SHELL:
        return f'{subprocess.list2cmdline(SHELL)} "{arguments[-1]}"'
    # Windows would look for the program from our own folder, and not from the call's.
    program = str(find_program(folder / arguments[0]) or shutil.which(arguments[0]) or arguments[0])
    arguments = [*[sys.executable] * program.lower().endswith(".py"), program, *arguments[1:]]
    try:
        refuse_arguments(arguments)
    except ValueError as error:
        raise OSError(0, str(error)) from None
    if program.lower().endswith(BATCH_FILES):
        return _command_line([*SHELL, join_command(arguments)], folder)
    return subprocess.list2cmdline(arguments)


def become_worker() -> None:
    """Ctrl-C reaches every process of a console, and the parent must decide what ends."""
    for each in (signal.SIGINT, signal.SIGBREAK):
        signal.signal(each, signal.SIG_IGN)
    # Its handle stays open until this process ends.
    _job_of(_winapi.GetCurrentProcess())


def end_with(parent: int, mark: str, clean_up: Callable[[], None]) -> None:
    """Wait for the parent's end, and then end this worker with all that it has started."""
    with suppress(OSError):
        _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
    clean_up()
    os._exit(1)


def end_workers(marks: Collection[str], workers: Collection[int]) -> None:
    for each in workers:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(each)
            process.kill()
            process.wait(PATIENCE_SECONDS)
