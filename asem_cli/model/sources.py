"""The files that a user's model consists of: to notice an edit, and to send them to a cluster."""

import ast
import hashlib
import inspect
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from asem_cli.model.problem_file import ProblemFile

SCRIPTS = (".py", ".sh", ".bash", ".pl", ".r", ".jl", ".m", ".js", ".rb", ".tcl", ".awk", ".jar")


def source_files(definition: ProblemFile, folder: Path) -> list[Path]:
    """The files that the problem names, and the Python files beside them that those import."""
    named = [
        folder / path for path in [*definition.function_files().values(), *map(Path, definition.templates)]
    ]
    named += filter(None, map(source_of, (definition.objective, definition.constraints)))
    for word in definition.command or []:
        named += [folder / word, folder / word.partition("=")[2]]
    for name in definition.files:
        named += [folder / name, *(folder / name).rglob("*")]
    written = {folder / name for name in definition.result_files()}
    return [path for path in with_imports(named, folder) if path not in written]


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


def is_code(path: Path) -> bool:
    """Whether a file is a program, which a model does not write."""
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in SCRIPTS or file.read(4).startswith((b"#!", b"\x7fELF"))
    return False


def with_imports(waiting: Iterable[Path], folder: Path) -> list[Path]:
    waiting_with_roots = [(path, path.parent) for path in waiting]
    found: set[Path] = set()
    while waiting_with_roots:
        path, root = waiting_with_roots.pop()
        path = Path(os.path.normpath(path))
        # Unlike Path.is_file, this takes an argument that is too long for a file name.
        if path in found or not os.path.isfile(path) or "__pycache__" in path.parts:  # noqa: PTH113
            continue
        found.add(path)
        if path.suffix == ".py":
            waiting_with_roots += [(each, root) for each in _imported(path, (root, folder))]
    return sorted(found)


def fingerprints(files: list[Path], folder: Path) -> dict[str, str]:
    """A digest of each file's content, by its path from `folder`."""
    digests = {}
    for path in files:
        with path.open("rb") as file:
            digests[os.path.relpath(path, folder)] = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return digests


def _imported(path: Path, roots: tuple[Path, ...]) -> Iterator[Path]:
    """Every place where an import in this file could be found."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return  # running it will say what is wrong
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            bases, names = roots, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            bases = tuple(path.parents[node.level - 1 : node.level]) if node.level else roots
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
        else:
            continue
        for base in bases:
            for name in names:
                package = base
                for part in filter(None, name.split(".")):
                    yield package / f"{part}.py"
                    package /= part
                    yield package / "__init__.py"
