"""COCO's bbob-mixint problems as plain functions, and the share of targets that a value reaches."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from asem_cli.engine.space import Mask, Vector
from asem_cli.problems.coco import FUNCTIONS, coco
from asem_cli.problems.problem import Spec

DEVELOPMENT, REPORTED = range(6, 11), range(11, 16)
TARGETS = np.logspace(2, -8, 51)


class Case(NamedTuple):
    """`gap` is the function less its minimum."""

    gap: Callable[[Vector], float]
    minimum: float
    x0: Vector
    bounds: list[tuple[float, float]]
    integrality: Mask
    seed: int

    def fun(self, x: Vector) -> float:
        return self.minimum + self.gap(x)


def load(size: int, function: int, instance: int) -> Case:
    problem = coco(Spec("coco", size // 5, size - size // 5, {"function": function, "instance": instance}))
    space, minimum = problem.space, problem.minimum or 0.0
    bounds = list(zip(space.lower.tolist(), space.upper.tolist(), strict=True))
    return Case(lambda x: problem.evaluate(x)[0] - minimum, minimum, space.start, bounds, space.integer, 0)


def gaps(solve: Callable[..., Any], size: int, instances: Iterable[int], *arguments: Any) -> Vector:
    """What `solve(case, *arguments)` returns, with a row for each function and a column for each instance."""

    def run(function: int, instance: int) -> Any:
        return solve(load(size, function, instance), *arguments)

    found = np.array(Parallel(-1)(delayed(run)(*each) for each in product(FUNCTIONS, instances)))
    return found.reshape(len(FUNCTIONS), -1, *found.shape[1:])


def share(found: Vector, targets: Sequence[float] | Vector = TARGETS) -> float:
    return float((found[..., None] <= np.asarray(targets)).mean())
