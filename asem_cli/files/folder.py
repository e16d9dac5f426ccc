"""An output folder: ours alone, written by one command at a time, and never left half-written."""

import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from asem_cli.engine.core.errors import InputError
from asem_cli.system import system

MANIFEST = "manifest.json"
LOCK = ".lock"
# On a file system with no locks, this file names the process that writes to the folder.
SOFT_LOCK = ".lock.pid"
# `is_claimed` holds the lock for an instant, so a second try follows after this long.
LOCK_SECONDS = 0.05
UNFINISHED = ".unfinished"
# Of the folders that `--try` leaves, perhaps before any search.
TRIAL_PREFIX = "asem-try-"


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """The error of a full disk names no file by itself."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), error.filename or str(path)) from None


def write_file(path: Path, content: str | bytes, *, keeps_mode: bool = False) -> None:
    """Replace a file in one step, so that a crash leaves the old content or the new."""
    unfinished = path.with_name(UNFINISHED)
    try:
        with naming(path), unfinished.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if keeps_mode:
            shutil.copymode(path, unfinished)
    except OSError:
        unfinished.unlink(missing_ok=True)
        raise
    try:
        system.move(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    write_file(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def format_of(folder: Path) -> object:
    return read_any_manifest(folder).get("format") if folder.is_dir() else None


def is_ours(folder: Path) -> bool:
    """Whether a command of ours writes to this folder, or has written it."""
    return folder.name.startswith(TRIAL_PREFIX) or str(read_any_manifest(folder).get("format")).startswith(
        "asem "
    )


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is missing, or holds no whole object."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def read_any_manifest(folder: Path) -> dict[str, Any]:
    return read_json(folder / MANIFEST)


def read_manifest(folder: Path, kind: str, version: int) -> dict[str, Any]:
    """The manifest of a folder in the format `kind`, whose version must be one that we know."""
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    manifest = read_any_manifest(folder)
    if manifest.get("format") != kind:
        raise InputError(f"{folder}: not a folder of {kind}: it has no readable {MANIFEST} of that format")
    if manifest.get("version") not in range(1, version + 1):
        raise InputError(
            f"{folder}: its format has version {manifest.get('version')}, "
            f"and this release reads up to {version}; upgrade asem"
        )
    return manifest


@contextmanager
def claim(folder: Path, kind: str, version: int) -> Iterator[dict[str, Any] | None]:
    """Lock a folder that is new, empty or of our format, and give its manifest if it has one."""

    def manifest() -> dict[str, Any] | None:
        if folder.is_file() or not all(map(_is_litter, folder.glob("*"))):
            try:
                return read_manifest(folder, kind, version)
            except InputError as error:
                raise InputError(f"{error}. It is left as it is; choose another with --out") from None
        return None

    manifest()  # before the lock, whose file has no business in a stranger's folder
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        yield manifest()


def is_claimed(folder: Path) -> bool:
    """Say whether a command is writing to the folder now. Nothing is created or changed."""
    mode = "r+b" if os.access(folder / LOCK, os.W_OK) else "rb"  # NFS locks only what is open for writing
    with suppress(OSError), (folder / LOCK).open(mode) as file:
        return not _try_lock(file)
    from filelock import SoftFileLock

    holder = SoftFileLock(folder / SOFT_LOCK).pid
    return holder is not None and psutil.pid_exists(holder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import filelock

    taken = f"{folder}: another asem command is writing to this folder"
    with (folder / LOCK).open("ab") as file, ExitStack() as stack:
        try:
            if not _try_lock(file):
                raise InputError(taken)
        except OSError:
            try:
                stack.enter_context(filelock.SoftFileLock(folder / SOFT_LOCK, timeout=2 * LOCK_SECONDS))
            except filelock.Timeout:
                # A holder that was killed is noticed only on its own machine.
                raise InputError(f"{taken}. If none is, delete {folder / SOFT_LOCK}") from None
        yield


def _try_lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed, or its process ends. Raises an OSError where there are no locks."""
    from filelock import lock_descriptor

    if lock_descriptor(file.fileno(), blocking=False):
        return True
    time.sleep(LOCK_SECONDS)
    return lock_descriptor(file.fileno(), blocking=False)


def _is_litter(path: Path) -> bool:
    return path.name in (LOCK, SOFT_LOCK, UNFINISHED) or path.name.startswith(TRIAL_PREFIX)
