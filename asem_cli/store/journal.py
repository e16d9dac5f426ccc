"""A solve folder's record: every call as it ends, and a manifest that says which model made it."""

import base64
import json
import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import MANIFEST, claim, read_any_manifest, read_json, write_json
from asem_cli.files.line_log import Line, append_lines, read_lines, write_lines
from asem_cli.problem.kinds import Choice
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.causes import is_setup_fault
from asem_cli.simulator.outcome import Measured
from asem_cli.store.format import CALLS, FORMAT, JOURNAL, KNOWN, RESULT, VERSION
from asem_cli.store.identity import search_id
from asem_cli.store.manifest import (
    NAMES,
    come_or_gone,
    describe,
    is_edit,
    model_changes,
    part,
    search_changes,
)
from asem_cli.store.new_variables import NewVariables
from asem_cli.system import system

# Longer vectors are stored as bytes, which are half the size of their text and far quicker to read.
LONGEST_LISTED = 100


def _read_result(stored: Any) -> Measured:
    if isinstance(stored, dict):
        return np.frombuffer(base64.b64decode(stored.get("float64", ""), validate=True), "<f8")
    try:
        return np.asarray(stored, dtype=float) if isinstance(stored, list | np.ndarray) else float(stored)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _write_result(value: Measured) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else json.dumps(value)
    if len(value) <= LONGEST_LISTED and np.isfinite(value).all():
        return value.tolist()
    return {"float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}


StoredResult = Annotated[Any, PlainValidator(_read_result), PlainSerializer(_write_result, when_used="json")]


class Entry(Line):
    """One line of the journal: the values that the model received, each element apart, and what it gave."""

    x: tuple[Choice, ...]
    objective: float
    constraints: tuple[float, ...] = ()
    cause: str | None = None
    # The limit in seconds, if the call ran into it.
    timeout: float | None = None
    # Version 2 added the rest.
    results: dict[str, StoredResult] = {}
    seed: int | None = None
    began: float | None = None
    ended: float | None = None
    # A failure that is no longer held against its point, or against the budget.
    withdrawn: bool = False
    # A second call of a point that had worked, to tell an outage from bad points.
    is_probe: bool = False
    # To retrace the search: its id, the lines it began with, its workers, and the points it had asked for.
    search: str | None = None
    start: int = 0
    jobs: int = 1
    asked: int | None = None
    # Version 4 added these: the inputs and actual values that the model got, and the budget that it used.
    setting: dict[str, Choice] = {}
    cost: float = 1.0


class Journal:
    """With no folder it stores nothing."""

    def __init__(self, folder: Path | None, manifest: dict[str, Any], entries: list[Entry]) -> None:
        self.folder, self.manifest, self.entries = folder, manifest, entries
        self.search = search_id(manifest["search"])
        # How this search ended when it last ran, if nothing has changed that could make it go on.
        self.ending: dict[str, Any] = {}
        self._files = ExitStack()
        self._append: Callable[[Line], None] | None = None

    def own_calls(self) -> list[Entry]:
        """Those that count against the budget of this search."""
        return [each for each in self.entries if each.search == self.search and not each.withdrawn]

    def add(self, entry: Entry) -> None:
        if self.folder and not self._append:
            self._append = self._files.enter_context(append_lines(self.folder / JOURNAL))
        if self._append:
            self._append(entry)
        self.entries.append(entry)

    def withdraw(self, numbers: Iterable[int]) -> None:
        if chosen := set(numbers):
            self.reopen_search()
            for number in chosen:
                self.entries[number] = self.entries[number].model_copy(update={"withdrawn": True})
            self.rewrite()

    def reopen_search(self) -> None:
        self.ending = {}
        if self.folder:
            (self.folder / RESULT).unlink(missing_ok=True)

    def rewrite(self) -> None:
        self.close()
        if self.folder:
            write_lines(self.folder / JOURNAL, self.entries)

    def keep_known(self, known: list[Entry]) -> None:
        if self.folder and known:
            write_lines(self.folder / KNOWN, known)
        elif self.folder:
            (self.folder / KNOWN).unlink(missing_ok=True)

    def write_manifest(self) -> None:
        if self.folder:
            write_json(self.folder / MANIFEST, self.manifest)

    def close(self) -> None:
        self._files.close()
        self._append = None


@contextmanager
def open_journal(
    folder: Path | None,
    problem: UserProblem,
    fresh: bool,
    say: Callable[[str], None],
    warn: Callable[[str], None],
) -> Iterator[Journal]:
    with ExitStack() as stack:
        stored = stack.enter_context(claim(folder, FORMAT, VERSION, warn)) if folder else None
        entries = list(read_lines(folder / JOURNAL, Entry)) if folder else []
        is_kept = not fresh and (
            any(_has_values(entry, problem) for entry in entries)
            or _was_cut_off(folder, stored, entries, problem)
        )
        if folder and (folder / JOURNAL).exists() and not is_kept:
            say(f"Starting again. The earlier journal is kept as {_set_aside(folder)}.")
            entries = []
        old = stored if stored and entries else {}
        journal = Journal(folder, describe(problem, old, with_files=bool(folder)), entries)
        stack.callback(journal.close)
        if old:
            _carry_over(journal, old, problem, say)
            if files := come_or_gone(old, journal.manifest):
                warn(
                    f"The model mentions {files}, which came or went. If that changes its values, "
                    "use --fresh."
                )
        if not journal.ending:
            journal.reopen_search()
        journal.write_manifest()
        yield journal


def in_stored_order(problem: UserProblem, folder: Path) -> UserProblem:
    """The journal holds values by position.

    A model that takes them by name can be given them in that order.
    """
    names = list(problem.definition.variables)
    stored = part(read_any_manifest(folder), "model").get(NAMES)
    if not isinstance(stored, list) or not set(map(str, stored)) <= set(names) or problem.uses("input"):
        return problem
    ordered = [*stored, *(name for name in names if name not in stored)]
    return problem if ordered == names else problem.in_order(ordered)


def stored_namesakes(folder: Path) -> list[str]:
    """What an earlier search has learnt of its function's results."""
    names = part(part(read_any_manifest(folder), "shown"), "goal").get("results")
    return list(map(str, names)) if isinstance(names, list) else []


def _has_values(entry: Entry, problem: UserProblem) -> bool:
    """A function's results outlast a limit that misnamed one of them."""
    fits = len(entry.x) == len(problem.goal.designs.slots)
    return not entry.cause or (
        bool(entry.results) and fits and problem.goal.at(entry.setting).rank(entry.x, entry).f < math.inf
    )


def _was_cut_off(
    folder: Path | None, stored: dict[str, Any] | None, entries: list[Entry], problem: UserProblem
) -> bool:
    """Whether failures alone still count. Otherwise their cause lay outside the points, and may be mended."""
    if not (folder and stored and entries) or (folder / RESULT).exists():
        return False
    is_edited = model_changes(stored, describe(problem, stored, with_files=True), problem)
    return not is_edited and not any(is_setup_fault(each.cause or "") for each in entries)


def _carry_over(
    journal: Journal, old: dict[str, Any], problem: UserProblem, say: Callable[[str], None]
) -> None:
    changes, new = model_changes(old, journal.manifest, problem), NewVariables(old, problem)
    # Making a constant a variable means editing the model, but not how its results are read.
    refused = [each for each in changes if not new.are_stated or not is_edit(each)]
    if refused:
        hint = f". If {new.unstated[0]} was a constant, give its value then as `was`" if new.unstated else ""
        raise InputError(
            f"{problem.document.source}: "
            f"{', '.join(refused)} changed since {journal.folder} was written, so its "
            f"{len(journal.entries)} evaluations may no longer hold. Undo the edit, choose another --out, "
            f"or start again with --fresh, which keeps the old journal{hint}"
        )
    if new.are_stated and journal.folder:
        kept = _set_aside(journal.folder, copies=True)
        journal.entries[:] = [each.model_copy(update={"x": new.widened(each.x)}) for each in journal.entries]
        journal.rewrite()
        edits = ", ".join(each for each in changes if each != NAMES)
        trust = f" The edits to {edits} are taken to change nothing else." if edits else ""
        say(
            f"The stored calls now have {', '.join(new.names)}, "
            f"from `was`.{trust} The journal as it was is in {kept}."
        )
    if any(entry.search is None for entry in journal.entries):
        # Version 1 kept the settings of the last search only, so all its calls count as that one's.
        update = {"search": search_id(part(old, "search"))}
        journal.entries[:] = [
            each if each.search else each.model_copy(update=update) for each in journal.entries
        ]
        journal.rewrite()
    if changed := search_changes(old, journal.manifest):
        say(f"{changed} changed, so this is another search. It knows every stored evaluation.")
    elif journal.folder and old.get("stops", journal.manifest["stops"]) == journal.manifest["stops"]:
        journal.ending = read_json(journal.folder / RESULT)


def _set_aside(folder: Path, *, copies: bool = False) -> Path:
    """Keep the journal, with the manifest that says which model it belongs to."""
    kept = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
    kept.mkdir()
    (kept / MANIFEST).write_bytes((folder / MANIFEST).read_bytes())
    if copies:
        shutil.copyfile(folder / JOURNAL, kept / JOURNAL)
        return kept
    for name in (CALLS, JOURNAL):
        if (folder / name).exists():
            system.move(folder / name, kept / name)
    return kept
