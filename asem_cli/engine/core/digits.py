"""The digits of a value, which show whether a program has rounded it."""

import numpy as np

# A computed float has 15 digits or more, so values that always have this many or fewer have been rounded.
MOST_PRINTED_DIGITS = 12


def digits_and_exponent(value: float) -> tuple[int, int]:
    """The fewest significant digits that spell it, and the power of ten of the first."""
    mantissa, _, exponent = np.format_float_scientific(abs(value), trim="-").partition("e")
    return len(mantissa.replace(".", "")), int(exponent)
