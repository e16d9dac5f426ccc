"""A method joined to a gateway: the ask-and-tell core under every door, with any number of points pending."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from asem_cli.engine.core.contexts import Context, Observation
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.protocol import FAILURE, Method, Request, Ticket, Value, evaluate
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.scheduler import Task
from asem_cli.engine.core.space import Vector

RUNNING = Status.RUNNING


class Search:
    """The same asks, tells and adds in the same order always give the same points."""

    def __init__(
        self, gateway: Gateway, method: Method, *, mutes_numpy: bool = False, has_models: bool = False
    ) -> None:
        self.gateway, self.log = gateway, gateway.log
        self.pending = gateway.log.pending
        self._backlog: deque[Ticket] = deque()
        self._root = Task(method if gateway.space.size or gateway.contexts else evaluate(gateway.space.start))
        self._admit = gateway.admit_request if gateway.contexts else gateway.admit
        self._least_cost = gateway.contexts.costs[0] if gateway.contexts else 1.0
        if mutes_numpy:
            self._advance = np.errstate(all="ignore")(self._advance)  # type: ignore[method-assign]
        if has_models:
            self._advance = with_one_blas_thread(self._advance)  # type: ignore[method-assign]

    @property
    def done(self) -> bool:
        """As far as is known. The method itself finds that it is done only when it next runs."""
        return self.gateway.status is not RUNNING

    def look_ahead(self) -> None:
        """Let the method run to its next point, unless it waits for one."""
        if not self.pending and (ticket := self.ask()):
            self.take_back(ticket)

    @property
    def room(self) -> float:
        return self.gateway.room

    def ask(self) -> Ticket | None:
        """Return a request to evaluate, or None if the search is done or needs a pending answer first."""
        gateway, pending = self.gateway, self.pending
        room = gateway.room if gateway.budget else math.inf
        if gateway.status is not RUNNING or (pending and (room < self._least_cost or self._awaits_all())):
            return None
        ticket = self._backlog.popleft() if self._backlog else self._advance()
        if ticket is None:
            if not pending:
                gateway.stop(self._root.returned)
        elif room < ticket.cost:
            self._backlog.appendleft(ticket)
            if not pending:
                gateway.stop(Status.BUDGET)
            return None
        else:
            pending.append(ticket)
        return ticket

    def tell(self, ticket: Ticket, answer: Outputs | Observation, *, is_counted: bool = True) -> None:
        """Answer a pending request. One that is answered from a record costs nothing."""
        gateway = self.gateway
        if isinstance(answer, Observation):
            self.pending.remove(ticket)
            return self._observe(ticket, answer, is_counted=is_counted)
        value, learnt = gateway.judge_outputs(answer)
        self.pending.remove(ticket)
        if is_counted:
            gateway.count(value)
        if ticket.value is None and gateway.record(ticket, value, learnt):
            self.insist(ticket.x)
        return None

    def add(self, x: Vector, outputs: Outputs, *, is_counted: bool = False) -> None:
        """Take in an evaluation that was not asked for. A known point keeps its first value."""
        value, learnt = self.gateway.judge_outputs(outputs)
        if is_counted:
            self.gateway.count(value)
        if not self.gateway.allows(x):
            self.gateway.note_forbidden(x, value, learnt)
        elif isinstance(found := self.gateway.admit_whole(x), Ticket):
            if found in self._backlog:
                self._backlog.remove(found)
            self.gateway.record(found, value, learnt)

    def add_observation(self, x: Vector | None, observation: Observation) -> None:
        """Like `add`, in a context. The surrogate also learns from a design that today's bounds exclude."""
        gateway = self.gateway
        if x is None or not gateway.allows(x):
            gateway.context_history.add(None, observation)
        elif isinstance(
            found := gateway.admit_request(Request(gateway.narrowed(x), observation.context)), Ticket
        ):
            gateway.observe(found, observation)

    def insist(self, x: Vector, context: Context | None = None) -> Ticket | None:
        """Have a request evaluated before any that the method makes, unless it is known or pending."""
        gateway = self.gateway
        found = (
            gateway.admit_request(Request(gateway.narrowed(x), context))
            if context
            else gateway.admit_whole(x)
        )
        if not isinstance(found, Ticket) or found.is_claimed:
            return None
        found.is_claimed = True
        self._backlog.append(found)
        return found

    def hand_out(self, x: Vector) -> Ticket:
        """Make any point pending. If it is known, telling it only charges the call."""
        ticket = self.gateway.admit_whole(x)
        if isinstance(ticket, Value):
            value, ticket = ticket, Ticket(x, x, b"")
            ticket.value = value
        ticket.is_claimed = True
        self.pending.append(ticket)
        return ticket

    def take_back(self, ticket: Ticket) -> None:
        """Make a pending point the next to be handed out."""
        self.pending.remove(ticket)
        self._backlog.appendleft(ticket)

    def find(self, x: ArrayLike) -> Ticket | None:
        """The oldest pending ticket for a point."""
        return next((ticket for ticket in self.pending if np.array_equal(ticket.x, x)), None)

    def _awaits_all(self) -> bool:
        """Say whether every design that is left is pending, so that a method would look in vain."""
        return (
            not self.gateway.contexts and not self._backlog and self.gateway.count_unseen <= len(self.pending)
        )

    def _observe(self, ticket: Ticket, observation: Observation, *, is_counted: bool) -> None:
        if is_counted:
            self.gateway.count(FAILURE if observation.outputs is None else Value(0.0, 0.0), ticket.cost)
        self.gateway.observe(ticket, observation)

    def _advance(self) -> Ticket | None:
        if self._root.has_ended:
            return None
        try:
            return self._root.advance(self._admit)
        except FloatingPointError:
            self.gateway.stop(Status.OVERFLOW)
            return None
