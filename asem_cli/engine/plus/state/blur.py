"""How far values must differ to mean anything: their noise, or the digits that they are printed to."""

import math

import numpy as np

from asem_cli.engine.plus import tuning
from asem_cli.engine.protocol import Value
from asem_cli.engine.space import Vector
from asem_cli.engine.tallies import Tallies


class Blur:
    def __init__(self, tallies: Tallies | None, has_reals: bool) -> None:
        self.tallies = tallies
        # Of noise that the user did not declare.
        self.measured, self.is_probed = 0.0, tallies is not None
        # Integers alone may well give short values that are exact.
        self._may_be_short = self._may_be_single = has_reals
        self._digits, self._last_place, self._seen = 0, math.inf, 0

    def note(self, f: float) -> None:
        if not (self._may_be_short or self._may_be_single) or not 0 < abs(f) < 1e38:
            return
        self._seen += 1
        self._may_be_single &= float(np.float32(f)) == f
        mantissa, _, exponent = np.format_float_scientific(abs(f), trim="-").partition("e")
        digits = len(mantissa.replace(".", ""))
        self._digits = max(self._digits, digits)
        self._last_place = min(self._last_place, int(exponent) + 1 - digits)
        self._may_be_short = self._digits <= tuning.MOST_PRINTED_DIGITS

    @property
    def is_rounded(self) -> bool:
        return (self._may_be_short or self._may_be_single) and self._seen >= tuning.VALUES_TO_SEE_ROUNDING

    @property
    def is_present(self) -> bool:
        return self.tallies is not None or self.is_rounded

    @property
    def may_be_present(self) -> bool:
        return self.tallies is not None or self._may_be_short or self._may_be_single

    def near(self, value: Value) -> float:
        """As a standard deviation of the objective."""
        return float(self.deviations(value)[0]) if self.may_be_present or self.measured else 0.0

    def deviations(self, value: Value) -> Vector:
        """Of each output, pooled over the repeated points nearest in f, since noise may grow with f."""
        if not abs(value.f) < math.inf:
            return np.zeros(1)
        repeated = self.tallies.repeated[-tuning.RECENT_REPEATS :] if self.tallies else []
        squares, freedom = np.zeros(1 + len(value.constraints)), 0
        for tally in sorted(repeated, key=lambda each: abs(each.value.f - value.f)):
            # Beyond what is needed, only those whose values are alike within the noise, if it has any.
            if (
                freedom >= tuning.NOISE_FREEDOM
                and 0 < 9 * squares[0] / freedom < (tally.value.f - value.f) ** 2
            ):
                break
            squares, freedom = squares + tally.squares, freedom + tally.count - 1
        deviations: Vector = np.sqrt(squares / max(freedom, 1))
        deviations[0] = max(deviations[0], self.measured, self._resolution(value.f) / 3)
        return deviations

    def _resolution(self, f: float) -> float:
        if not self.is_rounded:
            return 0.0
        if not self._may_be_short:
            return abs(f) * 2.0**-23
        # A fixed number of digits, or of decimals.
        by_digits = math.floor(math.log10(abs(f))) + 1 - self._digits if f else -math.inf
        return float(10.0 ** max(by_digits, self._last_place))
