"""This module records a run's convergence curve: its best feasible value against the evaluations."""

import math

from asem_cli.engine.core.protocol import SearchLog, Value
from asem_cli.runner.runs.run import CurvePoint

# COCO's 51 targets lie 10², 10^1.8, … 10⁻⁸ above the minimum.
TARGET_PRECISIONS = tuple(10 ** (exponent / 5) for exponent in range(10, -41, -1))
MAX_UNTHINNED_POINTS = 1_000
THINNING_RATIO = 1.02


class ConvergenceRecorder:
    """The recorder keeps a run's improvements, thinned so that a long curve grows with the logarithm of NE.

    Past the first `MAX_UNTHINNED_POINTS`, it keeps an improvement only if it reaches a new target, or if the
    evaluations have grown by `THINNING_RATIO` since the last that it kept. The latest always ends the curve.
    """

    def __init__(self, minimum: float | None) -> None:
        self.points: list[CurvePoint] = []
        # The easiest target is last.
        self._remaining_targets: list[float] = []
        if minimum is not None:
            self._remaining_targets = [minimum + precision for precision in reversed(TARGET_PRECISIONS)]
        self._next_evaluation = 0.0
        self._last_is_kept = True

    def record_improvement(self, log: SearchLog) -> None:
        self.record(log.best, log.evaluations, log.iterations)

    def record(self, best: Value, evaluations: int, iterations: int) -> None:
        """Add a new best value to the curve, unless it is infeasible or −∞."""
        f = best.f
        if best.violation > 0 or f == -math.inf:
            return
        if not self._last_is_kept:
            self.points.pop()
        self.points.append((evaluations, iterations, f))
        self._last_is_kept = evaluations >= self._next_evaluation or len(self.points) <= MAX_UNTHINNED_POINTS
        while self._remaining_targets and f <= self._remaining_targets[-1]:
            self._remaining_targets.pop()
            self._last_is_kept = True
        if self._last_is_kept:
            self._next_evaluation = THINNING_RATIO * evaluations
