"""A user's search, rebuilt by replaying the journal. It turns requests into designs and inputs."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.contexts import Observation
from asem_cli.engine.core.failures import is_round_and_huge
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import Ticket, Value
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.result import Status
from asem_cli.engine.strategy import start_search
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED
from asem_cli.problem.known import KnownRow
from asem_cli.problem.question import UserQuestion
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.running.known_rows import as_entry
from asem_cli.store.contexts import UserContexts
from asem_cli.store.entry import Entry, key_of
from asem_cli.store.evaluations import Evaluations
from asem_cli.store.journal import Journal

# Beyond so many outputs, the models' time is not spent again. The search starts anew from all the entries.
MAX_REPLAYED_NUMBERS = 2_000_000
# The reasons to stop that a search finds for itself.
OWN_ENDS = (Status.CONVERGED, Status.RESOLUTION, Status.OVERFLOW)


class Planned(NamedTuple):
    """This is an evaluation to make. It has no ticket unless the search has asked for it."""

    ticket: Ticket | None
    values: Values
    setting: Inputs


def open_gateway(problem: UserProblem) -> tuple[Gateway, UserQuestion, UserContexts | None]:
    """Return the engine's gateway for a problem, with the two objects that it knows the problem by."""
    definition, goal = problem.definition, problem.goal
    contexts = UserContexts(problem) if goal.has_settings else None
    question = contexts.worst_case(range(contexts.count_scenarios)) if contexts else problem.question()
    gateway = Gateway(
        problem.space,
        question=question,
        contexts=contexts,
        budget=definition.max_evaluations,
        target=None if definition.target is None else goal.sign * definition.target,
        noisy=definition.noisy,
        equality_tolerance=definition.equality_tolerance,
    )
    return gateway, question, contexts


class ReplayedSearch:
    """A search is a function of its seed and of what it is told in which order, so the journal retraces it.

    Where that fails, as it may under another release, a new search is first told all the entries.
    """

    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        known: Sequence[Entry],
        reserve: Mapping[Values, KnownRow],
    ) -> None:
        """`reserve` has more rows of `known`, which are looked up only when the search asks for them."""
        self._problem, self._journal, self._known, self._reserve = problem, journal, known, reserve
        self._definition, self._goal, entries = problem.definition, problem.goal, journal.entries
        self.evaluations = Evaluations(
            self._goal, entries, known, journal.search, is_noisy=self._definition.noisy
        )
        self._begin(len(entries) if self._skips_replay() else min(entries[-1].start, len(entries)))
        self._is_replayed = all(map(self._replay, entries[self.start :]))
        if not self._is_replayed:
            self._begin(len(entries))

    def call_again(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            x, found = self._goal.locate(entry.x), self._observation(entry)
            if x is None or (entry.setting and not found):
                continue
            if ticket := self.search.insist(x, found.context if found else None):
                # The scores of a stored draw are not known, so its inputs cannot be worked out again.
                self._stored_settings[ticket] = entry.setting

    def end_as_before(self) -> None:
        """A search that had ended by itself stays ended, though other jobs or a new release would go on."""
        ending, search, gateway = self._journal.ending, self.search, self.gateway
        if not self._is_replayed or self.start:
            search.log.has_converged |= bool(ending.get("success"))
            search.log.iterations = max(search.log.iterations, int(ending.get("nit") or 0))
        stopped = ending.get("stopped")
        if stopped == Status.BUDGET and not self._definition.noisy and (search.room < 1 or self.contexts):
            gateway.stop(Status.BUDGET)
        if (stopped in OWN_ENDS and search.room > 0) or (stopped == Status.TARGET and self.contexts):
            if self._is_replayed and not self.contexts:
                search.look_ahead()
            search.log.seems_noisy |= ending.get("status") == Status.NOISY
            gateway.stop(Status(stopped))

    def next_evaluation(self) -> Planned | None:
        """Return the next request that the journal cannot answer, or None if the search waits or is done."""
        if self._held:
            return self._held.popleft()
        while ticket := self.search.ask():
            values, setting = self._goal.designs.values(ticket.x), self._setting(ticket)
            # On a log scale, or with `when`, two requests may be one evaluation.
            stored = None if self._definition.noisy else self._answered.get(key_of(values, setting))
            if stored is None and values in self._reserve:
                stored = as_entry(self._problem, self._reserve[values])
            if stored is None:
                self.asked += 1
                return Planned(ticket, values, setting)
            self.search.tell(ticket, self._answer(stored, ticket), is_counted=False)
        return None

    def tell(self, ticket: Ticket | None, entry: Entry) -> None:
        """An evaluation with no ticket only costs its share of the budget."""
        if ticket is None:
            self.gateway.count(Value(0.0, 0.0), entry.cost)
            return
        self._answered.setdefault(entry.key, entry)
        self.search.tell(ticket, self._answer(entry, ticket))
        if any(map(self.evaluations.failure, self._taken_for_values.values())):
            self._journal.invalidate()

    def _skips_replay(self) -> bool:
        """A search that asks for nothing more need not spend the time of its models again."""
        journal, entries = self._journal, self._journal.entries
        stopped = journal.ending.get("stopped")
        is_over = stopped == Status.BUDGET or (
            self._goal.has_settings and stopped in (*OWN_ENDS, Status.TARGET)
        )
        numbers = sum(np.size(value) for entry in entries for value in entry.results.values())
        is_own = bool(entries) and entries[-1].search == journal.search
        return not is_own or (is_over and not self._definition.noisy) or numbers > MAX_REPLAYED_NUMBERS

    def _begin(self, start: int) -> None:
        """Start a search that knows the rows of `known`, and so many of the journal's entries."""
        self.gateway, self._question, self.contexts = open_gateway(self._problem)
        evaluations, self._answered = self.evaluations, dict[object, Entry]()
        self.search = start_search(self.gateway, self._definition.parameters(), self._definition.seed)
        # To replay the search later: the entries that it began with, and the requests that it has made.
        self.start, self.asked = start, 0
        # These have been asked for, and are not running.
        self._held, self._stored_settings = deque[Planned](), dict[Ticket, Inputs]()
        # These huge values may yet turn out to be failures, which a surrogate over contexts cannot unlearn.
        self._taken_for_values = dict[float, Entry]()
        # A request keeps its first answer, so one that worked goes before one that failed.
        entries = [*self._journal.entries[:start], *self._known]
        for entry in sorted(entries, key=lambda each: evaluations.rating(each).rank.f == math.inf):
            if entry.search == self._journal.search and not entry.withdrawn:
                self.tell(None, entry)
            if evaluations.is_informative(entry):
                self._add(entry)

    def _add(self, entry: Entry) -> None:
        x = self._goal.locate(entry.x)
        self._answered.setdefault(entry.key, entry)
        if observation := self._observation(entry):
            self.search.add_observation(x, observation)
        elif x is not None and not self.contexts:
            self.search.add(x, self._outputs(entry))

    def _replay(self, entry: Entry) -> bool:
        """Return whether the search asks for this entry's evaluation, as it did before."""
        if entry.withdrawn:
            return True
        if entry.search != self._journal.search:
            return False
        self.search.log.workers, held = entry.jobs, list(self._held)
        self._held.clear()
        while self.asked < (entry.asked or 0) and (found := self.next_evaluation()):
            held.append(found)
        alike = (each for each in held if (each.values, each.setting) == (entry.x, entry.setting))
        match = None if entry.is_probe else next(alike, None)
        self._held.extend(each for each in held if each is not match)
        if not entry.is_probe and (match is None or self.evaluations.is_unusable(entry)):
            return False
        self.tell(match.ticket if match else None, entry)
        return True

    def _setting(self, ticket: Ticket) -> Inputs:
        if ticket in self._stored_settings:
            return self._stored_settings[ticket]
        return (
            self.contexts.layout.inputs(ticket.x, ticket.context) if self.contexts and ticket.context else {}
        )

    def _answer(self, entry: Entry, ticket: Ticket) -> Outputs | Observation:
        observation = self._observation(entry)
        return (
            observation._replace(context=ticket.context)
            if observation and ticket.context
            else self._outputs(entry)
        )

    def _observation(self, entry: Entry) -> Observation | None:
        if self.contexts is None:
            return None
        has_failed = entry.withdrawn or bool(self.evaluations.failure(entry))
        if not has_failed and is_round_and_huge(value := self.evaluations.rating(entry).rank.f):
            self._taken_for_values[value] = entry
        return self.contexts.observation(entry, has_failed=has_failed)

    def _outputs(self, entry: Entry) -> Outputs:
        """The engine sees for itself that a huge value is a failure, once it has others to compare."""
        if self.evaluations.rating(entry).rank.f < math.inf:
            return self._question.outputs(entry.x, entry)
        has_others = self._goal.reading().excesses or self._definition.count_positional_constraints()
        return FAILED if has_others else (math.nan, entry.constraints, ())
