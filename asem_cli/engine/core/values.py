"""Comparing and reading evaluations."""

import math

import numpy as np

from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector

# Differences below this share of a value are round-off.
ROUND_OFF = 1e-13
HUGE = 1e100


def height(value: Value) -> float:
    """What is being minimised at this point: the violation until there is none."""
    return value.violation or value.f


def lead(better: Value, worse: Value) -> float:
    """By how much one value beats another; infinite across the border of feasibility."""
    if better.standing == worse.standing:
        return 0.0
    if (better.violation > 0) == (worse.violation > 0) and better.violation + worse.violation < math.inf:
        return height(worse) - height(better)
    return math.inf if better < worse else -math.inf


def is_level(first: Value, second: Value) -> bool:
    return abs(lead(first, second)) <= ROUND_OFF * min(abs(height(first)), 1e300)


def beats(first: Value, second: Value) -> bool:
    """By more than round-off."""
    return first < second and not is_level(first, second)


def is_usable(value: Value) -> bool:
    """Whether a model can be fitted through it."""
    return abs(value.f) < HUGE and math.hypot(*value.constraints) < HUGE


def outputs(value: Value) -> Vector:
    return np.array((value.f, *value.constraints))
