"""Looking again at the model's files while evaluations run."""

from collections.abc import Callable
from pathlib import Path

from asem_cli.simulator.file_state import Change, FileState, Stamp, Throttle, stamp_of
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.sources import name_from


class FileWatch:
    """This says which of the files that a model can reach have changed since the last look."""

    def __init__(self, folder: Path, reach: Reach, find_again: Callable[[], Reach]) -> None:
        """`find_again` searches the disk anew, which is the only way to see a file that has appeared."""
        self._folder, self._find_again, self.reach = folder, find_again, reach
        self._states = {name_from(folder, path): FileState(path) for path in reach.files()}
        # The files of a folder that is too large to read are known by their stamps alone.
        self._stamps = self._in_large_folders()
        self._searches, self._looks = Throttle(), Throttle()
        # Whether the last look would have seen a new file.
        self.has_searched = False
        self.at_start = frozenset({*self._states, *self._stamps})

    def look(self, *, is_forced: bool = False) -> dict[str, Change] | None:
        """Return the changes by name, or None if it is too soon for another look."""
        changes = {}
        self.has_searched = self._searches.is_due() or is_forced
        if self.has_searched:
            self.reach = self._find_again()
            found = {name_from(self._folder, path): path for path in self.reach.files()}
            changes = dict.fromkeys(found.keys() - self._states.keys(), Change.CREATED)
            self._states |= {name: FileState(found[name]) for name in changes}
            before, self._stamps = self._stamps, self._in_large_folders()
            for name in before.keys() | self._stamps.keys():
                if name not in self._states and before.get(name) != self._stamps.get(name):
                    changes[name] = Change.REWRITTEN if name in before else Change.CREATED
            self._searches.note_look()
        if not (self._looks.is_due() or self.has_searched):
            return None
        for name, state in self._states.items():
            if change := state.change():
                changes.setdefault(name, change)
                self._states[name] = FileState(state.path)
        self._looks.note_look()
        return changes

    def is_in_large_folder(self, name: str) -> bool:
        """Say whether a change in this file shows only when the disk is searched."""
        return name not in self._states

    def _in_large_folders(self) -> dict[str, Stamp | None]:
        return {name_from(self._folder, each): stamp_of(each) for each in self.reach.files_in_large_folders()}
