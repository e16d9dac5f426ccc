"""The latest calls with all their outputs, from which the question's outputs are modelled."""

from collections import deque
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.state.values import is_usable, outputs

MAX_CALLS, MAX_NUMBERS = 1_500, 8_000_000
# An objective this many times all ordinary ones is a simulator's way to say "failed".
WALL = 1e8
# A constraint that has had two values only, over this many calls, is a flag.
CALLS_TO_SEE_A_FLAG = 8


class Call(NamedTuple):
    x: Vector
    value: Value
    # None if it failed, or if the question is plain.
    learnt: Learnt | None


class Calls:
    def __init__(self) -> None:
        self.latest = deque[Call]()
        self._by_point: dict[bytes, Call] = {}
        self._count_outputs = 0
        self._has_failed = False
        # The values of each constraint, until there are more than two.
        self._levels: dict[int, set[float]] | None = None
        self._seen = 0

    def add(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        call = self._by_point[x.tobytes()] = Call(x, value, learnt)
        self.latest.append(call)
        if is_usable(value):
            self._count_outputs = len(learnt.outputs) if learnt else 1 + len(value.constraints)
            self._note_levels(value)
        self._has_failed |= not is_usable(value) or is_round_and_huge(value.f)
        if len(self.latest) > min(MAX_CALLS, max(MAX_NUMBERS // (self._count_outputs + 1), 2 * len(x) + 10)):
            self._by_point.pop(self.latest.popleft().x.tobytes(), None)

    def find(self, x: Vector) -> Call | None:
        return self._by_point.get((x + 0.0).tobytes())

    def points(self) -> Vector:
        return np.array([call.x for call in self.latest])

    @property
    def flags(self) -> list[int]:
        """The constraints that only pass or fail."""
        if self._levels is None or self._seen < CALLS_TO_SEE_A_FLAG:
            return []
        return [index for index, seen in self._levels.items() if min(seen) <= 0 < max(seen)]

    @property
    def has_border(self) -> bool:
        return self._has_failed or bool(self.flags)

    def trips_a_flag(self, value: Value) -> bool:
        return bool(value.constraints) and any(value.constraints[index] > 0 for index in self.flags)

    def has_border_near(self, x: Vector, reach: Vector, best: Value) -> bool:
        if not self.has_border:
            return False
        is_beyond = self.are_bad(best) | [each.value.f == np.inf for each in self.latest]
        return bool((abs(self.points()[is_beyond] - x) <= reach).all(axis=1).any())

    def outputs(self, call: Call, best: Value) -> Vector:
        """NaN for each that it lacks. The constraints of a call that failed are its last outputs."""
        if not self.has_failed(call, best):
            return call.learnt.outputs if call.learnt else outputs(call.value)
        found, given = (
            np.full(self._count_outputs, np.nan),
            call.value.constraints if call.value.f == np.inf else (),
        )
        found[len(found) - len(given) :] = given
        return found

    def has_failed(self, call: Call, best: Value) -> bool:
        f = call.value.f
        return not is_usable(call.value) or (is_round_and_huge(f) and f > WALL * abs(best.f))

    def are_bad(self, best: Value) -> Mask:
        """For each call: whether it failed for no cause that a constraint shows, or tripped a flag."""
        flags = self.flags

        def is_bad(call: Call) -> bool:
            if self.has_failed(call, best):
                return not (call.value.constraints and call.value.violation > 0)
            return any(call.value.constraints[index] > 0 for index in flags)

        return np.array(list(map(is_bad, self.latest)))

    def _note_levels(self, value: Value) -> None:
        if self._levels is None:
            self._levels = {index: set() for index in range(len(value.constraints))}
        self._seen += 1
        for index in list(self._levels):
            self._levels[index].add(value.constraints[index])
            if len(self._levels[index]) > 2:
                del self._levels[index]


def is_round_and_huge(f: float) -> bool:
    return f >= 1e9 and float(f"{f:.3g}") == f
