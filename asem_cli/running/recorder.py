"""The one way from a worker's answer to the journal, for a search and for a sample alike."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from asem_cli.problem.mistakes import refuse_mistakes, without_echoes
from asem_cli.problem.user import UserProblem
from asem_cli.running.leftovers import Leftovers
from asem_cli.running.model_watch import EARLY_EVALUATIONS, ModelWatch
from asem_cli.running.validation import OutputValidation
from asem_cli.running.worker import Answer, Call, Evaluate
from asem_cli.simulator.outcome import Outcome
from asem_cli.store.entry import Entry
from asem_cli.store.journal import Journal


class Recorder:
    """This vets each evaluation, stores it, and withdraws any that turns out to be of another model."""

    def __init__(
        self, problem: UserProblem, journal: Journal, known: list[Entry], evaluate: Evaluate
    ) -> None:
        self._problem, self._journal, self._evaluate = problem, journal, evaluate
        goal = problem.goal
        self._validation = OutputValidation(problem, [*journal.entries, *known])
        self._watch = ModelWatch(problem, journal, self._evaluate_for_check)
        self._leftovers = Leftovers(problem, journal.manifest["leftovers"], journal.manifest["caches"])
        self._count_vectors, self._are_formulas_checked = len(goal.longest), False
        # The first evaluations by their numbers, which ran before it was known what the model writes.
        self._earliest: dict[int, Outcome] = {}
        self._first = len(journal.entries)
        for entry in [each for each in journal.entries if each.results][-1:]:
            x = goal.designs.as_built(entry.x, entry.setting)
            if refusal := without_echoes(goal, x, entry.setting, entry.results)[1]:
                raise problem.document.error((), refusal)
            refuse_mistakes(problem, entry.x, entry.results, entry.setting)

    @property
    def has_unexplained_changes(self) -> bool:
        """Whether no evaluation may start until those that run have ended, and `settle` has been called."""
        return self._watch.has_unexplained_changes

    def prepared(self, call: Call) -> Call:
        return self._leftovers.prepared(call)

    def record(
        self, call: Call, answer: Answer, *, confirms: Callable[[Entry], bool] | None = None, **fields: Any
    ) -> tuple[Entry, Answer]:
        """Store an evaluation, and return its entry and the answer that counts. `fields` go into the entry.

        `confirms` says whether a probe agrees with what it repeats. If not, it takes that one's place.
        """
        answer = self._leftovers.vetted(call, answer, self._evaluate)
        entry = self._validation.entry_of(call, answer, **fields)
        if confirms and not confirms(entry):
            entry = entry.model_copy(update={"is_probe": False})
            self._journal.invalidate()
        self._store(entry, answer)
        return entry, answer

    def _store(self, entry: Entry, answer: Answer) -> None:
        journal, outcome, watch = self._journal, answer.outcome, self._watch
        journal.note_columns(outcome.columns)
        journal.add(entry)
        watch.jobs = max(watch.jobs, entry.jobs)
        written = {*outcome.files.written, *watch.note(answer)}
        is_exact = answer.is_from_copy or self._problem.layout
        self._note_leftovers(outcome, [each for each in written if is_exact or not watch.is_input(each)])
        self._check_formulas(entry)

    def settle(self) -> None:
        """Explain the changes in the model's files, or raise an InputError. No evaluation is running."""
        journal, leftovers, changed = self._journal, self._leftovers, self._watch.settle()
        for name in leftovers.names & {each for each in changed if self._watch.is_input(each)}:
            # The user saved it during the first evaluation, which seemed to have written it.
            leftovers.forget(name)
            new = range(self._first, len(journal.entries))
            journal.withdraw(number for number in new if name in (journal.entries[number].cause or ""))
        leftovers.add([name for name in changed if not self._watch.is_input(name)])
        journal.note_leftovers(leftovers.proven, leftovers.caches)

    def end(self) -> None:
        """Look at the files once more. That may put the evaluations in doubt."""
        self._watch.end()

    def close(self) -> None:
        self._watch.end()
        if self._watch.has_explained_all:
            self._journal.renew_surroundings(self._problem, self._watch.rewritten_inputs())
        self._watch.discard_unexplained()

    def _evaluate_for_check(self, call: Call) -> Answer:
        """Leave alone a file that was written only once, since it may be the user's new input."""
        call, proven = self.prepared(call), frozenset(self._leftovers.proven)
        return self._evaluate(replace(call, leftovers=proven, without=call.without & proven))

    def _note_leftovers(self, outcome: Outcome, written: list[str]) -> None:
        journal, leftovers = self._journal, self._leftovers
        leftovers.note(outcome, written)
        if written or outcome.files.read:
            journal.note_leftovers(leftovers.proven, leftovers.caches)
        for number, earlier in list(self._earliest.items()):
            if earlier.files.read and (stale := leftovers.read_by(earlier)):
                journal.discard([number], f"it read {min(stale)} as a run by hand left it")
                del self._earliest[number]
        if not outcome.cause and len(journal.entries) - self._first <= EARLY_EVALUATIONS * self._watch.jobs:
            self._earliest[len(journal.entries) - 1] = outcome

    def _check_formulas(self, entry: Entry) -> None:
        """Outputs show what no check before an evaluation can."""
        goal, journal = self._problem.goal, self._journal
        if len(goal.longest) > self._count_vectors:
            self._count_vectors = len(goal.longest)
            # An output that is now seen to be a vector was cut short wherever it was one number.
            if any(goal.cut_short(each.x, each.results) for each in journal.entries if not each.cause):
                journal.invalidate()
        if entry.results and not self._are_formulas_checked:
            self._are_formulas_checked = refuse_mistakes(self._problem, entry.x, entry.results, entry.setting)
