"""A user's problem, read and checked as far as that can be done without running anything."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from asem_cli.files.document import Document, Quoted
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.model.arguments import SEED
from asem_cli.model.problem_file import ProblemFile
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
    def sources(self) -> list[Path]:
        return source_files(self.definition, self.folder)

    def fingerprints(self) -> dict[str, str]:
        """Of the problem file and its sources."""
        return fingerprints([*filter(None, [self.file]), *self.sources], self.folder)

    def refuse_shared_results(self, jobs: int) -> None:
        for name, reader in self.definition.results.items():
            if reader.file and not self.decks and jobs > 1:
                cause = f"calls side by side would all write {reader.file}; use `templates`, or one job"
                raise self.document.error(("results", name, "file"), cause)

    def warnings(self) -> list[str]:
        cause = "the model gets these values as text, and Python takes both for true; write `type: boolean`"
        return [
            str(self.document.error(("variables", name), cause))
            for name, variable in self.definition.variables.items()
            if len(texts := variable.values or variable.choices or []) == 2
            and all(isinstance(each, str) and each.lower() in ("true", "false") for each in texts)
        ]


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
    for key in ("files", "templates"):
        named += [((key, index), name) for index, name in enumerate(getattr(definition, key))]
    for place, name in named:
        if not (folder / name).exists() or (place[0] != "files" and (folder / name).is_dir()):
            raise document.error(place, f"no such file: {shown / name}")
    names = [*definition.variables, SEED]
    decks = {
        os.path.normpath(name): Deck(folder / name, str(shown / name), names) for name in definition.templates
    }
    used = definition.arguments().used().union(*(deck.used for deck in decks.values()))
    for name in definition.variables if definition.command and "input" not in used else []:
        if name not in used:
            remedy = f"put {{{{ {name} }}}} in a template" if decks else f"add {{{name}}} or {{input}}"
            raise document.error(("command",), f"the command never receives {name}; {remedy}")
    for deck in decks.values():
        deck.render({SEED: 0, **definition.design(definition.space().start)})
    return UserProblem(document, definition, folder, decks, file)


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
