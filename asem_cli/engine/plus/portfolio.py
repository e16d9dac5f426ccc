"""What to start when a worker is free, and when to stop starting."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.descent import Descent
from asem_cli.engine.plus.moves.population import evolve
from asem_cli.engine.plus.state.terrain import Terrain
from asem_cli.engine.plus.state.values import beats, is_level
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import FAILURE, Fork, Steps, Value
from asem_cli.engine.space import Vector


class Portfolio:
    """Each job has a walker, and the job whose walker is best gets the workers first."""

    def __init__(self, terrain: Terrain, has_budget: bool) -> None:
        self._terrain, self._has_budget = terrain, has_budget
        self._walkers: dict[int, Walker] = {}
        # The best value at which a descent has run out of moves.
        self._settled = FAILURE
        self._descents = self._repeats = self._fruitless = self._last_gain = 0
        self._populations = 0
        self._is_evolving = False
        self._spent = {"descent": 0.0, "population": 0.0}
        terrain.log.begin_stage(float(tuning.WIDE_STEP * terrain.scale.max(initial=0.0)))

    def run(self) -> Steps[None]:
        yield Fork(
            map(self._next_job, count()), rank=lambda number: (self._walkers[number].value[:2], number)
        )

    def _next_job(self, number: int) -> Steps[None] | None:
        terrain = self._terrain
        if len(self._walkers) > 2 * len(terrain.log.pending) + 8:
            return None  # they all wait for the same few points
        if self._is_best_deserted():
            return self._descend(
                number, terrain.best_x, tuning.NEAR_STEP if self._descents else tuning.WIDE_STEP
            )
        if not self._descents:
            return self._descend(number, terrain.space.start, tuning.WIDE_STEP)
        if not self._is_worthwhile():
            return None
        if self._is_populations_turn():
            return self._evolve(number)
        return self._descend(number, *self._next_start())

    def _is_best_deserted(self) -> bool:
        """Whether it came from outside or from a move that was dropped, so that no descent has seen it."""
        return all(beats(self._terrain.best, each) for each in (self._settled, *self._values()))

    def _values(self) -> Iterator[Value]:
        return (walker.value for walker in self._walkers.values())

    def _is_worthwhile(self) -> bool:
        terrain = self._terrain
        if terrain.best is FAILURE:
            return self._descents <= 50 + 10 * terrain.space.size
        if not terrain.uses("restarts"):
            return False
        if self._walkers and beats(terrain.best, self._settled):
            return True  # the leader is not done, so a free worker costs no time
        allowance = min(tuning.ALLOWANCE_PER_VARIABLE * terrain.space.size, tuning.MAX_ALLOWANCE)
        within_allowance = self._has_budget or terrain.log.evaluations - self._last_gain < allowance
        return (
            within_allowance and self._repeats < tuning.MAX_REPEATS and self._fruitless < tuning.MAX_FRUITLESS
        )

    def _is_populations_turn(self) -> bool:
        terrain = self._terrain
        if self._is_evolving or not (
            self._has_budget and terrain.uses("population") and len(terrain.ordered) > 1
        ):
            return False
        if terrain.best is FAILURE or terrain.best.constraints:
            return False
        return self._spent["population"] <= tuning.POPULATION_SHARE * self._spent["descent"]

    def _next_start(self) -> tuple[Vector, float]:
        """A point and a first step: anywhere in the box, or near the best point, by turns."""
        terrain, space, rng = self._terrain, self._terrain.space, self._terrain.rng
        is_lost = terrain.best is FAILURE
        # With no bounds and no point that works, look ever further.
        reach = terrain.scale * np.where(terrain.boxed | (not is_lost), 1.0, 1.1 ** min(self._descents, 100))
        low = np.maximum(space.lower, terrain.best_x - reach) - 0.5 * space.integer
        high = np.minimum(space.upper, terrain.best_x + reach) + 0.5 * space.integer
        anywhere = rng.uniform(low, high)
        if is_lost or not self._has_budget or self._descents % 3 == 0:
            return terrain.snap(anywhere), tuning.WIDE_STEP
        near = rng.normal(terrain.best_x, 0.2 * 2 ** rng.uniform(-1.5, 0.5) * (high - low))
        labels = np.where(rng.random(space.size) < 0.5, anywhere, terrain.best_x)
        return terrain.snap(np.where(space.unordered, labels, near)), tuning.NEAR_STEP

    def _descend(self, number: int, x: Vector, step: float) -> Steps[None]:
        terrain, is_first, began = self._terrain, not self._descents, self._terrain.log.evaluations
        self._descents += 1
        walker = self._walkers[number] = Walker(terrain, x, FAILURE, step * terrain.scale)
        yield from walker.visit(x)
        if walker.value is not FAILURE or is_first:
            yield from Descent(walker, lambda: self._rival(number)).run()
        self._spent["descent"] += (terrain.log.evaluations - began + 1) * (not is_first)
        del self._walkers[number]
        if beats(walker.value, self._settled) and not any(
            each[:2] <= walker.value[:2] for each in self._values()
        ):
            self._settled, self._last_gain = walker.value, terrain.log.evaluations
            self._repeats = self._fruitless = 0
            terrain.log.has_converged = walker.value.violation == 0
        elif not beats(terrain.best, self._settled):
            known = is_level(walker.value, self._settled) or terrain.are_close(walker.x, terrain.best_x)
            self._repeats, self._fruitless = (self._repeats + 1) * known, self._fruitless + 1

    def _rival(self, number: int) -> Value:
        """The value that a descent must beat to lead. Of two at one point, the earlier leads."""
        own = self._walkers[number].value[:2], number
        ahead = [walker.value for other, walker in self._walkers.items() if (walker.value[:2], other) < own]
        if not ahead and self._is_best_deserted():
            self._walkers[number].move_if_better(self._terrain.best_x, self._terrain.best)
        return min([self._settled, *ahead])

    def _evolve(self, number: int) -> Steps[None]:
        terrain, began = self._terrain, self._terrain.log.evaluations
        self._is_evolving = True
        walker = self._walkers[number] = Walker(
            terrain, terrain.best_x, FAILURE, tuning.NEAR_STEP * terrain.scale
        )
        scout = Walker(terrain, walker.x, FAILURE, walker.steps)
        yield from evolve(scout, self._populations)
        self._populations += 1
        self._is_evolving = False
        self._spent["population"] += terrain.log.evaluations - began + 1
        yield from self._descend(number, scout.x, tuning.NEAR_STEP / 2)
