"""Telling how a file has changed, and whether it has been read, without writing to it."""

import os
import sys
import time
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

COMPARED_BYTES = 1 << 12
# File times are this coarse at worst.
TICK_NANOSECONDS = 2 * 10**9


class Change(Enum):
    CREATED = auto()
    APPENDED = auto()
    REWRITTEN = auto()
    DELETED = auto()


class Stamp(NamedTuple):
    """A stamp is a file's time of modification and its size."""

    modified: int
    size: int


def stamp_of(path: Path | str) -> Stamp | None:
    try:
        status = os.stat(path)  # noqa: PTH116  (it is called for each file after each evaluation)
    except OSError:
        return None
    return Stamp(status.st_mtime_ns, status.st_size)


class FileState:
    """This is a file as it was at one moment. It need not have existed."""

    def __init__(self, path: Path) -> None:
        self.path, self.stamp = path, stamp_of(path)
        self.size = self.stamp.size if self.stamp else 0
        self._true_time = self.stamp.modified if self.stamp else 0
        self._end = self._read_old_end() if self.size else b""

    def change(self) -> Change | None:
        """A file that was written anew, with its old lines and more, looks appended to."""
        now = stamp_of(self.path)
        if now == self.stamp:
            return None
        if now is None or self.stamp is None:
            return Change.DELETED if now is None else Change.CREATED
        has_old_lines = not self.size or (self._end.endswith(b"\n") and self._read_old_end() == self._end)
        return Change.APPENDED if now.size > self.size and has_old_lines else Change.REWRITTEN

    def backdate(self) -> None:
        """Date a new file back, or writing it again within one tick of the clock would not show."""
        if self.stamp:
            is_new = abs(time.time_ns() - self.stamp.modified) < TICK_NANOSECONDS
            self._true_time, earlier = (
                self.stamp.modified,
                self.stamp.modified - 2 * TICK_NANOSECONDS * is_new,
            )
            with suppress(OSError):  # this also takes back our own read
                os.utime(self.path, ns=(self._true_time, earlier))
            self.stamp = stamp_of(self.path)

    def restore_time(self) -> None:
        """Undo `backdate` on a file that nothing has written since."""
        if self.stamp:
            with suppress(OSError):
                os.utime(self.path, ns=(self.path.stat().st_atime_ns, self._true_time))

    def _read_old_end(self) -> bytes:
        with suppress(OSError), self.path.open("rb") as file:
            start = file.seek(max(self.size - COMPARED_BYTES, 0))
            return file.read(self.size - start)
        return b""


class FileUse(NamedTuple):
    """This is what one evaluation did to files, which are named from the problem's folder."""

    written: frozenset[str] = frozenset()
    # Of the files that were marked as unread. None where the file system keeps no times of access.
    read: frozenset[str] | None = frozenset()


def shows_reads(folder: Path) -> bool:
    """Say whether reading a file there moves its time of access."""
    if sys.platform == "linux":
        return not os.statvfs(folder).f_flag & os.ST_NOATIME
    else:  # noqa: RET505  (for mypy, which checks each system apart)
        return False


def mark_unread(path: Path, *, dates_back: bool) -> None:
    """Set its time of access to that of its last write, from which any read moves it.

    A file that may be written again within one tick `dates_back` a little, so that this shows too.
    """
    with suppress(OSError):
        written = path.stat().st_mtime_ns - dates_back
        os.utime(path, ns=(written, written))


def was_read(path: Path, marked: Stamp | None) -> bool:
    """Say whether a file has been read since it was marked as unread, which gave it this stamp."""
    with suppress(OSError):
        return marked is not None and path.stat().st_atime_ns != marked.modified
    return False


class Throttle:
    """This keeps the looks at a folder to a small share of the time, since a large one is slow to list."""

    SHARE, LONGEST_PAUSE = 0.01, 60.0

    def __init__(self, free_looks: int = 2) -> None:
        self._next_look, self._began, self._free_looks = 0.0, 0.0, free_looks

    def is_due(self) -> bool:
        self._began = time.monotonic()
        return self._free_looks > 0 or self._began >= self._next_look

    def note_look(self) -> None:
        """Note the end of a look that began right after `is_due`."""
        self._free_looks -= 1
        self._next_look = self._began + min((time.monotonic() - self._began) / self.SHARE, self.LONGEST_PAUSE)
