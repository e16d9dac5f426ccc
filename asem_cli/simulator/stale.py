"""Telling what a call wrote to a result file from what was there before it."""

import os
import time
from contextlib import suppress
from pathlib import Path

# File times are this coarse at worst.
TICK_NANOSECONDS = 2 * 10**9
COMPARED_BYTES = 1 << 16
# A blank line that no program prints. It outlasts a call only if that appends to the file.
MARK = b" \t \n"


class Before:
    """A file as it is before a call.

    One that is written anew may begin with the very lines that it had, so where that matters it `is_marked`.
    """

    def __init__(self, path: Path, *, is_marked: bool = False) -> None:
        self._path, self._size, self._end, self._mark = path, 0, b"", b""
        self._written = written = _written(path)
        if written is None:
            return
        with suppress(OSError):
            self._size = path.stat().st_size
            self._end = self._old_end()
            if is_marked and self._end.endswith(b"\n"):
                with path.open("ab") as file:
                    file.write(MARK)
                self._mark = MARK
        # Or writing it again might not show.
        is_recent = abs(time.time_ns() - written) < TICK_NANOSECONDS
        if is_recent or self._mark:
            os.utime(path, ns=(written, written - 2 * TICK_NANOSECONDS * is_recent))
            self._written = _written(path)

    def start_of_new_text(self) -> int | None:
        """In bytes: 0 unless the call only added lines to the file. None if it did not write it.

        It takes the mark out, so it is asked once.
        """
        is_written = _written(self._path) not in (None, self._written)
        with suppress(OSError):
            has_old_text = self._end.endswith(b"\n") and self._old_end() == self._end
            if has_old_text and self._take_mark() and is_written and self._path.stat().st_size > self._size:
                return self._size
        return 0 if is_written else None

    def _take_mark(self) -> bool:
        if not self._mark:
            return True
        with self._path.open("r+b") as file:
            file.seek(self._size)
            if is_there := file.read(len(self._mark)) == self._mark:
                new = file.read()
                file.seek(self._size)
                file.write(new)
                file.truncate()
        return is_there

    def _old_end(self) -> bytes:
        with self._path.open("rb") as file:
            start = file.seek(max(self._size - COMPARED_BYTES, 0))
            return file.read(self._size - start)


def _written(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None
