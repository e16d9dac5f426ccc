"""COCO's suites with one objective."""

import tempfile
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.space import Vector, make_space
from asem_cli.testbed.problem import Problem, Spec

FUNCTIONS, INSTANCES, SIZES = range(1, 25), range(1, 16), (2, 3, 5, 10, 20, 40)


class Suite(NamedTuple):
    # COCO's own.
    name: str
    functions: range = FUNCTIONS
    sizes: Sequence[int] = SIZES
    # Of the variables, the first so many fifths are integers.
    integer_fifths: int = 0
    is_noisy: bool = False

    @property
    def usual_size(self) -> int:
        return max(5, self.sizes[0])


SUITES = {
    "coco": Suite("bbob-mixint", sizes=(5, 10, 20, 40, 80, 160), integer_fifths=4),
    "bbob": Suite("bbob"),
    "bbob-boxed": Suite("bbob-boxed"),
    "bbob-constrained": Suite("bbob-constrained", range(1, 55)),
    "bbob-largescale": Suite("bbob-largescale", sizes=(20, 40, 80, 160, 320, 640)),
    "bbob-noisy": Suite("bbob-noisy", range(101, 131), is_noisy=True),
}


def coco(spec: Spec) -> Problem:
    import cocoex

    suite, size = SUITES[spec.name], spec.n + spec.m
    cocoex.log_level("error")
    selection = f"dimensions: {size} function_indices: {suite.functions.index(spec.options['function']) + 1}"
    function = cocoex.Suite(suite.name, f"instances: {spec.options['instance']}", selection)[0]
    # COCO gives its optimum only by writing a file. Reports need it; no solver sees it.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        function._best_parameter("print")
        best = np.loadtxt(next(Path(folder).iterdir()))
    integer, is_constrained = (
        np.arange(size) < function.number_of_integer_variables,
        function.number_of_constraints > 0,
    )

    def evaluate(x: Vector) -> Outputs:
        return float(function(x)), tuple(function.constraint(x).tolist()) if is_constrained else ()

    space = make_space(function.initial_solution, integer, function.lower_bounds, function.upper_bounds)
    return Problem(space, evaluate, float(function(best)), best, is_constrained, noisy=suite.is_noisy)
