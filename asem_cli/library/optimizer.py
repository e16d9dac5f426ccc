"""This module defines `Optimizer`, the ask-and-tell interface, for evaluations that the caller makes."""

# Without this, `help()` spells out the union behind `ArrayLike` in each signature.
from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import EQUALITY_TOLERANCE
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.result import Result, Status
from asem_cli.engine.core.return_values import as_constraints, as_objective
from asem_cli.engine.core.space import Vector, check_point
from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.library.arguments import COUNT_SPEC, parse_configuration, resolve_worker_count
from asem_cli.library.callback import Callback, CallbackNotifier
from asem_cli.library.pickles import migrate_optimizer


class Event(NamedTuple):
    """An event is one thing that was done to the search, recorded so that a copy can replay it.

    `kind` is "ask", "tell", "add", or "look" for letting the method run on to see whether it is done.
    """

    kind: str
    workers: int
    x: Any = None
    outputs: Any = None


class Optimizer:
    """An optimizer runs the search of `minimize` by ask and tell, and leaves the evaluations to you.

    It can be pickled or deep-copied with its pending points. The copy retraces the search, which takes the
    method's own time again.

    Parameters
    ----------
    x0 : array_like
        The starting point. It lies within the bounds, and is whole where a variable is an integer.
    integrality, bounds, method, max_evaluations, callback, options, target, noisy, equality_tolerance
        These are as in `minimize`.
    seed : int or None
        With one point at a time, or whole rounds, a seed fixes the search. None draws a new seed.
    workers : int
        How many evaluations you expect to run at a time; -1 for one on each core.

    Raises
    ------
    InputError
        An argument cannot be used.

    Examples
    --------
    >>> optimizer = Optimizer([3, 3], integrality=[False, True])
    >>> while not optimizer.done:
    ...     for x in optimizer.ask(4):
    ...         optimizer.tell(x, (x[0] - 1) ** 2 + (x[1] - 2) ** 2)
    >>> optimizer.result.x.round(4).tolist()
    [1.0, 2.0]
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
        self._configuration = parse_configuration(
            x0, integrality, bounds, method, max_evaluations, seed, options, target, noisy, equality_tolerance
        )
        self._callback = callback
        self._events: list[Event]
        self._workers = resolve_worker_count(workers)
        self._start_search(self._workers)

    @property
    def done(self) -> bool:
        """This is true once the search has ended, and `result` says why."""
        self._look_ahead()
        return self._search.done

    @property
    def result(self) -> Result:
        """This is the `Result` for the best point so far. Its status is "running" until the search ends."""
        return self._search.evaluator.result()

    @overload
    def ask(self) -> Vector: ...

    @overload
    def ask(self, count: int) -> list[Vector]: ...

    def ask(self, count: int | None = None) -> Vector | list[Vector]:
        """Return points to evaluate. Each is pending until it is told.

        Parameters
        ----------
        count : int, optional
            The most new points to return.

        Returns
        -------
        ndarray, or list of ndarray
            With no count, one point, which stays the same until it is told. With a count, a list of new
            points. It is shorter near the end of the budget, the space or the search, and for "asem" where
            the next point depends on a pending one.

        Raises
        ------
        InputError
            No count was given, and the search is done.
        """
        search = self._search
        if count is None:
            search.log.workers = max(self._workers, len(search.pending))
            if self.done:
                raise InputError(f"the search is done ({self.result.status}); read `result`")
            return search.pending[0].x.copy() if search.pending else self.ask(1)[0]
        count = int(COUNT_SPEC.check("the count", count)) if count else 0
        search.log.workers = max(self._workers, len(search.pending) + count)
        points: list[Vector] = []
        while len(points) < count:
            pending_evaluation = search.ask()
            self._record_event("ask", pending_evaluation.x if pending_evaluation else None)
            if pending_evaluation is None:
                break
            points.append(pending_evaluation.x.copy())
        return points

    def tell(self, x: ArrayLike, value: Any, constraints: Any = (), equalities: Any = ()) -> None:
        """Report the evaluation of a pending point. Points may be told in any order.

        Parameters
        ----------
        x : array_like
            A point that `ask` returned, exactly as it was.
        value : float
            The objective there. NaN marks a failed evaluation.
        constraints, equalities : array_like
            The values of the constraints. Inequalities hold where they are <= 0, and equalities at 0.

        Raises
        ------
        InputError
            The point is not pending, or the values cannot be used. The search is unchanged.
        """
        search = self._search
        pending_evaluation = search.find(x)
        if pending_evaluation is None:
            pending = ", ".join(str(candidate.x) for candidate in search.pending) or "none that is pending"
            raise InputError(f"tell() got the point {x!r}, but ask() gave {pending}; for another, use add()")
        outputs = _parse_outputs(value, constraints, equalities)
        search.tell(pending_evaluation, outputs)
        self._record_event("tell", pending_evaluation.x, outputs)
        # Looking ahead settles the status, so that `result` and the callback see it.
        self._look_ahead()
        if self._notifier:
            self._notifier.notify()

    def add(self, x: ArrayLike, value: Any, constraints: Any = (), equalities: Any = ()) -> None:
        """Report an evaluation that was not asked for. It costs no budget.

        Parameters
        ----------
        x : array_like
            Any point within the bounds that is whole where a variable is an integer.
        value, constraints, equalities
            These are as in `tell`.

        Raises
        ------
        InputError
            The point or the values cannot be used.
        """
        point = check_point(self._configuration.space, x)
        outputs = _parse_outputs(value, constraints, equalities)
        self._search.add(point, outputs)
        self._record_event("add", point, outputs)

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments and the events, since the method is a generator and cannot be copied."""
        arguments = self._configuration.as_arguments()
        arguments |= {"callback": self._callback, "workers": self._workers}
        return {
            "version": 2,
            "arguments": arguments,
            "events": [tuple(event) for event in self._events],
            "workers": self._search.log.workers,
            "status": self._search.evaluator.status.value,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Replay the events on a new search.

        Under another release, or other round-off, the search may take another path. The values and the
        pending points still hold, so a fresh search is then given those.
        """
        state = migrate_optimizer(state)
        Optimizer.__init__(self, **state["arguments"])
        events = [Event(*fields) for fields in state["events"]]
        self._start_search(state["workers"])
        if not all(map(self._replay_event, events)):
            self._start_search(state["workers"])
            for event in events:
                self._restore_event(event)
        self._events = events
        self._search.log.workers = state["workers"]
        self._search.evaluator.stop(Status(state["status"]))
        if self._notifier:
            self._notifier.mark_notified()

    def _start_search(self, workers: int) -> None:
        self._search = self._configuration.start(workers)
        self._notifier = None if self._callback is None else CallbackNotifier(self._search, self._callback)
        self._events = []

    def _look_ahead(self) -> None:
        has_just_looked = self._events and self._events[-1].kind == "look"
        if not self._search.pending and not has_just_looked:
            self._record_event("look")
        self._search.look_ahead()

    def _record_event(
        self, kind: str, x: Vector | None = None, outputs: EvaluationOutputs | None = None
    ) -> None:
        self._events.append(Event(kind, self._search.log.workers, x, outputs))

    def _replay_event(self, event: Event) -> bool:
        """Repeat an event, and return whether the search answered as it did at the time."""
        search = self._search
        search.log.workers = event.workers
        if event.kind == "ask":
            pending_evaluation = search.ask()
            return np.array_equal(pending_evaluation.x, event.x) if pending_evaluation else event.x is None
        if event.kind == "look":
            search.look_ahead()
        else:
            self._restore_event(event)
        return True

    def _restore_event(self, event: Event) -> None:
        """Give the search an event's value or pending point, without asking the method for it."""
        search = self._search
        if event.kind == "add":
            search.add(event.x, event.outputs)
        elif event.kind == "tell" and (pending_evaluation := search.find(event.x)):
            search.tell(pending_evaluation, event.outputs)
        elif event.kind == "ask" and event.x is not None:
            search.make_pending(event.x)


def _parse_outputs(value: Any, constraints: Any, equalities: Any) -> EvaluationOutputs:
    return as_objective(value), as_constraints(constraints), as_constraints(equalities)
