"""A call's own folder: a copy of all that the call can reach, each thing in its place."""

import os
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.simulator.file_state import FileUse, Stamp, mark_unread, shows_reads, stamp_of, was_read
from asem_cli.simulator.mentions import is_binary, is_code
from asem_cli.simulator.mirror import Listing, Mirror
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.setup import Setup
from asem_cli.simulator.sources import (
    MAX_MENTIONED_BYTES,
    MAX_MENTIONED_FILES,
    is_environment,
    name_from,
    normal,
    walk,
)
from asem_cli.system import system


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
        self._stated = [*self._listed, *self._linked]
        program = normal(folder / definition.command_words()[0])
        # A compiled program finds its libraries from where it really lies, and cannot be written as it runs.
        self._program = program if is_binary(program) else None
        # These are too large to copy for each evaluation, and may be inputs all the same.
        self._linked |= {path for path in reach.too_large if path not in self._listed}
        self._paths = reach.paths | reach.too_large
        for path in (each for each in reach.too_large if not any(map(each.is_relative_to, self._stated))):
            self._paths |= _all_below(path, name_from(folder, path), is_output=self._holds_made(path))
        # Within such a folder, a file that is mentioned by name is copied as any other is.
        self._spelt_out = {
            path
            for path in reach.spelt_out
            if path.is_file() and not any(map(path.is_relative_to, self._stated))
        } & reach.paths
        self._folders: set[str] = {os.path.dirname(name) for name in definition.templates}  # noqa: PTH120
        self._copies: dict[str, Path] = {}
        self._links: dict[str, Path] = {}
        self._shorthands: dict[str, Path] = {}
        # The links that an evaluation could write through, which lead to a worker's copy.
        self._protected: dict[str, Path] = {}
        self._mirrors: dict[str, Mirror] = {}
        for path in sorted(self._paths):
            self._plan(path)
        for path in self._listed:
            if self._name(path).startswith("..") and path.name not in {*self._copies, *self._folders}:
                self._shorthands[path.name] = Path(self._name(path))
        names = (*self._folders, *self._copies, *self._links, *self._protected, *definition.result_files())
        height = max(reach.height, *(normal(Path(name)).parts.count("..") for name in ("", *names)))
        # Where the problem's folder lies within the call's.
        # Near the root, there are fewer folders above it than a path may climb.
        padded = [*["case"] * height, *folder.parts[1:]]
        self.home = Path(*padded[-height:]) if height else Path()

    @property
    def copied_bytes(self) -> int:
        return sum(path.stat().st_size for path in self._copies.values())

    def stands_for(self, path: Path) -> bool:
        """Whether a command that names this absolute path must get the copy in its place."""
        is_listed = any(map(path.is_relative_to, self._listed))
        is_own = is_listed or self._holds_made(path) or is_code(path)
        return path.is_relative_to(self._folder) and is_own

    @property
    def has_protected_links(self) -> bool:
        return bool(self._protected)

    def protect_links(self, root: Path) -> None:
        """Have this worker copy once what is linked, so that no evaluation can change the user's original."""
        for number, (name, path) in enumerate(self._protected.items()):
            self._mirrors[name] = Mirror(path.parent, root / str(number))
            listing = _whole_listing(path)
            if 2 * sum(each.size for each in listing.files.values()) > shutil.disk_usage(root).free:
                raise InputError(
                    f"the disk has no room for a copy of {name}, which evaluations could write to. "
                    "Make it read-only, and it is linked with no copy"
                )
            self._mirrors[name].update(listing)

    def build(self, home: Path, without: Collection[str]) -> dict[str, Stamp | None]:
        """Make all but the decks and the result files, and return the stamps of the copies."""
        for name in ("", *sorted(self._folders)):
            normal(home / name).mkdir(parents=True, exist_ok=True)
        copies = [name for name in self._copies if name not in without]
        for name in copies:
            # make and its like go by the times.
            with suppress(FileNotFoundError):
                shutil.copy2(self._copies[name], home / name)
            mark_unread(home / name, dates_back=False)
        for name, mirror in self._mirrors.items():
            for changed in mirror.changed():
                mirror.discard(changed)
            mirror.update(_whole_listing(self._protected[name]))
            _link_tree(home / name, mirror.target / self._protected[name].name)
        for name, target in self._links.items():
            system.link(home / name, target)
        for name, target in self._shorthands.items():
            with suppress(FileExistsError):
                system.link(home / name, target)
        return {name: stamp_of(home / name) for name in copies}

    def use_of_copies(self, home: Path, stamps: Mapping[str, Stamp | None]) -> FileUse:
        written = frozenset(name for name, stamp in stamps.items() if stamp_of(home / name) != stamp)
        read = frozenset(name for name in stamps if was_read(home / name, stamps[name]))
        return FileUse(written, read if shows_reads(home) else None)

    def strip(self, home: Path, written: Collection[str]) -> None:
        """Leave only the decks and what the evaluation wrote, since the user's other files may be secret."""
        for name in (*self._shorthands, *self._links, *self._protected, *self._copies.keys() - set(written)):
            system.remove_link(home / name)
        for name in self._protected:
            shutil.rmtree(home / name, ignore_errors=True)

    def _plan(self, path: Path) -> None:
        name = self._name(path)
        if any(
            parent.as_posix() in self._links or parent.as_posix() in self._protected
            for parent in Path(name).parents
        ):
            return
        self._folders.add(os.path.dirname(name))  # noqa: PTH120
        target = Path(os.path.realpath(path))
        is_linked = any(map(path.is_relative_to, self._linked)) and not self._holds_made(path)
        is_linked = is_linked and not any(each.is_relative_to(path) for each in self._spelt_out)
        if path in self._made:
            return
        needs_copy = is_linked and (may_be_written(path) or not any(map(path.is_relative_to, self._stated)))
        if needs_copy and path != self._program and not is_environment(path):
            self._protected[name] = path
        elif is_linked or path == self._program or is_environment(path):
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


def may_be_written(path: Path) -> bool:
    return any(
        each.is_file() and each.stat().st_mode & 0o222 and os.access(each, os.W_OK) for each in walk(path)
    )


def _link_tree(path: Path, target: Path) -> None:
    """Make true folders with hard links if the disk allows, since `find` does not follow a symbolic link."""
    if target.is_dir() and path.parent.stat().st_dev == target.stat().st_dev:
        with suppress(OSError):
            shutil.copytree(target, path, symlinks=True, copy_function=os.link)
            return
        shutil.rmtree(path, ignore_errors=True)
    system.link(path, target)


def _all_below(path: Path, name: str, *, is_output: bool) -> set[Path]:
    below = set(islice(walk(path), MAX_MENTIONED_FILES + 1))
    if len(below) > MAX_MENTIONED_FILES or sum(each.lstat().st_size for each in below) > MAX_MENTIONED_BYTES:
        if is_output:
            return set()
        raise InputError(
            f"the model mentions {name}, which is past the limit of {MAX_MENTIONED_FILES:,} files or "
            f"{MAX_MENTIONED_BYTES // 10**6:,} MB. If it is read, list it under `links`. "
            "If it is old output, move it"
        )
    return below


def _whole_listing(path: Path) -> Listing:
    listing = Listing([""], {}, [], set())
    for each in walk(path):
        name = name_from(path.parent, each)
        if each.is_file() and (stamp := stamp_of(each)):
            listing.files[name] = stamp
        elif each == path or not (each.is_symlink() or is_environment(each)):
            listing.folders.append(f"{name}/")
        else:
            listing.links.append(name)
    return listing
