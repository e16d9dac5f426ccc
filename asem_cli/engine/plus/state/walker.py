"""The best point of one descent, which every move tries to improve."""

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.state.terrain import Terrain
from asem_cli.engine.protocol import Steps, Value
from asem_cli.engine.space import Vector


class Walker:
    def __init__(self, terrain: Terrain, x: Vector, value: Value, steps: Vector) -> None:
        self.terrain, self.x, self.value = terrain, x, value
        # For each variable, the length and direction that its next line search tries first.
        self.steps = steps.copy()
        self._sender: Walker | None = None

    def visit(self, x: Vector) -> Steps[Value]:
        """Evaluate a point, and move there if it is better."""
        value = yield from self.terrain.evaluate(x)
        self.move_if_better(x, value)
        return value

    def refresh(self) -> Steps[None]:
        """Under noise, call this point again. It was chosen for its value, so that is likely to be lucky."""
        tallies, x = self.terrain.blur.tallies, self.x
        if tallies and (tally := tallies.find(x)) and tally.count < tuning.MAX_REFRESHES:
            value = yield from self.terrain.repeat(x)
            self.value = value if self.x is x else self.value

    def gains(self, x: Vector) -> Steps[bool]:
        yield from self.visit(x)
        return self.x is x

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
        better = value[:2] < self.value[:2]
        if better:
            self.x, self.value = x, value
            if self._sender:
                self._sender.move_if_better(x, value)
        return better
