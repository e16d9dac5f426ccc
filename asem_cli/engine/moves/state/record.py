"""The calls so far. Every move evaluates through this, and fits its models to what is kept here."""

import math

from asem_cli.engine.core.protocol import FAILURE, Log, Steps, Value
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.core.tallies import Tallies, Tally
from asem_cli.engine.moves.state.archive import Archive
from asem_cli.engine.moves.state.calls import Calls
from asem_cli.engine.moves.state.precision import Precision
from asem_cli.engine.subproblem.allowed import Allowed


class Record:
    def __init__(self, space: Space, widths: Vector, precision: Precision, allowed: Allowed | None) -> None:
        self._precision, self._allowed = precision, allowed
        self.calls = Calls()
        # The best point in each small cell, and the latest calls as they came.
        self.archive, self.history = Archive(space, widths), Archive(space, None)
        self.best_x, self.best = space.start, FAILURE

    def mended(self, x: Vector) -> Vector | None:
        """The point that is called in place of this one, if there are rules or conditions."""
        return x if self._allowed is None or math.isnan(x @ x) else self._allowed.mended(x)

    def evaluate(self, x: Vector) -> Steps[Value]:
        if math.isnan(x @ x):  # a model overflowed
            return FAILURE
        value: Value = yield x
        return value

    def refresh(self, x: Vector) -> Steps[Value | None]:
        """A surer value for a point that was chosen for its value. An exact one needs none."""
        yield from ()
        return None

    def add(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        self.calls.add(x, value, learnt)
        if value.violation == math.inf and self._allowed:
            return
        self.archive.add(x, value)
        self._precision.note(value.f)
        if self._precision.may_be_limited:
            self.history.add(x, value)
        if value < self.best and self._follows_draws():
            self.best_x, self.best = x, value

    def _follows_draws(self) -> bool:
        return True


class NoisyRecord(Record):
    """A point's value is the mean of its calls."""

    # A walker's point is called up to this many times, which halves its noise.
    MAX_REFRESHES = 4

    def __init__(
        self,
        space: Space,
        widths: Vector,
        precision: Precision,
        allowed: Allowed | None,
        tallies: Tallies,
        log: Log,
    ) -> None:
        super().__init__(space, widths, precision, allowed)
        self.tallies, self._log = tallies, log
        tallies.capacity = self.history.capacity
        # The gateway would call any point again, and these are not worth it.
        self._failed: set[bytes] = set()

    def evaluate(self, x: Vector) -> Steps[Value]:
        """A point gets a new call only if it has none."""
        if tally := self.tally(x):
            return tally.value
        if (mended := self.mended(x)) is None or mended.tobytes() in self._failed:
            return FAILURE
        return (yield from super().evaluate(x))

    def tally(self, x: Vector) -> Tally | None:
        mended = self.mended(x)
        return None if mended is None else self.tallies.find(mended)

    def repeat(self, x: Vector) -> Steps[Value]:
        value: Value = yield x
        tally = self.tally(x)
        return tally.value if tally else value

    def refresh(self, x: Vector) -> Steps[Value | None]:
        tally = self.tally(x)
        if tally is None or tally.count >= self.MAX_REFRESHES:
            return None
        return (yield from self.repeat(x))

    def nominate(self, tally: Tally) -> None:
        """From now on, no lucky draw moves the best point."""
        self.best_x = self._log.nominee = tally.x
        self.best = tally.value

    def add(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        super().add(x, value, learnt)
        if value.f == math.inf:
            self._failed.add(x.tobytes())

    def _follows_draws(self) -> bool:
        return self._log.nominee is None
