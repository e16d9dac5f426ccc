"""A user's search together with all that is known of it, rebuilt from the journal."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.methods import start_search
from asem_cli.engine.protocol import Ticket, Value
from asem_cli.engine.result import Result
from asem_cli.engine.space import Vector
from asem_cli.model.goal import FAILED, Judged
from asem_cli.model.kinds import Choice
from asem_cli.model.problem_file import ProblemFile
from asem_cli.solving.failures import count_causes, is_stand_in, stand_in_cause
from asem_cli.solving.journal import Entry, Journal

Values = tuple[Choice, ...]
SUSPECT_BEST = (
    "The best value is huge and round. If the model gives it for a failure, have it give NaN instead."
)


class Ledger:
    """A search is a function of its seed and of what it is told in which order, so the journal retraces it.

    Where that fails, as it may under another release, a new search is told everything before its first point.
    """

    def __init__(self, definition: ProblemFile, journal: Journal, known: Sequence[Entry]) -> None:
        self._definition, self._journal, self._known = definition, journal, known
        counts = (len(each.constraints) for each in (*journal.entries, *known) if not each.cause)
        self.constraint_counts = [count for count in [next(counts, None)] if count is not None]
        entries = journal.entries
        start = entries[-1].start if entries and entries[-1].search == journal.search else len(entries)
        self._begin(min(start, len(entries)))
        self.is_retraced = all(map(self._retrace, entries[self.start :]))
        if not self.is_retraced:
            self._begin(len(entries))

    def next_ticket(self) -> tuple[Ticket, Values] | None:
        """A point that needs a call."""
        if self._held:
            return self._held.popleft()
        while ticket := self.search.ask():
            values = tuple(self._definition.design(ticket.x).values())
            if self._definition.noisy or values not in self._by_values:
                self.asked += 1
                return ticket, values
            # On a log scale, two points of the search may be one design.
            self.search.take_back(ticket)
            self._by_point.setdefault(ticket.x.tobytes(), self._by_values[values])
            self.search.add(ticket.x, self._judge(self._by_values[values][0]) or FAILED)
        return None

    def tell(self, ticket: Ticket | None, entry: Entry) -> None:
        """A probe has no ticket, and only costs a call."""
        if ticket is None:
            self.search.gateway.count(Value(0.0, entry.objective))
        else:
            self._remember(ticket.x, entry)
            self.search.tell(ticket, self._judge(entry) or FAILED)

    def seeds_used(self, values: Values) -> set[int | None]:
        return {entry.seed for entry in self._by_values.get(values, [])}

    def best_calls(self) -> list[Entry]:
        """The call that gave the result. Under noise, all that its mean is made of."""
        at_best = self._by_point.get(self.search.gateway.best_point().tobytes(), [])
        calls = [entry for entry in at_best if self._judge(entry) is not FAILED]
        return calls if self._definition.noisy else calls[:1]

    def own_calls(self) -> list[Entry]:
        return [
            each
            for each in self._journal.entries
            if each.search == self._journal.search and not each.withdrawn
        ]

    def result(self) -> Result:
        """In the user's own sign, names and values."""
        definition, result, calls = self._definition, self.search.gateway.result(), self.best_calls()
        names = [name for each in calls[:1] for name in each.results]
        names = [name for name in names if all(name in each.results for each in calls)]
        design = (
            dict(zip(definition.variables, calls[0].x, strict=True)) if calls else definition.design(result.x)
        )
        fun, own = definition.goal.sign * result.fun + 0.0, self.own_calls()
        objectives = [each.objective for each in own if not each.cause and not each.is_probe]
        stand_ins = [each for each in objectives if is_stand_in(each, fun)]
        causes = [each.cause for each in own if self._judge(each) is FAILED]
        is_suspect = any(is_stand_in(fun, each.objective) for each in self._journal.entries)
        return replace(
            result,
            fun=fun,
            design=design,
            message=f"{result.message} {SUSPECT_BEST}" if is_suspect else result.message,
            results={name: fmean(each.results[name] for each in calls) for name in names},
            nfail=result.nfail + len(stand_ins),
            failures=count_causes([*causes, *map(stand_in_cause, stand_ins)]),
        )

    def _begin(self, start: int) -> None:
        definition, journal = self._definition, self._journal
        gateway = Gateway(
            definition.space(),
            budget=definition.max_evaluations,
            target=None if definition.target is None else definition.goal.sign * definition.target,
            noisy=definition.noisy,
            equality_tolerance=definition.equality_tolerance,
        )
        self.search = start_search(gateway, definition.parameters(), definition.seed)
        self.start, self.asked = start, 0
        # Asked for, and not running.
        self._held: deque[tuple[Ticket, Values]] = deque()
        self._by_values: dict[Values, list[Entry]] = {}
        self._by_point: dict[bytes, list[Entry]] = {}
        # A point keeps its first value, so one that worked goes before one that failed.
        for entry in sorted(
            [*journal.entries[:start], *self._known], key=lambda each: self._judge(each) is FAILED
        ):
            x, judged, is_own = definition.locate(entry.x), self._judge(entry), entry.search == journal.search
            if x is not None and judged and not entry.withdrawn and not entry.is_probe:
                self._remember(x + 0.0, entry)
                self.search.add(x, judged, is_counted=is_own)
            elif is_own and not entry.withdrawn:
                self.tell(None, entry)

    def _retrace(self, entry: Entry) -> bool:
        if entry.withdrawn:
            return True
        if entry.search != self._journal.search:
            return False
        self.search.log.workers, held = entry.jobs, list(self._held)
        self._held.clear()
        # Version 1 asked for one point at a time.
        wanted = self.asked + 1 if entry.asked is None else entry.asked
        while self.asked < wanted and (found := self.next_ticket()):
            held.append(found)
        match = None if entry.is_probe else next((each for each in held if each[1] == entry.x), None)
        self._held.extend(each for each in held if each is not match)
        if not entry.is_probe and (match is None or self._judge(entry) is None):
            return False
        self.tell(match and match[0], entry)
        return True

    def _remember(self, x: Vector, entry: Entry) -> None:
        self._by_point.setdefault(x.tobytes(), self._by_values.setdefault(entry.x, [])).append(entry)

    def _judge(self, entry: Entry) -> Judged | None:
        """None if the entry says nothing of today's goal, since it lacks a result that is now needed."""
        definition, judged = self._definition, self._definition.goal.judge(entry)
        if entry.results and definition.goal.objective is None:
            return None
        is_whole = bool(entry.results) and all(name in entry.results for name in definition.results)
        if judged[0] < math.inf and (not entry.cause or is_whole):
            if not self.constraint_counts:
                self.constraint_counts.append(len(entry.constraints))
            return judged if len(entry.constraints) == self.constraint_counts[0] else None
        lacks_a_result = any(name not in entry.results for name in definition.goal.names)
        is_foreign = entry.search not in (None, self._journal.search)
        return None if lacks_a_result and is_foreign and (entry.results or not entry.cause) else FAILED
