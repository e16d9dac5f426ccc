"""What the runner learns of a run beside the search: its time, its start, its front, and its true value."""

import math
import time
from typing import Any

import numpy as np

from asem_cli.engine.core.gateway import make_value
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.testbed.problem import Evaluate, Problem

# Under noise an answer is called as often as the budget allowed the search, within these limits.
FEWEST_REPEATS, MOST_REPEATS = 30, 400


class Watch:
    """It stands for the problem's `evaluate`."""

    def __init__(self, problem: Problem, evaluate: Evaluate, start: Vector) -> None:
        self._problem, self._evaluate, self._start = problem, evaluate, start
        self._count, self._began, self._in_problem = 0, time.perf_counter(), 0.0
        self._start_key, self._at_start = start.tobytes(), list[Value]()
        self._front: Vector | None = None
        self.arrivals: list[list[float]] = []

    def __call__(self, x: Vector) -> Outputs:
        began = time.perf_counter()
        outputs = self._evaluate(x)
        self._count, self._in_problem = self._count + 1, self._in_problem + time.perf_counter() - began
        if not self._at_start and x.tobytes() == self._start_key:
            self._at_start.append(self._judged(outputs))
        if len(outputs) == 4 and outputs[3].objectives is not None and not self._judged(outputs).violation:
            self._note(outputs[3].objectives)
        return outputs

    def seconds(self) -> float:
        return time.perf_counter() - self._began - self._in_problem

    def start_value(self, *, is_free: bool) -> float | None:
        """A solver may begin elsewhere. The start is then called only if that is free."""
        if is_free and not self._at_start:
            self._at_start.append(self._judged(self._evaluate(self._start)))
        return next((each.f for each in self._at_start if not each.violation), None)

    def measured(self, x: Vector, budget: int | None) -> Value:
        """The mean of new calls, outside the budget. Limits are judged on their means too."""
        count = min(max(budget or 0, FEWEST_REPEATS), MOST_REPEATS)
        values = [each for _ in range(count) if (each := self._judged(self._evaluate(x))).f < math.inf]
        if not values:
            return Value(math.inf, math.nan)
        f, *limits = np.mean([(each.f, *each.constraints) for each in values], axis=0).tolist()
        return make_value(f, tuple(limits), (), 0.0)

    def _judged(self, outputs: Any) -> Value:
        equalities = outputs[2] if len(outputs) > 2 else ()
        return make_value(outputs[0], outputs[1], equalities, self._problem.equality_tolerance)

    def _note(self, objectives: Vector) -> None:
        front = np.zeros((0, len(objectives))) if self._front is None else self._front
        if not (front <= objectives).all(axis=1).any():
            self._front = np.vstack([front[(front < objectives).any(axis=1)], objectives])
            self.arrivals.append([self._count, *objectives.tolist()])
