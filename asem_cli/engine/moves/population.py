"""Seeing past small valleys and noise: CMA-ES with a margin on the integers, led by a regression."""

import math
from contextlib import suppress

import numpy as np

from asem_cli.engine.core.protocol import FAILURE, Steps, Value, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import is_usable, lead, outputs
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.beam import lowest_points
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.surrogate.distribution import Distribution
from asem_cli.engine.surrogate.regression import count_terms
from asem_cli.engine.surrogate.smoothing import Surrogate, fit_surrogate


class Populations:
    def __init__(self) -> None:
        # How many have searched the whole box.
        self.wide = 0
        # The walkers of those that are running.
        self.running: list[Walker] = []


def is_large(terrain: Terrain) -> bool:
    """Too large for the lattice, so that only a population models all its variables."""
    return len(terrain.variables.ordered) > tuning.MAX_LATTICE_VARIABLES


def suits_population(terrain: Terrain, value: Value) -> bool:
    """Under constraints the models of a descent do better, unless values are noisy or rounded."""
    size, roughness = len(terrain.variables.ordered), terrain.roughness
    if not (0 < size <= tuning.MAX_MODELLED and terrain.uses(Step.CMA_ES) and is_usable(value)):
        return False
    # Rounding does not hide the way to the feasible region, and no random sample keeps an equality.
    is_hidden = roughness.is_rounded and not value.violation and not terrain.cells.has_equalities()
    return (size > 1 and not value.constraints) or roughness.is_noisy or is_hidden


def smooth(walker: Walker) -> Steps[bool]:
    """In noise or rounding, a regression over many points finds gains that no single step shows."""
    terrain, before = walker.terrain, walker.value
    if not (terrain.roughness.is_limited and suits_population(terrain, before)):
        return False
    population = Population(walker, is_local=True)
    yield from population.run()
    return walker.adopt(population.walker) and terrain.roughness.is_clear_gain(walker.value, before)


class Population:
    """It moves in the ordered variables, as offsets from `origin` in units of their scales."""

    def __init__(self, origin: Walker, *, is_local: bool = False) -> None:
        terrain = self._terrain = origin.terrain
        space, self._origin = terrain.variables.ordered_space, origin.x
        self._units = np.maximum(terrain.scales.widths[terrain.variables.ordered], 1e-100) + space.integer
        # One step of each integer, and 0 for each real.
        self._cells = space.integer / self._units
        self._low, self._high = (
            self._place(terrain.variables.moved(origin.x, np.full(space.size, side)))
            for side in (-1e100, 1e100)
        )
        self._memory = terrain.memory(Populations)
        self._is_survey = is_large(terrain) and not self._memory.wide
        # A survey counts as wide, though it stays near its origin.
        self._counts_as_wide = self._is_survey or not is_local
        is_local |= self._is_survey
        growth = 1 if is_local else tuning.POPULATION_GROWTH ** min(self._memory.wide, tuning.MAX_GROWTHS)
        members = int((4 + 3 * math.log(space.size)) * growth)
        members = max(members, min(terrain.log.workers, tuning.MAX_FILLING * members))
        middle = np.where(
            terrain.variables.boxed[terrain.variables.ordered] & (not is_local),
            (self._low + self._high) / 2,
            0.0,
        )
        sigma = tuning.LOCAL_SIGMA if is_local else tuning.WIDE_SIGMA
        self._cloud = Distribution(middle, sigma, tuning.MARGIN * self._cells, members)
        self._surrogate: Surrogate | None = None
        self._fitted_at = -math.inf
        self.walker = Walker(terrain, origin.x, FAILURE, tuning.LAST_STEP * terrain.scales.widths)

    def run(self) -> Steps[None]:
        if self._counts_as_wide:
            self._memory.wide += 1
        self._memory.running.append(self.walker)
        try:
            yield from self._evolve()
        finally:
            self._memory.running.remove(self.walker)

    def _evolve(self) -> Steps[None]:
        cloud, terrain, idle, record = self._cloud, self._terrain, 0.0, FAILURE
        patience = tuning.IDLE_GENERATIONS * (10 + 30 * len(cloud.mean) / cloud.members)
        patience /= 1 if terrain.roughness.is_limited else terrain.log.workers**tuning.HASTE
        if self._is_survey:
            # Among so many variables it would contract long before a regression had a point for each term.
            count = int(tuning.SURVEY * count_terms(len(cloud.mean)))
            yield from together(map(terrain.evaluate, self._points(cloud.sample(terrain.rng, count))))
        while idle < patience and not self._has_contracted():
            terrain.log.iterations += 1
            middle = yield from self._generation()
            # Under noise the best draw improves by luck alone, and the middle one does not.
            standing = middle if terrain.roughness.is_noisy else self.walker.value
            if lead(standing, record) > terrain.roughness.luck(standing) / 2:
                idle, record = 0, standing
            else:
                idle += tuning.NOISY_IDLE if terrain.roughness.is_limited else 1
        if terrain.roughness.is_limited and (best := self._lowest()) is not None:
            yield from self.walker.visit(self._points(best))

    def _has_contracted(self) -> bool:
        """A descent then does better, unless the values are noisy or rounded."""
        reals = 1e-9 if self._terrain.roughness.is_limited else tuning.CONTRACTED
        return not (self._cloud.deviations > np.where(self._cells, tuning.FROZEN * self._cells, reals)).any()

    def _generation(self) -> Steps[Value]:
        """Return the value of the middle member."""
        cloud, terrain = self._cloud, self._terrain
        noise = terrain.roughness.deviations(
            self.walker.value if is_usable(self.walker.value) else terrain.history.best
        )
        self._refit(noise)
        samples = cloud.sample(terrain.rng, cloud.members * (tuning.OVERSAMPLING if self._surrogate else 1))
        if (best := self._lowest()) is not None:
            samples[0] = best
        points = self._points(samples)
        if self._surrogate:
            points = points[_ranked(self._surrogate(self._place(points)))[: cloud.members]]
        values: list[Value] = yield from together(map(self.walker.visit, points))
        places = self._place(points)
        order = sorted(range(len(values)), key=values.__getitem__)
        sigma = cloud.sigma
        if self._surrogate and noise.any() and all(map(is_usable, values)):
            found, predicted = np.array([outputs(each) for each in values]), self._surrogate(places)
            # The more of the misfit that noise explains, the more the model is believed.
            belief = tuning.BELIEF * np.minimum(1.0, noise**2 / (self._surrogate.misfit + 1e-300))
            order = _ranked(found + belief * (predicted - found)).tolist()
        cloud.update(places[order])
        if self._surrogate and noise.any() and self._is_below_noise(self._surrogate, noise):
            cloud.sigma = min(
                max(cloud.sigma, sigma * tuning.REGROWTH), tuning.WIDE_SIGMA / cloud.shape.max()
            )
        yield from self.walker.refresh()
        return sorted(values)[len(values) // 2]

    def _is_below_noise(self, surrogate: Surrogate, noise: Vector) -> bool:
        """Whether the model varies over the distribution by less than the noise. Such steps teach nothing."""
        samples = self._cloud.sample(self._terrain.rng, 30, with_floors=False).clip(self._low, self._high)
        return bool((surrogate(samples).std(axis=0) < tuning.SIGNAL * noise)[noise > 0].all())

    def _refit(self, noise: Vector) -> None:
        cloud, terrain = self._cloud, self._terrain
        cost = count_terms(len(cloud.mean)) ** 3 / tuning.FIT_COST_PER_POINT
        if terrain.log.evaluations - self._fitted_at < cost:
            return
        # The best point of a cell is a lucky one, and in noise or rounding the cells are too coarse.
        offsets, found = (terrain.draws if terrain.roughness.is_limited else terrain.cells).around(
            self._origin
        )
        spread, self._fitted_at = np.maximum(cloud.deviations, self._cells / 2), terrain.log.evaluations
        self._surrogate = fit_surrogate(offsets / self._units, found, cloud.mean, spread, noise)

    def _lowest(self) -> Vector | None:
        """Where the model of the objective is lowest, within reach of the distribution."""
        if self._surrogate is None or len(self._surrogate.misfit) > 1:
            return None
        model, centre, spread, _ = self._surrogate
        units, whole, middle = self._units, self._cells > 0, self._place(self._points(self._cloud.mean))
        gradient = model.gradients[0] + model.hessians[0] @ ((middle - centre) / spread)
        hessian = model.hessians[0]
        reach = tuning.MODEL_REACH * np.maximum(self._cloud.deviations, self._cells / 2) * units
        reach = np.where(whole, np.ceil(reach), reach)
        low, high = ((side - middle) * units for side in (self._low, self._high))
        low, high = (np.clip(np.where(whole, np.rint(side), side), -reach, reach) for side in (low, high))
        size = spread * units
        with suppress(*MODEL_FAILURES):
            steps = lowest_points(gradient / size, hessian / np.outer(size, size), size, low, high, whole)
            lowest: Vector = middle + steps[0] / units
            return lowest
        return None

    def _points(self, places: Vector) -> Vector:
        return self._terrain.variables.moved(self._origin, places * self._units)

    def _place(self, points: Vector) -> Vector:
        places: Vector = (points - self._origin)[..., self._terrain.variables.ordered] / self._units
        return places


def _ranked(found: Vector) -> np.ndarray:
    """By violation, then by the objective."""
    return np.lexsort((found[:, 0], found[:, 1:].max(axis=1, initial=0.0)))
