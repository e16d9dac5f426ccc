"""A solver that calls the objective itself, as a method that the driver can run.

It runs in a thread, and each of its calls waits there for the driver's answer.
"""

import math
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NoReturn

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import FAILURE, Method, Value
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector, check_point
from asem_cli.simulator.function import describe_exception

# A known point costs no budget, so a solver that asks for nothing else would never end.
MAX_REPEATS = 300_000
# After the budget: how often a solver may ask again before it is left waiting for good.
MAX_REFUSALS = 10_000


class SearchOver(BaseException):
    """Not an Exception, which a solver might catch and take for a bad point."""


class Guest:
    def __init__(
        self, gateway: Gateway, search: Callable[..., object], x0: Vector, arguments: dict[str, Any]
    ) -> None:
        """`arguments` holds a true value under "constraints" if the problem has any."""
        self._gateway = gateway
        self._requests: SimpleQueue[Vector | None] = SimpleQueue()
        self._replies: SimpleQueue[Value | None] = SimpleQueue()
        self._lock = threading.Lock()  # the solver may have threads of its own
        self._values: dict[bytes, Value] = {}
        # Under noise `fun` calls anew, except at a point that only `constraints` has seen.
        self._unread: set[bytes] = set()
        self._repeats = self._refusals = 0
        self._constraint_count = 1
        self._is_over = False
        self.fault: str | None = None
        # The point that the solver returned, with the pinned variables.
        self.answer: Vector | None = None
        self._count_objectives, self._objectives = (
            gateway.question.traits.count_objectives,
            dict[bytes, Vector](),
        )
        gateway.history.keeps_calls |= self._count_objectives > 1
        arguments = arguments | {"constraints": self._constraints if arguments["constraints"] else None}
        self._thread = threading.Thread(target=self._host, args=(search, x0, arguments), daemon=True)

    def method(self) -> Method:
        self._thread.start()
        while (point := self._requests.get()) is not None:
            self._replies.put((yield point))
            if self._gateway.log.evaluations == self._gateway.budget:
                return Status.BUDGET
        return Status.CONVERGED

    def dismiss(self, patience: float | None) -> bool:
        """End the solver. Return whether it has gone within that many seconds."""
        self._is_over = True
        self._replies.put(None)
        if self._thread.is_alive():
            self._thread.join(patience)
        return not self._thread.is_alive()

    def _host(self, search: Callable[..., object], x0: Vector, arguments: dict[str, Any]) -> None:
        try:
            self.answer = self._as_point(search(self._objective, x0, **arguments))
        except BaseException as error:
            # A library may wrap our own exception in one of its own.
            if not self._refusals:
                self.fault = self.fault or f"The solver raised {describe_exception(error)}"
        finally:
            self._requests.put(None)

    def _as_point(self, returned: object) -> Vector | None:
        """A point, or a result that has one as `x`. Anything else is no answer."""
        given: Any = getattr(returned, "x", returned)
        try:
            point = check_point(self._gateway.space, given) if np.ndim(given) == 1 else None
        except (ValueError, TypeError):
            return None
        x = None if point is None else self._gateway.widened(point)
        return x if x is not None and self._gateway.allows(x) else None

    def _objective(self, x: Any) -> float | Vector:
        """With several objectives, all of them."""
        f = self._value(x, is_objective=True).f
        return f if self._count_objectives == 1 else self._objectives[self._checked(x).tobytes()].copy()

    def _keep_objectives(self, point: Vector) -> None:
        allowed, history = self._gateway.allowed, self._gateway.history
        called = allowed.mended(point) if allowed else point
        call = None if called is None else history.find(called)
        found = call.learnt.objectives if call and call.learnt else None
        self._objectives[point.tobytes()] = (
            np.full(self._count_objectives, math.inf) if found is None else found
        )

    def _constraints(self, x: Any) -> Vector:
        value = self._value(x, is_objective=False)
        if value is FAILURE:
            return np.full(self._constraint_count, math.inf)
        self._constraint_count = len(value.constraints)
        return np.array(value.constraints)

    def _value(self, x: Any, *, is_objective: bool) -> Value:
        with self._lock:
            point = self._checked(x)
            key = point.tobytes()
            wants_draw = is_objective and self._gateway.history.is_noisy and key not in self._unread
            if key in self._values and not wants_draw:
                self._repeats += 1
            else:
                before, self._values[key] = self._gateway.log.evaluations, self._fetch(point)
                # A point that breaks a rule costs no budget either.
                self._repeats = 0 if self._gateway.log.evaluations > before else self._repeats + 1
                self._unread.add(key)
                if self._count_objectives > 1:
                    self._keep_objectives(point)
            if self._repeats > MAX_REPEATS:
                self._refuse(f"The solver asked for {MAX_REPEATS:,} known points in a row.")
            if is_objective:
                self._unread.discard(key)
            return self._values[key]

    def _fetch(self, point: Vector) -> Value:
        self._requests.put(point)
        reply = None if self._refusals else self._replies.get()
        return reply or self._refuse()

    def _checked(self, x: Any) -> Vector:
        if self._refusals:
            self._refuse()
        try:
            return check_point(self._gateway.space, x) + 0.0
        except InputError as error:
            self._refuse(f"The solver asked for a point that is not valid: {error}")

    def _refuse(self, fault: str | None = None) -> NoReturn:
        if not self._refusals and not self._is_over:
            self.fault = fault
            self._requests.put(None)
        self._refusals += 1
        if self._refusals > MAX_REFUSALS:
            threading.Event().wait()
        raise SearchOver
