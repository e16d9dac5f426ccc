"""An output folder: ours alone, written by one command at a time, and never left half-written."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from asem_cli.engine.core.errors import InputError
from asem_cli.system import system

MANIFEST = "manifest.json"
LOCK = ".lock"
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
def claim(
    folder: Path, kind: str, version: int, warn: Callable[[str], None]
) -> Iterator[dict[str, Any] | None]:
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
    with (folder / LOCK).open("ab") as file:
        try:
            _lock_patiently(file)
        except BlockingIOError:
            raise InputError(f"{folder}: another asem command is writing to this folder") from None
        except OSError as error:
            warn(f"{folder} cannot be locked ({error.strerror}), so run only one command on it at a time.")
        yield manifest()


def is_claimed(folder: Path) -> bool:
    """Whether a command is writing to it now."""
    try:
        with (folder / LOCK).open("rb") as file:
            system.lock(file, is_shared=True)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _lock_patiently(file: IO[bytes]) -> None:
    """`is_claimed` holds the lock for an instant."""
    try:
        system.lock(file, is_shared=False)
    except OSError:
        time.sleep(0.1)
        system.lock(file, is_shared=False)


def _is_litter(path: Path) -> bool:
    return path.name in (LOCK, UNFINISHED) or path.name.startswith(TRIAL_PREFIX)
