"""The files that a problem names: its decks, its `files` and `links`, its programs and their imports."""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from asem_cli.files.folder import is_ours
from asem_cli.simulator.mentions import imported
from asem_cli.simulator.setup import Setup
from asem_cli.system import system

# No call reads these, though they lie in a case's folder.
IGNORED = (".git", ".hg", ".svn", "__pycache__", ".ipynb_checkpoints", "asem-results", ".DS_Store")


# Of the hidden folders that hold workers' copies.
COPY_PREFIX = ".asem-copy-"
# Of a folder that a script only mentions. No more is copied or watched, since it may as well be old output.
MAX_MENTIONED_FILES, MAX_MENTIONED_BYTES = 100_000, 1_000_000_000
normal = system.normal


def plain_name(name: str | Path) -> str:
    """A relative path as it is spelt on every system."""
    return system.with_slashes(os.path.normpath(name))


def name_from(folder: Path, path: Path) -> str:
    """A path on another drive stays as it is."""
    return plain_name(os.path.relpath(path, folder) if path.drive.lower() == folder.drive.lower() else path)


def source_files(definition: Setup, folder: Path) -> list[Path]:
    named = [
        folder / path for path in [*definition.function_files().values(), *map(Path, definition.templates)]
    ]
    named += filter(None, map(source_of, definition.callables().values()))
    for word in definition.command_words():
        named += [folder / word, folder / word.partition("=")[2]]
    for name in [*definition.files, *definition.links]:
        named += walk(normal(folder / name))
    written = {normal(folder / name) for name in definition.result_files()}
    return [path for path in with_imports(named, folder) if path not in written]


def walk(path: Path) -> Iterator[Path]:
    """A path and all below it. A link within is given and not followed, and so is a Python environment."""
    yield path
    with suppress(OSError):
        for child in sorted(path.iterdir()) if not is_environment(path) else []:
            if child.is_symlink():
                yield child
            elif not is_ignored(child):
                yield from walk(child)


def is_ignored(path: Path) -> bool:
    is_folder = os.path.isdir(path)  # noqa: PTH112
    return path.name in IGNORED or path.name.startswith(COPY_PREFIX) or (is_folder and is_ours(path))


def is_environment(path: Path) -> bool:
    return os.path.isfile(path / "pyvenv.cfg")  # noqa: PTH113


def source_of(function: Callable[..., Any] | object) -> Path | None:
    """The file in which a callable was written, if it has one."""
    while hasattr(function, "func"):  # a partial
        function = function.func
    with suppress(TypeError, OSError):
        if callable(function):
            written = inspect.unwrap(function)
            path = Path(inspect.getsourcefile(written if inspect.isroutine(written) else type(written)) or "")
            return path.resolve() if path.is_file() else None
    return None


def strings_of(function: Any) -> list[str]:
    """List the texts in a callable's code, closure, arguments and fields, any of which may name a file."""
    values = [*getattr(function, "args", ()), *getattr(function, "keywords", {}).values()]
    values += getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    if hasattr(function, "func"):  # a partial
        values += strings_of(function.func)
    with suppress(TypeError, ValueError, AttributeError):
        written: Any = function if inspect.isroutine(function) else function.__call__
        names = inspect.getclosurevars(written)
        values += [*written.__code__.co_consts, *(written.__defaults__ or ())]
        values += [*names.nonlocals.values(), *names.globals.values()]
    return [str(each) for each in values if isinstance(each, str | PurePath)]


def with_imports(waiting: Iterable[Path], folder: Path) -> list[Path]:
    waiting_with_roots = [(path, path.parent) for path in waiting]
    found, seen = set[Path](), set[Path]()
    while waiting_with_roots:
        path, root = waiting_with_roots.pop()
        if path in seen:
            continue
        seen.add(path)
        path = normal(path)
        # Unlike Path.is_file, this takes an argument that is too long for a file name.
        if path in found or not os.path.isfile(path) or "__pycache__" in path.parts:  # noqa: PTH113
            continue
        found.add(path)
        if path.suffix == ".py":
            waiting_with_roots += [(each, root) for each in imported(path, (root, folder))]
    return sorted(found)


def fingerprints(files: Iterable[Path], folder: Path) -> dict[str, str]:
    """A digest of each file's content, by its path from `folder`."""
    digests = {}
    for path in files:
        # A script may remove its own output at any moment.
        with suppress(FileNotFoundError), path.open("rb") as file:
            digests[name_from(folder, path)] = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return digests
