"""Branch and bound on quadratic models of the objective and the constraints."""

from collections.abc import Iterator

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.subproblem.branch_and_bound import WHOLE, narrowed, whole_solutions
from asem_cli.engine.subproblem.quadratic import Quadratic, Subproblem
from asem_cli.engine.subproblem.quadratic_program import row_lengths

# In integer steps. No fit is exact, and an equality among integers would leave no room for that.
MODEL_SLACK = 1e-4
# Each costs a quadratic program.
MAX_NODES = 100


def leaves(model: Quadratic, low: Vector, high: Vector, integer: Mask) -> Iterator[Vector]:
    """Steps in a box that are whole where they must be and promise a gain, roughly the best first."""
    # The subproblem wants steps of about 1.
    units = np.maximum(np.maximum(-low, high), 1e-100)
    is_inside = model.values[1:].max() <= 0
    slopes = row_lengths(model.gradients[1:], model.values[1:])
    unit_model = model._replace(values=model.values - np.append(0, MODEL_SLACK * slopes)).stretched(units)
    zeros = np.zeros(len(slopes))
    relaxed = Subproblem(unit_model, zeros).advise(low / units, high / units, slopes)
    problem = Subproblem(unit_model, zeros if relaxed.multipliers is None else relaxed.multipliers)

    def settled(low: Vector, high: Vector, near: Vector) -> tuple[Vector, float] | None:
        found = problem.settle(low / units, high / units, near / units)
        bound = np.inf if found is None else model.change(found * units)[0]
        return (
            (found * units, bound) if found is not None and bound < (0.0 if is_inside else np.inf) else None
        )

    has_found = False
    for step in whole_solutions(settled, low, high, relaxed.step * units, integer, MAX_NODES):
        has_found = True
        yield step
    if not has_found and not is_inside:
        yield _dive(problem, units, low, high, integer, slopes)


def _dive(
    problem: Subproblem, units: Vector, low: Vector, high: Vector, integer: Mask, sizes: Vector
) -> Vector:
    """Where no step satisfies the models: round each integer in turn, while the rest lower the violation."""
    while True:
        step: Vector = problem.advise(low / units, high / units, sizes).step * units
        fractions = np.where(integer & (low < high), abs(step - np.rint(step)), 0.0)
        if fractions.max() < WHOLE:
            return step
        index = int(fractions.argmax())
        low, high = narrowed(low, high, index, np.rint(step[index]), np.rint(step[index]))
