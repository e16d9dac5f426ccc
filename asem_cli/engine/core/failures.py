"""The one rule for a model that says "failed" by a number such as 1e20 or 9.99e99."""

import sys
from collections.abc import Iterable

# No computed value is so large and so round.
LEAST_STAND_IN, MOST_DIGITS = 1e9, 3
# It also dwarfs every ordinary value. In other units, 1e20 may be an ordinary size.
STAND_IN_RATIO = 1e4
# In the favourable sign, 1e9 is a cap, as on a fatigue life. From the first of these on it may be a cap or a
# failure, and from the second on it is a failure.
LEAST_DOUBTFUL_OPTIMUM, LEAST_FAVOURABLE_STAND_IN = 1e10, 1e15
# With no ordinary value to compare it with, only a power of ten from this on is taken for a failure.
LEAST_SURE_STAND_IN = 1e20
# The greatest numbers in double and single precision, and netCDF's fill value, as printed to five digits.
WELL_KNOWN = ("1.7977e+308", "3.4028e+38", "9.9692e+36")


class StandIns:
    """Tells such numbers from the other values of one objective."""

    def __init__(self, values: Iterable[float] = ()) -> None:
        self._largest_ordinary = 0.0
        for value in values:
            self.note(value)

    def note(self, value: float) -> None:
        if self._largest_ordinary < abs(value) < sys.float_info.max and not is_round_and_huge(abs(value)):
            self._largest_ordinary = abs(value)

    def __contains__(self, value: float) -> bool:
        return 0 < STAND_IN_RATIO * self._largest_ordinary <= abs(value) and is_round_and_huge(abs(value))

    def marks_failure(self, value: float, best: float = 0.0) -> bool:
        """Say whether a value that could win stands for a failure. `best` is the size of the best so far."""
        size, reference = abs(value), max(self._largest_ordinary, best)
        if size < LEAST_FAVOURABLE_STAND_IN or not is_round_and_huge(size):
            return False
        if reference:
            return size >= STAND_IN_RATIO * reference
        return size >= LEAST_SURE_STAND_IN and (f"{size:.1e}".startswith("1.0") or _is_well_known(size))


def is_round_and_huge(size: float) -> bool:
    if not LEAST_STAND_IN <= size <= sys.float_info.max:
        return False
    # Single precision spoils the later digits, and 9.99999e99 is as round as 1e100.
    digits = f"{size:.5e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(digits) <= MOST_DIGITS or set(digits) == {"9"} or _is_well_known(size)


def _is_well_known(size: float) -> bool:
    return f"{size:.4e}" in WELL_KNOWN
