"""The one door to the objective: bounds, counting, the budget, failures and the best point."""

import math
from collections.abc import Callable
from hashlib import blake2b

import numpy as np

from asem_cli.engine.protocol import FAILURE, Log, Value
from asem_cli.engine.result import MESSAGES, Result, Status
from asem_cli.engine.returned import ReturnError
from asem_cli.engine.space import Space, Vector

SUCCESSES = (Status.CONVERGED, Status.TARGET, Status.EXHAUSTED)
# Longer points are remembered by digest, so that memory per point does not grow with their size.
LONGEST_KEY = 256


class Gateway:
    """Every solver evaluates in two moves: `admit` a point, then `record` what it gave.

    Solvers see `space`, which leaves out the variables that their bounds pin.
    """

    def __init__(
        self,
        space: Space,
        *,
        budget: int | None = None,
        target: float | None = None,
        remember: bool = True,
        on_improvement: Callable[[Log], None] | None = None,
    ) -> None:
        self._free = space.lower < space.upper
        self._whole = space
        self.space = space.select(self._free)
        self.log = Log()
        self.status = Status.RUNNING
        self.pending = space.start
        self.budget = budget
        self._has_pinned = not self._free.all()
        self._zeros = np.zeros(self.space.size)
        self._horizon = space.horizon
        self._target = -math.inf if target is None else target
        self._seen: dict[bytes, Value] | None = {} if remember else None
        self._key = b""
        self._points = space.count_points() if remember or self.space.size == 0 else math.inf
        self._constraint_count: int | None = None
        self._best_point = space.start
        self._on_improvement = on_improvement

    def admit(self, point: Vector) -> Value | None:
        """Return the point's value if it is known. Otherwise make it `pending`, or stop the search."""
        point = np.maximum(point, self.space.lower)
        np.minimum(point, self.space.upper, out=point)
        point += self._zeros  # -0.0 and 0.0 are one point
        if math.isnan(point.dot(point)):
            self.stop(Status.OVERFLOW)
            return None
        if self._seen is not None:
            key = point.tobytes()
            self._key = key if len(key) <= LONGEST_KEY else blake2b(key, digest_size=16).digest()
            known = self._seen.get(self._key)
            if known is not None:
                return known
        if self.log.evaluations == self.budget:
            self.stop(Status.BUDGET)
        elif self._has_pinned:
            self.pending = self._whole.start.copy()
            self.pending[self._free] = point
        else:
            self.pending = point
        return None

    def record(self, f: float, constraints: tuple[float, ...] = ()) -> Value:
        """Count the pending point. An `f` of NaN or +inf marks a failed evaluation."""
        if not f < math.inf:
            value = FAILURE
        elif constraints or self._constraint_count != 0:
            value = Value(self._violation(constraints), f, constraints)
        else:
            value = Value(0.0, f, ())
        log = self.log
        log.evaluations += 1
        if self._seen is not None:
            self._seen[self._key] = value
        if value < log.best:
            self._improve(value)
        if log.evaluations == self._points:
            self.stop(Status.EXHAUSTED)
        return value

    def stop(self, status: Status) -> None:
        if self.status is Status.RUNNING:
            self.status = status

    def result(self) -> Result:
        log, status = self.log, self.status
        message = MESSAGES[status]
        failed = log.best is FAILURE
        if status is not Status.RUNNING and log.best.violation > 0:
            status = Status.FAILED if failed else Status.INFEASIBLE
            message = MESSAGES[status]
        restarts_cut_short = log.has_converged and status in (Status.BUDGET, Status.TIME_LIMIT)
        if restarts_cut_short:
            message += " The search had converged, and spent the rest on restarts."
        return Result(
            x=self._best_point.copy(),
            fun=math.nan if failed else log.best.f,
            nfev=log.evaluations,
            nit=log.iterations,
            maxcv=math.nan if failed else log.best.violation,
            success=status in SUCCESSES or restarts_cut_short,
            status=status,
            message=message,
            stages=log.stages(),
        )

    def _violation(self, constraints: tuple[float, ...]) -> float:
        if self._constraint_count is None:
            self._constraint_count = len(constraints)
        if len(constraints) != self._constraint_count:
            raise ReturnError(
                f"the constraints gave {len(constraints)} values, but {self._constraint_count} before"
            )
        return math.inf if any(map(math.isnan, constraints)) else max((0.0, *constraints))

    def _improve(self, value: Value) -> None:
        self.log.best, self._best_point = value, self.pending
        if self._on_improvement:
            self._on_improvement(self.log)
        if value.violation > 0:
            return
        if value.f == -math.inf or np.count_nonzero(abs(self.pending) == self._horizon):
            self.stop(Status.UNBOUNDED)
        elif value.f <= self._target:
            self.stop(Status.TARGET)
