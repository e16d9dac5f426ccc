"""A user's problem, read and checked as far as that can be done without running anything."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from asem_cli.files.document import Document, Quoted
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.model.arguments import SEED, WORKER
from asem_cli.model.layout import Layout
from asem_cli.model.mentions import is_code
from asem_cli.model.problem_file import ProblemFile
from asem_cli.model.reach import Reach
from asem_cli.model.sources import fingerprints, source_files
from asem_cli.model.templates import Deck


@dataclass(frozen=True)
class UserProblem:
    document: Document
    definition: ProblemFile
    # Where its relative paths start.
    folder: Path
    decks: dict[str, Deck]
    file: Path | None = None

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.definition, self.folder, self.file)

    @cached_property
    def layout(self) -> Layout | None:
        """None if calls run in the problem's own folder."""
        return Layout(self.definition, self.folder, self.reach) if self.definition.is_private else None

    def sources(self) -> list[Path]:
        return source_files(self.definition, self.folder)

    def needed_elsewhere(self) -> set[Path]:
        """What a worker with no access to this disk must be sent."""
        return {*filter(None, [self.file]), *self.sources(), *self.reach.paths}

    def uses(self, placeholder: str) -> bool:
        in_decks = any(placeholder in deck.used for deck in self.decks.values())
        return in_decks or placeholder in self.definition.arguments().used()

    def fingerprints(self) -> dict[str, str]:
        """Of the problem file, its sources, and the programs that those run."""
        programs = filter(is_code, self.reach.paths)
        return fingerprints(sorted({*filter(None, [self.file]), *self.sources(), *programs}), self.folder)

    def refuse_shared_results(self, jobs: int) -> None:
        for name, reader in self.definition.results.items():
            if reader.file and not self.definition.is_private and jobs > 1:
                cause = (
                    f"calls side by side would all write {reader.file}; add `private: true`, or use one job"
                )
                raise self.document.error(("results", name, "file"), cause)

    def in_order(self, names: list[str]) -> "UserProblem":
        """The same problem with its variables in another order."""
        data = self.document.data | {
            "variables": {name: self.document.data["variables"][name] for name in names}
        }
        return make_problem(replace(self.document, data=data), self.folder, self.folder, self.file)


def read_problem(path: Path) -> UserProblem:
    folder = path.absolute().parent.resolve()
    return make_problem(read_yaml(path), folder, path.parent, folder / path.name)


def problem_from_mapping(given: Mapping[str, Any]) -> UserProblem:
    return make_problem(Document("the problem", _plain(given)), Path.cwd().resolve(), Path())


def make_problem(document: Document, folder: Path, shown: Path, file: Path | None = None) -> UserProblem:
    """`shown` is the folder as the user wrote it."""
    definition = ProblemFile.from_document(document)
    named: list[tuple[tuple[Any, ...], Any]] = [
        ((key,), path) for key, path in definition.function_files().items()
    ]
    for key in ("files", "links", "templates"):
        named += [((key, index), name) for index, name in enumerate(getattr(definition, key))]
    for place, name in named:
        if not (folder / name).exists() or (place[0] not in ("files", "links") and (folder / name).is_dir()):
            raise document.error(place, f"no such file: {shown / name}")
    names = [*definition.variables, SEED, WORKER]
    decks = {
        os.path.normpath(name): Deck(folder / name, str(shown / name), names) for name in definition.templates
    }
    problem = UserProblem(document, definition, folder, decks, file)
    for name in definition.variables if definition.command and not problem.uses("input") else []:
        if not problem.uses(name):
            remedy = f"put {{{{ {name} }}}} in a template" if decks else f"add {{{name}}} or {{input}}"
            raise document.error(("command",), f"the command never receives {name}; {remedy}")
    for deck in decks.values():
        deck.render({SEED: 0, WORKER: 0, **definition.design(definition.space().start)})
    return problem


def _plain(given: Any) -> Any:
    """Python's values in the shape that the YAML reader gives.

    A string stays text, whatever it looks like.
    """
    if isinstance(given, Mapping):
        return {key: _plain(value) for key, value in given.items()}
    if isinstance(given, str | PathLike):
        return Quoted(os.fspath(given))
    if hasattr(given, "tolist"):
        return _plain(given.tolist())
    return [_plain(each) for each in given] if isinstance(given, list | tuple | range) else given
