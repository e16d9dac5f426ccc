"""The manifest of a solve folder.

`model`, `mentioned` and `held` are all that gives an evaluation its meaning, and `search` decides which
points are asked. `stops` decides when a search ends, and `shown` is what a report needs.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from asem_cli.problem.user import UserProblem
from asem_cli.problem.variables import Variable
from asem_cli.simulator.snapshot import snapshot
from asem_cli.simulator.sources import fingerprints, name_from
from asem_cli.store.format import FORMAT, VERSION
from asem_cli.store.identity import describe_search

RESULT_PREFIX, SIZE_PREFIX = "the result ", "the size of "
NAMES = "the list of variables"


def describe(problem: UserProblem, old: dict[str, Any], *, with_files: bool) -> dict[str, Any]:
    definition, folder = problem.definition, problem.folder
    reached = problem.reach.files() if with_files else []
    # Such as `asem solve > log.txt` under `files: [.]`.
    own_output = (name_from(folder, path) for path in reached if _is_own_output(path))
    written = list(dict.fromkeys([*old.get("written", []), *own_output]))

    def digests(paths: list[Path]) -> dict[str, str]:
        return fingerprints((path for path in paths if name_from(folder, path) not in written), folder)

    known = [folder / definition.known] if definition.known else []
    sources = (
        [path for path in problem.sources() if path not in (problem.file, *known, *problem.table_files)]
        if with_files
        else []
    )
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": _settings(problem, old) | digests(sources),
        "mentioned": digests(sorted(set(reached) - set(sources))),
        "held": held_values(problem) if with_files else {},
        "rows": part(old, "rows") | _rows(problem),
        "written": written,
        "search": describe_search(problem),
        "stops": [
            definition.max_evaluations,
            definition.target,
            *fingerprints(filter(Path.is_file, known), folder).values(),
        ],
        "shown": {
            "title": definition.title or (problem.file.stem if problem.file else None),
            "file": problem.file.name if problem.file else None,
            "goal": problem.goal.stored(),
            "variables": {name: _as_given(each) for name, each in definition.variables.items()},
        },
    }


def held_values(problem: UserProblem) -> dict[str, str]:
    """A digest of each value that the problem's callables hold."""
    return {
        f"`{name}` in the {key}": digest
        for key, function in problem.definition.callables().items()
        for name, digest in snapshot(function).digests.items()
    }


def model_changes(old: dict[str, Any], new: dict[str, Any], problem: UserProblem) -> list[str]:
    """What differs that could change a value, in words."""
    folder, before, after = problem.folder, part(old, "model"), new["model"]
    files_before, files_after = before | part(old, "mentioned"), after | new["mentioned"]
    named = {
        name_from(folder, folder / each)
        for word in problem.definition.command_words()
        for each in word.split("=", 1)
    }
    # A file that the command names, and that was not there when it first ran, is one that it writes.
    new["written"] += sorted(named & after.keys() - files_before.keys())
    edited = [key for key, value in files_before.items() if files_after.get(key, value) != value]
    # A new result takes nothing from the others, and nor does a file that is only no longer listed.
    new_sizes = [f"{SIZE_PREFIX}`{name}`" for name in after[NAMES] if name not in before.get(NAMES, [])]
    added = [
        key for key in after if key not in (*files_before, *new_sizes) and not key.startswith(RESULT_PREFIX)
    ]
    lost = [key for key in before if key not in files_after and not os.path.isfile(folder / key)]  # noqa: PTH113
    changed = [key for key in (*edited, *added, *lost) if before.get(key) != after.get(key) or key in edited]
    rows = [key for key, cell in part(old, "rows").items() if new["rows"][key] != cell]
    changed += rows[:3]
    changed += _differences(part(old, "held"), new["held"]) if "held" in old else []
    return [key for key in changed if key not in new["written"]]


def is_edit(change: str) -> bool:
    """Whether it is of the model's code, command or data, and not of its results, tables or sizes."""
    return not change.startswith((RESULT_PREFIX, SIZE_PREFIX, "`outputs`")) and " of the row " not in change


def come_or_gone(old: dict[str, Any], new: dict[str, Any]) -> str:
    """Files that a script mentions, and that are there only now or only then. Most are markers or output."""
    before, after = (part(each, "model").keys() | part(each, "mentioned").keys() for each in (old, new))
    mentioned = part(old, "mentioned").keys() | new["mentioned"].keys() if "mentioned" in old else set()
    return ", ".join(sorted((before ^ after) & mentioned - set(new["written"])))


def search_changes(old: dict[str, Any], new: dict[str, Any]) -> str:
    return ", ".join(_differences(part(old, "search"), new["search"]))


def part(manifest: dict[str, Any], name: str) -> dict[str, Any]:
    return dict(manifest[name]) if isinstance(manifest.get(name), dict) else {}


def _settings(problem: UserProblem, old: dict[str, Any]) -> dict[str, Any]:
    definition = problem.definition
    # A result that is dropped for a while must still mean the same when it comes back.
    settings = {key: value for key, value in part(old, "model").items() if key.startswith(RESULT_PREFIX)}
    settings |= {
        RESULT_PREFIX + name: reader.model_dump(exclude={"size"} if reader.all else {"size", "all"})
        for name, reader in definition.results.items()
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
        "`command`": definition.command_template() or None,
        "`shell`": definition.shell or None,
        "`private`": (definition.private and not definition.templates) or None,
        "`templates`": sorted(problem.decks) or None,
        NAMES: list(definition.variables),
    }


def _rows(problem: UserProblem) -> dict[str, Any]:
    """Each cell of a table that the model reads. Rows may come and go, but one that stays must not change."""
    tables = {name: problem.definition.variables[name].table or {} for name in problem.columns_read}
    return {
        f"{column} of the row {row} in `{name}`": cell
        for name, table in tables.items()
        for column in problem.columns_read[name]
        for row, cell in zip(next(iter(table.values())), table[column], strict=True)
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
