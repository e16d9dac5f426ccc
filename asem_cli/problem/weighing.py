"""A design with no more digits than one can weigh or set."""

import math
from itertools import product

import numpy as np

from asem_cli.problem.designs import Designs, Values
from asem_cli.problem.user import UserProblem

# A real is rounded to the power of ten that gives its range at least so many steps.
STEPS, MOST_DIGITS = 200, 9


def weighable(problem: UserProblem, values: Values) -> Values:
    """To keep the bounds and the rules, one real may move by a step or two, or all get more digits."""
    designs, question = problem.goal.designs, problem.question()
    reals = np.flatnonzero(~designs.space.integer).tolist()
    for more in range(MOST_DIGITS):
        digits = {index: _decimals(designs, index, float(values[index])) + more for index in reals}
        for moved, steps in [(-1, 0), *product(reals, (1, -1, 2, -2))]:
            rounded = tuple(
                round(float(each) + steps * (index == moved) / 10 ** digits[index], digits[index]) + 0.0
                if index in digits
                else each
                for index, each in enumerate(values)
            )
            point = problem.goal.locate(rounded)
            if point is not None and question.keeps_rules(point[None])[0]:
                return problem.goal.held_values(problem.goal.shown_design(rounded))
    return values


def _decimals(designs: Designs, index: int, value: float) -> int:
    space = designs.space
    has_range = space.bounded[index] and not designs.slots[index].variable.log
    extent = space.upper[index] - space.lower[index] if has_range else 2 * abs(value)
    return -math.floor(math.log10(extent / STEPS)) if extent else 15
