"""What to start when a worker is free, and when to stop starting."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.protocol import FAILURE, Fork, Steps, Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import beats, is_level, lead
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.descent import Descent
from asem_cli.engine.moves.population import Population, Populations, suits_population
from asem_cli.engine.moves.selection import select_best
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker


class Portfolio:
    """Each job has a walker, and the job whose walker is best gets the workers first."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        self._walkers: dict[int, Walker] = {}
        # The best value at which a descent has run out of moves.
        self._settled = FAILURE
        self._descents = self._evolutions = self._repeats = self._fruitless = self._last_gain = 0
        # The evaluations that each kind of job has had, less a reward for each gain.
        self._spent = {"restart": 0.0, "population": tuning.POPULATION_DELAY * terrain.space.size}
        self._is_evolving, self._spends_budget = False, terrain.uses(Step.RESTARTS_UNTIL_BUDGET)
        terrain.log.begin_stage(float(tuning.WIDE_STEP * terrain.scales.widths.max(initial=0.0)))

    def run(self) -> Steps[None]:
        """It may be cut short, and run again."""
        self._walkers.clear()
        self._is_evolving = False
        yield Fork(
            map(self._next_job, count()), rank=lambda number: (self._walkers[number].value.standing, number)
        )

    def _next_job(self, number: int) -> Steps[None] | None:
        terrain = self._terrain
        if len(self._walkers) > 2 * len(terrain.log.pending) + 8:
            return None  # they all wait for the same few points
        if self._is_best_deserted():
            return self._descend(
                number, terrain.history.best_x, tuning.NEAR_STEP if self._descents else tuning.WIDE_STEP
            )
        if not self._descents:
            return self._descend(number, terrain.space.start, tuning.WIDE_STEP)
        if not self._is_worthwhile():
            return None
        if self._is_populations_turn():
            return self._charged("population", self._evolve(number))
        return self._charged("restart", self._descend(number, *self._next_start()))

    def _is_best_deserted(self) -> bool:
        """Whether it came from outside or from a move that was dropped, so that no descent has seen it."""
        terrain = self._terrain
        if terrain.roughness.is_noisy and self._descents and (self._walkers or self._settled is not FAILURE):
            return False  # only a selection moves it
        return all(beats(terrain.history.best, each) for each in (self._settled, *self._values()))

    def _values(self) -> Iterator[Value]:
        return (
            walker.value for walker in (*self._walkers.values(), *self._terrain.memory(Populations).running)
        )

    def _is_worthwhile(self) -> bool:
        terrain = self._terrain
        if terrain.history.best is FAILURE:
            if self._spends_budget and terrain.variables.boxed.any():
                return self._descents <= tuning.TRIES_IN_A_BOX
            return self._descents <= tuning.TRIES_WITHOUT_VALUE + 10 * terrain.space.size
        if not terrain.uses(Step.RESTARTS):
            return False
        if self._walkers and beats(terrain.history.best, self._settled):
            return True  # the leader is not done, so a free worker costs no time
        allowance = min(tuning.ALLOWANCE_PER_VARIABLE * terrain.space.size, tuning.MAX_ALLOWANCE)
        within_allowance = self._spends_budget or terrain.log.evaluations - self._last_gain < allowance
        return (
            within_allowance and self._repeats < tuning.MAX_REPEATS and self._fruitless < tuning.MAX_FRUITLESS
        )

    def _is_populations_turn(self) -> bool:
        terrain = self._terrain
        share = tuning.NOISY_POPULATION_SHARE if terrain.roughness.is_noisy else tuning.POPULATION_SHARE
        is_due = self._spent["population"] <= share * self._spent["restart"]
        # While restarts keep ending at the best point, there is nothing for it to see past.
        is_rugged = self._repeats < tuning.CALM_REPEATS or terrain.roughness.is_noisy
        return (
            is_due
            and is_rugged
            and not self._is_evolving
            and terrain.uses(Step.CMA_ES_RESTARTS)
            and suits_population(terrain, terrain.history.best)
        )

    def _charged(self, kind: str, job: Steps[None]) -> Steps[None]:
        log, began, before = self._terrain.log, self._terrain.log.evaluations, self._last_gain
        yield from job
        # Jobs side by side share the calls that are made meanwhile.
        cost = (log.evaluations - began) / (len(self._walkers) + 1) + 1
        if log.evaluations == began and self._terrain.roughness.is_noisy:
            # No two noisy descents end level, so a space that has been seen whole shows only by this.
            self._fruitless += tuning.MAX_FRUITLESS // tuning.MAX_REPEATS
        self._spent[kind] += cost if self._last_gain == before else 0.0

    def _next_start(self) -> tuple[Vector, float]:
        """A point and a first step: anywhere in the box, or near the best point, by turns."""
        terrain, space, rng = self._terrain, self._terrain.space, self._terrain.rng
        is_lost = terrain.history.best is FAILURE
        # With no bounds and no point that works, look ever further.
        reach = terrain.scales.widths * np.where(
            terrain.variables.boxed | (not is_lost), 1.0, 1.1 ** min(self._descents, 100)
        )
        low = np.maximum(space.lower, terrain.history.best_x - reach) - 0.5 * space.integer
        high = np.minimum(space.upper, terrain.history.best_x + reach) + 0.5 * space.integer
        anywhere = rng.uniform(low, high)
        # The least violation so far says little about where the feasible points are.
        if terrain.history.best.violation or not self._spends_budget or self._descents % tuning.TURNS == 0:
            return terrain.variables.snap(anywhere), tuning.WIDE_STEP
        if rng.random() < tuning.KICKS:
            # A few variables anywhere, and the rest as they are.
            is_kicked = rng.random(space.size) < (tuning.KICKED - 1) / space.size
            is_kicked[
                rng.choice(terrain.variables.integers if len(terrain.variables.integers) else space.size)
            ] = True
            return terrain.variables.snap(
                np.where(is_kicked, anywhere, terrain.history.best_x)
            ), tuning.NEAR_STEP
        near = rng.normal(
            terrain.history.best_x, 2 ** rng.uniform(*np.log2(tuning.NEAR_SPREADS)) * (high - low)
        )
        labels = np.where(rng.random(space.size) < 0.5, anywhere, terrain.history.best_x)
        return terrain.variables.snap(np.where(space.unordered, labels, near)), tuning.NEAR_STEP

    def _descend(self, number: int, x: Vector, step: float) -> Steps[None]:
        terrain, is_first = self._terrain, not self._descents
        self._descents += 1
        follows_outputs = self._descents % 2 == 1 or not terrain.uses(Step.COORDINATE_RESTARTS)
        if terrain.allowed and (allowed := terrain.allowed.near(x)) is not None:
            x = allowed
        walker = self._walkers[number] = Walker(terrain, x, FAILURE, step * terrain.scales.widths)
        yield from walker.visit(x)
        if is_first or not self._is_beyond_border(walker.value):
            yield from Descent(walker, _Entrant(self, number)).run(follows_outputs=follows_outputs)
        if (
            terrain.roughness.is_noisy
            and lead(self._settled, walker.value) < 2 * terrain.roughness.deviation(walker.value) + 1e-300
        ):
            yield from select_best(terrain, walker.x, tuning.SELECTION_CALLS)
            walker.x, walker.value = terrain.history.best_x, terrain.history.best
        del self._walkers[number]
        self._take_in(walker)

    def _is_beyond_border(self, value: Value) -> bool:
        """A failure shows no way back to where calls work, and nor does a flag."""
        history = self._terrain.history
        has_tripped = history.trips_a_flag(value)
        return value is FAILURE or (
            has_tripped and not history.best.violation and len(self._terrain.variables.reals) > 0
        )

    def _take_in(self, walker: Walker) -> None:
        terrain, settled = self._terrain, self._settled
        if beats(walker.value, settled) and not any(
            each.standing <= walker.value.standing for each in self._values()
        ):
            self._settled, terrain.log.has_converged = walker.value, walker.value.violation == 0
            if lead(walker.value, settled) > terrain.roughness.deviation(walker.value):
                self._repeats, self._fruitless, self._last_gain = 0, 0, terrain.log.evaluations
                return
        elif terrain.roughness.is_noisy:
            self._settled = terrain.history.best
        if not beats(terrain.history.best, self._settled):
            known = is_level(walker.value, settled) or terrain.scales.are_close(
                walker.x, terrain.history.best_x
            )
            is_repeat = known and not terrain.roughness.luck(walker.value)
            self._repeats = self._repeats + 1 if is_repeat else 0
            self._fruitless += 1

    def rival(self, number: int) -> Value:
        """The value that a descent must beat to lead."""
        return min([self._settled, *self._ahead_of(number)])

    def catch_up(self, number: int) -> None:
        if not self._ahead_of(number) and self._is_best_deserted():
            self._walkers[number].move_if_better(self._terrain.history.best_x, self._terrain.history.best)

    def _ahead_of(self, number: int) -> list[Value]:
        """Of two walkers at one point, the earlier is ahead."""
        own = self._walkers[number].value.standing, number
        return [each.value for other, each in self._walkers.items() if (each.value.standing, other) < own]

    def _evolve(self, number: int) -> Steps[None]:
        terrain, self._is_evolving = self._terrain, True
        origin = self._walkers[number] = Walker(
            terrain, terrain.history.best_x, FAILURE, terrain.scales.widths
        )
        self._evolutions += 1
        is_local = self._evolutions % tuning.WIDE_TURNS != 0
        population = Population(origin, is_local=is_local)
        yield from population.run()
        self._is_evolving = False
        yield from self._descend(number, population.walker.x, tuning.LAST_STEP)


class _Entrant(NamedTuple):
    """The race, as one descent sees it."""

    portfolio: Portfolio
    number: int

    def rival(self) -> Value:
        return self.portfolio.rival(self.number)

    def catch_up(self) -> None:
        self.portfolio.catch_up(self.number)
