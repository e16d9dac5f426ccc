"""The search for a front: what to call when a worker is free, and when to stop."""

from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.pareto import Extent, hypervolume
from asem_cli.engine.core.protocol import Fork, Method, Steps, Value
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.proposals import Proposer
from asem_cli.engine.moves.global_step.record import Record

# One fit of the models gives a design for every so many calls made, which bounds the time per call.
CALLS_PER_DESIGN, MAX_BATCH = 150, 24
# The front has stopped growing once the last third of the calls, and at least so many for each variable and
# in all, have added less than this share of its hypervolume.
PATIENCE_PER_VARIABLE, LEAST_PATIENCE, LEAST_GROWTH = 10, 40, 2e-3
CALLS_PER_CHECK = 10
# With no budget, a space this small is called whole, and a search that finds nothing feasible ends after so
# many times its patience.
FEW_DESIGNS, INFEASIBLE_PATIENCE = 100, 10
# Fruitless tries at a new design, after which none is taken to be left.
MAX_MISSES = 20
# Under noise: the calls that each design of the front gets, and the share of a budget that is kept for them.
REPEATS, CLOSING_SHARE = 4, 0.15


class FrontSearch:
    def __init__(self, gateway: Gateway, seed: int | None) -> None:
        """It listens at once, so that it learns from what is added before the first point is asked."""
        self._log, self._budget, self._is_noisy = gateway.log, gateway.budget, gateway.tallies is not None
        self._size = gateway.space.size
        self.record = Record(gateway.question, self._size)
        self._proposer = Proposer(gateway, self.record, np.random.default_rng(seed), is_noisy=self._is_noisy)
        self._planned = deque[Vector]()
        self._checked_at, self._has_settled, self._turns = 0, False, 0
        self._log.listener = self._note
        self._log.begin_stage(float("nan"))

    def run(self) -> Method:
        yield Fork(self._calls())
        return Status.CONVERGED

    def next_design(self, pending: Vector) -> Vector | None:
        """One that has not been called. None if none was found."""
        designs = self._proposer.designs
        if designs is not None and all(each in self.record for each in designs):
            return None
        count = min(1 + len(self.record) // CALLS_PER_DESIGN, MAX_BATCH)
        for _ in range(MAX_MISSES):
            if not self._planned:
                self._log.iterations += 1
                with _libraries().limit(limits=1):
                    self._planned.extend(self._proposer.next_designs(count, pending))
            if self._planned and (x := self._planned.popleft()) not in self.record:
                return x
        return None

    def _note(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        self.record.add(x, value, learnt)
        self._log.front_size = len(self.record.front)

    def _calls(self) -> Iterator[Steps[None] | None]:
        while True:
            pending = np.reshape([each.point for each in self._log.pending], (-1, self._size))
            x = self._next_repeat(pending) if self._is_noisy else None
            if x is None and not self._is_over():
                x = self.next_design(pending)
            if x is None and self._is_noisy:
                x = self._least_known(pending, REPEATS if self._budget is None else np.inf)
            yield None if x is None else _call(x)

    def _is_over(self) -> bool:
        record, designs = self.record, self._proposer.designs
        if len(record) >= self._checked_at + CALLS_PER_CHECK:
            self._checked_at, self._has_settled = len(record), self._has_stopped_growing()
            self._log.has_converged = self._has_settled and len(record.front) > 0
        if self._budget is not None:
            return self._is_noisy and self._is_closing()
        return self._has_settled and (designs is None or len(designs) > FEW_DESIGNS)

    def _has_stopped_growing(self) -> bool:
        record = self.record
        patience = max(PATIENCE_PER_VARIABLE * self._size, LEAST_PATIENCE)
        if not len(record.front):
            return len(record) > INFEASIBLE_PATIENCE * patience
        # Measuring a large front is slow, and it changes little.
        self._checked_at += len(record) // 50
        earlier = max(len(record) - max(patience, len(record) // 3), 0)
        front = record.objectives[record.front]
        before = record.objectives[:earlier][record.violations[:earlier] == 0]
        extent = Extent.of(front)
        return hypervolume(before, extent) >= (1 - LEAST_GROWTH) * hypervolume(front, extent)

    def _is_closing(self) -> bool:
        assert self._budget is not None
        is_late = self._log.evaluations + len(self._log.pending) >= (1 - CLOSING_SHARE) * self._budget
        return is_late and len(self.record.front) > 0

    def _next_repeat(self, pending: Vector) -> Vector | None:
        """Every other call checks a design of the front, which may be there by luck."""
        self._turns += 1
        return (
            self._least_known(pending, REPEATS)
            if self._turns % 2 and len(self.record) > 2 * self._size + 8
            else None
        )

    def _least_known(self, pending: Vector, wanted: float) -> Vector | None:
        record = self.record
        points = record.points[record.front]
        counts = np.take(record.counts, record.front) + (points[:, None] == pending).all(axis=2).sum(axis=1)
        return points[counts.argmin()] if len(counts) and counts.min() < wanted else None


@cache
def _libraries() -> Any:
    """On small matrices their threads only wait for one another, and take the cores from the user's calls."""
    import scipy.optimize  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _call(x: Vector) -> Steps[None]:
    yield x
