"""This module splits each function of COCO's bbob-noisy into its noise-free value and its noise.

cocoex returns only their sum, and draws the noise from one stream that no seed can choose. So the noise is
drawn here, by the three models of Hansen, Finck, Ros and Auger, "Real-parameter black-box optimization
benchmarking 2009: noisy functions definitions". The functions come in triples, which share their noise-free
part and have Gaussian, uniform and Cauchy noise in turn.
"""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.space import Vector

FIRST_FUNCTION = 101
# The functions before this one have moderate noise, which is a hundredth of the severe.
FIRST_SEVERE_FUNCTION = 107
MODERATE_STRENGTH = 0.01
MODERATE_OUTLIER_PROBABILITY, SEVERE_OUTLIER_PROBABILITY = 0.05, 0.2
CAUCHY_OFFSET = 1000.0
# COCO adds this to every noisy value, so that none reaches its last target by luck.
TARGET_OFFSET = 1.01e-8
# Outliers are equal only where they are clipped, which one evaluation in 16,000 is.
N_AGREEING_VALUES = 4


def cauchy_variant(function: int) -> int:
    """Return the function that has the same noise-free part, and severe Cauchy noise."""
    last_of_triple = function + 2 - (function - FIRST_FUNCTION) % 3
    return last_of_triple if function >= FIRST_SEVERE_FUNCTION else last_of_triple + 6


def without_cauchy_noise(function: Callable[[Vector], float], x: Vector) -> float:
    """Return the noise-free value of a `cauchy_variant`, whose noise is a constant but for its outliers."""
    while len(values := {float(function(x)) for _ in range(N_AGREEING_VALUES)}) > 1:
        pass
    return values.pop() - CAUCHY_OFFSET - TARGET_OFFSET


def noisy_gap(function: int, dimension: int, gap: float, rng: np.random.Generator) -> float:
    """Return one observation of a point whose noise-free value lies `gap` above the minimum."""
    is_severe = function >= FIRST_SEVERE_FUNCTION
    strength = 1.0 if is_severe else MODERATE_STRENGTH
    match (function - FIRST_FUNCTION) % 3:
        case 0:
            observed = gap * math.exp(strength * rng.normal())
        case 1:
            exponent = strength * (0.49 + 1 / dimension) * rng.random()
            observed = gap * rng.random() ** strength * max(1.0, (1e9 / (gap + 1e-99)) ** exponent)
        case _:
            probability = SEVERE_OUTLIER_PROBABILITY if is_severe else MODERATE_OUTLIER_PROBABILITY
            outlier = rng.standard_cauchy() if rng.random() < probability else 0.0
            observed = gap + strength * max(0.0, CAUCHY_OFFSET + outlier)
    return observed + TARGET_OFFSET
