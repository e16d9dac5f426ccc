"""COCO's bbob-mixint suite: 24 functions whose first four fifths of variables are integers."""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

from asem_cli.engine.core.space import make_space
from asem_cli.testbed.problem import Problem, Spec

FUNCTIONS = range(1, 25)
INSTANCES = range(1, 16)
SIZES = (5, 10, 20, 40, 80, 160)


def coco(spec: Spec) -> Problem:
    import cocoex

    size = spec.n + spec.m
    cocoex.log_level("error")
    selection = f"dimensions: {size} function_indices: {spec.options['function']}"
    function = cocoex.Suite("bbob-mixint", f"instances: {spec.options['instance']}", selection)[0]
    # COCO gives its optimum only by writing a file. Reports need it; no solver sees it.
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        function._best_parameter("print")
        best = np.loadtxt(next(Path(folder).iterdir()))
    integer = np.arange(size) < function.number_of_integer_variables
    space = make_space(function.initial_solution, integer, function.lower_bounds, function.upper_bounds)
    return Problem(space, lambda x: (float(function(x)), ()), float(function(best)), best)
