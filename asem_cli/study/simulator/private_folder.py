"""This module builds an evaluation's private folder, which holds all that the evaluation can reach.

Each entry keeps its position relative to the problem's folder, so the user's relative paths still work. The
layout is planned once, and built anew for each evaluation. An entry is one of these:

- A copy, which is the default.
- A link to the original, for read-only `links`, a compiled program or a virtual environment.
- A protected link, for writable `links` and for large folders. It leads to a mirror that each worker makes
  once, so that no evaluation can change the user's original.
- An alias, by which an entry of `files` from outside the problem's folder is also found under its last name.

Rendered decks and output files are left to the evaluation.
"""

import os
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.study.simulator.definition import SimulatorDefinition
from asem_cli.study.simulator.dependencies import FileDependencies
from asem_cli.study.simulator.file_snapshots import (
    FileAccesses,
    FileStamp,
    file_stamp,
    records_access_times,
    reset_access_time,
    was_read,
)
from asem_cli.study.simulator.mirror import FolderListing, FolderMirror
from asem_cli.study.simulator.path_references import is_code, is_compiled_program
from asem_cli.study.simulator.source_files import (
    MAX_REFERENCED_BYTES,
    MAX_REFERENCED_FILES,
    is_virtualenv,
    normalise_path,
    relative_name,
    walk_tree,
)
from asem_cli.system import system

# A mirror may fill this fraction of the disk's free space.
MAX_FREE_SPACE_FRACTION = 0.5
WRITE_PERMISSION_BITS = 0o222


class PrivateFolderLayout:
    """A layout says what to copy and what to link into each private folder of one problem.

    Entries are named by their paths from the problem's folder, which may begin with `..`. So the command runs
    in `working_folder`, a relative path that lies deep enough in the private folder to leave room for them.
    """

    def __init__(self, definition: SimulatorDefinition, folder: Path, dependencies: FileDependencies) -> None:
        self._folder = folder
        generated_names = (*definition.templates, *definition.output_files())
        self._generated = {normalise_path(folder / name) for name in generated_names}
        self._listed = [normalise_path(folder / name) for name in definition.files]
        # An entry that is declared by an absolute path outside the folder is placed under its last name.
        declared = [normalise_path(Path(name)) for name in (*definition.files, *definition.links)]
        self._external = [path for path in declared if path.is_absolute() and not path.is_relative_to(folder)]
        self._linked = {normalise_path(folder / name) for name in definition.links}
        self._declared = [*self._listed, *self._linked]
        program = normalise_path(folder / definition.command_words()[0])
        # A compiled program finds its libraries from where it really lies, and cannot be written as it runs.
        self._program = program if is_compiled_program(program) else None

        # Large folders are too large to copy for each evaluation, but they may hold inputs.
        self._linked |= {path for path in dependencies.large_folders if path not in self._listed}
        self._paths = dependencies.paths | dependencies.large_folders
        for path in dependencies.large_folders:
            if not self._is_declared(path):
                is_output = self._contains_generated(path)
                self._paths |= _walk_within_limits(path, relative_name(folder, path), is_output=is_output)
        # Within such a folder, a file that is mentioned by name is copied like any other.
        literal_paths = dependencies.literal_paths & dependencies.paths
        self._literal_files = {
            path for path in literal_paths if path.is_file() and not self._is_declared(path)
        }

        self._folders: set[str] = {os.path.dirname(name) for name in definition.templates}  # noqa: PTH120
        # Each of these maps an entry's name to its original, or to its link's target.
        self._copies: dict[str, Path] = {}
        self._links: dict[str, Path] = {}
        self._protected: dict[str, Path] = {}
        self._aliases: dict[str, Path] = {}
        self._mirrors: dict[str, FolderMirror] = {}
        for path in sorted(self._paths):
            self._plan_path(path)
        for path in self._listed:
            name = self._relative_name(path)
            if name.startswith("..") and path.name not in self._copies and path.name not in self._folders:
                self._aliases[path.name] = Path(name)
        names = (*self._folders, *self._copies, *self._links, *self._protected, *definition.output_files())
        levels = [normalise_path(Path(name)).parts.count("..") for name in names]
        self.working_folder = _last_components(folder, max([dependencies.parent_levels, *levels]))

    @property
    def copied_bytes(self) -> int:
        return sum(path.stat().st_size for path in self._copies.values())

    def should_redirect(self, path: Path) -> bool:
        """Return whether a command that names this absolute path must be given the copy instead."""
        is_listed = any(map(path.is_relative_to, self._listed))
        is_own = is_listed or self._contains_generated(path) or is_code(path)
        return path.is_relative_to(self._folder) and is_own

    @property
    def has_protected_links(self) -> bool:
        return bool(self._protected)

    def protect_links(self, root: Path) -> None:
        """Make this worker's mirrors of the protected links, below `root`."""
        for index, (name, path) in enumerate(self._protected.items()):
            self._mirrors[name] = FolderMirror(path.parent, root / str(index))
            listing = _list_tree(path)
            size = sum(stamp.size for stamp in listing.files.values())
            if size > MAX_FREE_SPACE_FRACTION * shutil.disk_usage(root).free:
                raise InputError(
                    f"the disk has no room for a copy of {name}, which evaluations could write to. "
                    "Make it read-only, and it is linked with no copy"
                )
            self._mirrors[name].sync(listing)

    def build(self, working_folder: Path, excluded: Collection[str]) -> dict[str, FileStamp | None]:
        """Build one evaluation's folder without the `excluded` copies, and return the others' stamps."""
        for name in ("", *sorted(self._folders)):
            normalise_path(working_folder / name).mkdir(parents=True, exist_ok=True)
        copies = [name for name in self._copies if name not in excluded]
        for name in copies:
            # The copy keeps its modification time, since tools such as make go by it.
            with suppress(FileNotFoundError):
                shutil.copy2(self._copies[name], working_folder / name)
            reset_access_time(working_folder / name, backdate=False)
        for name, mirror in self._mirrors.items():
            # What an earlier evaluation wrote through the link is undone.
            for changed in mirror.changed_files():
                mirror.discard(changed)
            mirror.sync(_list_tree(self._protected[name]))
            _link_tree(working_folder / name, mirror.target / self._protected[name].name)
        for name, target in self._links.items():
            system.create_link(working_folder / name, target)
        for name, target in self._aliases.items():
            with suppress(FileExistsError):
                system.create_link(working_folder / name, target)
        return {name: file_stamp(working_folder / name) for name in copies}

    def file_accesses(self, working_folder: Path, stamps: Mapping[str, FileStamp | None]) -> FileAccesses:
        """Return the copies that an evaluation wrote and read, given the stamps that `build` returned."""
        written = frozenset(
            name for name, stamp in stamps.items() if file_stamp(working_folder / name) != stamp
        )
        read = frozenset(name for name in stamps if was_read(working_folder / name, stamps[name]))
        return FileAccesses(written, read if records_access_times(working_folder) else None)

    def remove_inputs(self, working_folder: Path, written: Collection[str]) -> None:
        """Leave only the decks and what the evaluation wrote, since the user's other files may be secret."""
        for name in (*self._aliases, *self._links, *self._protected, *self._copies.keys() - set(written)):
            system.remove_link(working_folder / name)
        for name in self._protected:
            shutil.rmtree(working_folder / name, ignore_errors=True)

    def _plan_path(self, path: Path) -> None:
        """Decide how a path appears in the private folder. The folders above it must be planned already."""
        name = self._relative_name(path)
        parents = map(Path.as_posix, Path(name).parents)
        if any(parent in self._links or parent in self._protected for parent in parents):
            return
        parent_name = os.path.dirname(name)  # noqa: PTH120
        self._folders.add(parent_name)
        if path in self._generated:
            return
        target = system.resolve_path(path)
        if path == self._program or is_virtualenv(path):
            self._links[name] = path
        elif self._should_link(path):
            if has_writable_file(path) or not self._is_declared(path):
                self._protected[name] = path
            else:
                self._links[name] = path
        elif path.is_symlink() and (target in self._paths or target.is_relative_to(self._folder)):
            # The user's own link must lead to the copy of its target.
            self._links[name] = Path(os.path.relpath(self._relative_name(target), parent_name or "."))
        elif path.is_dir():
            self._folders.add(name)
        elif path.is_file() and os.access(path, os.R_OK):
            self._copies[name] = path

    def _should_link(self, path: Path) -> bool:
        """Return whether a path lies within what is linked, and holds nothing that is written or copied."""
        return (
            any(map(path.is_relative_to, self._linked))
            and not self._contains_generated(path)
            and not any(file.is_relative_to(path) for file in self._literal_files)
        )

    def _is_declared(self, path: Path) -> bool:
        """Return whether a path lies within the problem's `files` or `links`."""
        return any(map(path.is_relative_to, self._declared))

    def _contains_generated(self, path: Path) -> bool:
        return any(generated.is_relative_to(path) for generated in self._generated)

    def _relative_name(self, path: Path) -> str:
        for top in self._external:
            if path.is_relative_to(top):
                return path.relative_to(top.parent).as_posix()
        return relative_name(self._folder, path)


def has_writable_file(path: Path) -> bool:
    return any(
        entry.is_file() and entry.stat().st_mode & WRITE_PERMISSION_BITS and os.access(entry, os.W_OK)
        for entry in walk_tree(path)
    )


def _last_components(folder: Path, count: int) -> Path:
    """Return the last `count` components of an absolute path, as a relative path."""
    # Near the root, a folder may have fewer folders above it than a path climbs.
    padded = ["case"] * count + list(folder.parts[1:])
    return Path(*padded[-count:]) if count else Path()


def _link_tree(path: Path, target: Path) -> None:
    """Link `path` to `target`, as real folders of hard-linked files if the disk allows.

    Those are preferred because `find` does not follow a symbolic link.
    """
    if target.is_dir() and path.parent.stat().st_dev == target.stat().st_dev:
        with suppress(OSError):
            shutil.copytree(target, path, symlinks=True, copy_function=os.link)
            return
        shutil.rmtree(path, ignore_errors=True)
    system.create_link(path, target)


def _walk_within_limits(path: Path, name: str, *, is_output: bool) -> set[Path]:
    """Return the entries of a large folder. Past the limits, skip a folder of output and refuse any other."""
    entries = set(islice(walk_tree(path), MAX_REFERENCED_FILES + 1))
    sizes = (entry.lstat().st_size for entry in entries)
    if len(entries) > MAX_REFERENCED_FILES or sum(sizes) > MAX_REFERENCED_BYTES:
        if is_output:
            return set()
        raise InputError(
            f"the simulator mentions {name}, which is past the limit of {MAX_REFERENCED_FILES:,} files or "
            f"{MAX_REFERENCED_BYTES // 10**6:,} MB. If it is read, list it under `links`. "
            "If it is old output, move it"
        )
    return entries


def _list_tree(path: Path) -> FolderListing:
    """List a file or a whole folder for a mirror of its parent, with no limit on what is copied."""
    listing = FolderListing([""], {}, [], set())
    for entry in walk_tree(path):
        name = relative_name(path.parent, entry)
        if entry.is_file() and (stamp := file_stamp(entry)):
            listing.files[name] = stamp
        elif entry == path or not (entry.is_symlink() or is_virtualenv(entry)):
            listing.folders.append(f"{name}/")
        else:
            listing.links.append(name)
    return listing
