"""The ordinary search, with each design called in a panel of scenarios.

Its best design is checked in the others now and then, and one that it fails in joins the panel.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from asem_cli.engine.core.result import Status
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.running.ledger import Ledger
from asem_cli.store.bundles import Bundles, bundle
from asem_cli.store.entry import Entry

# The best design is checked when the search has made so many calls for each that a check costs.
CALLS_PER_CHECK = 3


class PanelSearch:
    def __init__(
        self,
        goal: Goal,
        bundles: Bundles,
        panel: Iterable[int],
        open_ledger: Callable[[Goal, float], Ledger],
        *,
        is_noisy: bool,
    ) -> None:
        """`open_ledger` starts a search that knows a goal's bundles, with a budget of so many designs."""
        self._goal, self._bundles, self._open_ledger, self._is_noisy = goal, bundles, open_ledger, is_noisy
        self.panel, self.status = set(panel), Status.RUNNING
        self.ledger: Ledger | None = None
        self._queue = deque[tuple[Any, Values, int]]()
        # For each design under way, its calls so far and how many are to come.
        self._under_way: dict[Any, tuple[dict[int, Entry], list[int]]] = {}
        self._checked: Values | None = None
        self._running = self._since_check = 0

    def ask(self, room: float, workers: int) -> tuple[Any, Values, int] | None:
        """A ticket, a design and a scenario. None if it has ended, or waits for a call."""
        while not self._queue and self.status is Status.RUNNING:
            if not self._advance(room, workers):
                return None
        if not self._queue:
            return None
        self._running, self._since_check = self._running + 1, self._since_check + 1
        return self._queue.popleft()

    def tell(self, ticket: Any, scenario: int, entry: Entry) -> None:
        self._running -= 1
        if ticket is not None:
            calls, awaited = self._under_way[ticket]
            calls[scenario] = entry
            awaited.remove(scenario)
            if entry.cause:  # the design has failed, whatever the others would give
                awaited[:] = set(awaited) - {each[2] for each in self._queue if each[0] is ticket}
                self._queue = deque(each for each in self._queue if each[0] is not ticket)
            self._tell_if_whole(ticket)

    def _advance(self, room: float, workers: int) -> bool:
        """Queue some calls, or move on. Return False to wait."""
        others = self._goal.settings.count - len(self.panel)
        if self._checked is not None:
            return not self._running and self._conclude(self._checked)
        if self.ledger is None:
            self._over = self._goal.over(self.panel)
            self.ledger = self._open_ledger(self._over, (room - others) / len(self.panel))
        ledger, best = self.ledger, self.ledger.best_calls()[:1]
        missing = (
            self._bundles.missing(best[0].x, range(self._goal.settings.count)) if best and others else []
        )
        is_short = room < len(self.panel) + others - 1e-9
        is_over = is_short or ledger.status is not Status.RUNNING
        is_due = (
            self._since_check > CALLS_PER_CHECK * others + len(self.panel) and not ledger.best()[1].violation
        )
        if missing and len(missing) <= room and (is_over or is_due):
            if not self._running:
                self._checked, self._since_check = best[0].x, 0
                self._queue.extend((None, best[0].x, each) for each in missing)
            return not self._running
        if is_over:
            if not self._running:
                # At its budget a search is asked once more, and so finds that it has ended.
                if not ledger.room > 0:
                    ledger.next_call()
                self.status = Status.BUDGET if ledger.status is Status.RUNNING else ledger.status
            return False
        ledger.log.workers = math.ceil(workers / len(self.panel))
        if (planned := ledger.next_call()) is None:
            return ledger.status is not Status.RUNNING
        ticket, x, _ = planned
        stored = {} if self._is_noisy else {each: calls[0] for each, calls in self._bundles.calls(x).items()}
        has_failed = any(each.cause for each in stored.values())
        awaited = [] if has_failed else sorted(self.panel - stored.keys())
        self._under_way[ticket] = (
            {each: call for each, call in stored.items() if each in self.panel or call.cause},
            awaited,
        )
        self._queue.extend((ticket, x, each) for each in awaited)
        self._tell_if_whole(ticket)
        return True

    def _tell_if_whole(self, ticket: Any) -> None:
        calls, awaited = self._under_way[ticket]
        if not awaited and self.ledger:
            del self._under_way[ticket]
            self.ledger.store_and_tell(ticket, bundle(self._over, calls))

    def _conclude(self, x: Values) -> bool:
        if added := binding_scenarios(self._goal, self._bundles, x, self.panel) - self.panel:
            self.panel, self.ledger = self.panel | added, None
        self._checked = None
        return True


def binding_scenarios(goal: Goal, bundles: Bundles, x: Values, preferred: Iterable[int] = ()) -> set[int]:
    """Those in which a design fails, breaks a limit by the most, or has its worst objective."""
    calls = bundles.calls(x)
    order = list(dict.fromkeys([*(each for each in sorted(preferred) if each in calls), *calls]))
    if failed := [each for each in order if calls[each][0].cause]:
        return {failed[0]}
    lengths = list[int]()
    judged = [goal.at(calls[each][0].setting).judge(x, calls[each][0], lengths) for each in order]
    objectives = np.array([each[0] for each in judged])
    excesses = np.array([each[1] for each in judged]).reshape(len(order), -1)
    worst = excesses.max(axis=0)
    broken = [each for each in np.argsort(-worst)[: len(x) + 1] if worst[each] > 0]
    rows = [
        *excesses.argmax(axis=0)[broken].tolist(),
        *[int(objectives.argmax())] * bool(np.ptp(objectives) > 0),
    ]
    return {order[row] for row in rows}
