"""The best point of one descent, which every move tries to improve."""

from asem_cli.engine.plus.terrain import Terrain
from asem_cli.engine.protocol import Steps, Value
from asem_cli.engine.space import Vector


class Walker:
    def __init__(self, terrain: Terrain, x: Vector, value: Value, steps: Vector) -> None:
        self.terrain, self.x, self.value = terrain, x, value
        # For each variable, the length and direction that its next line search tries first.
        self.steps = steps.copy()

    def visit(self, x: Vector) -> Steps[Value]:
        """Evaluate a point, and move there if it is better."""
        value = yield from self.terrain.evaluate(x)
        if value[:2] < self.value[:2]:
            self.x, self.value = x, value
        return value

    def branch(self, x: Vector) -> Steps["Walker"]:
        """A walker that starts from a point, however bad that is."""
        value = yield from self.terrain.evaluate(x)
        return Walker(self.terrain, x, value, self.steps)

    def adopt(self, other: "Walker") -> bool:
        better = other.value[:2] < self.value[:2]
        if better:
            self.x, self.value = other.x, other.value
        return better

    def placed(self, index: int, place: float) -> Vector:
        """This point with one variable set to the nearest value that it can take."""
        x, space = self.x.copy(), self.terrain.space
        place = min(max(place, space.lower[index]), space.upper[index])
        x[index] = round(place) if space.integer[index] else place
        return x

    def shifted(self, index: int, distance: float) -> Vector:
        return self.placed(index, self.x[index] + distance)
