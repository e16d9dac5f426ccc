"""A user's search together with all that is known of it, rebuilt from the journal."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asem_cli.analysis.uncertainty import standard_errors
from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.gateway import SUCCESSES, Gateway
from asem_cli.engine.core.protocol import Ticket, Value
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.engine.core.search import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.registry import start_search
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED, Goal
from asem_cli.problem.known import KnownRow
from asem_cli.problem.user import UserProblem
from asem_cli.running.known_rows import as_entry
from asem_cli.running.planner import Planned
from asem_cli.running.verdicts import Verdicts
from asem_cli.simulator.outcome import mean_results
from asem_cli.store.bundles import parted
from asem_cli.store.entry import Entry
from asem_cli.store.failures import count_causes, stand_in_cause
from asem_cli.store.front import Measured, balanced_design, feasible_designs, front_of, shown
from asem_cli.store.journal import Journal

# Beyond so many results, the models' time is not spent again. The search starts anew from all the calls.
MAX_RETRACED_NUMBERS = 2_000_000
# The reasons to stop that a search finds for itself.
OWN_ENDS = (Status.CONVERGED, Status.RESOLUTION, Status.OVERFLOW)


class Ledger:
    """A search is a function of its seed and of what it is told in which order, so the journal retraces it.

    Where that fails, as it may under another release, a new search is told everything before its first point.
    """

    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        known: Sequence[Entry],
        goal: Goal | None = None,
        reserve: Mapping[Values, KnownRow] | None = None,
    ) -> None:
        """With a goal over some scenarios, its entries are bundles."""
        self._problem, self._journal, self._known, self._reserve = problem, journal, known, reserve or {}
        self._definition, self._goal, self._designs = (
            problem.definition,
            goal or problem.goal,
            problem.goal.designs,
        )
        self._has_value = Verdicts(self._definition, self._goal, journal, known)
        entries = journal.entries
        self._huge_values = StandIns(each.objective for each in entries)
        start = entries[-1].start if entries and entries[-1].search == journal.search else len(entries)
        # One that has spent its budget asks for nothing more, so the method's time need not be spent again.
        is_over = journal.ending.get("stopped") == Status.BUDGET and not self._definition.noisy
        numbers = sum(np.size(value) for entry in entries for value in entry.results.values())
        self._begin(len(entries) if is_over or numbers > MAX_RETRACED_NUMBERS else min(start, len(entries)))
        self.is_retraced = all(map(self._retrace, entries[self.start :]))
        if not self.is_retraced:
            self._begin(len(entries))

    @property
    def status(self) -> Status:
        return self.search.gateway.status

    @property
    def room(self) -> float:
        return self.search.room

    def stop(self, status: Status) -> None:
        self.search.gateway.stop(status)

    def best(self) -> tuple[Vector, Value]:
        return self.search.gateway.best()

    def call_again(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if not entry.setting and (x := self._designs.locate(entry.x)) is not None:
                self.search.insist(x)

    def end_as_before(self) -> None:
        ending, search = self._journal.ending, self.search
        if not self.is_retraced or self.start:
            search.log.has_converged |= bool(ending.get("success"))
            search.log.iterations = max(search.log.iterations, int(ending.get("nit") or 0))
        stopped = ending.get("stopped")
        if stopped == Status.BUDGET and search.room <= 0 and not self._definition.noisy:
            self.stop(Status.BUDGET)
        if stopped in OWN_ENDS and search.room > 0:
            if self.is_retraced:
                search.look_ahead()
            search.log.seems_noisy |= ending.get("status") == Status.NOISY
            self.stop(Status(stopped))

    def next_call(self, in_time: float = math.inf) -> Planned | None:
        found = self._next_ticket()
        return Planned(*found, {}) if found else None

    def _next_ticket(self) -> tuple[Ticket, Values] | None:
        """A point that needs a call."""
        if self._held:
            return self._held.popleft()
        while ticket := self.search.ask():
            values = self._designs.values(ticket.x)
            if values in self._reserve and values not in self._by_values:
                self._by_values[values] = [as_entry(self._problem, self._reserve[values])]
            if self._definition.noisy or values not in self._by_values:
                self.asked += 1
                return ticket, values
            # On a log scale, two points of the search may be one design.
            self.search.take_back(ticket)
            self._by_point.setdefault(ticket.x.tobytes(), self._by_values[values])
            self.search.add(ticket.x, self._outputs(self._by_values[values][0]))
        return None

    def tell(self, ticket: Ticket | None, entry: Entry) -> None:
        """A probe has no ticket, and only costs a call."""
        self._huge_values.note(entry.objective)
        if ticket is None:
            self.search.gateway.count(Value(0.0, entry.objective))
        else:
            self._remember(ticket.x, entry)
            self.search.tell(ticket, self._outputs(entry))

    def store_and_tell(self, ticket: Ticket, entry: Entry) -> None:
        self._journal.add(entry)
        self.tell(ticket, entry)

    def seeds_used(self, values: Values) -> set[int | None]:
        return {entry.seed for entry in self._by_values.get(values, [])}

    def best_calls(self) -> list[Entry]:
        """The call that gave the result. Under noise, all that its mean is made of."""
        at_best = self._by_point.get(self.search.gateway.best()[0].tobytes(), [])
        calls = [entry for entry in at_best if self._has_value(entry)]
        return calls if self._definition.noisy else calls[:1]

    def incumbents(self) -> list[Values]:
        front = self._front() if self._goal.further else []
        return [each.x for each in front or self.best_calls()[:1]]

    def result(self) -> Result:
        """In the user's own sign, names and values."""
        goal, result, calls = self._goal, self.search.gateway.result(), self.best_calls()
        front = self._front() if goal.further else []
        if front:
            chosen = balanced_design(front)
            result, calls = self._at_design(result, chosen), chosen.calls
        values, fun = calls[0].x if calls else self._designs.values(result.x), goal.sign * result.fun + 0.0
        own, stand_ins = self._journal.own_calls(), self._stand_ins()
        failed = (each for each in own if self._has_value(each) is False)
        causes = [each.cause or goal.cut_short(each.x, each.results) for each in failed]
        return replace(
            result,
            fun=fun,
            design=goal.shown_design(values),
            **parted(goal, mean_results([goal.with_formulas(each.x, each.results) for each in calls])),
            nfail=result.nfail + len(stand_ins),
            failures=count_causes([*causes, *map(stand_in_cause, stand_ins)]),
            front=[shown(goal, each) for each in front],
        )

    def with_errors(self, result: Result) -> Result:
        """With the standard errors of a fit."""
        calls = [each for each in (*self._journal.entries, *self._known) if self._has_value(each)]
        found = standard_errors(self._goal, calls, self.best_calls())
        return replace(result, uncertainty=found.errors, message=" ".join([result.message, *found.warnings]))

    def count_failures(self) -> int:
        return self.search.gateway.result().nfail + len(self._stand_ins())

    def is_stand_in(self, entry: Entry) -> bool:
        return (
            not entry.cause and self._goal.sign * entry.objective > 0 and entry.objective in self._huge_values
        )

    def _stand_ins(self) -> list[float]:
        return [
            each.objective
            for each in self._journal.own_calls()
            if not each.is_probe and self.is_stand_in(each)
        ]

    def _front(self) -> list[Measured]:
        allows = self.search.gateway.allows
        calls = (
            entry
            for point, entries in self._by_point.items()
            if allows(np.frombuffer(point))
            for entry in entries
            if self._has_value(entry)
        )
        return front_of(feasible_designs(self._goal, calls, is_noisy=self._definition.noisy))

    def _at_design(self, result: Result, chosen: Measured) -> Result:
        """The gateway knows only the best in the first objective."""
        x, stopped = self._goal.locate(chosen.x), self.search.gateway.status
        assert x is not None
        if result.status is Status.INFEASIBLE:  # under noise, that of one lucky point
            result = replace(result, status=stopped, message=MESSAGES[stopped], success=stopped in SUCCESSES)
        repeats = len(chosen.calls) if self._definition.noisy else None
        return replace(result, x=x, fun=float(chosen.objectives[0]), maxcv=0.0, stderr=None, repeats=repeats)

    def _begin(self, start: int) -> None:
        definition, journal = self._definition, self._journal
        self._question = self._problem.question(self._goal)
        gateway = Gateway(
            self._problem.space,
            question=self._question,
            budget=definition.max_evaluations,
            target=None if definition.target is None else self._goal.sign * definition.target,
            noisy=definition.noisy,
            equality_tolerance=definition.equality_tolerance,
        )
        self.search = start_search(gateway, definition.parameters(), definition.seed)
        self.log, self.start, self.asked = self.search.log, start, 0
        # Asked for, and not running.
        self._held: deque[tuple[Ticket, Values]] = deque()
        self._by_values: dict[Values, list[Entry]] = {}
        self._by_point: dict[bytes, list[Entry]] = {}
        # A point keeps its first value, so one that worked goes before one that failed.
        for entry in sorted(
            [*journal.entries[:start], *self._known], key=lambda each: self._has_value(each) is False
        ):
            x, is_own = self._goal.locate(entry.x), entry.search == journal.search
            if (
                x is not None
                and self._has_value(entry) is not None
                and not entry.withdrawn
                and not entry.is_probe
            ):
                self._remember(x, entry)
                self.search.add(x, self._outputs(entry), is_counted=is_own)
            elif is_own and not entry.withdrawn:
                self.tell(None, entry)

    def _retrace(self, entry: Entry) -> bool:
        if entry.withdrawn:
            return True
        if entry.search != self._journal.search:
            return False
        self.search.log.workers, held = entry.jobs, list(self._held)
        self._held.clear()
        while self.asked < (entry.asked or 0) and (found := self._next_ticket()):
            held.append(found)
        match = None if entry.is_probe else next((each for each in held if each[1] == entry.x), None)
        self._held.extend(each for each in held if each is not match)
        if not entry.is_probe and (match is None or self._has_value(entry) is None):
            return False
        self.tell(match and match[0], entry)
        return True

    def _remember(self, x: Vector, entry: Entry) -> None:
        self._by_point.setdefault(x.tobytes(), self._by_values.setdefault(entry.x, [])).append(entry)

    def _outputs(self, entry: Entry) -> Outputs:
        if self._has_value(entry):
            return self._question.outputs(entry.x, entry)
        has_others = self._goal.reading().excesses or self._definition.count_positional_constraints()
        return FAILED if has_others else (math.nan, entry.constraints, ())
