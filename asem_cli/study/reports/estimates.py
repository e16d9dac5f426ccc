"""This module writes an estimate with its standard error, to the digits that the error justifies."""

import math
from collections.abc import Mapping
from typing import Any

from asem_cli.display.table import MISSING, format_number

ERROR_DIGITS, MAX_DIGITS, DIGITS_WITHOUT_ERROR, MAX_PERCENT_DECIMALS = 2, 10, 4, 6
# Outside this range of errors, an exponent is shorter than the zeros.
MIN_FIXED_POINT_ERROR, MAX_FIXED_POINT_ERROR = 1e-5, 1e6


def is_random(error: float | None) -> bool:
    """Return whether a figure with this error is random. One replication gives NaN, or in JSON None."""
    return error != 0


def format_estimate(value: float | None, error: float | None, exact_digits: int = MAX_DIGITS) -> str:
    """Return a text such as 42.31 ± 0.25, or an exact value alone. An unknown error is a question mark."""
    if value is None:
        return MISSING
    if error == 0 or not math.isfinite(value):
        return format_number(value, exact_digits)
    if error is None or not math.isfinite(error):
        return f"{format_number(value, DIGITS_WITHOUT_ERROR)} ± ?"
    error = float(f"{error:.{ERROR_DIGITS}g}")
    decimals = ERROR_DIGITS - 1 - math.floor(math.log10(error))
    digits = math.floor(math.log10(max(abs(value), error))) + 1 + decimals
    if digits <= MAX_DIGITS and MIN_FIXED_POINT_ERROR <= error < MAX_FIXED_POINT_ERROR:
        return " ± ".join(
            f"{round(number, decimals) + 0.0:.{max(decimals, 0)}f}" for number in (value, error)
        )
    return f"{format_number(value, min(digits, MAX_DIGITS))} ± {format_number(error, ERROR_DIGITS)}"


def format_probability(probability: float) -> str:
    """Return a percentage with enough decimals for two significant digits of its distance from 0 or 100%."""
    decimals = 0
    if 0 < probability < 1:
        distance = max(100 * min(probability, 1 - probability), 10**-MAX_PERCENT_DECIMALS)
        decimals = min(max(1 - math.floor(math.log10(distance)), 1), MAX_PERCENT_DECIMALS)
    return f"{probability:.{decimals}%}"


def describe_real_draws(probability: Mapping[str, Any]) -> str:
    """Return a text such as "97.5% of 200" for a row of `chances`, whose estimate may be the surrogate's."""
    count = probability.get("draws", 0)
    return (
        f"{format_probability(probability['observed'])} of {count}"
        if "observed" in probability
        else str(count)
    )
