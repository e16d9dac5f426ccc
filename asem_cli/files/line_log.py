"""An append-only file of JSON lines, in which a half-written line spoils no other."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

# A flush survives the death of the process. Only a sync survives that of the machine, and it is slow.
SYNC_SECONDS = 0.1


class Line(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings", defer_build=True)


L = TypeVar("L", bound=Line)


def read_lines(path: Path, model: type[L]) -> Iterator[L]:
    """Every whole line of the file."""
    if not path.exists():
        return
    with path.open("rb") as file:
        for text in file:
            try:
                yield model.model_validate_json(text)
            except ValidationError:
                continue


@contextmanager
def append_lines(path: Path) -> Iterator[Callable[[Line], None]]:
    with path.open("a+b") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")
        synced = 0.0

        def append(line: Line) -> None:
            nonlocal synced
            file.write(line.model_dump_json().encode() + b"\n")
            file.flush()
            if time.monotonic() - synced > SYNC_SECONDS:
                os.fsync(file.fileno())
                synced = time.monotonic()

        yield append
