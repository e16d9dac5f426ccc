"""A run's convergence curve. A long one is thinned, and then grows only with the logarithm of NE."""

import math

from asem_cli.engine.core.protocol import Log
from asem_cli.experiments.running.run import CurvePoint

# COCO's 51 targets: 10², 10^1.8, … 10⁻⁸ above the minimum.
TARGETS = tuple(10 ** (exponent / 5) for exponent in range(10, -41, -1))
WHOLE, SPACING = 1_000, 1.02


class Curve:
    """Past its first thousand, it keeps an improvement that reaches a target or comes 2% after the last."""

    def __init__(self, minimum: float | None) -> None:
        self.points: list[CurvePoint] = []
        self._targets = [] if minimum is None else [minimum + target for target in reversed(TARGETS)]
        self._next_evaluation = 0.0
        self._last_is_kept = True

    def add(self, log: Log) -> None:
        f = log.best.f
        if log.best.violation > 0 or f == -math.inf:
            return
        if not self._last_is_kept:
            self.points.pop()
        self.points.append((log.evaluations, log.iterations, f))
        self._last_is_kept = log.evaluations >= self._next_evaluation or len(self.points) <= WHOLE
        while self._targets and f <= self._targets[-1]:
            self._targets.pop()
            self._last_is_kept = True
        if self._last_is_kept:
            self._next_evaluation = SPACING * log.evaluations
