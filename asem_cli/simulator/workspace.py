"""The folder of evaluations that have no private one: the problem's own, or a worker's copy of it."""

import filecmp
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from asem_cli.simulator.file_state import (
    Change,
    FileState,
    FileUse,
    Stamp,
    Throttle,
    mark_unread,
    shows_reads,
    stamp_of,
    was_read,
)
from asem_cli.simulator.mentions import is_database
from asem_cli.simulator.mirror import Mirror, list_for_copy, with_parents
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.sources import COPY_PREFIX, name_from, normal
from asem_cli.system import system

# A model may reach so many folders above those that its files mention, by paths that it computes.
LINKED_LEVELS = 3
RENAMED = ".asem-renamed"
# The folder is listed after each of the first evaluations, however quick, to learn what they write.
FULLY_OBSERVED_EVALUATIONS = 32


class OwnFolder:
    """Evaluations run in the problem's own folder, one at a time."""

    def __init__(self, folder: Path, reach: Reach) -> None:
        self.folder, self._mentioned = folder, with_parents([folder, *reach.paths])
        self._top = folder.parents[min(reach.height, len(folder.parents)) - 1] if reach.height else folder
        self._shows_reads, self._throttle = shows_reads(folder), Throttle(FULLY_OBSERVED_EVALUATIONS)
        self._marked: dict[str, Stamp | None] = {}
        restore_renamed(folder)
        self._stamps = self._list()

    def begin(self, leftovers: Collection[str]) -> None:
        """Prepare to see whether the next evaluation reads or writes these outputs of earlier ones."""
        for name in leftovers:
            mark_unread(self.folder / name, dates_back=True)
        self._marked = {name: stamp_of(self.folder / name) for name in leftovers}
        self._stamps |= self._marked

    def must_repeat(self) -> bool:
        """Say whether the evaluation has shared a file with other workers, which it now has to itself."""
        return False

    def end(self) -> FileUse:
        """Say what the evaluation did. An edit that the user made meanwhile is among the written files."""
        now = {name: stamp_of(self.folder / name) for name in self._marked}
        if self._throttle.is_due():
            now |= self._list()
            self._throttle.note_look()
        written = frozenset(name for name, stamp in now.items() if stamp and stamp != self._stamps.get(name))
        self._stamps |= now
        return FileUse(written, self._read())

    def _read(self) -> frozenset[str] | None:
        found = (name for name, stamp in self._marked.items() if was_read(self.folder / name, stamp))
        return frozenset(found) if self._shows_reads else None

    def _list(self) -> dict[str, Stamp | None]:
        files = list_for_copy(self._top, self.folder, self._mentioned).files
        return {self._name(name): stamp for name, stamp in files.items()}

    def _name(self, from_top: str) -> str:
        return from_top if self._top == self.folder else name_from(self.folder, self._top / from_top)


class WorkingCopy(OwnFolder):
    """Evaluations run in a worker's copy of the problem's folder, so those side by side share no file.

    What an evaluation wrote is put into the user's folder when it ends, as if it had run there.
    """

    def __init__(self, folder: Path, reach: Reach, root: Path, links: Collection[str]) -> None:
        """What an evaluation writes to the `links` is undone, and not put into the user's folder."""
        super().__init__(folder, reach)
        self._links = [normal(folder / name) for name in links]
        named, self._mentioned = (
            self._mentioned,
            self._mentioned | with_parents(reach.files_in_large_folders()),
        )
        self._original, self._reach, top = folder, reach, self._top
        above = list(top.parents)[:LINKED_LEVELS] if system.HAS_SYMBOLIC_LINKS else []
        self._mirror = Mirror(top, root / top.relative_to(above[-1] if above else top.parent))
        self._mirror.update(listing := list_for_copy(top, folder, self._mentioned))
        self._at_start, self._count_begun = set(listing.files), 0
        self._named_files = [name for name in listing.files if str(top / name) in named]
        self._polled_paths = [*listing.folders, *self._named_files]
        self._link_checks = Throttle()
        self._updates, self._last_stamps = Throttle(), dict[Path, list[Stamp | None]]()
        for original, copy in zip(above, self._mirror.target.parents, strict=False):
            with suppress(OSError):
                for name in set(os.listdir(original)) - set(os.listdir(copy)):  # noqa: PTH208
                    system.link(copy / name, original / name)
        self.folder = self._mirror.target / folder.relative_to(top)
        # A database that does not exist yet must be made once, in the user's folder.
        databases = filter(is_database, re.findall(r"[\w./-]+", reach.text))
        for name in databases if system.HAS_SYMBOLIC_LINKS else ():
            with suppress(OSError):
                if not Path(name).is_absolute():
                    system.link(self.folder / name, folder / name)
        # The files that this worker's evaluations have written, and those among them that they write anew.
        self._own, self._rewritten = set[str](), set[str]()
        # Of each new file that another worker had made too, and that may yet prove to be a log.
        self._not_written_back = set[str]()
        # Where such a file is kept beside the other worker's, unless it proves to be a scratch file.
        self._kept_as: dict[str, Path] = {}

    def begin(self, leftovers: Collection[str]) -> None:
        mirror, self._marked = self._mirror, {}
        if self._is_due(mirror.source, self._updates):
            mirror.update(list_for_copy(mirror.source, self._original, self._mentioned), kept=self._own)
            self._updates.note_look()
        self._count_begun += 1
        # Until it is known what the model writes, any file may be another evaluation's output.
        if self._count_begun <= FULLY_OBSERVED_EVALUATIONS:
            for name in (*self._named_files, *mirror.states.keys() - self._at_start):
                mark_unread(path := mirror.target / name, dates_back=False)
                self._marked[name_from(self.folder, path)] = stamp_of(path)
        for name in leftovers:
            path = normal(self.folder / name)
            if state := mirror.states.get(name_from(mirror.target, path)):
                mark_unread(path, dates_back=True)
                state.stamp = self._marked[name] = stamp_of(path)

    def must_repeat(self) -> bool:
        if not self._link_checks.is_due():
            return False
        has_shared = self._mirror.copy_written_links()
        self._link_checks.note_look()
        return has_shared

    def end(self) -> FileUse:
        mirror, read = self._mirror, self._read()
        written = []
        if self._is_due(mirror.target, self._throttle) or self._own:
            written = [name for name in mirror.changed() if self._write_back(name)]
            self._throttle.note_look()
        names = (name_from(self.folder, mirror.target / name) for name in written)
        return FileUse(frozenset(names), read)

    def _is_due(self, top: Path, throttle: Throttle) -> bool:
        """A quick function cannot wait for a whole listing. Most changes show in these few stamps."""
        stamps = [stamp_of(f"{top}/{name}") for name in self._polled_paths]
        has_changed, self._last_stamps[top] = stamps != self._last_stamps.get(top), stamps
        return throttle.is_due() or has_changed

    def _write_back(self, name: str) -> bool:
        """Return whether the file is still there. One that was deleted stays in the user's folder."""
        mirror, before = self._mirror, self._mirror.states.pop(name, None)
        copy, original = mirror.target / name, mirror.source / name
        change = before.change() if before else Change.CREATED
        if before and any(map(original.is_relative_to, self._links)):
            mirror.restore(name)
            return False
        if change is Change.DELETED:
            self._own.discard(name)
            return False
        if change is Change.REWRITTEN:
            self._rewritten.add(name)
        is_log = self._reach.is_log(name) if change is Change.CREATED else name not in self._rewritten
        original.parent.mkdir(parents=True, exist_ok=True)
        may_be_anothers = change is Change.CREATED or (name not in self._own and name not in self._at_start)
        if kept := self._kept_as.pop(name, None):
            kept.unlink(missing_ok=True)
        if is_log:
            _append(copy, original, before.size if before and name not in self._not_written_back else 0)
            self._not_written_back.discard(name)
        elif not _put(copy, original, may_replace=not may_be_anothers):
            self._not_written_back.add(name)
            self._keep_both(name)
        self._own.add(name)
        mirror.states[name] = state = FileState(copy)
        state.backdate()
        return True

    def _keep_both(self, name: str) -> None:
        """Two workers may compute one name for two records, as from a counter that each has copied."""
        copy, original = self._mirror.target / name, self._mirror.source / name
        is_computed = not all(map(self._reach.has_word, Path(name).parts))
        if is_computed and not filecmp.cmp(copy, original, shallow=False):
            numbered = (original.with_stem(f"{original.stem}-{number}") for number in count(2))
            self._kept_as[name] = next(path for path in numbered if _put(copy, path, may_replace=False))


def _append(copy: Path, original: Path, start: int) -> None:
    """Append in one write, so that the lines of two workers do not mix."""
    with copy.open("rb") as source, original.open("ab", buffering=0) as target:
        has_header = not start and original.suffix in (".csv", ".tsv") and _starts_alike(copy, original)
        source.seek(len(source.readline()) if has_header else start)
        shutil.copyfileobj(source, target, 1 << 24)


def _starts_alike(copy: Path, original: Path) -> bool:
    """Say whether a table of several lines has the first line of another."""
    with copy.open("rb") as new, original.open("rb") as old:
        return new.readline() == old.readline() and bool(new.readline())


def _put(copy: Path, original: Path, *, may_replace: bool) -> bool:
    """Put a file in place in one step, since other workers read and write there. Return whether it was."""
    unfinished = original.with_name(f"{COPY_PREFIX}{os.getpid()}")
    try:
        shutil.copy2(copy, unfinished)
        if not may_replace:
            with suppress(OSError):  # the name is taken, or the disk has no hard links
                original.hardlink_to(unfinished)
                return True
            if os.path.lexists(original):
                return False
        system.move(unfinished, original)
        return True
    finally:
        unfinished.unlink(missing_ok=True)


@contextmanager
def temporarily_renamed(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Hide some outputs of earlier evaluations for a while. They come back as they were."""
    present = [name for name in names if (folder / name).is_file()]
    # The list lets another process undo this, if this one is killed.
    (folder / RENAMED).write_bytes(b"\0".join(map(os.fsencode, present)))
    try:
        for name in present:
            system.move(folder / name, folder / (name + RENAMED))
        yield
    finally:
        restore_renamed(folder)


def restore_renamed(folder: Path) -> None:
    with suppress(FileNotFoundError):
        for name in filter(None, map(os.fsdecode, (folder / RENAMED).read_bytes().split(b"\0"))):
            with suppress(FileNotFoundError):
                system.move(folder / (name + RENAMED), folder / name)
        (folder / RENAMED).unlink()
