"""The Bayesian optimisation step: a space-filling initial design, then the acquisition function's maximiser.

It is the same for one objective or several, under noise, and with contexts. Those change only the rule for
the incumbents, which fits the posterior and says what there is to improve on.
"""

import math
from collections import deque
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from asem_cli.engine.acquisition.expected_improvement import ExpectedImprovement
from asem_cli.engine.acquisition.maximiser import AcquisitionMaximiser
from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.regions import SearchRegion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.engine.surrogate.fitting import MAX_TRAINING_POINTS

MAX_INITIAL_DESIGN = 20
# After so many tries that give no new design, none is taken to be left.
MAX_TRIES = 10
# A batch of this size or more gets a rougher maximisation.
LARGE_BATCH = 5
# A prediction's time grows as this power of its contexts, since a part of it is fixed.
COST_EXPONENT = 0.7
# With one objective, the maximiser starts from so many of the best designs.
COUNT_STARTS = 8
# Below this the acquisition function promises next to nothing. An early model may be too sure of that, so
# it must say so for this many designs in a row.
MIN_ACQUISITION, MAX_UNPROMISING = 1e-4, 3


class AcquisitionProblem(NamedTuple):
    """This is all that one maximisation needs."""

    posterior: Posterior
    acquisition: ExpectedImprovement
    region: SearchRegion
    starts: Vector
    # Whether the best candidates are expected on the constraints, and are projected onto them.
    projects: bool
    # Whether the posterior covers the whole space, so that the maximum says what is left to gain.
    is_global: bool = True
    batch_size: int = 1
    # A design to take with no maximisation.
    answer: Vector | None = None


class IncumbentRule(Protocol):
    """This is what the step needs to know of the evaluations so far."""

    maximiser: AcquisitionMaximiser

    def evaluated(self) -> Vector:
        """Return the designs so far, as (points, variables)."""

    def excluded(self) -> Vector:
        """Return the designs that another evaluation would teach nothing about."""

    def has_initial_design(self, count_pending: int) -> bool: ...

    def acquisition_problem(self, pending: Vector) -> AcquisitionProblem:
        """Fit the posterior, and condition it on the pending designs."""

    def review(self, designs: list[Vector], problem: AcquisitionProblem) -> AcquisitionProblem | None:
        """Take note of the proposed designs, or else give a narrower problem to solve in their place."""


class Stagnation:
    """This is the step's stopping rule. Its owner says what counts as an improvement."""

    def __init__(self) -> None:
        # The proposals since the last improvement, and how many in a row promised next to nothing.
        self.fruitless = self.unpromising = 0

    def note_acquisition(self, value: float) -> None:
        self.unpromising = self.unpromising + 1 if value < MIN_ACQUISITION else 0

    def reset(self) -> None:
        self.fruitless = self.unpromising = 0

    def has_reached(self, patience: int) -> bool:
        return self.fruitless >= patience or self.unpromising >= MAX_UNPROMISING


class BayesianStep:
    """This proposes the next design to evaluate."""

    def __init__(self, terrain: Terrain, incumbents: IncumbentRule) -> None:
        self._terrain, self._incumbents, self._maximiser = terrain, incumbents, incumbents.maximiser
        self._batch = deque[Vector]()
        # The acquisition function's latest maximum over the whole space.
        self.acquisition_value = math.inf

    def next_design(self, pending: Vector) -> Vector | None:
        """Return a design that is neither excluded nor pending, or None if none was found."""
        terrain, maximiser = self._terrain, self._maximiser
        maximiser.keep_clear_of(np.vstack([self._incumbents.excluded(), pending]))
        if maximiser.designs is not None and not len(maximiser.new(maximiser.designs)):
            return None
        for _ in range(MAX_TRIES):
            if not self._batch:
                terrain.log.iterations += 1
                self._batch.extend(self._next_batch(pending))
            x = terrain.mended(self._batch.popleft()) if self._batch else None
            if x is not None and x not in terrain.history and not (x == pending).all(axis=1).any():
                return x
        return None

    def space_filling(self, pending: Vector) -> list[Vector]:
        """List one design that is far from all the others, if there is any. The first is the start."""
        seen = np.vstack([self._incumbents.evaluated(), pending])
        if not len(seen):
            return [self._terrain.space.start]
        if not self._terrain.space.size:
            return []
        self._maximiser.keep_clear_of(seen)
        return self._maximiser.least_like(seen[-MAX_TRAINING_POINTS - len(pending) :])

    def _next_batch(self, pending: Vector) -> list[Vector]:
        batch = list[Vector]()
        if self._incumbents.has_initial_design(len(pending)):
            with suppress(*MODEL_FAILURES):
                problem: AcquisitionProblem | None = self._incumbents.acquisition_problem(pending)
                while problem:
                    batch = self._maximise(problem) if problem.answer is None else [problem.answer]
                    problem = self._incumbents.review(batch, problem)
        return batch or self.space_filling(pending)

    def _maximise(self, problem: AcquisitionProblem) -> list[Vector]:
        posterior, acquisition = problem.posterior, problem.acquisition
        constraints = partial(posterior.median_constraints, objective_bound=acquisition.objective_bound)
        points, scores = self._maximiser.best(
            lambda points: acquisition(posterior.predict(points)),
            constraints if problem.projects else None,
            problem.starts,
            problem.region,
            is_quick=problem.batch_size >= LARGE_BATCH,
            relative_cost=posterior.count_contexts**COST_EXPONENT,
        )
        if problem.is_global:
            self.acquisition_value = math.exp(min(scores[0], 0.0))
        if problem.batch_size == 1:
            return [points[0]]
        return acquisition.greedy_batch(points, posterior.predict(points), problem.batch_size)
