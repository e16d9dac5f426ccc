"""This module opens a solve folder to add evaluations to it.

The stored evaluations are used only if they are those of the current simulator. A change that makes them
unreliable is refused with an InputError, and one that may be harmless is checked by repeating some of them.
"""

import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import MANIFEST, lock_output_folder, read_unchecked_manifest
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.store.changes import PossibleChange, possible_changes, search_changes, simulator_changes
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.format import (
    EVALUATIONS_FILE,
    EVALUATIONS_FOLDER,
    FORMAT,
    FRONT_FILE,
    JOURNAL_FILE,
    VERSION,
)
from asem_cli.study.store.journal import Journal
from asem_cli.study.store.manifest import build_manifest
from asem_cli.study.store.migration import (
    VERBATIM_LABELS_VERSION,
    StoredStudy,
    inherited_search_id,
    migrate_label_spelling,
    read_stored_study,
    stored_variable_names,
)
from asem_cli.study.store.new_variables import NewVariables
from asem_cli.system import system

MessageCallback = Callable[[str], None]
# A recheck gets the manifest, the entries and a change. It repeats some of the evaluations, and describes
# how their outputs differ, or returns None if they do not.
Recheck = Callable[[dict[str, Any], list[JournalEntry], PossibleChange], str | None]


@contextmanager
def open_journal(
    folder: Path | None, problem: UserProblem, fresh: bool, say: MessageCallback, recheck: Recheck
) -> Iterator[Journal]:
    """Lock a folder and yield its journal, with the stored entries if they still hold.

    With `fresh`, or if they are not worth keeping, they are archived. With no folder, the journal is kept in
    memory only.
    """
    with ExitStack() as stack:
        manifest = stack.enter_context(lock_output_folder(folder, FORMAT, VERSION)) if folder else None
        stored = read_stored_study(folder, manifest) if folder and manifest and not fresh else None
        if stored and not _is_worth_keeping(stored, problem):
            stored = None
        if folder and (folder / JOURNAL_FILE).exists() and not stored:
            say(f"Starting again. The earlier journal is kept as {_archive_journal(folder)}.")
        new_manifest = build_manifest(problem, stored.manifest if stored else {}, with_files=bool(folder))
        if stored:
            new_manifest["search_id"] = inherited_search_id(stored, new_manifest["search"])
        journal = Journal(folder, new_manifest, stored.entries if stored else [])
        stack.callback(journal.close)
        if stored:
            _resume_from_stored(journal, stored, problem, say, recheck)
        if not journal.stored_result:
            journal.clear_result()
        journal.write_manifest()
        yield journal


def in_stored_order(problem: UserProblem, folder: Path) -> UserProblem:
    """Return the problem with its variables in the stored order, since entries hold values by position.

    New variables come last. The order is left alone if a stored variable is gone, or if the simulator itself
    reads its values by position, from `{input}`.
    """
    names = list(problem.definition.variables)
    stored = stored_variable_names(read_unchecked_manifest(folder))
    if not isinstance(stored, list) or not set(map(str, stored)) <= set(names):
        return problem
    if problem.uses_placeholder("input"):
        return problem
    ordered = [*stored, *(name for name in names if name not in stored)]
    return problem if ordered == names else problem.with_variable_order(ordered)


def _is_worth_keeping(stored: StoredStudy, problem: UserProblem) -> bool:
    """Return whether to resume from a stored study.

    One that has only failures is kept only if its search was cut off, with no set-up error, and the simulator
    is unchanged. Otherwise the user may have fixed their cause.
    """
    if any(_has_values(entry, problem) for entry in stored.entries):
        return True
    if stored.result or not stored.entries or any(entry.is_setup_error for entry in stored.entries):
        return False
    new_manifest = build_manifest(problem, stored.manifest, with_files=True)
    return not simulator_changes(stored.manifest, new_manifest, problem)


def _has_values(entry: JournalEntry, problem: UserProblem) -> bool:
    """Return whether an entry succeeded, or has outputs that give the current formulation a value.

    It may have failed only because a constraint misnamed one of a function's outputs.
    """
    if not entry.cause:
        return True
    if not entry.results or len(entry.x) != len(problem.formulation.design_space.elements):
        return False
    return problem.formulation.in_context(entry.setting).ranking_value(entry.x, entry).f < math.inf


def _resume_from_stored(
    journal: Journal, stored: StoredStudy, problem: UserProblem, say: MessageCallback, recheck: Recheck
) -> None:
    """Check that the stored entries still hold, and bring them up to date.

    Nothing is written until every change has been checked.
    """
    old, entries = stored.manifest, journal.entries
    changes = simulator_changes(old, journal.manifest, problem)
    added = NewVariables(old, entries, problem)
    if added.have_earlier_values:
        # To free a constant, the user must edit the simulator, but not how its outputs are read.
        changes = [change for change in changes if not change.is_edit]
    if changes:
        descriptions = ", ".join(change.description for change in changes)
        hints = (
            f". If {name} was a constant, give its value then as {how}"
            for name, how in added.missing_was_hints.items()
        )
        cause = f"{descriptions} changed since {journal.folder} was written"
        raise _refusal(problem, journal, cause, next(hints, ""))

    possible = possible_changes(old, journal.manifest, problem)
    if added.have_earlier_values:
        entries[:] = map(added.extend_entry, entries)
        possible.append(PossibleChange(added.reason))
    if stored.version < VERBATIM_LABELS_VERSION:
        possible += migrate_label_spelling(stored, entries, problem)
    for check in _checks_for(possible, entries):
        say(f"Checking the stored evaluations against today's simulator, since {check.reason}.")
        if difference := recheck(journal.manifest, entries, check):
            cause = (
                f"{check.reason}. {difference}. The simulator has changed since {journal.folder} was written"
            )
            raise _refusal(problem, journal, cause)

    if added.have_earlier_values and journal.folder:
        archive = _archive_journal(journal.folder, keeps_original=True)
        say(
            f"The stored evaluations now have {', '.join(added.names)}, from `was`. "
            f"The journal as it was is in {archive}."
        )
    if added.have_earlier_values or stored.version < VERSION:
        journal.rewrite()
    if old["search_id"] != journal.search_id:
        changed = search_changes(old, journal.manifest)
        say(f"{changed} changed, so this is another search. It knows every stored evaluation.")
    elif old["stops"] == journal.manifest["stops"]:
        journal.stored_result = stored.result
    if stored.version < VERBATIM_LABELS_VERSION and problem.definition.command:
        # These failures may be due to the empty argument that those versions passed for an empty label.
        journal.withdraw(index for index, entry in enumerate(entries) if entry.cause and "" in entry.x)


def _checks_for(changes: list[PossibleChange], entries: list[JournalEntry]) -> list[PossibleChange]:
    """Join the changes that any entry would show into one check, and drop those that affect no entry."""
    general = [change for change in changes if not change.affects]
    specific = [change for change in changes if change.affects and any(map(change.affects, entries))]
    if not general:
        return specific
    reason = " and ".join(change.reason for change in general)
    return [PossibleChange(reason, is_routine=all(change.is_routine for change in general)), *specific]


def _refusal(problem: UserProblem, journal: Journal, cause: str, hint: str = "") -> InputError:
    return InputError(
        f"{problem.document.source}: {cause}, so its {len(journal.entries)} evaluations may no longer hold. "
        f"Undo the edit, choose another --out, or start again with --fresh, which keeps the old journal{hint}"
    )


def _archive_journal(folder: Path, *, keeps_original: bool = False) -> Path:
    """Move the journal to a new subfolder, with the manifest that identifies its simulator.

    Return that subfolder. With `keeps_original`, the journal is copied, and the evaluations' folders stay.
    """
    candidates = (folder / f"earlier-{number}" for number in count(1))
    archive = next(path for path in candidates if not path.exists())
    archive.mkdir()
    (archive / MANIFEST).write_bytes((folder / MANIFEST).read_bytes())
    # Either may be the `known` file, and is about to be written anew.
    for name in (EVALUATIONS_FILE, FRONT_FILE):
        if (folder / name).exists():
            shutil.copyfile(folder / name, archive / name)
    if keeps_original:
        shutil.copyfile(folder / JOURNAL_FILE, archive / JOURNAL_FILE)
        return archive
    for name in (EVALUATIONS_FOLDER, JOURNAL_FILE):
        if (folder / name).exists():
            system.move(folder / name, archive / name)
    return archive
