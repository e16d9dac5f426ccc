"""Quadratic models of the objective and the constraints, and the step that they advise."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.quadratic_program import least_excess_step, step_in_box

# Curvature is at least this share of the slope, which sends a step on a plane to the edge of its box.
FLATTEST = 1e-3
# Linearisations at a node, to follow a curved limit.
SETTLING_STEPS = 3
# As shares of the slope. The last keeps any step within the unit cube.
DAMPINGS = np.append(0.0, np.geomspace(1e-3, 1, 40))[:, None]


class Advice(NamedTuple):
    step: Vector
    # None if the step cannot satisfy the constraints, and only brings them as near as it can.
    multipliers: Vector | None


class Quadratic(NamedTuple):
    """The value, gradient and Hessian at a centre: of the objective in row 0, then of each constraint."""

    values: Vector
    gradients: Vector
    hessians: Vector

    def change(self, step: Vector) -> Vector:
        change: Vector = (self.gradients + 0.5 * (self.hessians @ step)) @ step
        return change

    def stretched(self, units: Vector | float) -> "Quadratic":
        """The same functions of step / units."""
        return Quadratic(self.values, self.gradients * units, self.hessians * np.outer(units, units))


class Subproblem:
    """Sequential quadratic programming on a model whose steps are about 1 in size."""

    def __init__(self, model: Quadratic, multipliers: Vector) -> None:
        self._model = model
        self._bending = np.tensordot(multipliers, model.hessians[1:], 1) if len(multipliers) else 0.0
        lagrangian, slope = model.hessians[0] + self._bending, abs(model.gradients[0]).max()
        self._size = max(slope, abs(lagrangian).max()) or 1.0
        curvatures, self._axes = np.linalg.eigh(lagrangian / self._size)
        self._curvatures = np.maximum(curvatures, max(FLATTEST * slope / self._size, 1e-12))
        self._hessian = (self._axes * self._curvatures) @ self._axes.T

    def solve(self, low: Vector, high: Vector, near: Vector) -> Advice | None:
        """The best step with the constraints linearised at the step `near`, if any satisfies them."""
        gradient = self._model.gradients[0] - np.dot(self._bending, near)
        found = step_in_box(self._hessian, gradient / self._size, *self._linearised(near), low, high)
        return found and Advice(found[0], np.minimum(found[1] * self._size, 1e100))

    def settle(self, low: Vector, high: Vector, near: Vector) -> Vector | None:
        """Solve, and linearise again at the step, until it meets the models themselves."""
        for _ in range(SETTLING_STEPS):
            if (advice := self.solve(low, high, near)) is None:
                return None
            is_still, near = abs(advice.step - near).max() < 1e-3, advice.step
            if is_still or (self._model.values + self._model.change(near))[1:].max() <= 0:
                break
        return near

    def advise(self, low: Vector, high: Vector, sizes: Vector | None) -> Advice:
        """The best step in a box, or else the one with the least violation.

        That is the sum of squares in units of `sizes`, or with none the largest as it is.
        """
        step = np.zeros(len(low))
        if len(self._model.values) == 1:
            damped = self._damped_step()
            if (low <= damped).all() and (damped <= high).all():
                return Advice(damped, np.empty(0))
        # Linearising again at the step follows a curved constraint.
        for _ in range(1 if len(self._model.values) == 1 else 2):
            advice = self.solve(low, high, step)
            if advice is None:
                jacobian, values = self._linearised(step)
                if sizes is not None:
                    jacobian, values = jacobian / sizes[:, None], values / sizes
                advice = Advice(least_excess_step(jacobian, values, low, high, largest=sizes is None), None)
            step = advice.step
        assert advice is not None
        return advice

    def _damped_step(self) -> Vector:
        """The least damped Newton step within the unit cube. It is far cheaper than a quadratic program."""
        pull = -self._model.gradients[0] / self._size @ self._axes
        steps = (pull / (self._curvatures + DAMPINGS * np.linalg.norm(pull))) @ self._axes.T
        step: Vector = steps[(abs(steps).max(axis=1) <= 1).argmax()]
        return step

    def _linearised(self, near: Vector) -> tuple[Vector, Vector]:
        values, gradients, hessians = self._model
        bent = hessians[1:] @ near
        return gradients[1:] + bent, values[1:] - 0.5 * bent @ near
