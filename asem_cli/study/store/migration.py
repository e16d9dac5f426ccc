"""This module reads a solve folder of any version, and migrates it in memory to the current format.

Each function in `MIGRATIONS` takes a `StoredStudy` from one version to the next, in place.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.result import Status
from asem_cli.files.folder import MANIFEST, read_json
from asem_cli.files.json_lines import read_json_lines
from asem_cli.study.problem.literals import BooleanLiteral, NumberLiteral
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.simulator.failure_causes import is_setup_error
from asem_cli.study.simulator.secrets import SecretMasker, secrets_in_text
from asem_cli.study.store.changes import PossibleChange
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.format import JOURNAL_FILE, RESULT_FILE, VERSION
from asem_cli.study.store.manifest import manifest_section, masked_command, table_cells
from asem_cli.study.store.manifest_keys import VARIABLE_KEY_PREFIX, VARIABLE_NAMES_KEY, cell_key
from asem_cli.study.store.search_identity import search_id

# From this version on, the simulator gets listed values as they were written.
VERBATIM_LABELS_VERSION = 5
# Up to version 5, keys were phrases of messages. The first pattern that matches one gives its current key.
PHRASED_SIMULATOR_KEYS = {
    "the list of variables": "@variables",
    "a secret in the command": "@command.secrets",
    "the result (.*)": r"@results.\1",
    "the size of `(.*)`": r"@size.\1",
    "`(.*)` in `data`": r"@data.\1",
    "`(.*)`": r"@\1",
}
PHRASED_SEARCH_KEYS = {
    "the objective": "objective",
    "the list of objectives": "objectives",
    "a limit": "constraints",
    "the `size` of a result": "sizes",
}


class StoredStudy(NamedTuple):
    """A stored study is the content of a solve folder, in the current format."""

    manifest: dict[str, Any]
    entries: list[JournalEntry]
    # This is the content of result.json, and is empty until the search has ended.
    result: dict[str, Any]
    # This is the version that is on the disk.
    version: int


def read_stored_study(folder: Path, manifest: dict[str, Any]) -> StoredStudy:
    """Read a folder's journal and result, and migrate them together with its `manifest`."""
    entries = list(read_json_lines(folder / JOURNAL_FILE, JournalEntry))
    stored = StoredStudy(manifest, entries, read_json(folder / RESULT_FILE), manifest["version"])
    try:
        for migrate in MIGRATIONS[stored.version - 1 :]:
            migrate(stored)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
    manifest["version"] = VERSION
    return stored


def _migrate_from_v1(stored: StoredStudy) -> None:
    """Fill in what version 1 lacked. It had one worker, one search, and only the variables' names."""
    manifest, entries = stored.manifest, stored.entries
    search = search_id(manifest["search"])
    entries[:] = [each.model_copy(update={"search": search, "asked": n}) for n, each in enumerate(entries, 1)]
    variables = {}
    for index, name in enumerate(manifest["model"]["the list of variables"]):
        values = list(dict.fromkeys(entry.x[index] for entry in entries))
        variables[name] = {"choices": values} if any(isinstance(value, str) for value in values) else {}
    formulation = {"maximize": manifest["search"]["`maximize`"] == "True"}
    manifest.update(written=[], stops=[None, None], shown={"goal": formulation, "variables": variables})


def _migrate_from_v2(stored: StoredStudy) -> None:
    """Declare every stored name an output, as version 2 had no formulas, and add why the search stopped."""
    names = list(dict.fromkeys(name for entry in stored.entries for name in entry.results))
    stored.manifest["shown"]["goal"].setdefault("results", names)
    if status := stored.result.get("status"):
        # These two statuses hid the reason.
        stopped = Status.CONVERGED if status in (Status.INFEASIBLE, Status.NOISY) else status
        stored.result.setdefault("stopped", stopped)


def _migrate_from_v3(stored: StoredStudy) -> None:
    """Change nothing, since version 4 only added fields that have defaults."""


def _migrate_from_v4(stored: StoredStudy) -> None:
    """Mask the command's secrets, and store every cell of each table, as version 4 did not.

    In version 4 an output took precedence over an entry of `data` with the same name, so such outputs are
    declared.
    """
    manifest = stored.manifest
    simulator, shown = manifest["model"], manifest["shown"]
    mask = SecretMasker(secrets_in_text(" ".join(simulator.get("`command`") or []))).mask_text
    simulator["`command`"] = masked_command(simulator.get("`command`"))
    stored.entries[:] = [
        entry.model_copy(update={"cause": mask(entry.cause)}) if entry.cause else entry
        for entry in stored.entries
    ]
    if "failures" in stored.result:
        stored.result["failures"] = {mask(cause): n for cause, n in stored.result["failures"].items()}
    tables = {name: fields["table"] for name, fields in shown["variables"].items() if "table" in fields}
    manifest["rows"] = manifest.get("rows", {}) | table_cells(tables)
    formulation = shown["goal"]
    data = formulation.get("data", {})
    shadowing = {name for entry in stored.entries for name in entry.results if name in data}
    formulation["results"] = [*formulation["results"], *sorted(shadowing)]


def _migrate_from_v5(stored: StoredStudy) -> None:
    """Replace version 5's keys, which were phrases of messages, and mark the set-up errors.

    Version 5 also had names of classes in the description of a search. The search keeps the id that it had.
    """
    manifest = stored.manifest
    manifest["search_id"] = search_id(manifest["search"])
    manifest["search"] = dict(_migrate_search_item(*item) for item in manifest["search"].items())
    for section in ("model", "surroundings"):
        items = manifest.get(section, {}).items()
        manifest[section] = {_migrate_simulator_key(key): value for key, value in items}
    manifest["rows"] = {_migrate_cell_key(key): cell for key, cell in manifest["rows"].items()}
    stored.entries[:] = [
        entry.model_copy(update={"is_setup_error": is_setup_error(entry.cause)}) if entry.cause else entry
        for entry in stored.entries
    ]


MIGRATIONS = (_migrate_from_v1, _migrate_from_v2, _migrate_from_v3, _migrate_from_v4, _migrate_from_v5)


def _migrate_simulator_key(key: str) -> str:
    for pattern, replacement in PHRASED_SIMULATOR_KEYS.items():
        if match := re.fullmatch(pattern, key, re.DOTALL):
            return match.expand(replacement)
    return key


def _migrate_cell_key(key: str) -> str:
    match = re.fullmatch("(.*?) of the row (.*) in `(.*)`", key, re.DOTALL)
    return cell_key(variable=match[3], row=match[2], column=match[1]) if match else key


def _migrate_search_item(key: str, text: str) -> tuple[str, str]:
    """Return an item of version 5's section `search` without its backticks and its name of a class."""
    if key in PHRASED_SEARCH_KEYS:
        return PHRASED_SEARCH_KEYS[key], text
    name = key[1:-1]
    class_name, _, arguments = text.partition("(")
    fields = arguments[:-1]
    if class_name == "Variable":
        return VARIABLE_KEY_PREFIX + name, fields
    return name, (fields if name == "options" else text)


def inherited_search_id(stored: StoredStudy, search: dict[str, str]) -> str:
    """Return a search's id in a stored folder.

    One that began before version 6 keeps its id, and so its budget.

    A journal keeps only the ids of its earlier searches, so they are recognised and not rewritten.
    """
    old_id = _search_id_before_v6(search)
    if old_id == stored.manifest["search_id"]:
        is_same = all(search.get(key) == text for key, text in stored.manifest["search"].items())
    else:
        # A variable with a name such as `seed` hid that key from the old id, which then proves nothing.
        hides_a_key = any(
            VARIABLE_KEY_PREFIX + key in search for key in search.keys() - PHRASED_SEARCH_KEYS.values()
        )
        is_same = not hides_a_key and any(entry.search == old_id for entry in stored.entries)
    return old_id if is_same else search_id(search)


def _search_id_before_v6(search: dict[str, str]) -> str:
    """Return the id that a search had up to version 5."""
    phrases = {key: phrase for phrase, key in PHRASED_SEARCH_KEYS.items()}
    phrased = {}
    for key, text in search.items():
        if key.startswith(VARIABLE_KEY_PREFIX):
            phrased[f"`{key.removeprefix(VARIABLE_KEY_PREFIX)}`"] = f"Variable({text})"
        elif key == "options":
            class_name = "AsemParameters" if text.startswith("rho=") else "PlusParameters"
            phrased["`options`"] = f"{class_name}({text})"
        else:
            phrased[phrases.get(key, f"`{key}`")] = text
    return search_id(phrased)


def stored_variable_names(manifest: dict[str, Any]) -> Any:
    """Return the variables' names from a manifest of any version, or None."""
    simulator = manifest_section(manifest, "model")
    return {_migrate_simulator_key(key): value for key, value in simulator.items()}.get(VARIABLE_NAMES_KEY)


def migrate_label_spelling(
    stored: StoredStudy, entries: list[JournalEntry], problem: UserProblem
) -> list[PossibleChange]:
    """Turn the texts "true" and "false" in `entries` into booleans, and return the change to check.

    Before version 5, the simulator got true and false as text, 1.10 as 1.1, and an empty label as an
    argument. An InputError refuses the folder if such a text may have meant something else than the boolean
    does.
    """
    formulation, definition = problem.formulation, problem.definition
    design_space = formulation.design_space
    names = [name for name, variable in design_space.variables.items() for _ in variable.elements]
    allowed_values = design_space.listed_values() | formulation.context_space.listed_values()

    def named_values(entry: JournalEntry) -> list[tuple[str, Any]]:
        return [*zip(names, entry.x, strict=False), *entry.setting.items()]

    def migrate_value(name: str, value: Any) -> Any:
        """Return a stored text as a boolean, if the problem lists booleans for this name."""
        listed = allowed_values.get(name, {}).get(None, [])
        is_boolean_text = isinstance(value, str) and value.lower() in ("true", "false")
        if not is_boolean_text or value in listed or bool not in map(type, listed):
            return value
        # A command line gets the same text as before. A template or a function may test the value's truth.
        if not definition.command or definition.templates or definition.function_keys():
            raise InputError(
                f'{problem.document.source}: the stored evaluations had {name} as the text "{value}", '
                "and it is now a boolean. Start again with --fresh, which keeps the old journal, "
                'or write "true" and "false" in quotes to go on as before'
            )
        stored.result.clear()  # A formula may have taken "false" for true.
        return value.lower() == "true"

    for index, entry in enumerate(entries):
        context = {name: migrate_value(name, value) for name, value in entry.setting.items()}
        x = tuple(map(migrate_value, names, entry.x))
        entries[index] = entry.model_copy(update={"x": x, "setting": context})

    def has_changed_spelling(entry: JournalEntry) -> bool:
        values = [problem.restore_literals({name: value})[name] for name, value in named_values(entry)]
        has_false_word = any(isinstance(value, BooleanLiteral) and not value for value in values)
        return has_false_word or "" in values or NumberLiteral in map(type, values)

    return [PossibleChange("the simulator now gets some labels as they are written", has_changed_spelling)]
