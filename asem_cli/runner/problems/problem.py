"""This module defines a benchmark problem, and the plain data that names one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import EQUALITY_TOLERANCE, make_value
from asem_cli.engine.core.linear_constraints import LinearConstraints
from asem_cli.engine.core.problem import EvaluationOutputs, GreyBoxProblem, Numbers
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Space, Vector

EvaluationFunction = Callable[[Vector], EvaluationOutputs]


class TruthError(InputError):
    """A problem's `truth` raises this where it has no value."""


@dataclass(frozen=True)
class ProblemSpec:
    """A spec names a problem of n real and m integer variables.

    It is plain data, so that it can be stored, hashed and sent to a worker.
    """

    name: str
    n: int
    m: int
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class PaperPenalty:
    """The paper adds weight × Σ max(0, g)² to f, over the constraints g ≤ 0 and these bounds."""

    weight: float
    lower: Vector
    upper: Vector
    # The relative form of the penalty divides each constraint's violation by its scale.
    constraint_scales: Numbers = ()


@dataclass(frozen=True)
class BenchmarkProblem:
    """A benchmark problem holds a search space, a function to minimise, and its optimum if that is known."""

    space: Space
    evaluate: EvaluationFunction
    minimum: float | None = None
    minimizer: Vector | None = None
    is_constrained: bool = False
    # The solver `asem` treats the paper's problems as the paper did: with no hard bounds and no cache.
    from_paper: bool = False
    penalty: PaperPenalty | None = None
    # CUTEst sets the next three. `evaluate` and `is_constrained` leave out `linear`.
    linear: LinearConstraints | None = None
    clips_start: bool = False
    # A run is scored as if each constraint might be violated by this much, but its solver is not told.
    feasibility_tolerance: float = 0.0
    noisy: bool = False
    # This gives what `evaluate` would give without its noise. It scores the runs, and no solver sees it.
    truth: EvaluationFunction | None = None
    # This begins the noise that its arguments, a seed and perhaps the number of a stream, alone decide.
    restart_noise: Callable[..., None] = lambda *_: None
    # This is what COCO's observer logs of a point, where that is not the feasible value of `evaluate`.
    coco_value: Callable[[Vector], float] | None = None
    # A user's problem sets the remaining fields. `evaluate` gives sign × objective.
    sign: float = 1.0
    target: float | None = None
    grey_box: GreyBoxProblem | None = None
    equality_tolerance: float = EQUALITY_TOLERANCE
    # `evaluate` fills these two in, with the user's files that it writes and the cause of its first failure.
    written_files: set[str] = field(default_factory=set)
    first_failure: list[str] = field(default_factory=list)

    def to_value(self, outputs: EvaluationOutputs) -> Value:
        equalities = outputs[2] if len(outputs) > 2 else ()
        return make_value(outputs[0], outputs[1], equalities, self.equality_tolerance)
