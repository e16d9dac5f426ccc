"""The digits of a quantity's values, which show whether a program has rounded them."""

import math

import numpy as np

from asem_cli.engine.core.space import Vector

# A computed float has 15 digits or more, so values that always have this many or fewer have been rounded.
MOST_PRINTED_DIGITS = 12
# Single precision has about so many that mean anything.
SINGLE_DIGITS = 7


class Digits:
    def __init__(self) -> None:
        self.count_seen = 0
        # The most significant digits seen, and the power of ten of the finest last one.
        self._most, self._last_place = 0, math.inf

    @property
    def may_be_rounded(self) -> bool:
        return self._most <= MOST_PRINTED_DIGITS

    def note(self, value: float) -> None:
        if not (self.may_be_rounded and 0 < abs(value) < 1e38):
            return
        mantissa, _, exponent = np.format_float_scientific(abs(value), trim="-").partition("e")
        count = len(mantissa.replace(".", ""))
        count = min(count, SINGLE_DIGITS) if float(np.float32(value)) == value else count
        self.count_seen += 1
        self._most = max(self._most, count)
        self._last_place = min(self._last_place, int(exponent) + 1 - count)

    def errors(self, values: Vector) -> Vector:
        """About how far rounding to a fixed number of digits, or of decimals, has moved each."""
        if not (self.count_seen and self.may_be_rounded):
            return np.zeros(len(values))
        with np.errstate(all="ignore"):
            places = np.maximum(np.floor(np.log10(abs(values))) + 1 - self._most, self._last_place)
            errors: Vector = np.nan_to_num(10.0**places, posinf=0.0) / 3
        return errors
