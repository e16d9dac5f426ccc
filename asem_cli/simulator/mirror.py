"""A copy of some of the user's files that outlasts an evaluation, and the listing of a folder to copy."""

import os
import shutil
import tempfile
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from asem_cli.simulator.file_state import FileState, Stamp, stamp_of
from asem_cli.simulator.mentions import is_database
from asem_cli.simulator.sources import COPY_PREFIX, is_environment, is_ignored
from asem_cli.system import system

# Of the files that the model does not mention, so many are copied. The rest are linked.
MAX_UNMENTIONED_FILES, MAX_UNMENTIONED_BYTES = 1_000, 50_000_000
MAX_COPIED_FILE_BYTES = 1_000_000_000

# The process of the command that the copies serve. A worker sets it to its parent.
owner = os.getpid()
_open_copies = set[Path]()


@contextmanager
def folder_for_copies(beside: Path) -> Iterator[Path]:
    """Make a hidden folder on the problem's own file system, which may be the only large or shared one."""
    prefix = f"{COPY_PREFIX}{owner}-"
    try:
        root = Path(tempfile.mkdtemp(prefix=prefix, dir=beside))
    except OSError:
        root = Path(tempfile.mkdtemp(prefix=prefix)).resolve()
    _open_copies.add(root)
    try:
        yield root
    finally:
        _open_copies.discard(root)
        shutil.rmtree(root, ignore_errors=True)


def remove_own_copies() -> None:
    """A worker calls this when its parent has been killed."""
    for root in list(_open_copies):
        shutil.rmtree(root, ignore_errors=True)


def remove_workers_copies(beside: Path) -> None:
    """The parent calls this once it has ended its workers, which get no time to clean up."""
    for folder in (beside, Path(tempfile.gettempdir())):
        for root in set(folder.glob(f"{COPY_PREFIX}{owner}-*")) - _open_copies:
            shutil.rmtree(root, ignore_errors=True)


class Listing(NamedTuple):
    """These are the entries below a folder, by their paths from it."""

    folders: list[str]
    files: dict[str, Stamp]
    # Those that a copy only links to.
    links: list[str]
    # The links to files of the problem's folder that came after the limit on their number.
    passed_over: set[str]


def list_for_copy(top: Path, folder: Path, mentioned: Collection[str]) -> Listing:
    """List the problem's `folder` from the top down, until the limits on unmentioned files are reached.

    `top` is that folder or one above it. `mentioned` has absolute paths, with all the folders above them.
    """
    listing, waiting = Listing([], {}, [], set()), deque([""])
    room, room_in_bytes, inside = MAX_UNMENTIONED_FILES, MAX_UNMENTIONED_BYTES, os.path.join(folder, "")  # noqa: PTH118
    while waiting:
        parent = waiting.popleft()
        entries = _entries(top / parent)
        if len(entries) > room and parent and str(top / parent) not in mentioned:
            listing.links.append(parent.removesuffix("/"))
            continue
        listing.folders.append(parent)
        for entry in (each for each in entries if not each.name.startswith(COPY_PREFIX)):
            name, is_mentioned = parent + entry.name, entry.path in mentioned
            is_wanted = is_mentioned or (room > 0 and entry.path.startswith(inside))
            room -= not is_mentioned and is_wanted
            is_file = is_wanted and entry.is_file(follow_symlinks=False) and not is_database(name)
            stamp = stamp_of(entry.path) if is_file else None
            if stamp and stamp.size <= (MAX_COPIED_FILE_BYTES if is_mentioned else room_in_bytes):
                listing.files[name] = stamp
                room_in_bytes -= 0 if is_mentioned else stamp.size
            elif (
                is_wanted
                and entry.is_dir(follow_symlinks=False)
                and _is_case_folder(Path(entry.path), folder)
            ):
                waiting.append(f"{name}/")
            elif system.HAS_SYMBOLIC_LINKS or (
                entry.path.startswith(inside) and not is_ignored(Path(entry.path))
            ):
                listing.links.append(name)
                if not is_wanted and entry.path.startswith(inside) and entry.is_file(follow_symlinks=False):
                    listing.passed_over.add(name)
    return listing


def _is_case_folder(path: Path, folder: Path) -> bool:
    return folder.is_relative_to(path) or not (is_ignored(path) or is_environment(path))


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as entries:
        return sorted(entries, key=lambda entry: entry.name)
    return []


class Mirror:
    """This is a copy of some entries below `source`, which their stamps keep up to date."""

    def __init__(self, source: Path, target: Path) -> None:
        self.source, self.target = source, target
        # Each copied file as it was when it was last looked at, and its original when it was copied.
        self.states: dict[str, FileState] = {}
        self._originals: dict[str, Stamp] = {}
        self._links, self._linked_files = set[str](), dict[str, Stamp | None]()

    def update(self, listing: Listing, kept: Collection[str] = ()) -> None:
        """Copy what is new or has changed, and remove what has gone. The `kept` files stay as they are."""
        # What is linked or copied stays so, though the limits may now fall elsewhere.
        linked = tuple(f"{name}/" for name in self._links)
        for name in (each for each in listing.folders if not each.startswith(linked)):
            (self.target / name).mkdir(parents=True, exist_ok=True)
        for name, stamp in listing.files.items():
            is_current = self._originals.get(name) == stamp and name in self.states
            if not (is_current or name in kept or f"{name}/".startswith(linked)):
                self._copy(name, stamp)
        for name in (each for each in listing.links if each not in self._links):
            if not (os.path.lexists(self.target / name) or name.startswith(linked)):
                system.link(self.target / name, self.source / name)
                self._links.add(name)
                if name in listing.passed_over:
                    self._linked_files[name] = stamp_of(self.source / name)
        for name in self._originals.keys() - listing.files.keys() - set(kept):
            if not (self.source / name).exists():
                self.discard(name)

    def changed(self) -> list[str]:
        """List the files of the copy that were created, written or deleted since they were last looked at."""
        found, waiting = dict[str, Stamp | None](), [""]
        while waiting:
            parent = waiting.pop()
            for entry in (
                each for each in _entries(self.target / parent) if parent + each.name not in self._links
            ):
                if entry.is_dir(follow_symlinks=False):
                    if entry.name != "__pycache__":
                        waiting.append(f"{parent}{entry.name}/")
                elif entry.is_file(follow_symlinks=False):
                    found[parent + entry.name] = stamp_of(entry.path)
        before = {name: state.stamp for name, state in self.states.items()}
        return [name for name in before | found if before.get(name) != found.get(name)]

    def copy_written_links(self) -> bool:
        """Replace each link whose small file has been written by a copy. Return whether there was any."""
        now = {name: stamp_of(self.source / name) for name in self._linked_files}
        written = {name: stamp for name, stamp in now.items() if stamp and stamp != self._linked_files[name]}
        for name, stamp in written.items():
            del self._linked_files[name]
            self._links.remove(name)
            self._copy(name, stamp)
        return bool(written)

    def restore(self, name: str) -> None:
        (self.target / name).parent.mkdir(parents=True, exist_ok=True)
        self._copy(name, self._originals[name])

    def discard(self, name: str) -> None:
        (self.target / name).unlink(missing_ok=True)
        self.states.pop(name, None)
        self._originals.pop(name, None)

    def _copy(self, name: str, stamp: Stamp) -> None:
        self.discard(name)
        with suppress(FileNotFoundError, PermissionError):
            shutil.copy2(self.source / name, self.target / name)
            self.states[name], self._originals[name] = FileState(self.target / name), stamp


def with_parents(paths: Iterable[Path]) -> set[str]:
    return {str(each) for path in paths for each in (path, *path.parents)}
