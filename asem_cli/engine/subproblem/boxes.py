"""How branch and bound splits a box round the solution of its relaxation."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector

WHOLE = 1e-6


class Side(NamedTuple):
    low: Vector
    high: Vector
    # From the solution, along the variable that was split.
    distance: float


class Split(NamedTuple):
    # Kept for later.
    sides: list[Side]
    # The box between them, with a variable fixed, in which to dive. None if the solution is whole.
    middle: tuple[Vector, Vector] | None


def split(place: Vector, low: Vector, high: Vector, integer: Mask) -> Split:
    """At the most fractional integer. A whole solution is split at all of them, so that it cannot recur."""
    fractions = np.where(integer & (low < high), abs(place - np.rint(place)), -1.0)
    is_leaf, sides = fractions.max() < WHOLE, []
    for index in np.flatnonzero(fractions >= 0).tolist() if is_leaf else [int(fractions.argmax())]:
        whole = np.rint(place[index])
        for first, last in ((low[index], whole - 1), (whole + 1, high[index])):
            if first <= last:
                distance = min(abs(first - place[index]), abs(last - place[index]))
                sides.append(Side(*narrowed(low, high, index, first, last), distance))
        low, high = narrowed(low, high, index, whole, whole)
    return Split(sides, None if is_leaf else (low, high))


def narrowed(low: Vector, high: Vector, index: int, first: float, last: float) -> tuple[Vector, Vector]:
    low, high = low.copy(), high.copy()
    low[index], high[index] = first, last
    return low, high
