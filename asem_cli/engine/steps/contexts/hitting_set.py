"""This module chooses draws that would reveal a region of failure which no evaluation has met yet.

Such a region may lie between the axes, need two extreme inputs at once, or be a band, as at a resonance. A
fixed sample of regions stands for it: randomly oriented half-spaces, quadrants and slabs in standard normal
space, each probable enough to violate the chance constraint. The draws are a greedy hitting set of that
sample, and so roughly an ε-net (Haussler and Welzl, "ε-nets and simplex range queries", 1987). This use of it
is our own.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector

N_HALF_SPACES, N_QUADRANTS, N_SLABS = 384, 512, 256
# A region's probability is between these multiples of the allowed probability of failure, up to a maximum.
MIN_PROBABILITY_RATIO, MAX_PROBABILITY_RATIO = 2.0, 30.0
MAX_PROBABILITY = 0.25
# A slab is this many standard deviations thick.
SLAB_THICKNESS = 0.8
# A draw is evaluated if it is the first to hit this fraction of the regions. With many inputs, none is.
MIN_HIT_FRACTION = 0.007


class Regions(NamedTuple):
    """Each of these regions is the intersection of two half-spaces, {u : normal·u > offset}."""

    # These are (2, regions, inputs) and (2, regions).
    normals: Vector
    offsets: Vector
    # The hitting set is chosen among these draws, of which each region contributes one.
    candidates: Vector

    def contain(self, draws: Vector) -> Mask:
        """Return whether each draw lies in each region, as (regions, draws)."""
        return np.asarray((self.normals @ draws.T > self.offsets[..., None]).all(axis=0))


def hitting_set(
    evaluated_draws: Vector, target_distance: float, max_distance: float, weight: float = 1.0
) -> Iterator[Vector]:
    """Yield draws that each hit the most regions that no earlier one, and no evaluated one, has hit.

    The allowed probability of failure is Φ(−`target_distance`). An input whose scores are NaN stays at 0.
    Each region counts with this `weight`, so a lower one gives fewer draws.
    """
    is_random = ~np.isnan(evaluated_draws).any(axis=0)
    if not is_random.any():
        return
    regions = _sample_regions(int(is_random.sum()), target_distance, max_distance)
    is_missed = ~regions.contain(evaluated_draws[:, is_random]).any(axis=1)
    hits = regions.contain(regions.candidates)
    while weight * (counts := hits[is_missed].sum(axis=0)).max() >= MIN_HIT_FRACTION * len(hits):
        best, draw = counts.argmax(), np.zeros(is_random.size)
        draw[is_random] = regions.candidates[best]
        yield draw
        is_missed &= ~hits[:, best]


@lru_cache(maxsize=4)
def _sample_regions(n_inputs: int, target_distance: float, max_distance: float) -> Regions:
    """Return the regions. A candidate lies in the middle of its slab, or else as far out as is allowed."""
    from scipy.special import ndtr, ndtri

    counts = N_HALF_SPACES, N_QUADRANTS if n_inputs > 1 else 0, N_SLABS
    is_half_space, is_quadrant, is_slab = np.repeat(np.eye(3, dtype=bool), counts, axis=1)
    rng = np.random.default_rng(0)
    # The QR decomposition gives each region two orthonormal directions, up to their signs.
    frames = np.linalg.qr(rng.normal(size=(sum(counts), n_inputs, 2))).Q
    first, second = frames.T[[0, -1]].swapaxes(1, 2) * rng.choice([-1, 1], (2, sum(counts), 1))
    ratios = rng.permutation(np.geomspace(MIN_PROBABILITY_RATIO, MAX_PROBABILITY_RATIO, sum(counts)))
    probabilities = np.minimum(ratios * ndtr(-target_distance), MAX_PROBABILITY)
    # The two sides of a quadrant are independent. A slab has most of the probability of its half-space.
    offsets = -ndtri(np.where(is_quadrant, np.sqrt(probabilities), probabilities))
    second_offsets = np.select([is_half_space, is_quadrant], [-np.inf, offsets], -offsets - SLAB_THICKNESS)
    second[is_slab] = -first[is_slab]
    directions = np.where(is_quadrant[:, None], (first + second) / np.sqrt(2), first)
    distances = np.where(is_slab, offsets + SLAB_THICKNESS / 2, np.inf).clip(max=max_distance)
    candidates = distances[:, None] * directions
    return Regions(np.array([first, second]), np.array([offsets, second_offsets]), candidates)
