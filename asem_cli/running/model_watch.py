"""Telling the model's own writes from the user's edits, so that a search never mixes two models."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.problem.user import UserProblem
from asem_cli.running.recheck import call_of, check_stored
from asem_cli.running.worker import Answer, Evaluate
from asem_cli.simulator.file_state import Change
from asem_cli.simulator.file_watch import FileWatch
from asem_cli.simulator.mentions import is_code, is_database
from asem_cli.simulator.sources import name_from, normal, source_of
from asem_cli.store.journal import Journal

# After so many changes that have left the outputs as they were, a file is checked at doubling intervals.
HARMLESS_CHANGES = 3
# So many evaluations for each worker may come before the model first writes one of its outputs.
EARLY_EVALUATIONS = 4


class SharedFiles(InputError):
    """Evaluations that ran side by side have written one file, by a path that leads out of their copies."""


@dataclass
class ChangedFile:
    """This is a file whose changes are not yet explained."""

    # How many of the journal's entries were stored before it changed.
    trusted: int
    # Whether it changed in the first round of evaluations, as the model's own outputs do.
    is_in_first_round: bool
    changes: list[Change] = field(default_factory=list)


class ModelWatch:
    """A change in a file that the problem names stops the search. Any other is checked by evaluating.

    The files that the model writes itself are listed in the manifest, and are no part of the model.
    """

    def __init__(self, problem: UserProblem, journal: Journal, evaluate: Evaluate) -> None:
        definition, folder = problem.definition, problem.folder
        self._problem, self._journal, self._evaluate = problem, journal, evaluate
        self._files = FileWatch(folder, problem.reach, problem.find_reach)
        self._first = self._trusted = self._trusted_at_last_search = len(journal.entries)
        self.jobs = 1
        self._has_ended = self._has_stopped = False
        self._changed, self._harmless = dict[str, ChangedFile](), Counter[str]()
        # A callable has been loaded once and for all, so an edit of its file changes nothing now.
        loaded = filter(None, map(source_of, definition.callables().values()))
        self._ignored = {name_from(folder, path) for path in loaded}
        self._written = {*journal.manifest["written"], *definition.result_files()}
        # The files that workers have put back from their copies, and the folders that get new outputs.
        self._written_back, self._output_folders = set[str](), set[Path]()
        listed = (
            normal(folder / name) for name in (*definition.files, *definition.links, *definition.templates)
        )
        self._listed = [path for path in listed if not folder.is_relative_to(path)]

    @property
    def has_unexplained_changes(self) -> bool:
        return bool(self._changed) and bool(self._suspects() or self._shared())

    @property
    def has_explained_all(self) -> bool:
        return not self._has_stopped and self._written.issuperset(self._changed)

    def is_input(self, name: str) -> bool:
        """Say whether a file is the user's, for all that is known."""
        is_output = name in self._written or (name in self._changed and self._changed[name].is_in_first_round)
        return name in self._files.at_start and not is_output

    def note(self, answer: Answer) -> list[str]:
        """Look at the files after the last evaluation, and return its outputs outside the case."""
        use, problem = answer.outcome.files, self._problem
        if answer.is_remote and self._count_made == 1:
            sent = problem.needed_elsewhere() - problem.reach.absolute.keys()
            self._ignored |= {name_from(problem.folder, path) for path in sent}
        if problem.layout and use.read:
            # Their originals are only old output.
            self._mark_written(use.written - use.read)
        elif answer.is_from_copy:
            self._written_back |= use.written
        changed = self._look(is_forced=self._count_made <= 2 * self.jobs) & self._written
        if problem.layout or self.jobs > 1:
            return []
        return [name for name in changed if normal(problem.folder / name) in self._files.reach.elsewhere]

    def rewritten_inputs(self) -> set[str]:
        """List the user's files that the model writes too, as `sed -i` does to a file of settings."""
        candidates = (self._written & self._files.at_start) - set(self._problem.definition.result_files())
        reach, folder = self._files.reach, self._problem.folder
        return {
            name for name in candidates if normal(folder / name) in reach.spelt_out and not reach.is_log(name)
        }

    def end(self) -> None:
        """Take a last look, after which no change can be left to explain itself."""
        self._has_ended = self._count_made > 1
        self._look(is_forced=True)

    def discard_unexplained(self) -> None:
        """Withdraw what was stored after a change, if the command ends before that is explained."""
        suspects = (name for name in self._suspects() if self._harmless[name] < HARMLESS_CHANGES)
        # With no evaluation from before the change, there is none to mix them with.
        if not self._has_stopped and (names := [name for name in suspects if self._changed[name].trusted]):
            self._discard_since(names)

    def settle(self) -> list[str]:
        """Explain the changes while nothing runs, or raise an InputError. Return the files that changed."""
        self._look(is_forced=True)
        if shared := self._shared():
            cause = f"evaluations side by side all wrote {shared[0]}"
            self._journal.discard(range(self._first, len(self._journal.entries)), cause)
            raise SharedFiles(f"{cause}, by a path that leads out of their copies of the folder")
        if not (suspects := self._suspects()):
            return []
        if edited := list(filter(self._is_edit, suspects)):
            raise self._stop(edited, "")
        own, saved_again = self._check_by_evaluating(suspects)
        self._harmless.update(suspects)
        if self._has_ended:
            # Another program may go on writing them for ever.
            self._ignored.update(name for name in suspects if self._harmless[name] >= HARMLESS_CHANGES)
        for name in filter(self._is_unnamed_and_new, self._changed):
            self._output_folders.update(_folders_of(name))
        inputs = [name for name in suspects if name not in own]
        for name in self._changed.keys() & suspects:
            if name in saved_again - self._ignored:
                del self._changed[name].changes[:-1]
            else:
                del self._changed[name]
        self._journal.renew_digests(self._problem.folder, inputs)
        self._mark_written(own.intersection(suspects))
        self._note_unexplained()
        return suspects

    @property
    def _count_made(self) -> int:
        return len(self._journal.entries) - self._first

    def _look(self, *, is_forced: bool) -> set[str]:
        if (changes := self._files.look(is_forced=is_forced)) is None:
            return set()
        for name in changes.keys() - self._ignored:
            is_new = changes[name] is Change.CREATED
            needs_search = is_new or self._files.is_in_large_folder(name)
            trusted = self._trusted_at_last_search if needs_search else self._trusted
            is_in_first_round = self._count_made <= self.jobs * (2 if is_new else 1)
            self._changed.setdefault(name, ChangedFile(trusted, is_in_first_round)).changes.append(
                changes[name]
            )
        self._trusted = len(self._journal.entries)
        if self._files.has_searched:
            self._trusted_at_last_search = self._trusted
        self._mark_written([name for name in self._changed if self._is_models_own(name)])
        for name in self._written.intersection(self._changed):
            if self.jobs == 1 or name in self._written_back or self._only_grows(name):
                del self._changed[name]
        self._note_unexplained()
        return set(changes)

    def _only_grows(self, name: str) -> bool:
        """Say whether a file is a log. One that is rewritten seems to grow if it was last seen empty."""
        changes = self._changed[name].changes
        may_be_log = Change.REWRITTEN not in changes or self._files.reach.is_log(name)
        return changes[-1] is Change.APPENDED and may_be_log

    def _note_unexplained(self) -> None:
        """If the command ends now, the next one checks these by evaluating, and does not refuse at once."""
        names = (name for name in self._changed if name not in self._written and not self._is_edit(name))
        self._journal.note_unexplained(names)

    def _is_models_own(self, name: str) -> bool:
        file = self._changed[name]
        if name in self._written or name in self._written_back:
            return True
        if file.is_in_first_round and file.changes[0] is Change.CREATED:
            self._output_folders.update(_folders_of(name))
        if self._is_unnamed_and_new(name) and not self._output_folders.isdisjoint(_folders_of(name)):
            return True
        if is_database(name) and file.is_in_first_round:
            return True
        if set(file.changes) <= {Change.CREATED, Change.APPENDED} and self._files.reach.is_log(name):
            return True
        is_routine = len(file.changes) > 1 or file.changes[0] in (Change.CREATED, Change.DELETED)
        return file.is_in_first_round and is_routine and not self._is_edit(name)

    def _is_unnamed_and_new(self, name: str) -> bool:
        is_new = self._changed[name].changes[0] is Change.CREATED
        return is_new and normal(self._problem.folder / name) not in self._files.reach.spelt_out

    def _is_edit(self, name: str) -> bool:
        """Say whether a change is surely the user's."""
        problem, file, reach = self._problem, self._changed[name], self._files.reach
        path = normal(problem.folder / name)
        if file.changes[0] is Change.CREATED:
            return False
        is_named, is_program = any(map(path.is_relative_to, self._listed)), is_code(path)
        is_out_of_reach = bool(problem.layout) and path not in {*reach.absolute, *reach.elsewhere}
        if file.is_in_first_round:
            # The first evaluation may build a program or a table that the others use.
            return (is_named or is_program) if is_out_of_reach else is_program and path in problem.sources()
        return is_named or is_program or is_out_of_reach

    def _suspects(self) -> list[str]:
        """List the unexplained files that cannot wait any longer for an explanation."""
        return sorted(
            name for name in self._changed if name not in self._written and not self._can_wait(name)
        )

    def _can_wait(self, name: str) -> bool:
        """A change in the first round may come again in the second, which shows that the model makes it."""
        file = self._changed[name]
        if self._has_ended or self._is_edit(name):
            return False
        awaits_second_round = file.is_in_first_round and self._count_made < 2 * self.jobs
        return awaits_second_round or len(file.changes) < 2 ** (self._harmless[name] - HARMLESS_CHANGES + 1)

    def _shared(self) -> list[str]:
        rewritten = (name for name, each in self._changed.items() if Change.REWRITTEN in each.changes)
        return [
            name
            for name in rewritten
            if self.jobs > 1 and name in self._written and len(self._changed[name].changes) > 1
            if not is_database(name)
        ]

    def _check_by_evaluating(self, suspects: list[str]) -> tuple[set[str], set[str]]:
        """Repeat an evaluation from before the change, and stop the search if its outputs differ.

        Return the files that the model is seen to write, and the others that changed meanwhile.
        """
        problem, journal = self._problem, self._journal
        trusted = min(self._changed[name].trusted for name in suspects)
        earlier = journal.entries[:trusted] or journal.entries[:1]
        with_no_earlier = {name for name in suspects if not self._changed[name].trusted}
        difference = check_stored(problem, journal.manifest, earlier, self._evaluate)
        meanwhile = self._look(is_forced=True)
        # The design did not write them the first time, unless it ran while they changed.
        own = (meanwhile & with_no_earlier) | self._written
        if not difference:
            return own, meanwhile - own
        # The difference may come from an output that only some designs write, as when a mesher fails.
        are_new = self._files.at_start.isdisjoint(suspects)
        if are_new or trusted <= EARLY_EVALUATIONS * self.jobs:
            self._evaluate(call_of(problem, journal.entries[-1]))
            if set(suspects) <= (own := own | self._look(is_forced=True) | self._written):
                if not are_new:
                    cause = f"it may have read {suspects[0]} as a run by hand left it"
                    journal.discard(range(trusted), cause)
                return own, set()
        raise self._stop(suspects, f" {difference}.")

    def _stop(self, names: list[str], evidence: str) -> InputError:
        self._discard_since(names)
        self._journal.note_unexplained([])
        self._changed.clear()
        self._has_stopped = True
        return InputError(
            f"{self._problem.document.source}: {', '.join(names)} changed while the search ran.{evidence} "
            "The evaluations from before that are kept. Undo the edit to go on, or start again with --fresh"
        )

    def _discard_since(self, names: list[str]) -> None:
        trusted = min(self._changed[name].trusted for name in names)
        self._journal.discard(range(trusted, len(self._journal.entries)), f"{names[0]} changed while it ran")

    def _mark_written(self, names: Collection[str]) -> None:
        self._written.update(names)
        self._journal.note_written(names)


def _folders_of(name: str) -> list[Path]:
    """List the folders that hold a file. The problem's own counts only if the file lies directly in it."""
    return [each for each in Path(name).parents if each.name not in ("", "..")] or [Path(name).parent]
