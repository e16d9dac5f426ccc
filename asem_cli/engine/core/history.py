"""The one record of a search's calls. The gateway writes it, and every move and model reads it."""

import math
from collections.abc import Callable
from hashlib import blake2b

import numpy as np

from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.protocol import FAILURE, Value
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.space import Mask, Space, Vector
from asem_cli.engine.core.values import is_usable, outputs

# Whole calls are kept up to these limits, so that a step costs no more late in a run than early.
MAX_CALLS, MAX_NUMBERS = 1_500, 8_000_000
# The share of those that is the earliest calls, which spread over the space, and that is dropped at once.
EARLIEST, DROPPED = 0.1, 0.2
# Longer points are remembered by digest, so that memory per point does not grow with their size.
LONGEST_KEY = 256
# A mean counts as this many standard errors worse than it looks, so that luck does not decide.
CAUTION = 2.0
CALLS_TO_SEE_A_FLAG = 8
NO_SQUARES: Vector = np.zeros(1)


class Call:
    """A design and what it gave. Under noise, the means of its calls, by Welford's updates."""

    __slots__ = ("count", "learnt", "squares", "value", "x")

    def __init__(self, x: Vector, value: Value, learnt: Learnt | None = None) -> None:
        self.x, self.value, self.learnt, self.count = x, value, learnt, 1
        # For the objective and each constraint, the sum of squared distances from its mean.
        self.squares = NO_SQUARES

    @property
    def outputs(self) -> Vector:
        return self.learnt.outputs if self.learnt else outputs(self.value)

    @property
    def stderr(self) -> float:
        return math.sqrt(self.squares[0] / (self.count - 1) / self.count) if self.count > 1 else math.nan

    def repeat(self, value: Value, learnt: Learnt | None) -> None:
        self.repeat_outputs(learnt)
        share, change = 1 / self.count, outputs(value) - outputs(self.value)
        f, *limits = (outputs(self.value) + share * change).tolist()
        is_forbidden = value.violation == math.inf
        self.value = Value(math.inf if is_forbidden else max((0.0, *limits)), f, tuple(limits))
        self.squares = self.squares + change**2 * (1 - share)

    def repeat_outputs(self, learnt: Learnt | None) -> None:
        self.count += 1
        if self.learnt and learnt:
            self.learnt = self.learnt.towards(learnt, 1 / self.count)


class History:
    def __init__(self, space: Space, *, is_noisy: bool) -> None:
        self.is_noisy = is_noisy
        # The paper's method needs only to know a point's value again.
        self.keeps_calls = is_noisy
        self.values: dict[bytes, Value] = {}
        self.calls: list[Call] = []
        self.repeated: list[Call] = []
        # Each hears of every draw, also those that its move did not ask for.
        self.listeners: list[Callable[[Call, Value], None]] = []
        self.best_x, self.best = space.start, FAILURE
        # The design that is taken for the best, where noise or a probability hides which that is.
        self.nominee: Call | None = None
        self.stand_ins = StandIns()
        self.count_outputs = 0
        self._by_point: dict[bytes, Call] = {}
        self._points = np.empty((0, space.size))
        self._flags, self._has_failed = _Flags(space.integer), False

    def add(self, x: Vector, value: Value, learnt: Learnt | None) -> Call:
        call = self.find(x)
        if call is None or not is_usable(call.value):
            call = self._add_new(Call(x, value, learnt), call)
        elif self.is_noisy and is_usable(value):
            call.repeat(value, learnt)
            self.repeated += [call] if call.count == 2 else []
        self._has_failed |= not is_usable(value) or value.f in self.stand_ins
        if value < self.best and value.violation < math.inf and self.nominee is None:
            self.best_x, self.best = x, value
        for listener in self.listeners:
            listener(call, value)
        return call

    def find(self, x: Vector) -> Call | None:
        return self._by_point.get(key_of(x + 0.0))

    def __contains__(self, x: Vector) -> bool:
        """Also if its call is no longer kept whole."""
        key = key_of(x + 0.0)
        return key in self._by_point or key in self.values

    @property
    def points(self) -> Vector:
        if len(self._points) < len(self.calls):
            self._points = np.vstack([self._points, *(each.x for each in self.calls[len(self._points) :])])
        return self._points

    def nominate(self, call: Call) -> None:
        """From now on, no lucky draw moves the best point."""
        self.nominee, self.best_x, self.best = call, call.x, call.value

    def most_credible(self, luckiest: Call) -> Call:
        """Of the repeated designs and the luckiest, the best once each is charged for its uncertainty."""
        deviations = [each.stderr * math.sqrt(each.count) for each in self.repeated]
        charge = CAUTION * float(np.median(deviations)) if deviations else 0.0
        kept = self.find(luckiest.x)
        return self.nominee or min(
            [*self.repeated, kept if kept and is_usable(kept.value) else luckiest],
            key=lambda each: (each.value.violation, each.value.f + charge / math.sqrt(each.count)),
        )

    def has_failed(self, call: Call) -> bool:
        return not is_usable(call.value) or (call.value.f > 0 and call.value.f in self.stand_ins)

    def outputs(self, call: Call) -> Vector:
        """NaN for each that it lacks. The constraints of a call that failed are its last outputs."""
        if not self.has_failed(call):
            return call.outputs
        found = np.full(self.count_outputs, np.nan)
        given = call.value.constraints if call.value.f == math.inf else ()
        found[len(found) - len(given) :] = given
        return found

    @property
    def flags(self) -> list[int]:
        """The constraints that only pass or fail."""
        return self._flags.found if len(self.calls) >= CALLS_TO_SEE_A_FLAG else []

    @property
    def has_border(self) -> bool:
        return self._has_failed or bool(self.flags)

    def trips_a_flag(self, value: Value) -> bool:
        return bool(value.constraints) and any(value.constraints[index] > 0 for index in self.flags)

    def is_bad(self, call: Call) -> bool:
        """Whether it failed for no cause that a constraint shows, or tripped a flag."""
        if self.has_failed(call):
            return not (call.value.constraints and call.value.violation > 0)
        return self.trips_a_flag(call.value)

    def has_border_near(self, x: Vector, reach: Vector) -> bool:
        if not self.has_border:
            return False
        near = np.flatnonzero((abs(self.points - x) <= reach).all(axis=1)).tolist()
        return any(self.is_bad(self.calls[row]) or self.calls[row].value.f == math.inf for row in near)

    def _add_new(self, call: Call, failed_before: Call | None) -> Call:
        if failed_before:
            self.calls[self.calls.index(failed_before)] = call
        else:
            self.calls.append(call)
        self._by_point[key_of(call.x + 0.0)] = call
        if is_usable(call.value):
            self.count_outputs = len(call.learnt.outputs) if call.learnt else 1 + len(call.value.constraints)
            self.stand_ins.note(call.value.f)
            self._flags.note(call)
        capacity = min(MAX_CALLS, max(MAX_NUMBERS // (self.count_outputs + 1), 3 * len(call.x) + 10))
        if len(self.calls) > capacity + len(self.repeated):
            self._thin(int(EARLIEST * capacity), int((EARLIEST + DROPPED) * capacity))
        return call

    def _thin(self, first: int, last: int) -> None:
        """A design that was repeated stays, and so does the best."""
        best = self.find(self.best_x)
        others = [each for each in self.calls[first:] if each.count == 1 and each is not best]
        dropped = set(others[: last - first])
        self.calls = [each for each in self.calls if each not in dropped]
        self._by_point = {key: each for key, each in self._by_point.items() if each not in dropped}
        self._points = self._points[:0]


class _Flags:
    """A flag has shown two values only, and the reals alone have turned it.

    A smooth constraint on a few switches has two values too.
    """

    def __init__(self, integer: Mask) -> None:
        self.found: list[int] = []
        self._integer = integer
        self._levels: dict[int, set[float]] | None = None
        self._turned = set[int]()
        # The latest constraints under each pick of the integers.
        self._latest: dict[bytes, tuple[float, ...]] = {}

    def note(self, call: Call) -> None:
        now = call.value.constraints
        if self._levels is None:
            self._levels = {index: set() for index in range(len(now))}
        if not self._levels:
            return
        if len(self._latest) > MAX_CALLS:
            self._latest.clear()
        pick = call.x[self._integer].tobytes()
        before, self._latest[pick] = self._latest.get(pick, now), now
        for index, levels in list(self._levels.items()):
            levels.add(now[index])
            if len(levels) > 2:
                del self._levels[index]
            elif (now[index] > 0) != (before[index] > 0):
                self._turned.add(index)
        self.found = sorted(self._turned & self._levels.keys())


def key_of(point: Vector) -> bytes:
    key = point.tobytes()
    return key if len(key) <= LONGEST_KEY else blake2b(key, digest_size=16).digest()
