"""Looking again at the model's files while evaluations run."""

from collections.abc import Callable
from pathlib import Path

from asem_cli.simulator.file_state import Change, FileState, Throttle
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.sources import name_from


class FileWatch:
    """This says which of the files that a model can reach have changed since the last look."""

    def __init__(self, folder: Path, reach: Reach, find_again: Callable[[], Reach]) -> None:
        """`find_again` searches the disk anew, which is the only way to see a file that has appeared."""
        self._folder, self._find_again, self.reach = folder, find_again, reach
        self._states = {name_from(folder, path): FileState(path) for path in reach.files()}
        self._searches, self._looks = Throttle(), Throttle()
        # Whether the last look would have seen a new file.
        self.has_searched = False
        self.at_start = frozenset(self._states)

    def look(self, *, is_forced: bool = False) -> dict[str, Change] | None:
        """Return the changes by name, or None if it is too soon for another look."""
        changes = {}
        self.has_searched = self._searches.is_due() or is_forced
        if self.has_searched:
            self.reach = self._find_again()
            found = {name_from(self._folder, path): path for path in self.reach.files()}
            changes = dict.fromkeys(found.keys() - self._states.keys(), Change.CREATED)
            self._states |= {name: FileState(found[name]) for name in changes}
            self._searches.note_look()
        if not (self._looks.is_due() or self.has_searched):
            return None
        for name, state in self._states.items():
            if change := state.change():
                changes.setdefault(name, change)
                self._states[name] = FileState(state.path)
        self._looks.note_look()
        return changes
