"""The one migration of a solve folder from an earlier format, made in memory as the folder is read."""

from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Status
from asem_cli.files.folder import MANIFEST, read_json
from asem_cli.files.line_log import read_lines
from asem_cli.problem.spelling import SwitchText, WrittenNumber
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.secrets import Secrets, secrets_in_text
from asem_cli.store.entry import Entry
from asem_cli.store.format import JOURNAL, RESULT, VERSION
from asem_cli.store.identity import search_id
from asem_cli.store.manifest import NAMES, PossibleChange, cells_of, masked_command

# From this format on, the model gets listed values as they were written.
KEEPS_SPELLING = 5


class Stored(NamedTuple):
    """This is the content of a solve folder, in today's format."""

    manifest: dict[str, Any]
    entries: list[Entry]
    # The content of result.json, which is empty until the search has ended.
    ending: dict[str, Any]
    # The version that is on the disk.
    version: int


def read_stored(folder: Path, manifest: dict[str, Any]) -> Stored:
    entries = list(read_lines(folder / JOURNAL, Entry))
    stored = Stored(manifest, entries, read_json(folder / RESULT), manifest["version"])
    try:
        for upgrade in (_from_1, _from_2, _from_3, _from_4)[stored.version - 1 :]:
            upgrade(stored)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
    manifest["version"] = VERSION
    return stored


def _from_1(stored: Stored) -> None:
    """Version 1 kept only its last search's settings and the variables' names, and had one job."""
    manifest, entries = stored.manifest, stored.entries
    search = search_id(manifest["search"])
    entries[:] = [each.model_copy(update={"search": search, "asked": n}) for n, each in enumerate(entries, 1)]
    variables = {}
    for place, name in enumerate(manifest["model"][NAMES]):
        values = list(dict.fromkeys(entry.x[place] for entry in entries))
        variables[name] = {"choices": values} if any(isinstance(each, str) for each in values) else {}
    goal = {"maximize": manifest["search"]["`maximize`"] == "True"}
    manifest.update(written=[], stops=[None, None], shown={"goal": goal, "variables": variables})


def _from_2(stored: Stored) -> None:
    """Version 2 had no formulas, so each name is an output's. Its status hid why a search stopped."""
    names = list(dict.fromkeys(name for each in stored.entries for name in each.results))
    stored.manifest["shown"]["goal"].setdefault("results", names)
    if status := stored.ending.get("status"):
        stored.ending.setdefault(
            "stopped", Status.CONVERGED if status in (Status.INFEASIBLE, Status.NOISY) else status
        )


def _from_3(stored: Stored) -> None:
    """Version 4 only added fields, which have defaults."""


def _from_4(stored: Stored) -> None:
    """Version 4 kept a command's secrets, and only some cells of a table. An output went before a datum."""
    manifest = stored.manifest
    model, shown = manifest["model"], manifest["shown"]
    masked = Secrets(secrets_in_text(" ".join(model.get("`command`") or []))).masked
    model["`command`"] = masked_command(model.get("`command`"))
    stored.entries[:] = [
        each.model_copy(update={"cause": masked(each.cause)}) if each.cause else each
        for each in stored.entries
    ]
    if "failures" in stored.ending:
        stored.ending["failures"] = {masked(cause): n for cause, n in stored.ending["failures"].items()}
    tables = {name: each["table"] for name, each in shown["variables"].items() if "table" in each}
    manifest["rows"] = manifest.get("rows", {}) | cells_of(tables)
    goal = shown["goal"]
    shadowing = {name for each in stored.entries for name in each.results if name in goal.get("data", {})}
    goal["results"] = [*goal["results"], *sorted(shadowing)]


def upgrade_spelling(stored: Stored, entries: list[Entry], problem: UserProblem) -> list[PossibleChange]:
    """Make booleans of an earlier folder's texts, or refuse it if they meant otherwise. Return its check.

    Before format 5, the model got true and false as text, 1.10 as 1.1, and an empty label as an argument.
    """
    goal, definition = problem.goal, problem.definition
    names = [name for name, each in goal.designs.variables.items() for _ in each.elements]
    offered = goal.designs.offered() | goal.settings.offered()

    def given(entry: Entry) -> list[tuple[str, Any]]:
        return [*zip(names, entry.x, strict=False), *entry.setting.items()]

    def upgraded(name: str, value: Any) -> Any:
        listed = offered.get(name, {}).get(None, [])
        is_switch = isinstance(value, str) and value.lower() in ("true", "false")
        if not is_switch or value in listed or bool not in map(type, listed):
            return value
        # Only a command line has the same text as before, and no condition that could read it.
        if not definition.command or definition.templates or definition.function_keys():
            raise InputError(
                f'{problem.document.source}: the stored evaluations had {name} as the text "{value}", '
                "and it is now a boolean. Start again with --fresh, which keeps the old journal, "
                'or write "true" and "false" in quotes to go on as before'
            )
        stored.ending.clear()  # a formula may have taken "false" for true
        return value.lower() == "true"

    for number, entry in enumerate(entries):
        setting = {name: upgraded(name, value) for name, value in entry.setting.items()}
        entries[number] = entry.model_copy(
            update={"x": tuple(map(upgraded, names, entry.x)), "setting": setting}
        )

    def is_respelt(entry: Entry) -> bool:
        values = [problem.spelling({name: value})[name] for name, value in given(entry)]
        has_false_word = any(isinstance(each, SwitchText) and not each for each in values)
        return has_false_word or "" in values or WrittenNumber in map(type, values)

    return [PossibleChange("the model now gets some labels as they are written", is_respelt)]
