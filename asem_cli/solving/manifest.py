"""The manifest of a solve folder.

`model` is all that gives an evaluation its meaning, and `search` decides which points are asked.
`stops` decides when a search ends, and `shown` is what a report needs.
"""

import hashlib
import json
import os
from dataclasses import asdict
from typing import Any

from asem_cli.model.sources import fingerprints
from asem_cli.model.user import UserProblem
from asem_cli.model.variables import Variable

FORMAT, VERSION = "asem solve", 2
RESULT_PREFIX = "the result "


def describe(problem: UserProblem, old: dict[str, Any], *, with_files: bool) -> dict[str, Any]:
    definition, written = problem.definition, list(old.get("written", []))
    # A result that is dropped for a while must still mean the same when it comes back.
    model = {key: value for key, value in _part(old, "model").items() if key.startswith(RESULT_PREFIX)}
    model |= {RESULT_PREFIX + name: reader.model_dump() for name, reader in definition.results.items()}
    for key in ("objective", "command", "constraints", "outputs"):
        value = getattr(definition, key)
        model[f"`{key}`"] = getattr(value, "__qualname__", type(value).__name__) if callable(value) else value
    model["`templates`"] = sorted(problem.decks) or None
    model["the list of variables"] = list(definition.variables)
    sources = problem.sources if with_files else []
    files = fingerprints([path for path in sources if path != problem.file], problem.folder)
    search = {f"`{key}`": repr(getattr(definition, key)) for key in ("method", "seed", "maximize", "noisy")}
    search["`options`"] = repr(definition.parameters())
    search |= {f"`{name}`": _describe_variable(variable) for name, variable in definition.variables.items()}
    if definition.goal.objective:
        limits = [(each.name, each.low, each.high) for each in definition.goal.limits]
        search |= {
            "the objective": definition.goal.objective,
            "a limit": repr([limits, definition.equality_tolerance]),
        }
    known = [problem.folder / definition.known] if definition.known else []
    return {
        "format": FORMAT,
        "version": VERSION,
        "model": model | {name: digest for name, digest in files.items() if name not in written},
        "written": written,
        "search": search,
        "stops": [
            definition.max_evaluations,
            definition.target,
            *fingerprints(known, problem.folder).values(),
        ],
        "shown": {
            "title": definition.title or (problem.file.stem if problem.file else None),
            "goal": asdict(definition.goal),
            "variables": {name: _as_given(each) for name, each in definition.variables.items()},
        },
    }


def search_id(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(_part(manifest, "search"), sort_keys=True).encode()).hexdigest()[:12]


def model_changes(old: dict[str, Any], new: dict[str, Any], problem: UserProblem) -> str:
    before, words = _part(old, "model"), problem.definition.command or []
    # A new result takes nothing from the others. A file that the command names, and that was not there when
    # the command first ran, is one that it writes.
    named = {
        os.path.relpath(problem.folder / part, problem.folder)
        for word in words
        for part in word.split("=", 1)
    }
    added = {
        key for key in new["model"].keys() - before.keys() if key.startswith(RESULT_PREFIX) or key in named
    }
    new["written"] += sorted(added & named)
    return _changes(before, new["model"], added.union(new["written"]))


def search_changes(old: dict[str, Any], new: dict[str, Any]) -> str:
    return _changes(_part(old, "search"), new["search"], set())


def _changes(before: dict[str, Any], after: dict[str, Any], ignored: set[str]) -> str:
    return ", ".join(
        key for key in before | after if key not in ignored and before.get(key) != after.get(key)
    )


def _part(manifest: dict[str, Any], name: str) -> dict[str, Any]:
    return dict(manifest[name]) if isinstance(manifest.get(name), dict) else {}


def _describe_variable(variable: Variable) -> str:
    """As version 1 wrote it, so that its searches are still recognised."""
    keys = [
        "type",
        "bounds",
        "values",
        "start",
        *(key for key in ("log", "step", "choices") if getattr(variable, key)),
    ]
    return f"Variable({', '.join(f'{key}={getattr(variable, key)!r}' for key in keys)})"


def _as_given(variable: Variable) -> dict[str, Any]:
    given = variable.model_dump(exclude_defaults=True, exclude={"start", "bounds"})
    return given | ({"bounds": list(map(repr, variable.bounds))} if variable.bounds else {})
