"""This module builds problems from COCO's single-objective suites, through the `cocoex` package.

The source is Hansen et al., "COCO: a platform for comparing continuous optimizers in a black-box
setting", 2021.
"""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.space import Space, Vector, make_space
from asem_cli.runner.problems import coco_noise
from asem_cli.runner.problems.problem import BenchmarkProblem, ProblemSpec

FUNCTIONS = range(1, 25)
INSTANCES = range(1, 16)
DIMENSIONS = (2, 3, 5, 10, 20, 40)


class CocoSuite(NamedTuple):
    """A suite lists the problems it offers. `name` is COCO's, and may differ from its key in `SUITES`."""

    name: str
    functions: range = FUNCTIONS
    dimensions: Sequence[int] = DIMENSIONS
    # This many fifths of the variables are integers, and they come first.
    integer_fifths: int = 0
    is_noisy: bool = False
    is_constrained: bool = False

    @property
    def default_dimension(self) -> int:
        return max(5, self.dimensions[0])


SUITES = {
    "coco": CocoSuite("bbob-mixint", dimensions=(5, 10, 20, 40, 80, 160), integer_fifths=4),
    "bbob": CocoSuite("bbob"),
    "bbob-boxed": CocoSuite("bbob-boxed"),
    "bbob-constrained": CocoSuite("bbob-constrained", range(1, 55), is_constrained=True),
    "bbob-largescale": CocoSuite("bbob-largescale", dimensions=(20, 40, 80, 160, 320, 640)),
    "bbob-noisy": CocoSuite("bbob-noisy", range(101, 131), is_noisy=True),
}


def coco_problem(spec: ProblemSpec) -> BenchmarkProblem:
    """Build the problem of one function, instance and dimension, with its minimum."""
    import cocoex

    suite, dimension = SUITES[spec.name], spec.n + spec.m
    cocoex.log_level("error")
    number = spec.options["function"]
    function_index = (
        suite.functions.index(coco_noise.cauchy_variant(number) if suite.is_noisy else number) + 1
    )
    selection = f"dimensions: {dimension} function_indices: {function_index}"
    function = cocoex.Suite(suite.name, f"instances: {spec.options['instance']}", selection)[0]
    # COCO gives its optimum only by writing a file. Reports need it; no solver sees it.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        function._best_parameter("print")
        minimizer = np.loadtxt(next(Path(folder).iterdir()))
    integer = np.arange(dimension) < function.number_of_integer_variables
    space = make_space(function.initial_solution, integer, function.lower_bounds, function.upper_bounds)
    if suite.is_noisy:
        return _noisy_problem(spec, space, function, minimizer)
    minimum, is_constrained = float(function(minimizer)), suite.is_constrained

    def evaluate(x: Vector) -> EvaluationOutputs:
        return float(function(x)), tuple(function.constraint(x).tolist()) if is_constrained else ()

    def value_with_violations(x: Vector) -> float:
        return max(float(function(x)), minimum) + float(function.constraint(x).clip(0).sum())

    coco_value = value_with_violations if is_constrained else None
    return BenchmarkProblem(space, evaluate, minimum, minimizer, is_constrained, coco_value=coco_value)


def _noisy_problem(
    spec: ProblemSpec, space: Space, cauchy_variant: Callable[[Vector], float], minimizer: Vector
) -> BenchmarkProblem:
    """Build a problem of bbob-noisy, from the variant of its function that has Cauchy noise."""
    number, instance = spec.options["function"], spec.options["instance"]
    at_minimizer = coco_noise.without_cauchy_noise(cauchy_variant, minimizer)
    # COCO's minima have two decimals, so this removes the round-off of the noise's offset.
    minimum = round(at_minimizer, 2)
    rng = np.random.default_rng(0)

    def restart_noise(*stream: int) -> None:
        nonlocal rng
        rng = np.random.default_rng([*stream, number, instance, space.size])

    def gap(x: Vector) -> float:
        return max(coco_noise.without_cauchy_noise(cauchy_variant, x) - at_minimizer, 0.0)

    return BenchmarkProblem(
        space,
        lambda x: (minimum + coco_noise.noisy_gap(number, space.size, gap(x), rng), ()),
        minimum,
        minimizer,
        noisy=True,
        truth=lambda x: (minimum + gap(x), ()),
        restart_noise=restart_noise,
        coco_value=lambda x: minimum + gap(x),
    )
