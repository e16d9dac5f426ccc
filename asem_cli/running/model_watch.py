"""Telling the model's own writes from the user's edits, so that a search never mixes two models."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.problem.user import UserProblem
from asem_cli.running.recheck import best_entry, call_of, find_difference
from asem_cli.running.worker import Answer, Evaluate
from asem_cli.simulator.file_state import Change
from asem_cli.simulator.file_watch import FileWatch
from asem_cli.simulator.mentions import is_code
from asem_cli.simulator.sources import name_from, normal, source_of
from asem_cli.store.journal import Journal

# A file that has changed so often, and never changed a value, is the model's own.
HARMLESS_CHANGES = 2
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
    is_early: bool
    changes: list[Change] = field(default_factory=list)


class ModelWatch:
    """A change in a file that the problem names stops the search. Any other is checked by evaluating.

    The files that the model writes itself are listed in the manifest, and are no part of the model.
    """

    def __init__(self, problem: UserProblem, journal: Journal, evaluate: Evaluate) -> None:
        definition, folder = problem.definition, problem.folder
        self._problem, self._journal, self._evaluate = problem, journal, evaluate
        self._files = FileWatch(folder, problem.reach, problem.find_reach)
        self._first = self._trusted = self._trusted_for_new_files = len(journal.entries)
        self.jobs, self._has_ended = 1, False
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
    def is_in_doubt(self) -> bool:
        return bool(self._changed) and bool(self._suspects() or self._shared())

    def is_input(self, name: str) -> bool:
        """Say whether a file is the user's, for all that is known."""
        is_output = name in self._written or (name in self._changed and self._changed[name].is_early)
        return name in self._files.at_start and not is_output

    def note(self, answer: Answer) -> None:
        """Look at the files after the evaluation that was stored last."""
        use, problem = answer.outcome.files, self._problem
        if answer.is_remote and self._count_made == 1:
            sent = problem.needed_elsewhere() - problem.reach.absolute.keys()
            self._ignored |= {name_from(problem.folder, path) for path in sent}
        if problem.layout and use.read:
            # Their originals are only old output.
            self._mark_written(use.written - use.read)
        elif answer.is_from_copy:
            self._written_back |= use.written
        self._look(is_forced=self._count_made <= 2 * self.jobs)

    def end(self) -> None:
        """Take a last look, after which no change can be left to explain itself."""
        self._has_ended = self._count_made > 1
        self._look(is_forced=True)

    def discard_doubtful(self) -> None:
        """Withdraw what was stored after a change, if the command ends before that is explained."""
        if late := [name for name in self._suspects() if not self._changed[name].is_early]:
            self._discard_since(late)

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
        own = self._check_by_evaluating(suspects)
        self._harmless.update(suspects)
        self._output_folders |= {Path(name).parent for name in suspects if self._is_unnamed_and_new(name)}
        inputs = [name for name in suspects if name not in own and self._harmless[name] < HARMLESS_CHANGES]
        for name in suspects:
            del self._changed[name]
        self._journal.renew_digests(self._problem.folder, inputs)
        self._mark_written(set(suspects) - set(inputs))
        return suspects

    @property
    def _count_made(self) -> int:
        return len(self._journal.entries) - self._first

    def _look(self, *, is_forced: bool) -> set[str]:
        if (changes := self._files.look(is_forced=is_forced)) is None:
            return set()
        for name in changes.keys() - self._ignored:
            is_new = changes[name] is Change.CREATED
            trusted = self._trusted_for_new_files if is_new else self._trusted
            is_early = self._count_made <= self.jobs * (2 if is_new else 1)
            self._changed.setdefault(name, ChangedFile(trusted, is_early)).changes.append(changes[name])
        self._trusted = len(self._journal.entries)
        if self._files.has_searched:
            self._trusted_for_new_files = self._trusted
        self._mark_written([name for name in self._changed if self._is_models_own(name)])
        for name in self._written.intersection(self._changed):
            if (
                self.jobs == 1
                or name in self._written_back
                or self._changed[name].changes[-1] is Change.APPENDED
            ):
                del self._changed[name]
        # If the command ends now, these are more likely outputs than edits.
        self._journal.note_written(
            name for name, each in self._changed.items() if each.is_early and not self._is_edit(name)
        )
        return set(changes)

    def _is_models_own(self, name: str) -> bool:
        file = self._changed[name]
        if name in self._written or name in self._written_back:
            return True
        if file.is_early and file.changes[0] is Change.CREATED:
            self._output_folders.add(Path(name).parent)
        if self._is_unnamed_and_new(name) and Path(name).parent in self._output_folders:
            return True
        if set(file.changes) <= {Change.CREATED, Change.APPENDED} and self._files.reach.is_log(name):
            return True
        is_routine = len(file.changes) > 1 or file.changes[0] in (Change.CREATED, Change.DELETED)
        return file.is_early and is_routine and not self._is_edit(name)

    def _is_unnamed_and_new(self, name: str) -> bool:
        is_new = self._changed[name].changes[0] is Change.CREATED
        return is_new and normal(self._problem.folder / name) not in self._files.reach.spelt_out

    def _is_edit(self, name: str) -> bool:
        """Say whether a change is surely the user's."""
        problem, file, reach = self._problem, self._changed[name], self._files.reach
        path = normal(problem.folder / name)
        if file.changes[0] is Change.CREATED:
            return False
        is_named = any(map(path.is_relative_to, self._listed))
        if problem.layout and path not in {*reach.absolute, *reach.elsewhere}:
            return is_named or not file.is_early or is_code(path)
        return (is_named or is_code(path)) and (
            not file.is_early or (is_code(path) and path in problem.sources())
        )

    def _suspects(self) -> list[str]:
        """An early change gets a second round of evaluations in which to come again."""
        is_early = self._count_made < 2 * self.jobs and not self._has_ended
        unexplained = (name for name in self._changed if name not in self._written)
        return sorted(
            name
            for name in unexplained
            if not (is_early and self._changed[name].is_early) or self._is_edit(name)
        )

    def _shared(self) -> list[str]:
        rewritten = (name for name, each in self._changed.items() if Change.REWRITTEN in each.changes)
        return [
            name
            for name in rewritten
            if self.jobs > 1 and name in self._written and len(self._changed[name].changes) > 1
        ]

    def _check_by_evaluating(self, suspects: list[str]) -> set[str]:
        """Repeat an evaluation from before the change. Return the files that the model is seen to write."""
        problem, journal = self._problem, self._journal
        trusted = min(self._changed[name].trusted for name in suspects)
        earlier = journal.entries[:trusted] or journal.entries[:1]
        entry = best_entry(problem, journal.manifest, earlier)
        difference = entry and find_difference(problem, entry, earlier, self._evaluate)
        own = self._look(is_forced=True)
        if not difference:
            return own
        # The first evaluations may have read an old output, as when their mesher failed.
        if trusted <= EARLY_EVALUATIONS * self.jobs:
            self._evaluate(call_of(problem, journal.entries[-1]))
            if set(suspects) <= (own := own | self._look(is_forced=True)):
                journal.discard(range(trusted), f"it may have read {suspects[0]} as a run by hand left it")
                return own
        raise self._stop(suspects, f" At the best design, {difference}.")

    def _stop(self, names: list[str], evidence: str) -> InputError:
        self._discard_since(names)
        self._journal.unnote_written(names)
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
