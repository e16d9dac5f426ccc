"""What the driver asks and tells for a user's problem. Here a failed call gets its meaning."""

import math
import shutil
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.problem.designs import Design, Values
from asem_cli.problem.mistakes import Rejudged, refuse_mistakes, refuse_namesakes
from asem_cli.problem.user import UserProblem
from asem_cli.running.campaign import Campaign
from asem_cli.running.driver import lowest_free
from asem_cli.running.ledger import Ledger
from asem_cli.running.model import keep_count
from asem_cli.running.outage import OutageWatch
from asem_cli.running.planner import Planned, Planner
from asem_cli.running.worker import Answer, Call, call_seed
from asem_cli.simulator.causes import is_setup_fault
from asem_cli.store.format import CALLS
from asem_cli.store.journal import Entry, Journal
from asem_cli.store.kept import BEST, FAILED, keep_folder, kept_folders, remove_unfinished
from asem_cli.store.progress import Progress
from asem_cli.store.written import Writes

# A batch system stops the simulator and us at about the same time, in either order.
INTERRUPT_SECONDS = 2.0
# While no call has worked, and all for causes that no point can mend, so many are enough. It is not one,
# since a fault may lie in one branch of the model.
HOPELESS_CALLS = 50


@dataclass(frozen=True)
class Flight:
    call: Call
    # None for a probe.
    ticket: Any
    stored_before: int


class Solver:
    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        known: Sequence[Entry],
        retry_failed: bool,
        on_progress: Callable[[Progress], None],
    ) -> None:
        definition = self._definition = problem.definition
        self._problem, self._designs, self._goal = problem, definition.designs, problem.goal
        self._journal, self._on_progress = journal, on_progress
        self._written = Writes(problem) if journal.folder else None
        self._calls = journal.folder / CALLS if journal.folder and definition.is_private else None
        if self._calls:
            self._calls.mkdir(exist_ok=True)
            remove_unfinished(self._calls)
        self._are_formulas_checked = False
        for entry in (*journal.entries, *known):
            self._goal.note_lengths(entry.results)
        self._count_vectors = len(self._goal.longest)
        for entry in [each for each in journal.entries if each.results][-1:]:
            refuse_namesakes(problem, self._designs.as_built(entry.x, entry.setting), entry.results)
            refuse_mistakes(problem, entry.x, entry.results, entry.setting)
        again = self._withdraw_stored(retry_failed)
        self._planner: Planner = (Campaign if self._goal.has_settings else Ledger)(problem, journal, known)
        self._planner.call_again(again)
        self._planner.end_as_before()
        self.replayed, self.jobs = self._planner.log.evaluations, 1
        worked = (
            each
            for each in reversed(journal.entries)
            if not each.cause and self._designs.locate(each.x) is not None
            if self._goal.settings.locate(each.setting)
        )
        self._watch = OutageWatch(journal.entries, next(worked, None))
        self._flights: dict[int, Flight] = {}
        self._failed = self._planner.count_failures()
        self._setup_faults = 0
        self._cost = sum(each.cost for each in journal.own_calls())
        self._first_new = len(journal.entries)
        self._began: float | None = None
        self._outage: str | None = None
        # The best point, and its design.
        self._shown: tuple[bytes, Design] = b"", {}

    def ask(self) -> Call | None:
        if self._outage or any(flight.ticket is None for flight in self._flights.values()):
            return None
        self._planner.log.workers = self.jobs
        found = None if self._watch.is_suspicious and self._can_probe() else self._next_call()
        if found:
            return self._launch(found)
        # Nothing may end on failures that an outage could have caused.
        is_ending = (
            not self._flights and len(self._journal.entries) > self._first_new and self._watch.suspects
        )
        if self._watch.witness and self._can_probe() and (self._watch.is_suspicious or is_ending):
            return self._launch(Planned(None, self._watch.witness.x, self._watch.witness.setting))
        return None

    def tell(self, call: Call, answer: Answer) -> None:
        flight, journal, planner = self._flights.pop(id(call)), self._journal, self._planner
        outcome, ended = keep_count(answer.outcome, planner.constraint_counts), time.time()
        self._note_writes(outcome.overwritten)
        x = self._designs.flatten(call.design)
        self._goal.note_lengths(outcome.results)
        entry = Entry(
            x=x,
            objective=outcome.objective,
            constraints=outcome.constraints,
            results=outcome.results,
            cause=outcome.cause or self._goal.cut_short(x, outcome.results),
            timeout=self._definition.timeout if outcome.timed_out else None,
            seed=call.seed,
            began=ended - answer.seconds,
            ended=ended,
            is_probe=flight.ticket is None,
            search=journal.search,
            start=planner.start,
            jobs=self._planner.log.workers,
            asked=planner.asked,
            setting=call.setting,
            cost=self._goal.settings.cost_of(call.setting),
        )
        journal.add(entry)
        self._cost += entry.cost
        self._check_formulas(entry)
        self._watch.note(entry, flight.stored_before)
        if entry.is_probe and entry.cause:
            self._outage = entry.cause
        elif not (self._outage and entry.cause):
            planner.tell(flight.ticket, entry)
        self._failed += bool(entry.cause) or planner.is_stand_in(entry)
        self._setup_faults += is_setup_fault(entry.cause or "")
        if self._setup_faults == len(journal.entries) >= HOPELESS_CALLS:
            self._planner.stop(Status.FAILED)
        self._keep_folder(answer, entry)
        self._on_progress(self._progress()._replace(entry=entry, warning=outcome.warning))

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
        self._note_writes(now=True)
        if self._calls:
            remove_unfinished(self._calls)
            for number, path in kept_folders(self._calls, BEST).items():
                if not (number <= len(entries) and self._is_best(entries[number - 1])):
                    shutil.rmtree(path, ignore_errors=True)

    @property
    def stopped(self) -> Status:
        """Why the search stopped, whether or not its result is feasible."""
        return Status.OUTAGE if self._outage else self._planner.status

    def result(self) -> Result:
        result = self._planner.result()
        if self._outage is None:
            return result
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
        return self._planner.with_errors(result)

    def _check_formulas(self, entry: Entry) -> None:
        """Results show what no check before a call can."""
        refuse_namesakes(self._problem, self._designs.as_built(entry.x, entry.setting), entry.results)
        if len(self._goal.longest) > self._count_vectors:
            self._count_vectors = len(self._goal.longest)
            earlier = (each for each in self._journal.entries if not each.cause)
            if cause := next(
                filter(None, (self._goal.cut_short(each.x, each.results) for each in earlier)), None
            ):
                raise Rejudged(cause)
        if entry.results and not self._are_formulas_checked:
            self._are_formulas_checked = refuse_mistakes(self._problem, entry.x, entry.results, entry.setting)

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
        planner, seconds = self._planner, self._seconds_to_limit()
        in_time = seconds / self._pace() if self._pace() else math.inf
        found = planner.next_call(in_time) if planner.status is Status.RUNNING else None
        if found and self._seconds_to_limit() < 0:
            planner.stop(Status.TIME_LIMIT)
            return None
        return found

    def _pace(self) -> float:
        """Seconds for each call so far, or 0."""
        made = len(self._journal.entries) - self._first_new
        return (time.monotonic() - self._began) / made if made and self._began else 0.0

    def _can_probe(self) -> bool:
        return self._watch.witness is not None and self._planner.room > 0 and self._seconds_to_limit() >= 0

    def _seconds_to_limit(self) -> float:
        """The clock starts with the first call, so that even the shortest limit gives a result."""
        elapsed = time.monotonic() - self._began if self._began else 0.0
        return (self._definition.time_limit or math.inf) - elapsed

    def _launch(self, planned: Planned) -> Call:
        ticket, values, setting = planned
        self._began = self._began or time.monotonic()
        if self._journal.ending:
            self._journal.reopen_search()
        # Under noise any point that is called again may turn out to be the result.
        is_repeat = self._definition.noisy and self._planner.seeds_used(values)
        call = Call(
            self._designs.design(values),
            self._seed(values),
            lowest_free({flight.call.worker for flight in self._flights.values()}),
            self._calls,
            FAILURE if is_repeat else self._planner.log.best,
            setting,
        )
        self._flights[id(call)] = Flight(call, ticket, len(self._journal.entries))
        self._on_progress(self._progress())
        return call

    def _seed(self, values: Values) -> int:
        noisy = self._definition.noisy
        used = self._planner.seeds_used(values) | {flight.call.seed for flight in self._flights.values()}
        seeds = (call_seed(noisy, self._definition.seed, values, turn) for turn in count())
        return next(seed for seed in seeds if not noisy or seed not in used)

    def _is_best(self, entry: Entry) -> bool:
        """A front has no one best call."""
        return (
            not entry.cause
            and not self._goal.further
            and any(each.x == entry.x for each in self._planner.best_calls()[:1])
        )

    def _keep_folder(self, answer: Answer, entry: Entry) -> None:
        if self._calls and answer.folder:
            kind = FAILED if entry.cause else BEST if self._is_best(entry) else None
            keep_folder(self._calls, answer.folder, len(self._journal.entries), kind)

    def _note_writes(self, overwritten: Sequence[str] = (), *, now: bool = False) -> None:
        written = self._journal.manifest["written"]
        if self._written and (new := {*overwritten, *self._written.find(now=now)}.difference(written)):
            written += sorted(new)
            self._journal.write_manifest()

    def _progress(self) -> Progress:
        log, left = self._planner.log, self._seconds_to_limit()
        cost = self._cost if self._goal.settings.fidelities else None
        if (budget := self._definition.max_evaluations) and self._pace():
            left = min(left, self._pace() * (budget - (log.evaluations if cost is None else cost)))
        x, best = self._planner.best()
        if self._shown[0] != x.tobytes():
            self._shown = x.tobytes(), self._goal.shown_design(self._designs.values(x))
        return Progress(
            running=len(self._flights),
            done=log.evaluations,
            failed=self._failed,
            best=self._goal.sign * best.f,
            violation=best.violation,
            design=self._shown[1],
            front_size=(log.front_size or 0) if self._goal.further else None,
            seconds_left=max(left, 0) if left < math.inf else None,
            cost=cost,
        )
