"""The best point of one descent, which every move tries to improve."""

import numpy as np

from asem_cli.engine.core.protocol import Steps, Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.terrain import Terrain


class Walker:
    def __init__(self, terrain: Terrain, x: Vector, value: Value, steps: Vector) -> None:
        self.terrain, self.x, self.value = terrain, x, value
        # For each variable, the length and direction that its next line search tries first.
        self.steps = steps.copy()
        # How often it has moved.
        self.moves = 0
        self._sender: Walker | None = None

    def visit(self, x: Vector) -> Steps[Value]:
        """Evaluate a point, and move there if it is better."""
        value = yield from self.terrain.evaluate(x)
        self.move_if_better(x, value)
        return value

    def refresh(self) -> Steps[None]:
        """Under noise, call this point again. It was chosen for its value, so that is likely to be lucky."""
        x, moves = self.x, self.moves
        value = yield from self.terrain.refresh(x)
        if value is not None and self.moves == moves:
            self.value = value

    def gains(self, x: Vector) -> Steps[bool]:
        yield from self.visit(x)
        return np.array_equal(self.x, x)

    def branch(self, x: Vector) -> Steps["Walker"]:
        """A walker that starts from a point, however bad that is."""
        value = yield from self.terrain.evaluate(x)
        return Walker(self.terrain, x, value, self.steps)

    def scout(self) -> "Walker":
        """A copy for one of several moves side by side. It reports its gains, and hears of no other's."""
        scout = Walker(self.terrain, self.x, self.value, self.steps)
        scout.steps, scout._sender = self.steps, self
        return scout

    def adopt(self, other: "Walker") -> bool:
        return self.move_if_better(other.x, other.value)

    def placed(self, index: int, place: float) -> Vector:
        """This point with one variable set to the nearest value that it can take."""
        x, space = self.x.copy(), self.terrain.space
        place = min(max(place, space.lower[index]), space.upper[index])
        x[index] = round(place) if space.integer[index] else place
        return x

    def can_step(self, index: int, step: int) -> bool:
        return bool(self.shifted(index, step)[index] != self.x[index])

    def shifted(self, index: int, distance: float) -> Vector:
        return self.placed(index, self.x[index] + distance)

    def move_if_better(self, x: Vector, value: Value) -> bool:
        better = value.standing < self.value.standing
        if better:
            self.x, self.value, self.moves = x, value, self.moves + 1
            if self._sender:
                self._sender.move_if_better(x, value)
        return better
