"""A call's own folder: a copy of all that the call can reach, each thing in its place."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from asem_cli.simulator.mentions import is_binary, is_code
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.setup import Setup
from asem_cli.simulator.sources import is_environment, name_from, normal
from asem_cli.system import system

# A copy's time of last access. Reading the file moves it, which tells an input from an output.
UNREAD_NANOSECONDS = 10**9


class Use(NamedTuple):
    """The copies that one call read, and those that it wrote."""

    read: set[str]
    written: set[str]

    @property
    def overwritten(self) -> tuple[str, ...]:
        """Their originals are only old output. Some file systems keep no times of access, and cannot tell."""
        return tuple(sorted(self.written - self.read)) if self.read - self.written else ()


class Layout:
    """Its names are paths from the problem's folder, which may begin with `..`."""

    def __init__(self, definition: Setup, folder: Path, reach: Reach) -> None:
        self._folder = folder
        self._made = {normal(folder / each) for each in (*definition.templates, *definition.result_files())}
        self._listed = [normal(folder / name) for name in definition.files]
        # A file that is listed by an absolute path outside the folder has no place but its last name.
        given = [normal(Path(name)) for name in (*definition.files, *definition.links)]
        self._foreign = [path for path in given if path.is_absolute() and not path.is_relative_to(folder)]
        self._linked = {normal(folder / name) for name in definition.links}
        program = normal(folder / definition.command_words()[0])
        # A compiled program finds its libraries from where it really lies, and cannot be written as it runs.
        self._linked |= {program} if is_binary(program) else set()
        self._paths = reach.paths
        self._folders: set[str] = {os.path.dirname(name) for name in definition.templates}  # noqa: PTH120
        self._copies: dict[str, Path] = {}
        self._links: dict[str, Path] = {}
        self._shorthands: dict[str, Path] = {}
        for path in sorted(reach.paths):
            self._plan(path)
        for path in self._listed:
            if self._name(path).startswith("..") and path.name not in {*self._copies, *self._folders}:
                self._shorthands[path.name] = Path(self._name(path))
        names = (*self._folders, *self._copies, *self._links, *definition.result_files())
        height = max(reach.height, *(normal(Path(name)).parts.count("..") for name in ("", *names)))
        # Where the problem's folder lies within the call's.
        self.home = Path(*[*["case"] * height, *folder.parts[1:]][-height:]) if height else Path()

    @property
    def copied_bytes(self) -> int:
        return sum(path.stat().st_size for path in self._copies.values())

    def stands_for(self, path: Path) -> bool:
        """Whether a command that names this absolute path must get the copy in its place."""
        is_listed = any(map(path.is_relative_to, self._listed))
        is_own = is_listed or self._holds_made(path) or is_code(path)
        return path.is_relative_to(self._folder) and is_own

    def build(self, home: Path) -> None:
        """All but the decks. Result files are left out, so that none can be stale."""
        for name in ("", *sorted(self._folders)):
            normal(home / name).mkdir(parents=True, exist_ok=True)
        for name, source in self._copies.items():
            shutil.copy(source, home / name)
            # make and its like go by the times.
            os.utime(home / name, ns=(UNREAD_NANOSECONDS, source.stat().st_mtime_ns))
        for name, target in self._links.items():
            system.link(home / name, target)
        for name, target in self._shorthands.items():
            with suppress(FileExistsError):
                system.link(home / name, target)

    def use_of_copies(self, home: Path) -> Use:
        use = Use(set(), set())
        for name, source in self._copies.items():
            with suppress(OSError):
                now = (home / name).stat()
                use.read.update(
                    [name] if system.SHOWS_READS and now.st_atime_ns != UNREAD_NANOSECONDS else []
                )
                use.written.update([name] if now.st_mtime_ns != source.stat().st_mtime_ns else [])
        return use

    def _plan(self, path: Path) -> None:
        name = self._name(path)
        if any(parent.as_posix() in self._links for parent in Path(name).parents):
            return
        self._folders.add(os.path.dirname(name))  # noqa: PTH120
        target = Path(os.path.realpath(path))
        is_linked = any(map(path.is_relative_to, self._linked)) and not self._holds_made(path)
        if path in self._made:
            return
        if is_linked or is_environment(path):
            self._links[name] = path
        elif path.is_symlink() and (target in self._paths or target.is_relative_to(self._folder)):
            self._links[name] = Path(os.path.relpath(self._name(target), os.path.dirname(name) or "."))  # noqa: PTH120
        elif path.is_dir():
            self._folders.add(name)
        elif path.is_file() and os.access(path, os.R_OK):
            self._copies[name] = path

    def _holds_made(self, path: Path) -> bool:
        return any(each.is_relative_to(path) for each in self._made)

    def _name(self, path: Path) -> str:
        for top in self._foreign:
            if path.is_relative_to(top):
                return path.relative_to(top.parent).as_posix()
        return name_from(self._folder, path)
