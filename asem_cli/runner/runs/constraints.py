"""This module hands a problem's constraints to each kind of solver.

asem-plus keeps linear constraints a priori. COBYQA and SLSQP are told them, and may evaluate where they are
violated. Any other solver finds them among the constraint values of each evaluation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.linear_constraints import LinearConstraints
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.space import Space, Vector
from asem_cli.runner.problems.problem import EvaluationFunction


class ConstraintStructure(NamedTuple):
    """The structure is what a peer that treats each kind of constraint in its own way is told of them."""

    linear: LinearConstraints | None = None
    # Once an evaluation has succeeded, this says how many equalities end the constraint values: first all
    # h − tolerance, and then all −h − tolerance.
    count_equalities: Callable[[], int] = lambda: 0
    feasibility_tolerance: float = 0.0


def with_linear_values(evaluate: EvaluationFunction, linear: LinearConstraints) -> EvaluationFunction:
    """Return a function whose constraint values include those of the linear constraints."""
    return lambda x: append_linear_values(evaluate(x), linear, x)


def append_linear_values(
    outputs: EvaluationOutputs, linear: LinearConstraints, x: Vector
) -> EvaluationOutputs:
    inequalities, equalities = (
        (matrix @ x - side).tolist() for matrix, side in (linear.inequalities(), linear.equalities())
    )
    return outputs[0], (*outputs[1], *inequalities), (*(outputs[2] if len(outputs) > 2 else ()), *equalities)


def over_free_variables(linear: LinearConstraints, space: Space) -> LinearConstraints:
    """Return the constraints with the variables that equal bounds fix moved into their sides."""
    is_free = space.lower < space.upper
    offset = linear.matrix @ np.where(is_free, 0.0, space.start)
    return LinearConstraints(linear.matrix[:, is_free], linear.lower - offset, linear.upper - offset)
