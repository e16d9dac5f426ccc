"""A method joined to a gateway: the ask-and-tell core under every door, with any number of points pending."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from asem_cli.engine.core.gateway import Gateway, Numbers
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.protocol import Method, Ticket, Value, evaluate
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.scheduler import Task
from asem_cli.engine.core.space import Vector

# The objective, the inequalities, perhaps the equalities, and perhaps the outputs of a question.
Outputs = tuple[float, Numbers] | tuple[float, Numbers, Numbers] | tuple[float, Numbers, Numbers, Learnt]
RUNNING = Status.RUNNING


class Search:
    """The same asks, tells and adds in the same order always give the same points."""

    def __init__(
        self, gateway: Gateway, method: Method, *, mutes_numpy: bool = False, has_models: bool = False
    ) -> None:
        self.gateway, self.log = gateway, gateway.log
        self.pending = gateway.log.pending
        self._backlog: deque[Ticket] = deque()
        self._root = Task(method if gateway.space.size else evaluate(gateway.space.start))
        self._budget = gateway.budget or math.inf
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
        """How many more calls the budget allows."""
        return self._budget - self.log.evaluations - len(self.pending)

    def ask(self) -> Ticket | None:
        """A point to evaluate. None if the search is done, or needs a pending value first."""
        gateway, pending = self.gateway, self.pending
        is_spent = self.log.evaluations + len(pending) >= self._budget
        if gateway.status is not RUNNING or (is_spent and pending):
            return None
        ticket = self._backlog.popleft() if self._backlog else self._advance()
        if ticket is None:
            if not pending:
                gateway.stop(self._root.returned)
        elif is_spent:
            gateway.stop(Status.BUDGET)
            return None
        else:
            pending.append(ticket)
        return ticket

    def tell(self, ticket: Ticket, outputs: Outputs) -> None:
        gateway = self.gateway
        value, learnt = self._judge(outputs)
        self.pending.remove(ticket)
        gateway.count(value)
        if ticket.value is None and gateway.record(ticket, value, learnt):
            self.insist(ticket.x)

    def add(self, x: Vector, outputs: Outputs, *, is_counted: bool = False) -> None:
        """Take in an evaluation that was not asked for. A known point keeps its first value."""
        value, learnt = self._judge(outputs)
        if is_counted:
            self.gateway.count(value)
        if not self.gateway.allows(x):
            self.gateway.note_forbidden(x, value, learnt)
        elif isinstance(found := self.gateway.admit_whole(x), Ticket):
            if found in self._backlog:
                self._backlog.remove(found)
            self.gateway.record(found, value, learnt)

    def insist(self, x: Vector) -> None:
        """Have a point evaluated before any that the method wants, unless it is known or pending."""
        found = self.gateway.admit_whole(x)
        if not isinstance(found, Value) and not found.is_claimed:
            found.is_claimed = True
            self._backlog.append(found)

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

    def _judge(self, outputs: Outputs) -> tuple[Value, Learnt | None]:
        if len(outputs) == 4:
            return self.gateway.judge(*outputs[:3]), outputs[3]
        return self.gateway.judge(*outputs), None

    def _advance(self) -> Ticket | None:
        if self._root.has_ended:
            return None
        try:
            return self._root.advance(self.gateway.admit)
        except FloatingPointError:
            self.gateway.stop(Status.OVERFLOW)
            return None
