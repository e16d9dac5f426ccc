"""The engine's one description of a problem. It has no names and no files.

A call gives outputs, which are unknown and can be learnt. What the user wants is a cheap, known function of
the point and those outputs. `Question` itself is the plain case: its outputs are the objective and the
constraints, and that function does nothing.

Functions here take many points at once, a row for each, and an integer may be fractional in them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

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
    # The largest, in its own unit. The search compares shares of the limits.
    violation: float = 0.0

    def towards(self, other: "Learnt", share: float) -> "Learnt":
        pairs = zip(self, other, strict=True)
        means: list[Any] = [
            own if own is None or new is None else own + share * (new - own) for own, new in pairs
        ]
        return Learnt(*means)


Numbers = tuple[float, ...]
# The objective, the inequalities, perhaps the equalities, and perhaps the outputs of a question.
Outputs = tuple[float, Numbers] | tuple[float, Numbers, Numbers] | tuple[float, Numbers, Numbers, Learnt]


class Meaning(NamedTuple):
    """What one coordinate stands for."""

    # For a catalogue of numbers: a row for each of its values, and a column for each property.
    rows: Vector | None = None
    # The coordinate at which the quantity is 0. NaN if it is a logarithm already.
    zero: float = 0.0
    # Whether it is an integer that acts through its logarithm.
    is_logarithmic: bool = False


@dataclass(frozen=True)
class Traits:
    count_objectives: int = 1
    # Whether the objective is more than a sum of outputs: it has variables, squares or a maximum in it.
    has_structure: bool = False
    # Whether the objective needs no output.
    is_objective_known: bool = False
    # Whether the objective is a sum of squares of outputs.
    is_fit: bool = False
    has_rules: bool = False
    has_conditions: bool = False
    # Whether a limit on the outputs is an equality.
    has_equalities: bool = False

    @property
    def limits_points(self) -> bool:
        return self.has_rules or self.has_conditions


class Question:
    traits = Traits()
    # For each coordinate. With none, each stands for itself.
    meanings: Sequence[Meaning] = ()

    @property
    def catalogues(self) -> dict[int, Vector]:
        return {index: each.rows for index, each in enumerate(self.meanings) if each.rows is not None}

    @property
    def logarithmic(self) -> list[int]:
        return [index for index, each in enumerate(self.meanings) if each.is_logarithmic]

    def known_objective(self, points: Vector) -> Vector:
        """If it needs no output."""
        raise NotImplementedError

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        none = outputs[:, :0]
        return Terms(outputs[:, :1], none, none, none, outputs[:, 1:])

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        """Inequalities, which hold where they are ≤ 0, and equalities. No call may break one."""
        return points[:, :0], points[:, :0]

    def keeps_rules(self, points: Vector) -> Mask:
        """For valid points, as the model would get them to the last digit."""
        return np.ones(len(points), dtype=bool)

    def is_clear_of_rules(self, point: Vector) -> bool:
        """Whether a point that keeps them does so by more than round-off."""
        return True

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
        self.traits, self.meanings = whole.traits, list(compress(whole.meanings, free))

    def known_objective(self, points: Vector) -> Vector:
        return self._question.known_objective(self._whole(points))

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        return self._question.terms(self._whole(points), outputs)

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        return self._question.rules(self._whole(points))

    def keeps_rules(self, points: Vector) -> Mask:
        return self._question.keeps_rules(self._whole(points))

    def is_clear_of_rules(self, point: Vector) -> bool:
        return self._question.is_clear_of_rules(self._whole(point[None])[0])

    def held(self, points: Vector) -> Vector:
        return self._question.held(self._whole(points))[:, self._free]

    def all_designs(self, most: int) -> Vector | None:
        found = self._question.all_designs(most)
        return None if found is None else found[:, self._free]

    def _whole(self, points: Vector) -> Vector:
        whole = np.tile(self._start, (len(points), 1))
        whole[:, self._free] = points
        return whole
