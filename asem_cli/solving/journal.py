"""Every evaluation of a user's model, stored as it ends and found again by its point."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from asem_cli.engine.errors import InputError
from asem_cli.files.folder import MANIFEST, claim, write_json
from asem_cli.files.line_log import Line, append_lines, read_lines
from asem_cli.problems.sources import fingerprints
from asem_cli.problems.user import UserProblem
from asem_cli.problems.variables import Choice

FORMAT, VERSION = "asem solve", 1
JOURNAL = "journal.jsonl"
Say = Callable[[str], None]


class Entry(Line):
    """One line of the journal: the values that the model received, and what it gave."""

    x: tuple[Choice, ...]
    objective: float
    constraints: tuple[float, ...] = ()
    cause: str | None = None
    # The limit in seconds, if the call ran into it.
    timeout: float | None = None

    @property
    def violation(self) -> float:
        unknown = any(map(math.isnan, (self.objective, *self.constraints)))
        return math.nan if unknown else max((0.0, *self.constraints))


class Journal:
    def __init__(self, entries: list[Entry], append: Callable[[Line], None], timeout: float | None) -> None:
        self.entries = entries
        self._append = append
        self._unused: dict[tuple[Choice, ...], deque[Entry]] = {}
        for entry in entries:
            # A call that ran out of time is worth another try once it is given more.
            if entry.timeout is None or entry.timeout >= (timeout or math.inf):
                self._unused.setdefault(entry.x, deque()).append(entry)

    def take(self, x: tuple[Choice, ...]) -> Entry | None:
        """The next stored evaluation of this point. A noisy model may have several."""
        stored = self._unused.get(x)
        return stored.popleft() if stored else None

    def unused(self) -> list[Entry]:
        return [entry for stored in self._unused.values() for entry in stored]

    def add(self, entry: Entry) -> None:
        self._append(entry)
        self.entries.append(entry)


@contextmanager
def open_journal(folder: Path, problem: UserProblem, fresh: bool, say: Say) -> Iterator[Journal]:
    path, described = folder / JOURNAL, _describe(problem)
    with claim(folder, FORMAT, VERSION) as manifest:
        entries = list(read_lines(path, Entry))
        # If no call ever worked, the fault lay outside the points, and it may have been mended.
        if path.exists() and (fresh or all(entry.cause for entry in entries)):
            kept = _set_aside(folder)
            say(f"Starting again. The earlier journal is kept as {kept}.")
            entries = []
        if entries and manifest:
            if changed := _changes(manifest, described, "model"):
                raise InputError(
                    f"{problem.document.source}: {changed} changed since {folder} was written, so its "
                    f"{len(entries)} evaluations may no longer hold. Undo the edit, choose another --out, "
                    "or start again with --fresh, which keeps the old journal"
                )
            if changed := _changes(manifest, described, "search"):
                say(f"{changed} changed. Stored evaluations are reused wherever the search meets them.")
        write_json(folder / MANIFEST, described)
        with append_lines(path) as append:
            yield Journal(entries, append, problem.definition.timeout)


def _describe(problem: UserProblem) -> dict[str, Any]:
    """`model` is all that gives an evaluation its meaning. `search` only decides which points are asked."""
    definition = problem.definition
    model = {
        f"`{key}`": getattr(definition, key) for key in ("objective", "command", "constraints", "outputs")
    }
    model["the list of variables"] = list(definition.variables)
    sources = [path for path in problem.sources if path != problem.file]
    search = {f"`{key}`": repr(getattr(definition, key)) for key in ("method", "seed", "maximize", "noisy")}
    search["`options`"] = repr(definition.parameters())
    search |= {f"`{name}`": repr(variable) for name, variable in definition.variables.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": model | fingerprints(sources, problem.folder),
        "search": search,
    }


def _changes(old: dict[str, Any], new: dict[str, Any], part: str) -> str:
    before = old[part] if isinstance(old.get(part), dict) else {}
    return ", ".join(key for key in before | new[part] if before.get(key) != new[part].get(key))


def _set_aside(folder: Path) -> Path:
    """Keep the journal, with the manifest that says which model it belongs to."""
    kept = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
    kept.mkdir()
    (kept / MANIFEST).write_bytes((folder / MANIFEST).read_bytes())
    (folder / JOURNAL).rename(kept / JOURNAL)
    return kept
