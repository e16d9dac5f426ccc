"""Opening a solve folder to add to it: its evaluations are kept only if they are those of today's model."""

import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import MANIFEST, claim, read_any_manifest
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.causes import is_setup_fault
from asem_cli.store.entry import Entry
from asem_cli.store.format import CALLS, EVALUATIONS, FORMAT, FRONT, JOURNAL, VERSION
from asem_cli.store.journal import Journal
from asem_cli.store.manifest import (
    NAMES,
    PossibleChange,
    describe,
    is_edit,
    model_changes,
    part,
    possible_changes,
    search_changes,
)
from asem_cli.store.migration import KEEPS_SPELLING, Stored, read_stored, upgrade_spelling
from asem_cli.store.new_variables import NewVariables
from asem_cli.system import system

Say = Callable[[str], None]
# This evaluates a stored design again, and says how today's model differs there, if it does.
Recheck = Callable[[dict[str, Any], list[Entry], PossibleChange], str | None]


@contextmanager
def open_journal(
    folder: Path | None, problem: UserProblem, fresh: bool, say: Say, recheck: Recheck
) -> Iterator[Journal]:
    with ExitStack() as stack:
        manifest = stack.enter_context(claim(folder, FORMAT, VERSION)) if folder else None
        stored = read_stored(folder, manifest) if folder and manifest and not fresh else None
        stored = stored if stored and _is_worth_keeping(stored, problem) else None
        if folder and (folder / JOURNAL).exists() and not stored:
            say(f"Starting again. The earlier journal is kept as {_archive(folder)}.")
        described = describe(problem, stored.manifest if stored else {}, with_files=bool(folder))
        journal = Journal(folder, described, stored.entries if stored else [])
        stack.callback(journal.close)
        if stored:
            _carry_over(journal, stored, problem, say, recheck)
        if not journal.ending:
            journal.reopen_search()
        journal.write_manifest()
        yield journal


def in_stored_order(problem: UserProblem, folder: Path) -> UserProblem:
    """The journal holds values by position.

    A model that takes them by name can be given them in that order.
    """
    names = list(problem.definition.variables)
    stored = part(read_any_manifest(folder), "model").get(NAMES)
    if not isinstance(stored, list) or not set(map(str, stored)) <= set(names) or problem.uses("input"):
        return problem
    ordered = [*stored, *(name for name in names if name not in stored)]
    return problem if ordered == names else problem.in_order(ordered)


def _is_worth_keeping(stored: Stored, problem: UserProblem) -> bool:
    """Failures alone count only if the search was cut off. Otherwise their cause may have been mended."""
    if any(_has_values(entry, problem) for entry in stored.entries):
        return True
    if (
        stored.ending
        or not stored.entries
        or any(is_setup_fault(each.cause or "") for each in stored.entries)
    ):
        return False
    return not model_changes(stored.manifest, describe(problem, stored.manifest, with_files=True), problem)


def _has_values(entry: Entry, problem: UserProblem) -> bool:
    """A function's results outlast a limit that misnamed one of them."""
    fits = len(entry.x) == len(problem.goal.designs.slots)
    return not entry.cause or (
        bool(entry.results) and fits and problem.goal.at(entry.setting).rank(entry.x, entry).f < math.inf
    )


def _carry_over(journal: Journal, stored: Stored, problem: UserProblem, say: Say, recheck: Recheck) -> None:
    """Nothing is written until every change has been checked."""
    old, entries = stored.manifest, journal.entries
    changes, added = model_changes(old, journal.manifest, problem), NewVariables(old, entries, problem)

    def refusal(cause: str, hint: str = "") -> InputError:
        return InputError(
            f"{problem.document.source}: {cause}, so its {len(entries)} evaluations may no longer hold. "
            "Undo the edit, choose another --out, "
            f"or start again with --fresh, which keeps the old journal{hint}"
        )

    # Making a constant a variable or an input means editing the model, but not how its results are read.
    if refused := [each for each in changes if not added.are_stated or not is_edit(each)]:
        hints = (
            f". If {name} was a constant, give its value then as {how}"
            for name, how in added.unstated.items()
        )
        raise refusal(f"{', '.join(refused)} changed since {journal.folder} was written", next(hints, ""))
    possible = possible_changes(old, journal.manifest, problem)
    if added.are_stated:
        entries[:] = map(added.widened, entries)
        possible.append(PossibleChange(added.reason))
    if stored.version < KEEPS_SPELLING:
        possible += upgrade_spelling(stored, entries, problem)
    # One check serves all the changes that any evaluation would show.
    general = " and ".join(each.reason for each in possible if not each.concerns)
    particular = [each for each in possible if each.concerns and any(map(each.concerns, entries))]
    is_routine = all(each.is_routine for each in possible if not each.concerns)
    for change in [PossibleChange(general, None, is_routine), *particular] if general else particular:
        say(f"Checking the stored evaluations against today's model, since {change.reason}.")
        if difference := recheck(journal.manifest, entries, change):
            found = f"{change.reason}. {difference}"
            raise refusal(f"{found}. The model has changed since {journal.folder} was written")
    if added.are_stated and journal.folder:
        kept = _archive(journal.folder, copies=True)
        say(
            f"The stored calls now have {', '.join(added.names)}, from `was`. "
            f"The journal as it was is in {kept}."
        )
    if added.are_stated or stored.version < VERSION:
        journal.rewrite()
    if changed := search_changes(old, journal.manifest):
        say(f"{changed} changed, so this is another search. It knows every stored evaluation.")
    elif old["stops"] == journal.manifest["stops"]:
        journal.ending = stored.ending
    if stored.version < KEEPS_SPELLING and problem.definition.command:
        # The command got an empty argument where it now gets none.
        journal.withdraw(n for n, each in enumerate(entries) if each.cause and "" in each.x)


def _archive(folder: Path, *, copies: bool = False) -> Path:
    """Keep the journal, with the manifest that says which model it belongs to."""
    kept = next(path for number in count(1) if not (path := folder / f"earlier-{number}").exists())
    kept.mkdir()
    (kept / MANIFEST).write_bytes((folder / MANIFEST).read_bytes())
    # Either may be the `known` file, and is about to be written anew.
    for name in (each for each in (EVALUATIONS, FRONT) if (folder / each).exists()):
        shutil.copyfile(folder / name, kept / name)
    if copies:
        shutil.copyfile(folder / JOURNAL, kept / JOURNAL)
        return kept
    for name in (CALLS, JOURNAL):
        if (folder / name).exists():
            system.move(folder / name, kept / name)
    return kept
