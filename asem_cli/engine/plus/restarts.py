"""Where the next descent starts, and when to stop starting them."""

import numpy as np

from asem_cli.engine.plus.terrain import Terrain
from asem_cli.engine.plus.values import beats, is_level
from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import FAILURE, Value
from asem_cli.engine.space import Vector

# First steps, as shares of each variable's scale.
WIDE_STEP, NEAR_STEP = 0.2, 0.1
# With a budget: how many restarts in a row may end at a known value, and how many may bring no gain.
MAX_REPEATS, MAX_FRUITLESS = 40, 1_000
# With none: the evaluations that restarts may take after the last gain, to catch a poor local minimum.
ALLOWANCE_PER_VARIABLE, MAX_ALLOWANCE = 20, 100


class Restarts:
    def __init__(self, terrain: Terrain, has_budget: bool) -> None:
        self._terrain, self._has_budget = terrain, has_budget
        self._count = self._repeats = self._fruitless = 0
        self._last_gain = terrain.log.evaluations

    def are_worthwhile(self) -> bool:
        terrain = self._terrain
        if terrain.best is FAILURE:
            return self._count < 50 + 10 * terrain.space.size
        allowance = min(ALLOWANCE_PER_VARIABLE * terrain.space.size, MAX_ALLOWANCE)
        within_allowance = self._has_budget or terrain.log.evaluations - self._last_gain < allowance
        unspent = self._repeats < MAX_REPEATS and self._fruitless < MAX_FRUITLESS
        return terrain.uses("restarts") and within_allowance and unspent

    def next_start(self) -> tuple[Vector, Vector]:
        """A point and first steps: anywhere in the box, or near the best point, by turns."""
        terrain, space, rng = self._terrain, self._terrain.space, self._terrain.rng
        self._count += 1
        is_lost = terrain.best is FAILURE
        # With no bounds and no point that works, look ever further.
        reach = terrain.scale * np.where(terrain.boxed | (not is_lost), 1.0, 1.1 ** min(self._count, 100))
        low = np.maximum(space.lower, terrain.best_x - reach) - 0.5 * space.integer
        high = np.minimum(space.upper, terrain.best_x + reach) + 0.5 * space.integer
        if is_lost or not self._has_budget or self._count % 3 == 0:
            return terrain.snap(rng.uniform(low, high)), WIDE_STEP * terrain.scale
        spread = 0.2 * 2 ** rng.uniform(-1.5, 0.5) * (high - low)
        return terrain.snap(rng.normal(terrain.best_x, spread)), NEAR_STEP * terrain.scale

    def note(self, walker: Walker, rival: Value) -> None:
        """Take in how a descent ended."""
        terrain = self._terrain
        if beats(walker.value, rival):
            self._repeats = self._fruitless = 0
            self._last_gain = terrain.log.evaluations
        else:
            known = is_level(walker.value, rival) or terrain.are_close(walker.x, terrain.best_x)
            self._repeats, self._fruitless = (self._repeats + 1) * known, self._fruitless + 1
