"""The engine's one description of a problem. It has no names and no files.

A call gives outputs, which are unknown and can be learnt. What the user wants is a cheap, known function of
the point and those outputs. `Question` itself is the plain case: its outputs are the objective and the
constraints, and that function does nothing.

Functions here take many points at once, a row for each, and an integer may be fractional in them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector


class Terms(NamedTuple):
    """The objective rises with rest + Σ squares² + Σ |absolutes| + max(worst).

    With several objectives, each is a column of `rest`. Limits hold where they are ≤ 0.
    """

    rest: Vector
    squares: Vector
    absolutes: Vector
    worst: Vector
    limits: Vector

    def objective(self) -> Vector:
        total: Vector = (
            self.rest.sum(axis=1) + (self.squares**2).sum(axis=1) + abs(self.absolutes).sum(axis=1)
        )
        return total + self.worst.max(axis=1) if self.worst.shape[1] else total


class Learnt(NamedTuple):
    """The outputs of one call, and about how far rounding has moved each."""

    outputs: Vector
    errors: Vector | None = None
    # If there are several, each in the sign that is minimised.
    objectives: Vector | None = None


class Question:
    count_objectives = 1
    # Whether it says more than the objective and the constraints do, so that models of its outputs pay.
    is_structured = False
    # Whether the objective needs no output.
    is_objective_known = False
    # Whether the objective is a sum of squares of outputs.
    is_fit = False
    has_rules = has_conditions = False
    # If a limit on the outputs is an equality, by how much it may be missed.
    equality_tolerance: float | None = None
    # For each catalogue of numbers, what its rows stand for: a row for each, and a column for each property.
    catalogues: Mapping[int, Vector] = {}
    # The integers that act through their logarithms.
    logarithmic: tuple[int, ...] = ()

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        none = outputs[:, :0]
        return Terms(outputs[:, :1], none, none, none, outputs[:, 1:])

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        """Inequalities, which hold where they are ≤ 0, and equalities. No call may break one."""
        return points[:, :0], points[:, :0]

    def keeps_rules(self, points: Vector) -> Mask:
        """For valid points, as the model would get them to the last digit."""
        return np.ones(len(points), dtype=bool)

    def held(self, points: Vector) -> Vector:
        """With each variable that a condition switches off at its start."""
        return points

    def all_designs(self, most: int) -> Vector | None:
        """Every point that the rules and conditions allow, if there are any of those and few points."""
        return None


class FreeQuestion(Question):
    """The same question of the variables that their bounds do not pin."""

    def __init__(self, whole: Question, start: Vector, free: Mask) -> None:
        self._question, self._start, self._free = whole, start, free
        self.has_rules, self.has_conditions = whole.has_rules, whole.has_conditions
        self.is_structured, self.is_objective_known = whole.is_structured, whole.is_objective_known
        self.is_fit, self.count_objectives = whole.is_fit, whole.count_objectives
        self.equality_tolerance = whole.equality_tolerance
        places = np.cumsum(free) - 1
        self.catalogues = {
            int(places[index]): rows for index, rows in whole.catalogues.items() if free[index]
        }
        self.logarithmic = tuple(int(places[index]) for index in whole.logarithmic if free[index])

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        return self._question.terms(self._whole(points), outputs)

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        return self._question.rules(self._whole(points))

    def keeps_rules(self, points: Vector) -> Mask:
        return self._question.keeps_rules(self._whole(points))

    def held(self, points: Vector) -> Vector:
        return self._question.held(self._whole(points))[:, self._free]

    def all_designs(self, most: int) -> Vector | None:
        found = self._question.all_designs(most)
        return None if found is None else found[:, self._free]

    def _whole(self, points: Vector) -> Vector:
        whole = np.tile(self._start, (len(points), 1))
        whole[:, self._free] = points
        return whole
