"""The manifest of a solve folder.

`model`, `mentioned` and `rows` give an evaluation its meaning, and `surroundings` may. `search` decides which
points are asked. `stops` decides when a search ends, and `shown` is what a report needs.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asem_cli.files.folder import is_ours
from asem_cli.problem.tables import Columns
from asem_cli.problem.user import UserProblem
from asem_cli.problem.variables import Variable
from asem_cli.simulator.file_state import stamp_of
from asem_cli.simulator.mentions import is_code, source_text
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.secrets import SECRET_VARIABLE, Secrets, secrets_in_file, secrets_in_text
from asem_cli.simulator.sources import MAX_MENTIONED_FILES, fingerprints, name_from, plain_name, walk
from asem_cli.store.entry import Entry
from asem_cli.store.format import FORMAT, VERSION
from asem_cli.store.identity import describe_search

RESULT_PREFIX, SIZE_PREFIX = "the result ", "the size of "
NAMES = "the list of variables"
# A secret gets a digest so short that it confirms no guess, and still shows 255 changes of 256.
DIGEST_DIGITS, DIGITS_OF_A_SECRET = 5, 2
MOST_NAMED = 3


class PossibleChange(NamedTuple):
    """This is a change that may or may not have changed the model's outputs."""

    reason: str
    # It picks the evaluations that would show the change, unless all would.
    concerns: Callable[[Entry], bool] | None = None
    # Whether it is checked each time, with no sign that anything has changed.
    is_routine: bool = False


def describe(problem: UserProblem, old: dict[str, Any], *, with_files: bool) -> dict[str, Any]:
    definition, folder = problem.definition, problem.folder
    reached = problem.reach.files() if with_files else []
    # Such as `asem solve > log.txt` under `files: [.]`.
    own_output = (name_from(folder, path) for path in reached if _is_own_output(path))
    written = list(dict.fromkeys([*old.get("written", []), *own_output]))

    def digests(paths: list[Path]) -> dict[str, str]:
        return fingerprints((path for path in paths if name_from(folder, path) not in written), folder)

    known = [folder / definition.known] if definition.known else []
    still_there = {name: each for name, each in part(old, "mentioned").items() if (folder / name).exists()}
    sources = (
        [path for path in problem.sources() if path not in (problem.file, *known, *problem.table_files)]
        if with_files
        else []
    )
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": _settings(problem, old) | digests(sources),
        # A file that is out of use for a while must still be the same when it comes back.
        "mentioned": still_there | digests(sorted(set(reached) - set(sources))),
        "surroundings": _surroundings(problem, old) if with_files else {},
        "rows": part(old, "rows") | cells_of(_tables(problem)),
        "columns": part(old, "columns"),
        "written": written,
        "unexplained": [],
        "leftovers": old.get("leftovers", []),
        "caches": old.get("caches", []),
        "search": describe_search(problem),
        "stops": [
            definition.max_evaluations,
            definition.target,
            *fingerprints(
                (each for each in known if each.is_file() and not is_ours(each.parent)), folder
            ).values(),
        ],
        "shown": {
            "title": definition.title or (problem.file.stem if problem.file else None),
            "file": problem.file.name if problem.file else None,
            "lists_known": any(is_ours(each.parent) for each in known),
            "goal": problem.goal.stored(),
            "variables": {name: _as_given(each) for name, each in definition.variables.items()},
        },
    }


def masked_command(words: list[str] | None) -> list[str] | None:
    """A new token makes no new model, and the manifest must be safe to share."""
    return words and list(map(Secrets(secrets_in_text(" ".join(words))).masked, words))


def environment_digests(reach: Reach) -> dict[str, str]:
    """Return a digest of each environment variable that a model names."""
    return {
        f"${name}": _digest(value, is_secret=bool(SECRET_VARIABLE.search(name) or secrets_in_text(value)))
        for name in sorted(reach.environment_variables())
        for value in [os.environ[name]]
    }


def large_folders(reach: Reach, folder: Path) -> dict[str, str]:
    """Return a digest of the names, sizes and times in each mentioned folder that is too large to read."""
    listings = {path: islice(walk(path), MAX_MENTIONED_FILES) for path in sorted(reach.too_large)}
    return {
        name_from(folder, path): _digest([(each.name, stamp_of(each)) for each in below if each.is_file()])
        for path, below in listings.items()
    }


def settings_digests(folder: Path, names: Iterable[str]) -> dict[str, str]:
    """Return a digest of each of these files that is small enough to be a file of settings."""
    return {name: _digest(text) for name in sorted(names) if (text := source_text(folder / name))}


def _surroundings(problem: UserProblem, old: dict[str, Any]) -> dict[str, str]:
    rewritten = settings_digests(problem.folder, part(old, "surroundings").keys() & old.get("written", ()))
    secrets = sorted(secrets_in_text(" ".join(problem.definition.command_template())))
    of_command = {"a secret in the command": _digest(secrets, is_secret=True)} if secrets else {}
    return (
        environment_digests(problem.reach)
        | large_folders(problem.reach, problem.folder)
        | rewritten
        | of_command
    )


def _digest(value: object, *, is_secret: bool = False) -> str:
    digest = hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()
    return digest[: DIGITS_OF_A_SECRET if is_secret else DIGEST_DIGITS]


def model_changes(old: dict[str, Any], new: dict[str, Any], problem: UserProblem) -> list[str]:
    """What differs that could change a value, in words."""
    folder, before, after = problem.folder, part(old, "model"), new["model"]
    files_before, files_after = before | part(old, "mentioned"), after | new["mentioned"]
    edited = [key for key, value in files_before.items() if files_after.get(key, value) != value]
    # A new result takes nothing from the others, and nor does a file that is only no longer listed.
    new_sizes = [f"{SIZE_PREFIX}`{name}`" for name in after[NAMES] if name not in before.get(NAMES, [])]
    added = [
        key
        for key in after
        if key not in (*files_before, *new_sizes, *_named_files(problem))
        and not key.startswith(RESULT_PREFIX)
    ]
    lost = [key for key in before if key not in files_after and not os.path.isfile(folder / key)]  # noqa: PTH113
    changed = [key for key in (*edited, *added, *lost) if before.get(key) != after.get(key) or key in edited]
    for name, read in problem.columns_read.items():
        edits = _edited_cells(old, problem, name)
        changed += [
            key for key, (_, column) in edits.items() if column in (*read, *new["columns"].get(name, ()))
        ][:MOST_NAMED]
    excused = (*new["written"], *old.get("unexplained", ()), *_likely_harmless_edits(old, new, problem))
    return [key for key in changed if key not in excused]


def _likely_harmless_edits(old: dict[str, Any], new: dict[str, Any], problem: UserProblem) -> list[str]:
    """List the edited notes and files of credentials, of those that the model only mentions."""
    before = part(old, "mentioned")
    paths = {
        name: problem.folder / name
        for name, digest in new["mentioned"].items()
        if before.get(name, digest) != digest and not is_code(problem.folder / name)
    }
    return [name for name, path in paths.items() if path.suffix in (".md", ".rst") or secrets_in_file(path)]


def _named_files(problem: UserProblem) -> set[str]:
    """Return the command's words as names of files. One that is new may be an input or an output."""
    words = (each for word in problem.definition.command_words() for each in word.split("=", 1))
    return {name_from(problem.folder, problem.folder / each) for each in words}


def is_edit(change: str) -> bool:
    """Whether it is of the model's code, command or data, and not of its results, tables or sizes."""
    return not change.startswith((RESULT_PREFIX, SIZE_PREFIX, "`outputs`")) and " of the row " not in change


def possible_changes(old: dict[str, Any], new: dict[str, Any], problem: UserProblem) -> list[PossibleChange]:
    """List the changes that no digest can judge, but an evaluation can."""
    folder, definition = problem.folder, problem.definition
    before, after = (part(each, "model") | part(each, "mentioned") for each in (old, new))
    came = (after.keys() - before.keys()) & {*new["mentioned"], *_named_files(problem)} - set(new["written"])
    went = part(old, "mentioned").keys() - after.keys() - set(new["written"])
    of_labels = {name_from(folder, path) for path in problem.reach.of_labels}
    possible = [
        PossibleChange(f"{name} came or went") for name in sorted((came - of_labels) | went)[:MOST_NAMED]
    ]
    possible += [
        PossibleChange(f"{name} came", partial(_names_file, name)) for name in sorted(came & of_labels)
    ]
    unexplained = (name for name in old.get("unexplained", ()) if before.get(name) != after.get(name))
    possible += [PossibleChange(f"{name} changed during the last search") for name in unexplained]
    possible += [PossibleChange(f"{name} was edited") for name in _likely_harmless_edits(old, new, problem)]
    changed = _differences(part(old, "surroundings"), new["surroundings"])
    possible += [PossibleChange(f"{name} may have changed") for name in changed[:MOST_NAMED]]
    possible += [
        PossibleChange(f"the {key} is a callable, whose values no file shows", is_routine=True)
        for key in definition.callables()
    ]
    # Until a function has been seen at work, it may read any column.
    for name in _tables(problem).keys() - new["columns"].keys() if not definition.command else ():
        if rows := {row for row, _ in _edited_cells(old, problem, name).values()}:
            possible.append(
                PossibleChange(f"the table of {name} was edited", partial(_picks_any, problem, name, rows))
            )
    return possible


def _names_file(name: str, entry: Entry) -> bool:
    return any(
        isinstance(each, str) and plain_name(each) == name for each in (*entry.x, *entry.setting.values())
    )


def _picks_any(problem: UserProblem, name: str, rows: set[Any], entry: Entry) -> bool:
    return not rows.isdisjoint(entry.x[problem.goal.designs.places[name]])


def search_changes(old: dict[str, Any], new: dict[str, Any]) -> str:
    return ", ".join(_differences(part(old, "search"), new["search"]))


def part(manifest: dict[str, Any], name: str) -> dict[str, Any]:
    return dict(manifest[name]) if isinstance(manifest.get(name), dict) else {}


def _settings(problem: UserProblem, old: dict[str, Any]) -> dict[str, Any]:
    definition = problem.definition
    # A result that is dropped for a while must still mean the same when it comes back.
    settings = {key: value for key, value in part(old, "model").items() if key.startswith(RESULT_PREFIX)}
    settings |= {
        RESULT_PREFIX + name: reader.model_dump(
            exclude={"size"} | {key for key in ("all", "after") if not getattr(reader, key)}
        )
        for name, reader in definition.results.items()
        if not reader.is_size_alone
    }
    for key in ("objective", "constraints", "outputs"):
        value = getattr(definition, key)
        settings[f"`{key}`"] = (
            getattr(value, "__qualname__", type(value).__name__) if callable(value) else value
        )
    settings |= {
        f"{SIZE_PREFIX}`{name}`": each.size for name, each in definition.variables.items() if each.size
    }
    for name in filter(problem.uses, definition.data):
        settings[f"`{name}` in `data`"] = hashlib.sha256(repr(definition.data[name]).encode()).hexdigest()[
            :32
        ]
    return settings | {
        "`command`": masked_command(definition.command_template() or None),
        "`shell`": definition.shell or None,
        "`private`": (definition.private and not definition.templates) or None,
        "`templates`": sorted(problem.decks) or None,
        NAMES: list(definition.variables),
    }


def cells_of(tables: Mapping[str, Columns]) -> dict[str, Any]:
    """Rows may come and go, but a cell that the model reads must not change."""
    return {
        _cell_name(name, row, column): cell
        for name, table in tables.items()
        for column, cells in table.items()
        for row, cell in zip(next(iter(table.values())), cells, strict=True)
    }


def _cell_name(name: str, row: Any, column: str) -> str:
    return f"{column} of the row {row} in `{name}`"


def _tables(problem: UserProblem) -> dict[str, Columns]:
    return {name: each.table for name, each in problem.definition.variables.items() if each.table}


def _edited_cells(old: dict[str, Any], problem: UserProblem, name: str) -> dict[str, tuple[Any, str]]:
    """Find the row and the column of each cell of a table that differs from the stored one."""
    table, stored = _tables(problem)[name], part(old, "rows")
    return {
        key: (row, column)
        for column, cells in table.items()
        for row, cell in zip(next(iter(table.values())), cells, strict=True)
        if stored.get(key := _cell_name(name, row, column), cell) != cell
    }


def _differences(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    return [key for key in before | after if before.get(key) != after.get(key)]


def _is_own_output(path: Path) -> bool:
    with suppress(OSError):
        return any(os.path.samestat(path.stat(), os.fstat(descriptor)) for descriptor in (1, 2))
    return False


def _as_given(variable: Variable) -> dict[str, Any]:
    given = variable.model_dump(exclude_defaults=True, exclude={"bounds"})
    # As text, since JSON has no infinity.
    return given | (
        {"bounds": np.vectorize(repr)(np.array(variable.bounds, dtype=object)).tolist()}
        if variable.bounds
        else {}
    )
