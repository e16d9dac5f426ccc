"""Whether one value is really better than another, given their noise or their printed digits."""

import math

import numpy as np

from asem_cli.engine.core.digits import MOST_PRINTED_DIGITS, digits_and_exponent
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.tallies import Tallies
from asem_cli.engine.moves.state.values import lead

# So many short values in a row are no coincidence.
VALUES_TO_SEE_ROUNDING = 12
# Gains below this many deviations are not sought.
NOISE_FLOOR = 3
# The noise is pooled over at least this many degrees of freedom, from the latest repeats: it changes with f.
NOISE_FREEDOM, RECENT_REPEATS = 5, 60


class Precision:
    """Of a model that is not declared noisy. Its values may still be rounded."""

    is_noisy = False

    def __init__(self, has_reals: bool) -> None:
        # Of noise that the user did not declare, once a probe has measured it.
        self.measured: float | None = None
        # Integers alone may well give short values that are exact.
        self._may_be_short = self._may_be_single = has_reals
        self._digits, self._last_place, self._seen = 0, math.inf, 0

    def note(self, f: float) -> None:
        if not (self._may_be_short or self._may_be_single) or not 0 < abs(f) < 1e38:
            return
        self._seen += 1
        self._may_be_single &= float(np.float32(f)) == f
        digits, exponent = digits_and_exponent(f)
        self._digits = max(self._digits, digits)
        self._last_place = min(self._last_place, exponent + 1 - digits)
        self._may_be_short = self._digits <= MOST_PRINTED_DIGITS

    @property
    def is_rounded(self) -> bool:
        return (self._may_be_short or self._may_be_single) and self._seen >= VALUES_TO_SEE_ROUNDING

    @property
    def is_limited(self) -> bool:
        """By noise or by rounding."""
        return self.is_noisy or self.is_rounded

    @property
    def may_be_limited(self) -> bool:
        return self.is_noisy or self._may_be_short or self._may_be_single

    def deviation(self, value: Value) -> float:
        """Of the objective, near this value."""
        return float(self.deviations(value)[0]) if self.may_be_limited or self.measured else 0.0

    def deviations(self, value: Value) -> Vector:
        """Of the objective, then of each constraint."""
        if not abs(value.f) < math.inf:
            return np.zeros(1)
        deviations = self._scatter(value)
        deviations[0] = max(deviations[0], self.measured or 0.0, self._resolution(value.f) / 3)
        return deviations

    def luck(self, value: Value) -> float:
        """By how much one draw may beat another by chance alone."""
        return 0.0

    def is_clear_gain(self, value: Value, before: Value) -> bool:
        """For a step that was taken because it seemed to gain."""
        return True

    def least_gain(self, value: Value) -> float:
        """One that is worth seeking from here."""
        return 0.0 if value.violation else NOISE_FLOOR * self.deviation(value)

    def _scatter(self, value: Value) -> Vector:
        return np.zeros(1 + len(value.constraints))

    def _resolution(self, f: float) -> float:
        if not self.is_rounded:
            return 0.0
        if not self._may_be_short:
            return abs(f) * 2.0**-23
        # A fixed number of digits, or of decimals.
        by_digits = math.floor(math.log10(abs(f))) + 1 - self._digits if f else -math.inf
        return float(10.0 ** max(by_digits, self._last_place))


class NoisyPrecision(Precision):
    is_noisy = True

    def __init__(self, has_reals: bool, tallies: Tallies) -> None:
        super().__init__(has_reals)
        self._tallies, self.measured = tallies, 0.0

    def luck(self, value: Value) -> float:
        return self.deviation(value)

    def is_clear_gain(self, value: Value, before: Value) -> bool:
        return lead(value, before) > self.luck(value)

    def least_gain(self, value: Value) -> float:
        # A limit's noise is known only near the best points, and may be far larger where the limit is broken.
        if value.violation and self.deviations(value)[1:] @ np.greater(value.constraints, 0):
            return math.inf
        return super().least_gain(value)

    def _scatter(self, value: Value) -> Vector:
        """Pooled over the repeated points nearest in f, since noise may grow with f."""
        repeated = self._tallies.repeated[-RECENT_REPEATS:]
        squares, freedom = np.zeros(1 + len(value.constraints)), 0
        for tally in sorted(repeated, key=lambda each: abs(each.value.f - value.f)):
            # Beyond what is needed, only those whose values are alike within the noise, if it has any.
            if freedom >= NOISE_FREEDOM and 0 < 9 * squares[0] / freedom < (tally.value.f - value.f) ** 2:
                break
            squares, freedom = squares + tally.squares, freedom + tally.count - 1
        scatter: Vector = np.sqrt(squares / max(freedom, 1))
        return scatter
