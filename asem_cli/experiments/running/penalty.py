"""The paper's form of a constrained problem, in which violations are added to the objective."""

import math

from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.testbed.problem import Evaluate, Problem


def excesses(problem: Problem, x: Vector) -> tuple[float, list[tuple[float, float]]]:
    """The plain objective, and for each violated constraint or bound its excess and its limit's size."""
    penalty = problem.penalty
    assert penalty is not None
    f, constraints, *_ = problem.evaluate(x)
    outside = [*(penalty.lower - x).tolist(), *(x - penalty.upper).tolist()]
    sizes = [
        *penalty.sizes,
        *(abs(bound) or 1.0 for bound in (*penalty.lower.tolist(), *penalty.upper.tolist())),
    ]
    return f, [
        (excess, size) for excess, size in zip((*constraints, *outside), sizes, strict=True) if excess > 0
    ]


def penalised(problem: Problem, weight: float, form: str) -> Evaluate:
    def evaluate(x: Vector) -> Outputs:
        f, violated = excesses(problem, x)
        terms = (excess / size if form == "relative" else excess * excess for excess, size in violated)
        return f + weight * math.fsum(terms), ()

    return evaluate
