"""Telling what a call wrote to a result file from what was there before it."""

import os
import time
from contextlib import suppress
from pathlib import Path

# File times are this coarse at worst.
TICK_NANOSECONDS = 2 * 10**9
COMPARED_BYTES = 1 << 16


class Before:
    """A file as it is before a call."""

    def __init__(self, path: Path) -> None:
        self._path, self._size, self._end = path, 0, b""
        self._written = _written(path)
        if self._written is None:
            return
        if abs(time.time_ns() - self._written) < TICK_NANOSECONDS:
            # Or writing it again might not show.
            os.utime(path, ns=(self._written, self._written - 2 * TICK_NANOSECONDS))
            self._written = _written(path)
        with suppress(OSError):
            self._size = path.stat().st_size
            self._end = self._old_end()

    def start_of_new_text(self) -> int | None:
        """In bytes: 0 unless the call only added lines to the file. None if it did not write it."""
        if _written(self._path) in (None, self._written):
            return None
        has_grown = self._path.stat().st_size > self._size and self._end.endswith(b"\n")
        return self._size if has_grown and self._old_end() == self._end else 0

    def _old_end(self) -> bytes:
        with self._path.open("rb") as file:
            start = file.seek(max(self._size - COMPARED_BYTES, 0))
            return file.read(self._size - start)


def _written(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None
