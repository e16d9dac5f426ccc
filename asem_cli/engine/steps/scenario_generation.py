"""Scenario generation: the ordinary search on the worst case over a few active scenarios.

Now and then its best design is evaluated in the other scenarios. Any that binds there becomes active, and the
search begins again. This is the cutting-set method of Mutapcic and Boyd (2009).
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from asem_cli.engine.core.contexts import Context, Observation
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import FAILURE, Fork, Method, Steps, Ticket, any_of, observe
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.space import Vector

# The best design is checked when the search has made so many evaluations for each that a check costs.
EVALUATIONS_PER_CHECK = 3


class ScenarioGeneration:
    """This turns each design that the ordinary search asks for into a request in each active scenario."""

    def __init__(
        self, gateway: Gateway, scenarios: Iterable[int], start_search: Callable[[Gateway], Search]
    ) -> None:
        self._gateway, self._history, self._start_search = gateway, gateway.context_history, start_search
        self._contexts, self._log = self._history.contexts, gateway.log
        self._all, self._active = range(self._contexts.count_scenarios), sorted(scenarios)
        if self._log.best is not FAILURE:
            self._activate(gateway.best_call().x)

    @property
    def is_affordable(self) -> bool:
        """Whether the budget allows a design in the active scenarios, beside one in all of them."""
        return self._gateway.planning_room >= len(self._all) + len(self._active)

    def run(self) -> Method:
        self._restart()
        while True:
            yield Fork(self._moves())
            best = self._unchecked_best() if self._is_over() or self._is_check_due() else None
            if best is not None:
                self._checked_at = self._log.evaluations
                yield from self._evaluate(best, self._all)
                if self._activate(best):
                    self._restart()
            elif self._is_over():
                self._search.look_ahead()  # this lets it find that it has converged
                self._report()
                return self._search.gateway.status if self._search.done else Status.BUDGET

    @property
    def _count_inactive(self) -> int:
        return len(self._all) - len(self._active)

    def _count_affordable_designs(self) -> int | None:
        count = (self._gateway.planning_room - self._count_inactive) / len(self._active)
        return None if count == math.inf else max(int(count), 1)

    def _restart(self) -> None:
        """Start a search that knows every design which has been evaluated in the active scenarios."""
        gateway, contexts, active = self._gateway, self._contexts, self._active
        inner = Gateway(
            gateway.whole,
            question=contexts.worst_case(active),
            budget=self._count_affordable_designs(),
            target=gateway.target,
            noisy=gateway.history.is_noisy,
        )
        self._search = self._start_search(inner)
        for point in self._history.designs:
            for found in self._history.table(point).replications(active):
                self._search.add(gateway.widened(point), contexts.worst_case_outputs(active, found))
        self._checked_at, self._iterations_before = self._log.evaluations, self._log.iterations

    def _moves(self) -> Iterator[Steps[None] | None]:
        while True:
            if self._is_over() or (self._is_check_due() and self._unchecked_best() is not None):
                yield None
                continue
            search, count = self._search, self._count_affordable_designs()
            # A design that fails early, or that is partly known, costs less than was planned.
            search.gateway.budget = count and search.log.evaluations + len(search.pending) + count
            search.log.workers = math.ceil(self._log.workers / len(self._active))
            ticket = search.ask()
            self._report()
            yield self._answer(ticket) if ticket else None

    def _answer(self, ticket: Ticket) -> Steps[None]:
        found = yield from self._evaluate(ticket.point, self._active)
        self._search.tell(ticket, self._contexts.worst_case_outputs(self._active, found))

    def _evaluate(self, point: Vector, scenarios: Iterable[int]) -> Steps[dict[int, Observation]]:
        """Return an observation for each scenario, or else those up to the first that failed."""
        table, truth = self._history.table(point), len(self._contexts.costs) - 1
        if table.failed and not self._gateway.history.is_noisy:
            return table.failed
        found: dict[int, Observation] = {}

        def fails(scenario: int) -> Steps[bool]:
            found[scenario] = yield from observe(point, Context(scenario, truth))
            return found[scenario].outputs is None

        yield from any_of(map(fails, scenarios))
        return found

    def _is_over(self) -> bool:
        """The last of the budget is kept for a check."""
        return self._search.done or self._gateway.planning_room < len(self._all)

    def _is_check_due(self) -> bool:
        interval = EVALUATIONS_PER_CHECK * self._count_inactive + len(self._active)
        return self._log.evaluations - self._checked_at > interval and not self._search.log.best.violation

    def _unchecked_best(self) -> Vector | None:
        """Return the search's best design, if an inactive scenario may change its value."""
        if not self._count_inactive or self._search.log.best is FAILURE:
            return None
        point = self._search.gateway.best_call().x
        if missing := self._history.table(point).missing(self._all):
            return point if len(missing) <= self._gateway.planning_room else None
        return point if self._binding(point) - set(self._active) else None

    def _activate(self, point: Vector) -> bool:
        """Make the scenarios that bind at a design active, and say whether any of them was not."""
        added = self._binding(point) - set(self._active)
        self._active = sorted([*self._active, *added])
        return bool(added)

    def _binding(self, point: Vector) -> set[int]:
        """Return the scenarios in which a design fails, is most infeasible, or has its worst objective."""
        table = self._history.table(point)
        if table.failed or self._contexts.couples_scenarios or not table.worked:
            return set(table.failed)
        # Of scenarios that tie, an active one is taken.
        order = sorted(table.worked, key=lambda each: each not in self._active)
        observations = [table.worked[each][0] for each in order]
        inputs, outputs = (
            np.array([getattr(each, key) for each in observations]) for key in ("inputs", "outputs")
        )
        objectives, constraints = self._contexts.evaluate(inputs, outputs, inputs[:, :0])
        worst = np.nan_to_num(constraints, nan=np.inf).max(axis=0)
        broken = [column for column in np.argsort(-worst)[: len(point) + 1] if worst[column] > 0]
        return {order[row] for row in (*constraints.argmax(axis=0)[broken], *objectives.argmax(axis=0))}

    def _report(self) -> None:
        """Pass on what the search has found out about itself, and under noise its choice of the best."""
        log, inner = self._log, self._search.log
        log.iterations, log.seems_noisy = self._iterations_before + inner.iterations, inner.seems_noisy
        log.has_converged, log.front_size = inner.has_converged, inner.front_size
        history, nominee = self._gateway.history, self._search.gateway.history.nominee
        if nominee and (call := history.find(nominee.x)):
            history.nominate(call)
