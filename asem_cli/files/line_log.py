"""An append-only file of JSON lines, in which a half-written line spoils no other."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from asem_cli.files.folder import naming, write_file

# A write survives the death of the process. Only a sync survives that of the machine, and it is slow.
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
    # Unbuffered, so that a write that fails is not tried again when the file closes.
    with path.open("a+b", buffering=0) as file:
        file.seek(max(file.tell() - 1, 0))
        lead, synced = b"" if file.read(1) in (b"", b"\n") else b"\n", 0.0

        def append(line: Line) -> None:
            nonlocal lead, synced
            rest, lead = lead + line.model_dump_json().encode() + b"\n", b""
            with naming(path):
                while rest:
                    rest = rest[file.write(rest) :]
                if time.monotonic() - synced > SYNC_SECONDS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()

        yield append


def write_lines(path: Path, lines: Iterable[Line]) -> None:
    write_file(path, "".join(line.model_dump_json() + "\n" for line in lines))
