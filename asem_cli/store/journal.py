"""A solve folder's record: every evaluation as it ends, and a manifest that says which model made it."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from asem_cli.files.folder import MANIFEST, write_json
from asem_cli.files.line_log import Line, append_lines, write_lines
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.sources import fingerprints
from asem_cli.store.entry import Entry
from asem_cli.store.format import JOURNAL, KNOWN, RESULT
from asem_cli.store.identity import search_id
from asem_cli.store.manifest import large_folders, settings_digests


class Journal:
    """The journal is the list of evaluations, with their manifest. With no folder it stores nothing."""

    def __init__(self, folder: Path | None, manifest: dict[str, Any], entries: list[Entry]) -> None:
        self.folder, self.manifest, self.entries = folder, manifest, entries
        self.search = search_id(manifest["search"])
        # How this search ended when it last ran, if nothing has changed that could make it go on.
        self.ending: dict[str, Any] = {}
        # It grows whenever a stored entry changes its meaning.
        self.revision = 0
        self._files = ExitStack()
        self._append: Callable[[Line], None] | None = None

    def add(self, entry: Entry) -> None:
        if self.folder and not self._append:
            self._append = self._files.enter_context(append_lines(self.folder / JOURNAL))
        if self._append:
            self._append(entry)
        self.entries.append(entry)

    def withdraw(self, numbers: Iterable[int], **changes: Any) -> None:
        if chosen := set(numbers):
            self.reopen_search()
            for number in chosen:
                self.entries[number] = self.entries[number].model_copy(update={"withdrawn": True, **changes})
            self.invalidate()
            self.rewrite()

    def invalidate(self) -> None:
        """Make every search that has seen the entries start anew from them."""
        self.revision += 1

    def discard(self, numbers: Iterable[int], cause: str) -> None:
        """Withdraw evaluations whose outputs may not be the model's, and drop those outputs."""
        self.withdraw(numbers, cause=cause, objective=math.nan, constraints=(), results={})

    def note_written(self, names: Iterable[str]) -> None:
        """List files that the model writes, which are then no part of it."""
        if new := set(names):
            self._update("written", sorted(new.union(self.manifest["written"])))

    def note_unexplained(self, names: Iterable[str]) -> None:
        """List the files that have changed during the search, and that the model may have written."""
        self._update("unexplained", sorted(names))

    def renew_digests(self, folder: Path, names: Collection[str]) -> None:
        """Take files as they are now, after their change has been shown to change no output."""
        digests = fingerprints((folder / name for name in names), folder)
        for name in names:
            kind = "model" if name in self.manifest["model"] else "mentioned"
            others = {key: each for key, each in self.manifest[kind].items() if key != name}
            self._update(kind, others | ({name: digests[name]} if name in digests else {}))

    def renew_surroundings(self, problem: UserProblem, rewritten_inputs: Collection[str]) -> None:
        """Take the files that evaluations may write as they are now, once every change has been explained."""
        old = self.manifest["surroundings"]
        names = {*rewritten_inputs, *old}.intersection(self.manifest["written"])
        others = {key: each for key, each in old.items() if key not in names}
        now = large_folders(problem.reach, problem.folder) | settings_digests(problem.folder, names)
        self._update("surroundings", others | now)

    def note_leftovers(self, leftovers: Collection[str], caches: Collection[str]) -> None:
        self._update("leftovers", sorted(leftovers))
        self._update("caches", sorted(caches))

    def note_columns(self, columns: Mapping[str, Collection[str]]) -> None:
        """Add the columns of each table that an evaluation has read."""
        old = self.manifest["columns"]
        self._update(
            "columns", old | {name: sorted({*old.get(name, ()), *read}) for name, read in columns.items()}
        )

    def _update(self, key: str, value: Any) -> None:
        if self.manifest[key] != value:
            self.manifest[key] = value
            self.write_manifest()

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
