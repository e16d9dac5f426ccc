"""What the driver asks and tells for a user's problem. Here a failed call gets its meaning."""

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

from asem_cli.engine.core.protocol import FAILURE, Ticket, Value
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.problem.designs import Design, Values
from asem_cli.problem.user import UserProblem
from asem_cli.running.clock import Clock
from asem_cli.running.confirmation import Confirmation
from asem_cli.running.driver import lowest_free
from asem_cli.running.known_rows import KnownEntries
from asem_cli.running.outage import OutageWatch
from asem_cli.running.recorder import Recorder
from asem_cli.running.replay import Planned, ReplayedSearch
from asem_cli.running.result import choose, result_of, with_standard_errors
from asem_cli.running.worker import Answer, Call, Evaluate, call_seed
from asem_cli.simulator.causes import is_setup_fault
from asem_cli.store.entry import Entry
from asem_cli.store.format import CALLS
from asem_cli.store.journal import Journal
from asem_cli.store.kept import BEST, FAILED, keep_folder, kept_folders, remove_unfinished
from asem_cli.store.progress import Progress

# A batch system stops the simulator and us at about the same time, in either order.
INTERRUPT_SECONDS = 2.0
# While no call has worked, and all for causes that no point can mend, so many are enough. It is not one,
# since a fault may lie in one branch of the model.
HOPELESS_CALLS = 50
# With contexts no one evaluation is the best, so each would have to beat this to have its folder kept.
NO_FOLDER_KEPT = Value(0.0, -math.inf)


@dataclass(frozen=True)
class Flight:
    """This is an evaluation that is running."""

    call: Call
    # None unless the search has asked for it.
    ticket: Ticket | None
    stored_before: int
    # The row of `known` or the stored evaluation that it is to confirm.
    confirms: Entry | None = None

    @property
    def tests_for_outage(self) -> bool:
        return self.ticket is None and self.confirms is None


class Solver:
    """This hands the driver a search's evaluations, and those that test for an outage or confirm a result."""

    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        known: KnownEntries,
        retry_failed: bool,
        on_progress: Callable[[Progress], None],
        evaluate: Evaluate,
    ) -> None:
        """`evaluate` makes one evaluation outside the search, to check another."""
        definition = self._definition = problem.definition
        self._problem, self._designs, self._goal = problem, definition.designs, problem.goal
        self._journal, self._on_progress = journal, on_progress
        self._calls = journal.folder / CALLS if journal.folder and definition.is_private else None
        if self._calls:
            self._calls.mkdir(exist_ok=True)
            remove_unfinished(self._calls)
        self._recorder = Recorder(problem, journal, known.evaluated, evaluate)
        self._confirmation = Confirmation(problem, journal, known.evaluated)
        self._wanted = [*self._withdraw_stored(retry_failed), *known.planned]
        self._reserve = known.reserve
        self._plan()
        self.replayed, self.jobs = self._log.evaluations, 1
        worked = (
            each
            for each in reversed(journal.entries)
            if not each.cause and problem.allows(each.x, each.setting)
        )
        self._watch = OutageWatch(journal.entries, next(worked, None))
        self._flights: dict[int, Flight] = {}
        self._setup_faults = 0
        self._first_new = len(journal.entries)
        self._clock = Clock(definition.time_limit)
        self._outage: str | None = None
        # The best value as the search has it and as it is shown, and its design.
        self._shown: tuple[Value, Value, Design] | None = None

    def ask(self) -> Call | None:
        if self._outage or any(flight.tests_for_outage for flight in self._flights.values()):
            return None
        if self._recorder.has_unexplained_changes or (self._must_replan and not self._confirmations):
            if self._flights:
                return None
            self._settle()
        self._log.workers = self.jobs
        is_suspicious = self._watch.is_suspicious and self._can_probe()
        if not is_suspicious and self._is_halfway() and (call := self._next_confirmation(is_ending=False)):
            return call
        if not is_suspicious and (found := self._next_call()):
            return self._launch(found)
        # Nothing may end on failures that an outage could have caused.
        has_new_failures = len(self._journal.entries) > self._first_new and self._watch.suspects
        if self._watch.witness and (
            is_suspicious or (has_new_failures and not self._flights and self._can_probe())
        ):
            return self._launch(Planned(None, self._watch.witness.x, self._watch.witness.setting))
        if self._flights:
            return None
        if call := self._next_confirmation(is_ending=True):
            return call
        self._recorder.end()
        if self._confirmation.rests_on_superseded(self.known, self._incumbents):
            self._journal.invalidate()
        return self.ask() if self._recorder.has_unexplained_changes or self._must_replan else None

    def tell(self, call: Call, answer: Answer) -> None:
        journal, search, flight = self._journal, self._search, self._flights.pop(id(call))
        repeated = flight.confirms
        entry, answer = self._recorder.record(
            call,
            answer,
            confirms=(lambda new: not self._confirmation.overturns(repeated, new)) if repeated else None,
            is_probe=flight.ticket is None,
            search=journal.search,
            start=search.start,
            jobs=self._log.workers,
            asked=search.asked,
        )
        self._clock.note(entry)
        self._watch.note(entry, flight.stored_before)
        if flight.tests_for_outage and entry.cause:
            self._outage = entry.cause
        elif not (self._outage and entry.cause):
            search.tell(flight.ticket, entry)
        self._failed += bool(search.evaluations.failure(entry))
        self._setup_faults += entry.cause is not None and is_setup_fault(entry.cause)
        if self._setup_faults == len(journal.entries) >= HOPELESS_CALLS:
            self._gateway.stop(Status.FAILED)
        self._keep_folder(answer, entry, is_confirmation=flight.confirms is not None)
        self._on_progress(self._progress()._replace(entry=entry))

    @property
    def _must_replan(self) -> bool:
        return self._revision != self._journal.revision

    @property
    def _count_outside_search(self) -> int:
        """The running evaluations that the search has not asked for, and so does not count yet."""
        return sum(each.ticket is None for each in self._flights.values())

    def _plan(self) -> None:
        """Build the search from the journal as it is now."""
        problem, journal = self._problem, self._journal
        self.known = self._confirmation.standing_known()
        journal.keep_known(self.known)
        search = self._search = ReplayedSearch(problem, journal, self.known, self._reserve)
        self._gateway, self._log = search.gateway, search.gateway.log
        made = {each.key for each in journal.entries if not each.withdrawn} if self._wanted else set()
        wanted = {
            each.key: each
            for each in self._wanted
            if each.key not in made and problem.allows(each.x, each.setting)
        }
        search.call_again(list(wanted.values()))
        if not wanted:
            search.end_as_before()
        self._revision, self._failed = journal.revision, len(search.evaluations.own_failures())
        self._confirmations, self._has_listed_incumbents = list[Entry](), False

    def _settle(self) -> None:
        self._recorder.settle()
        if self._must_replan:
            self._plan()

    def _is_halfway(self) -> bool:
        """Confirming waits until then, since the search may well beat a design that is in doubt."""
        budget, limit = self._definition.max_evaluations, self._definition.time_limit
        is_budget_half_spent = (
            budget is not None and self._gateway.room < (budget + 1) // 2 + self._goal.settings.count
        )
        return is_budget_half_spent or (limit is not None and self._clock.seconds_left <= limit / 2)

    def _next_confirmation(self, *, is_ending: bool) -> Call | None:
        room = self._gateway.room - self._count_outside_search
        if room < 1 or self._clock.seconds_left < 0:
            self._confirmations.clear()
            return None
        if not self._confirmations:
            due = self._confirmation.retries(is_ending=is_ending)
            if is_ending or not self._has_listed_incumbents:
                due += self._confirmation.replications(self._incumbents)
            running = {each.confirms.key for each in self._flights.values() if each.confirms}
            self._confirmations = [each for each in due if each.key not in running]
            self._has_listed_incumbents = self._log.evaluations > 0 or bool(self.known)
        if not self._confirmations:
            return None
        entry = self._confirmations.pop(0)
        return self._launch(Planned(None, entry.x, entry.setting), entry)

    def close(self, *, is_interrupted: bool) -> None:
        """Withdraw the failures that were not their points' fault."""
        entries, since = self._journal.entries, time.time() - INTERRUPT_SECONDS
        blameless = list(self._watch.suspects) if self._outage else []
        if is_interrupted:
            recent = range(self._first_new, len(entries))
            blameless += [
                each for each in recent if entries[each].cause and (entries[each].ended or 0) > since
            ]
        self._journal.withdraw(blameless)
        self._recorder.close()
        if self._calls:
            remove_unfinished(self._calls)
            for number, path in kept_folders(self._calls, BEST).items():
                if not (number <= len(entries) and self._is_best(entries[number - 1])):
                    shutil.rmtree(path, ignore_errors=True)

    @property
    def stopped(self) -> Status:
        """Why the search stopped, whether or not its result is feasible."""
        return Status.OUTAGE if self._outage else self._gateway.status

    def result(self) -> Result:
        self._choice = choose(self._search)
        result = result_of(self._search, self._choice)
        if self._outage is None:
            return self._confirmation.applied_to(result, self._gateway.status)
        failures = {self._outage: len(self._watch.suspects)}
        return replace(
            result,
            status=Status.OUTAGE,
            success=False,
            message=f"{MESSAGES[Status.OUTAGE]} Mend the cause and run it again: {self._outage}",
            nfail=sum(result.failures.values()) + len(self._watch.suspects),
            failures=failures | {cause: n + failures.get(cause, 0) for cause, n in result.failures.items()},
        )

    def with_errors(self, result: Result) -> Result:
        """Add the standard errors of a fit to what `result` has returned."""
        return with_standard_errors(result, self._search, self._choice)

    def _withdraw_stored(self, retry_failed: bool) -> list[Entry]:
        """Return the calls to make again. One that ran out of time is worth that once it is given more."""
        again = {
            number: entry
            for number, entry in enumerate(self._journal.entries)
            if entry.cause and not entry.withdrawn and self._designs.locate(entry.x) is not None
            if retry_failed or (entry.timeout or math.inf) < (self._definition.timeout or math.inf)
        }
        self._journal.withdraw(again)
        return list(again.values())

    def _next_call(self) -> Planned | None:
        gateway = self._gateway
        if self._count_outside_search and gateway.room - self._count_outside_search < 1:
            return None
        self._log.cost_in_time, began = self._clock.cost_in_time(), time.monotonic()
        found = self._search.next_evaluation() if gateway.status is Status.RUNNING else None
        self._clock.thinking += time.monotonic() - began
        if found and self._clock.seconds_left < 0:
            gateway.stop(Status.TIME_LIMIT)
            return None
        return found

    def _incumbents(self) -> list[Values]:
        return choose(self._search).designs

    def _can_probe(self) -> bool:
        room = self._gateway.room - self._count_outside_search
        return self._watch.witness is not None and room >= 1 and self._clock.seconds_left >= 0

    def _launch(self, planned: Planned, confirms: Entry | None = None) -> Call:
        ticket, values, setting = planned
        self._clock.start()
        if self._journal.ending:
            self._journal.reopen_search()
        # Under noise any point that is called again may turn out to be the result.
        may_be_result = confirms or (self._definition.noisy and self._search.evaluations.at(values))
        to_beat = NO_FOLDER_KEPT if self._goal.has_settings else FAILURE if may_be_result else self._log.best
        call = Call(
            self._designs.design(values),
            self._seed(values),
            lowest_free({flight.call.worker for flight in self._flights.values()}),
            self._calls,
            to_beat,
            setting,
        )
        call = self._recorder.prepared(call)
        self._flights[id(call)] = Flight(call, ticket, len(self._journal.entries), confirms)
        self._on_progress(self._progress())
        return call

    def _seed(self, values: Values) -> int:
        definition = self._definition
        if not definition.noisy:
            return call_seed(False, definition.seed, values, 0)
        earlier, running = (
            self._search.evaluations.at(values),
            {each.call.seed for each in self._flights.values()},
        )
        used = running | {each.seed for each in earlier}
        seeds = (call_seed(True, definition.seed, values, turn) for turn in count(len(earlier)))
        return next(seed for seed in seeds if seed not in used)

    def _is_best(self, entry: Entry) -> bool:
        """A front has no one best call."""
        if entry.cause or self._goal.further or self._goal.has_settings:
            return False
        return self._designs.values(self._gateway.best()[0]) == entry.x

    def _keep_folder(self, answer: Answer, entry: Entry, *, is_confirmation: bool) -> None:
        if self._calls and answer.folder:
            is_best = self._is_best(entry) or (is_confirmation and not kept_folders(self._calls, BEST))
            kind = FAILED if entry.cause else BEST if is_best else None
            keep_folder(self._calls, answer.folder, len(self._journal.entries), kind)

    def _progress(self) -> Progress:
        log, left = self._log, self._clock.seconds_left
        if budget := self._definition.max_evaluations:
            left = min(left, self._clock.seconds_to_spend(budget - log.cost))
        call = self._gateway.best_call()
        if self._shown is None or self._shown[0] is not call.value:
            x, value = self._gateway.best(call)
            self._shown = call.value, value, self._goal.shown_design(self._designs.values(x))
        _, best, design = self._shown
        return Progress(
            running=len(self._flights),
            done=log.evaluations,
            failed=self._failed,
            best=self._goal.sign * best.f,
            violation=best.violation,
            design=design,
            front_size=(log.front_size or 0) if self._goal.further else None,
            seconds_left=max(left, 0) if left < math.inf else None,
            cost=log.cost if self._goal.settings.fidelities else None,
        )
