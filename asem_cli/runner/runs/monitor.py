"""This module measures what a search does not report of itself.

That is the value at the start, the growth of the Pareto front, and what COCO's observer would log.
"""

import math

import numpy as np

from asem_cli.engine.core.evaluator import MAX_CONSTRAINTS
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.runner.problems.problem import BenchmarkProblem, EvaluationFunction
from asem_cli.runner.runs.convergence import ConvergenceRecorder


class RunMonitor:
    """A monitor wraps a problem's `evaluate`, and observes each evaluation that passes through it."""

    def __init__(self, problem: BenchmarkProblem, evaluate: EvaluationFunction, start: Vector) -> None:
        self._problem, self._evaluate, self._start = problem, evaluate, start
        self._n_evaluations = 0
        self._start_key = start.tobytes()
        self._value_at_start: Value | None = None
        self._front: Vector | None = None
        # This stays 0 if the constraints are so many that they are condensed, which mixes the two kinds.
        self.n_equalities = 0
        # Each evaluation that joined the front has a row: its number, and then its objectives.
        self.front_history: list[list[float]] = []
        self.coco_recorder = ConvergenceRecorder(problem.minimum)

    def __call__(self, x: Vector) -> EvaluationOutputs:
        outputs = self._evaluate(x)
        self._n_evaluations += 1
        if self._problem.coco_value:
            self._log_as_coco(self._problem.coco_value(x))
        if (
            len(outputs) > 2
            and outputs[0] < math.inf
            and len(outputs[1]) + 2 * len(outputs[2]) <= MAX_CONSTRAINTS
        ):
            self.n_equalities = len(outputs[2])
        if self._value_at_start is None and x.tobytes() == self._start_key:
            self._value_at_start = self._problem.to_value(outputs)
        # Only a grey-box problem gives a fourth item, the simulator's outputs, with any vector of objectives.
        if (
            len(outputs) == 4
            and outputs[3].objectives is not None
            and not self._problem.to_value(outputs).violation
        ):
            self._update_front(outputs[3].objectives)
        return outputs

    def start_value(self, *, may_evaluate: bool) -> float | None:
        """Return the objective at the start, or None if the start is infeasible or was not evaluated.

        A solver may begin elsewhere. `may_evaluate` allows an extra evaluation at the start in that case.
        """
        value = self._value_at_start
        if value is None and may_evaluate:
            value = self._value_at_start = self._problem.to_value(self._evaluate(self._start))
        return None if value is None or value.violation else value.f

    def _log_as_coco(self, value: float) -> None:
        points = self.coco_recorder.points
        if not points or value < points[-1][2]:
            self.coco_recorder.record(Value(0.0, value), self._n_evaluations, 0)

    def _update_front(self, objectives: Vector) -> None:
        front = np.zeros((0, len(objectives))) if self._front is None else self._front
        is_weakly_dominated = (front <= objectives).all(axis=1).any()
        if not is_weakly_dominated:
            survivors = front[(front < objectives).any(axis=1)]
            self._front = np.vstack([survivors, objectives])
            self.front_history.append([self._n_evaluations, *objectives.tolist()])
