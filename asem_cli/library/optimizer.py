"""Ask and tell, for evaluations made elsewhere."""

from collections.abc import Mapping
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.gateway import EQUALITY_TOLERANCE
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.result import Result, Status
from asem_cli.engine.core.returned import as_constraints, as_objective
from asem_cli.engine.core.space import Vector, check_point
from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.library.arguments import COUNT, count_workers, read_settings
from asem_cli.library.callback import Callback, Watcher
from asem_cli.library.pickles import migrate_optimizer


class Event(NamedTuple):
    """One thing that was done to the search: "ask", "look" (whether it is done), "tell" or "add"."""

    kind: str
    workers: int
    x: Any = None
    outputs: Any = None


class Optimizer:
    """The search of `minimize`, with the calls left to you. The arguments mean the same.

    >>> optimizer = Optimizer([3, 3], integrality=[False, True])
    >>> while not optimizer.done:
    ...     for x in optimizer.ask(4):
    ...         optimizer.tell(x, (x[0] - 1) ** 2 + (x[1] - 2) ** 2)
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        integrality: ArrayLike | None = None,
        bounds: Any = None,
        method: str = DEFAULT_METHOD,
        max_evaluations: float | None = None,
        seed: int | None = 0,
        callback: Callback | None = None,
        options: Mapping[str, Any] | None = None,
        target: float | None = None,
        noisy: bool = False,
        workers: int = 1,
        equality_tolerance: float = EQUALITY_TOLERANCE,
    ) -> None:
        self._settings = read_settings(
            x0, integrality, bounds, method, max_evaluations, seed, options, target, noisy, equality_tolerance
        )
        self._callback = callback
        self._events: list[Event]
        self._workers = count_workers(workers)
        self._begin(self._workers)

    @property
    def done(self) -> bool:
        self._look_ahead()
        return self._search.done

    @property
    def result(self) -> Result:
        """The best point so far. Its status is "running" until the search is done."""
        return self._search.gateway.result()

    @overload
    def ask(self) -> Vector: ...

    @overload
    def ask(self, count: int) -> list[Vector]: ...

    def ask(self, count: int | None = None) -> Vector | list[Vector]:
        """Up to `count` new points, each pending until it is told.

        With no count, one point, which stays the same until it is told.
        """
        search = self._search
        if count is None:
            search.log.workers = max(self._workers, len(search.pending))
            if self.done:
                raise InputError(f"the search is done ({self.result.status}); read `result`")
            return search.pending[0].x.copy() if search.pending else self.ask(1)[0]
        count = int(COUNT.check("the count", count)) if count else 0
        search.log.workers = max(self._workers, len(search.pending) + count)
        points: list[Vector] = []
        while len(points) < count:
            ticket = search.ask()
            self._note("ask", ticket.x if ticket else None)
            if ticket is None:
                break
            points.append(ticket.x.copy())
        return points

    def tell(self, x: ArrayLike, value: Any, constraints: Any = (), equalities: Any = ()) -> None:
        """Give the objective and any constraint values at a pending point. NaN marks a failure."""
        search = self._search
        ticket = search.find(x)
        if ticket is None:
            pending = ", ".join(str(each.x) for each in search.pending) or "none that is pending"
            raise InputError(f"tell() got the point {x!r}, but ask() gave {pending}; for another, use add()")
        outputs = _outputs(value, constraints, equalities)
        search.tell(ticket, outputs)
        self._note("tell", ticket.x, outputs)
        # Looking ahead settles the status, so that `result` and the callback see it.
        self._look_ahead()
        if self._watcher:
            self._watcher.notify()

    def add(self, x: ArrayLike, value: Any, constraints: Any = (), equalities: Any = ()) -> None:
        """Give an evaluation that was not asked for. It costs no budget."""
        point, outputs = check_point(self._settings.space, x), _outputs(value, constraints, equalities)
        self._search.add(point, outputs)
        self._note("add", point, outputs)

    def __getstate__(self) -> dict[str, Any]:
        """A method is a generator, which cannot be copied. What was done to it can."""
        return {
            "version": 2,
            "arguments": self._settings.as_arguments()
            | {"callback": self._callback, "workers": self._workers},
            "events": [tuple(each) for each in self._events],
            "workers": self._search.log.workers,
            "status": self._search.gateway.status.value,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate_optimizer(state)
        Optimizer.__init__(self, **state["arguments"])
        events = [Event(*each) for each in state["events"]]
        self._begin(state["workers"])
        if not all(map(self._repeat, events)):
            self._begin(state["workers"])
            for event in events:
                self._carry_over(event)
        self._events, self._search.log.workers = events, state["workers"]
        self._search.gateway.stop(Status(state["status"]))
        if self._watcher:
            self._watcher.skip()

    def _begin(self, workers: int) -> None:
        self._search = self._settings.start(workers)
        self._watcher = None if self._callback is None else Watcher(self._search, self._callback)
        self._events = []

    def _look_ahead(self) -> None:
        if not self._search.pending and (not self._events or self._events[-1].kind != "look"):
            self._note("look")
        self._search.look_ahead()

    def _note(self, kind: str, x: Vector | None = None, outputs: Outputs | None = None) -> None:
        self._events.append(Event(kind, self._search.log.workers, x, outputs))

    def _repeat(self, event: Event) -> bool:
        """Return whether the search does as it did."""
        search = self._search
        search.log.workers = event.workers
        if event.kind == "ask":
            ticket = search.ask()
            return np.array_equal(ticket.x, event.x) if ticket else event.x is None
        if event.kind == "look":
            search.look_ahead()
        else:
            self._carry_over(event)
        return True

    def _carry_over(self, event: Event) -> None:
        """Under another release or round-off the path differs, but values and pending points still hold."""
        search = self._search
        if event.kind == "add":
            search.add(event.x, event.outputs)
        elif event.kind == "tell" and (ticket := search.find(event.x)):
            search.tell(ticket, event.outputs)
        elif event.kind == "ask" and event.x is not None:
            search.hand_out(event.x)


def _outputs(value: Any, constraints: Any, equalities: Any) -> Outputs:
    return as_objective(value), as_constraints(constraints), as_constraints(equalities)
