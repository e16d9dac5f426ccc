"""Weighing the objective against the constraints, with weights that the model finds for itself."""

import numpy as np

from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.quadratic import Quadratic

# The penalty grows by this factor each time that the constraints slip out of a step's reach.
RELAPSE = 3


class Merit:
    """An exact penalty, or the violation alone while no step can satisfy the constraints."""

    def __init__(self, count: int) -> None:
        self.multipliers, self._weights = np.zeros(count), np.zeros(count)
        self._attainable, self._severity = True, 1.0
        # The most that f rises, to first order, for each unit by which a constraint falls.
        self._prices = np.zeros(count)
        # What each constraint is divided by when violations are summed. With none, only the largest counts.
        self.sizes: Vector | None = None

    def __call__(self, values: Vector) -> float:
        excess = np.maximum(values[1:], 0)
        if self._attainable:
            return float(values[0] + self._weights @ excess)
        return float(excess.max(initial=0.0) if self.sizes is None else np.linalg.norm(excess / self.sizes))

    def hope(self, values: Vector) -> Value:
        """The feasible value that these outputs suggest is within reach."""
        if self._attainable:
            return Value(0.0, self(values))
        # A parabola through a steep constraint may never come down to 0, where its tangent does.
        return Value(0.0, float(values[0] + self._prices @ np.maximum(values[1:], 0)))

    def reset(self, model: Quadratic, *, by_distance: bool) -> None:
        """Begin a resolution. Distances to the borders lead inside sooner than the user's own units."""
        self._weights.fill(0.0)
        self.sizes = _slopes(model) if by_distance else None

    def update(self, model: Quadratic, multipliers: Vector | None) -> None:
        if multipliers is None and self._attainable and self._weights.any():
            # It has bought f with violations that it cannot undo, and would go round in that circle.
            self._severity *= RELAPSE
        self._attainable = multipliers is not None
        if len(self._prices):
            self._prices = np.linalg.norm(model.gradients[0]) / _slopes(model)
        if multipliers is not None and len(multipliers):
            self.multipliers = multipliers
            # The penalty is exact above the multipliers. The second term is for constraints not yet active.
            wanted = self._severity * (1.5 * multipliers + 0.1 * self._prices)
            self._weights = np.maximum(0.9 * self._weights, wanted)


def _slopes(model: Quadratic) -> Vector:
    slopes: Vector = np.linalg.norm(model.gradients[1:], axis=1) + 1e-6 * abs(model.values[1:]) + 1e-100
    return slopes
