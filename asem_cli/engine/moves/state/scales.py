"""How far each variable must move to matter. Line searches measure this, and every move goes by it."""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.variables import Variables
from asem_cli.engine.surrogate.roughness import Roughness

# Under equalities, the most that a real's scale may exceed its size, where both bounds lie further off.
LOOSE_AROUND = 20
# Reals within this share of their scale lie in one valley.
CLOSE = 0.02


class Scales:
    def __init__(self, variables: Variables, tolerance: float, roughness: Roughness) -> None:
        self._variables, self._roughness = variables, roughness
        space = self._space = variables.space
        self._tolerance = max(tolerance, 1e-15)
        box = space.upper - space.lower
        guess = 2 * np.maximum(variables.sizes, np.where(space.integer, 2.0, 0.0))
        # The distance over which each variable is expected to matter.
        self.widths: Vector = np.where(variables.boxed, box, np.minimum(box, guess))
        # Of the objective along each variable, or 0 until it has been measured.
        self.curvatures = np.zeros(space.size)

    def note_move(self, index: int, distance: float) -> None:
        self.widths[index] = max(self.widths[index], abs(distance))

    def note_curvature(self, index: int, curvature: float) -> None:
        self.curvatures[index] = curvature

    def tighten(self, x: Vector) -> None:
        """Bounds far out on both sides of a real stand for none, and say nothing of its scale."""
        space, size = self._space, LOOSE_AROUND * np.maximum(abs(x), 1.0)
        is_loose = ~space.integer & (np.minimum(x - space.lower, space.upper - x) > size)
        self.widths[is_loose] = np.minimum(self.widths, size)[is_loose]

    def sizes(self, x: Vector) -> Vector:
        """Of each variable here. Near 0, its start or its bounds must say what is small."""
        variables = self._variables
        floors = np.where(self._space.start == 0, 0.1 * self.widths, 1e-3 * variables.sizes)
        return np.minimum(np.maximum(abs(x), floors), np.where(variables.boxed, self.widths, np.inf))

    def spacing(self, x: Vector) -> Vector:
        """The step of each real whose effect is lost in the model's jitter."""
        return np.where(self._space.integer, 0.0, self._roughness.spacing * self.sizes(x))

    def finest(self, x: Vector) -> Vector:
        """The step below which each real counts as converged. Near 0, its scale sets the floor."""
        finest: Vector = self._tolerance * np.maximum(abs(x), self._tolerance**0.7 * self.widths)
        return np.maximum(finest, self.spacing(x)) if self._roughness.spacing else finest

    def are_close(self, first: Vector, second: Vector) -> bool:
        """Whether two points have the same integers and nearly the same reals."""
        return bool((abs(first - second) <= np.where(self._space.integer, 0, CLOSE * self.widths)).all())
