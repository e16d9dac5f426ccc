"""This module rebuilds a search by replaying the journal, and translates between the engine and the journal.

No state of the engine is stored. A search is a function of its seed and of the order of its asks and tells,
and each entry records its place in that order. So a replay leaves the search just where it was. Where the
replay fails, as it may under another release, a new search starts from all the entries.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.contexts import Observation
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.protocol import PendingEvaluation, Value
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.sentinels import is_round_and_huge
from asem_cli.engine.strategy import start_search
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.formulation import FAILED_SEARCH_VALUES
from asem_cli.study.problem.grey_box import UserGreyBoxProblem
from asem_cli.study.problem.input_encoding import MAX_MODELLED_LABELS, DesignContextEncoder
from asem_cli.study.problem.known_evaluations import KnownRow
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.known_rows import entry_from_row
from asem_cli.study.store.contexts import UserContexts
from asem_cli.study.store.entry import JournalEntry, evaluation_key
from asem_cli.study.store.journal import Journal
from asem_cli.study.store.journal_view import JournalView
from asem_cli.study.store.replication_record import ReplicationRecord
from asem_cli.study.store.stochastic_program import UserStochasticProgram

# With more stored numbers than this, a replay would refit its models for too long, so a new search starts.
MAX_REPLAYED_OUTPUT_VALUES = 2_000_000
# These are the reasons to stop that a search finds for itself.
SELF_TERMINATION_STATUSES = (Status.CONVERGED, Status.RESOLUTION, Status.OVERFLOW)
STOCHASTIC_END_STATUSES = (Status.CONVERGED, Status.TARGET, Status.BUDGET)


class PlannedEvaluation(NamedTuple):
    """A planned evaluation is a design and a context. `pending` is None if the search did not ask for it."""

    pending: PendingEvaluation | None
    values: DesignValues
    context: ContextInputs

    @property
    def replication(self) -> int | None:
        """Return the number of the replication that it belongs to, or None if the search gave it none."""
        return self.pending.context.seed if self.pending and self.pending.context else None

    @property
    def is_confirmation(self) -> bool:
        return bool(self.pending and self.pending.context and self.pending.context.is_confirmation)

    def is_answered_by(self, entry: JournalEntry) -> bool:
        stored = entry.x, entry.setting, entry.replication, entry.is_confirmation
        return (self.values, self.context, self.replication, self.is_confirmation) == stored


class SearchProblem(NamedTuple):
    """A search problem is the engine's evaluator, with the forms of the user's problem that it holds."""

    evaluator: Evaluator
    grey_box: UserGreyBoxProblem
    contexts: UserContexts | None
    stochastic: UserStochasticProgram | None


def build_evaluator(problem: UserProblem) -> SearchProblem:
    definition, formulation = problem.definition, problem.formulation
    grey_box, stochastic = problem.grey_box(formulation.over_scenarios()), None
    if formulation.is_stochastic:
        encoder = DesignContextEncoder(formulation, grey_box.coordinates)
        # The count is None if a function decides how many constraints there are.
        has_unnamed = definition.count_constraints() != 0
        stochastic = UserStochasticProgram(formulation, encoder, has_unnamed_constraints=has_unnamed)
        _check_budget(problem, stochastic)
    # The steps that choose contexts cannot see a statistic of replications.
    chooses_contexts = formulation.has_contexts and not (stochastic and stochastic.has_stated_statistics)
    contexts = UserContexts(problem) if chooses_contexts else None
    if contexts and contexts.n_probabilities and not (stochastic or contexts.distinguishes_scenarios):
        cause = (
            "with `chance`, the surrogate must tell the scenarios apart, so they must differ in a number "
            f"or in an input that has at most {MAX_MODELLED_LABELS} labels"
        )
        raise problem.document.error(("scenarios",), cause)
    grey_box = contexts.worst_case(range(contexts.n_scenarios)) if contexts else grey_box
    evaluator = Evaluator(
        problem.space,
        problem=grey_box,
        contexts=contexts,
        budget=definition.max_evaluations,
        target=None if definition.target is None else formulation.sign * definition.target,
        noisy=formulation.is_noisy,
        stochastic=stochastic,
        equality_tolerance=definition.equality_tolerance,
    )
    return SearchProblem(evaluator, grey_box, contexts, stochastic)


def _check_budget(problem: UserProblem, stochastic: UserStochasticProgram) -> None:
    """Refuse a budget that is too small for one replication, since it could give no result."""
    budget = problem.definition.max_evaluations
    n_needed = stochastic.evaluations_per_replication + len(stochastic.exact_contexts)
    if budget is not None and budget < n_needed:
        cause = f"a design's first replication takes {n_needed} evaluations, so it must allow as many"
        raise problem.document.error(("max_evaluations",), cause)


class ReplayedSearch:
    """A replayed search is the engine's search, brought up to date with a journal, and ready to go on."""

    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        known: Sequence[JournalEntry],
        deferred_rows: Mapping[DesignValues, KnownRow],
    ) -> None:
        """Replay the journal. The `deferred_rows` of `known` are looked up only when the search asks."""
        self.problem, self._journal = problem, journal
        self._definition, self._formulation = problem.definition, problem.formulation
        entries, is_noisy = journal.entries, problem.formulation.is_noisy
        # Without noise, a replication is a draw of the search's own, so a row of `known` cannot be one.
        self._known = known if is_noisy or not self._formulation.is_stochastic else []
        self._deferred_rows = deferred_rows
        self.view = JournalView(self._formulation, entries, known, journal.search_id, is_noisy=is_noisy)
        self._start_search(len(entries) if self._skips_replay() else min(entries[-1].start, len(entries)))
        self._is_replayed = all(map(self._replay_entry, entries[self.n_initial_entries :]))
        if not self._is_replayed:
            self._start_search(len(entries))

    def request_reevaluation(self, entries: Sequence[JournalEntry]) -> None:
        """Have the search ask for these entries' evaluations before any of its own."""
        for entry in entries:
            x, observation = self._formulation.encode(entry.x), self._observation(entry)
            if x is None or (entry.setting and not observation):
                continue
            if pending := self.search.enqueue(x, observation.context if observation else None):
                # The normal scores of a stored draw are not known, so its inputs cannot be computed again.
                self._stored_contexts[pending] = entry.setting

    def restore_termination(self) -> None:
        """Stop a search that had ended before, though with other jobs or another release it might go on."""
        stored_result, search = self._journal.stored_result, self.search
        if not self._is_replayed or self.n_initial_entries:
            # Without a full replay, the log lacks what the earlier search had found.
            search.log.has_converged |= bool(stored_result.get("success"))
            search.log.iterations = max(search.log.iterations, int(stored_result.get("nit") or 0))
        stopped = stored_result.get("stopped")
        if self.replications:
            self._restore_stochastic_termination(self.replications)
            return
        if stopped == Status.BUDGET and (search.remaining_budget < 1 or self.contexts):
            self.evaluator.stop(Status.BUDGET)
        had_ended_by_itself = stopped in SELF_TERMINATION_STATUSES and search.remaining_budget > 0
        if had_ended_by_itself or (stopped == Status.TARGET and self.contexts):
            if self._is_replayed and not self.contexts:
                search.look_ahead()
            search.log.seems_noisy |= stored_result.get("status") == Status.NOISY
            self.evaluator.stop(Status(stored_result["stopped"]))

    def _restore_stochastic_termination(self, replications: ReplicationRecord) -> None:
        """Stop a search that has ended, unless its result still lacks fresh replications."""
        stored_result = self._journal.stored_result
        if replications.table.fresh and stored_result.get("stopped") in STOCHASTIC_END_STATUSES:
            self.search.log.has_converged |= stored_result["status"] == Status.UNCONFIRMED
            self.evaluator.stop(Status(stored_result["stopped"]))

    def next_evaluation(self) -> PlannedEvaluation | None:
        """Return the next request that the journal cannot answer, or None if the search waits or is done."""
        if self._queued:
            return self._queued.popleft()
        while pending := self.search.ask():
            values = self._formulation.design_space.decode(pending.x)
            planned = PlannedEvaluation(pending, values, self._context_of(pending))
            stored = None
            if not (self._formulation.is_noisy or planned.replication):
                # On a log scale, or with `when`, two requests may be one evaluation.
                stored = self._entry_by_key.get(evaluation_key(values, planned.context))
            if stored is None and values in self._deferred_rows:
                stored = entry_from_row(self.problem, self._deferred_rows[values])
            if stored is None:
                self.n_asked += 1
                return planned
            self.search.tell(pending, self._value_to_tell(stored, pending), is_counted=False)
        return None

    def tell(self, pending: PendingEvaluation | None, entry: JournalEntry) -> None:
        """Tell the search an entry. One that it did not ask for is only charged to the budget."""
        if pending is None:
            self.evaluator.charge(Value(0.0, 0.0), entry.cost)
            return
        self._entry_by_key.setdefault(entry.key, entry)
        self.search.tell(pending, self._value_to_tell(entry, pending))
        if self.replications:
            self._note_possible_sentinel(entry)
            self.replications.add([entry])
        if any(map(self.view.failure_cause, self._possible_sentinels.values())):
            self._journal.invalidate()

    def _skips_replay(self) -> bool:
        """Return whether to start from all the entries, without replaying them."""
        entries = self._journal.entries
        if not entries or entries[-1].search != self._journal.search_id:
            return True
        stopped = self._journal.stored_result.get("stopped")
        if self._formulation.is_stochastic:
            is_over = stopped in STOCHASTIC_END_STATUSES
        else:
            has_ended_by_itself = stopped in (*SELF_TERMINATION_STATUSES, Status.TARGET)
            is_over = stopped == Status.BUDGET or (self._formulation.has_contexts and has_ended_by_itself)
        if is_over:
            # A search that will ask for nothing more need not fit its models again.
            return True
        n_output_values = sum(np.size(value) for entry in entries for value in entry.results.values())
        return n_output_values > MAX_REPLAYED_OUTPUT_VALUES

    def _start_search(self, n_initial_entries: int) -> None:
        """Start a search that knows the rows of `known`, and so many of the journal's first entries."""
        definition, view = self._definition, self.view
        self.evaluator, self._grey_box, self.contexts, stochastic = build_evaluator(self.problem)
        self.replications = None
        if stochastic and (table := self.evaluator.replications):
            self.replications = ReplicationRecord(
                view, stochastic, table, self.evaluator.without_fixed_variables
            )
            self.replications.add([*self._known, *self._journal.entries[:n_initial_entries]])
        self.search = start_search(
            self.evaluator, definition.method_parameters(), self._search_seed(n_initial_entries)
        )
        self._entry_by_key: dict[object, JournalEntry] = {}
        # Each new entry records these two counts, so that the search can be replayed in its turn.
        self.n_initial_entries, self.n_asked = n_initial_entries, 0
        # The search has asked for these during the replay, but they are neither stored nor running.
        self._queued: deque[PlannedEvaluation] = deque()
        self._stored_contexts: dict[PendingEvaluation, ContextInputs] = {}
        # These huge values may yet turn out to be failures, which a surrogate over contexts cannot unlearn.
        self._possible_sentinels: dict[float, JournalEntry] = {}
        # A request keeps its first answer, so an entry that worked goes before one that failed.
        entries = [*self._journal.entries[:n_initial_entries], *self._known]
        for entry in sorted(entries, key=lambda entry: view.rating(entry).rank.f == math.inf):
            if entry.search == self._journal.search_id and not entry.withdrawn:
                self.tell(None, entry)
            if view.is_informative(entry):
                self._add_entry(entry)

    def _search_seed(self, n_initial_entries: int) -> int:
        """Return the engine's seed. A stochastic search must not repeat the draws of those before it."""
        n_earlier = n_initial_entries + len(self._known)
        if not (self._formulation.is_stochastic and n_earlier):
            return self._definition.seed
        return int(np.random.SeedSequence([self._definition.seed, n_earlier]).generate_state(1)[0])

    def _add_entry(self, entry: JournalEntry) -> None:
        """Give the search an entry that it did not ask for, at no charge."""
        x = self._formulation.encode(entry.x)
        self._entry_by_key.setdefault(entry.key, entry)
        if observation := self._observation(entry):
            self.search.add_observation(x, observation)
        elif x is not None and not self._formulation.has_contexts:
            self.search.add(x, self._outputs(entry))

    def _replay_entry(self, entry: JournalEntry) -> bool:
        """Repeat the asks and the tell of one entry, and return whether the search asked for it again."""
        if entry.withdrawn:
            return True
        if entry.search != self._journal.search_id:
            return False
        self.search.log.workers = entry.jobs
        queued = list(self._queued)
        self._queued.clear()
        while self.n_asked < (entry.asked or 0) and (planned := self.next_evaluation()):
            queued.append(planned)
        matching = (other for other in queued if other.is_answered_by(entry))
        match = None if entry.is_probe else next(matching, None)
        self._queued.extend(other for other in queued if other is not match)
        if not entry.is_probe and (match is None or self.view.is_unusable(entry)):
            return False
        self.tell(match.pending if match else None, entry)
        return True

    def _context_of(self, pending: PendingEvaluation) -> ContextInputs:
        if pending in self._stored_contexts:
            return self._stored_contexts[pending]
        if pending.context and self.contexts:
            return self.contexts.encoder.context_inputs(pending.x, pending.context)
        if pending.context and self.replications:
            return self.replications.program.encoder.context_inputs(pending.x, pending.context)
        return {}

    def _value_to_tell(
        self, entry: JournalEntry, pending: PendingEvaluation
    ) -> EvaluationOutputs | Observation:
        observation = self._observation(entry)
        if observation and pending.context:
            return observation._replace(context=pending.context)
        if self._formulation.has_contexts and pending.context:
            # Only the table of replications can read it, so the engine just hears whether it failed.
            outputs = None if self.view.failure_cause(entry) else np.empty(0)
            return Observation(pending.context, pending.x, outputs, entry)
        return self._outputs(entry)

    def _observation(self, entry: JournalEntry) -> Observation | None:
        """Return an entry as an observation in a context, or None, and note a possible sentinel value."""
        if self.contexts is None:
            return None
        self._note_possible_sentinel(entry)
        return self.contexts.observation(
            entry, has_failed=entry.withdrawn or bool(self.view.failure_cause(entry))
        )

    def _note_possible_sentinel(self, entry: JournalEntry) -> None:
        value = self.view.rating(entry).rank.f
        if is_round_and_huge(value) and not (entry.withdrawn or self.view.failure_cause(entry)):
            self._possible_sentinels[value] = entry

    def _outputs(self, entry: JournalEntry) -> EvaluationOutputs:
        """Return an entry's outputs in the engine's form.

        A sentinel value is passed on, since the engine detects it once it has other values to compare.
        """
        if self.view.rating(entry).rank.f < math.inf:
            return self._grey_box.outputs(entry.x, entry)
        named_constraints = self._formulation.parsed().constraint_expressions
        if named_constraints or self._definition.count_positional_constraints():
            return FAILED_SEARCH_VALUES
        # The values of a separate `constraints` function may still lead to where the simulator works.
        return math.nan, entry.constraints, ()
