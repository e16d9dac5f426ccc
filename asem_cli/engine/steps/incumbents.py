"""The rule for the incumbents where one evaluation shows a design's value: the best design, or the front."""

import math

import numpy as np

from asem_cli.engine.acquisition.design_composite import DesignComposite
from asem_cli.engine.acquisition.expected_improvement import ExpectedImprovement
from asem_cli.engine.acquisition.maximiser import AcquisitionMaximiser
from asem_cli.engine.acquisition.posterior import MEDIAN, Posterior
from asem_cli.engine.acquisition.regions import SearchRegion, choose_centre
from asem_cli.engine.core.front import Front, objectives_of
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps.bayesian import COUNT_STARTS, MAX_INITIAL_DESIGN, AcquisitionProblem
from asem_cli.engine.steps.region_schedule import RegionKind, RegionSchedule
from asem_cli.engine.surrogate.fitting import MAX_TRAINING_POINTS, Focus, Metric, fit_model
from asem_cli.engine.surrogate.surrogate import Surrogate

# For a front, one fit gives a design for every so many evaluations made, which bounds the time for each.
EVALUATIONS_PER_BATCH_DESIGN, MAX_BATCH = 150, 24
# A local model takes so many evaluations for each variable and at least, or by chance twice that.
LOCAL_POINTS_PER_VARIABLE, MIN_LOCAL_POINTS = 6, 24
# A corrected design is corrected again while that leaves no more than this share of its violation.
MAX_REMAINING_VIOLATION = 0.3
# Under noise, a design may be the incumbent if its predicted feasibility is above this.
MIN_FEASIBILITY = 0.5


class ObservedIncumbents:
    """The incumbents are the non-dominated evaluations, or under noise the lowest posterior median."""

    def __init__(self, terrain: Terrain) -> None:
        """It listens at once, so that it learns from what is added before the first design is asked for."""
        self._terrain, self._history, question = terrain, terrain.history, terrain.question
        self._seeks_front = terrain.uses(Step.PARETO_SEARCH)
        self.front = Front(terrain.history, question.traits.count_objectives)
        self.maximiser = AcquisitionMaximiser(terrain)
        self._composite = DesignComposite(question, terrain.history, self.front)
        self._global, self._local = (
            Posterior(self._composite, Surrogate(terrain.space, question, is_noisy=self._history.is_noisy))
            for _ in range(2)
        )
        self._schedule = RegionSchedule(has_extremes=self._seeks_front)
        # For each proposed design: its kind of region, and the violation below which it is corrected.
        self._proposed: dict[bytes, tuple[RegionKind, float]] = {}
        self._near_misses: list[Call] = []
        # Under noise, this is the call with the lowest posterior median.
        self.best_by_posterior: Call | None = None
        terrain.history.listeners.append(self._note)

    def evaluated(self) -> Vector:
        return self._history.points

    def excluded(self) -> Vector:
        return self._history.points

    def has_initial_design(self, count_pending: int) -> bool:
        """A front must know the whole space, where one objective needs only the way down."""
        space, count = self._terrain.space, len(self._history.calls)
        self.maximiser.variation.cover(np.array([each.x for each in self.front.calls]))
        size = space.size + 4 if self._seeks_front else 2 + (space.size + int(space.unordered.sum())) // 2
        return count > 1 and count + count_pending >= min(size, MAX_INITIAL_DESIGN)

    def acquisition_problem(self, pending: Vector) -> AcquisitionProblem:
        terrain, kind, leaders = self._terrain, self._next_kind(), self._leaders()
        centre = leaders[choose_centre(self.front.objectives, terrain.rng, is_extreme=kind.seeks_extremes)]
        posterior = self._global if kind.is_global else self._local
        training, region = self._fit(posterior, leaders, centre)
        corrected, violation = self._second_order_correction(posterior)
        self._latest = kind, violation
        front, others = self._reference_objectives(posterior, training)
        acquisition = ExpectedImprovement(
            front, others, objectives_of(centre), seeks_extremes=kind.seeks_extremes
        )
        if len(near := pending[region.contains(pending)]):
            acquisition.add_pending(posterior.predict(near))
            posterior.condition_on_pending(near)
        trained = set(training)
        lies_on_constraints = not self._seeks_front or terrain.uses(Step.EQUALITY_CORRECTION)
        batch_size = 1 + self._seeks_front * (terrain.log.evaluations // EVALUATIONS_PER_BATCH_DESIGN)
        return AcquisitionProblem(
            posterior,
            acquisition,
            region,
            starts=np.array([centre.x, *(each.x for each in leaders if each in trained)]),
            projects=lies_on_constraints and bool(centre.value.constraints),
            is_global=kind.is_global,
            batch_size=min(batch_size, MAX_BATCH),
            answer=corrected,
        )

    def review(self, designs: list[Vector], problem: AcquisitionProblem) -> None:
        self._proposed |= {x.tobytes(): self._latest for x in designs}

    def _note(self, call: Call, _: Value) -> None:
        if proposed := self._proposed.pop(call.x.tobytes(), None):
            kind, max_violation = proposed
            kind.note_outcome(has_improved=self.front.calls[-1:] == [call])
            if self._terrain.uses(Step.EQUALITY_CORRECTION) and 0 < call.value.violation < max_violation:
                self._near_misses.append(call)

    @property
    def _min_local_points(self) -> int:
        wanted = LOCAL_POINTS_PER_VARIABLE * self._terrain.space.size
        return min(max(wanted, MIN_LOCAL_POINTS), MAX_TRAINING_POINTS)

    def _next_kind(self) -> RegionKind:
        """Local regions begin once evaluations are plenty, and take over as the training set fills."""
        made = max(len(self._history.calls), self._terrain.log.evaluations)
        return self._schedule.next(
            global_share=min(MAX_TRAINING_POINTS / made, 1.0) if self._seeks_front else 1.0,
            local_share=min(made / MAX_TRAINING_POINTS, 1.0) ** 2 * (made > 1.5 * self._min_local_points),
        )

    def _leaders(self) -> list[Call]:
        """List the front. With one objective, or while the front is empty, list the best calls."""
        if self.front.calls and self._seeks_front:
            return self.front.calls
        return sorted(self._history.calls, key=lambda each: each.value.standing)[:COUNT_STARTS]

    def _fit(
        self, posterior: Posterior, leaders: list[Call], centre: Call
    ) -> tuple[list[Call], SearchRegion]:
        """Return the calls that the surrogate took, and the region that they cover."""
        rng, variation = self._terrain.rng, self.maximiser.variation
        metric = Metric.of(self._terrain.space, variation.corners, self._global.surrogate.relevances())
        calls = list(dict.fromkeys([*self._history.calls, *leaders]))
        if posterior is self._global:
            rows = rng.permutation(len(leaders))[: MAX_TRAINING_POINTS // 3].tolist()
            focus = Focus(np.array([leaders[row].x for row in rows]), len(rows), metric=metric)
        else:
            count = min(self._min_local_points * int(rng.integers(1, 3)), MAX_TRAINING_POINTS, len(calls) - 1)
            focus = Focus(centre.x[None], count, count, metric)
        training = fit_model(
            posterior.surrogate, calls, focus, box=variation.corners, outputs_of=self._composite.outputs_of
        )
        if posterior is self._global:
            return training, SearchRegion(variation.widths, metric, centre.x)
        return training, SearchRegion.around(centre.x, np.array([each.x for each in training]), metric)

    def _reference_objectives(self, posterior: Posterior, training: list[Call]) -> tuple[Vector, Vector]:
        """Return the objectives of the incumbents, and of those together with the other calls."""
        front, worked = self.front.objectives, [each for each in training if not self.front.has_failed(each)]
        if self._history.is_noisy and not self._seeks_front:
            # The best draw is a lucky one.
            prediction = posterior.predict(np.array([each.x for each in worked]))
            rows = np.flatnonzero(prediction.log_feasibility > np.log(MIN_FEASIBILITY))
            rows = rows[np.argsort(prediction.objectives[MEDIAN, rows, 0])[:1]]
            front = prediction.objectives[MEDIAN, rows]
            self.best_by_posterior = worked[rows[0]] if len(rows) else None
        elif self.front.calls and not self._seeks_front:
            # The composite objective may be a monotone function of the user's.
            front = self._observed(posterior, self.front.calls)[0]
        return front, np.vstack([front, self._observed(posterior, worked)[0]])

    def _observed(self, posterior: Posterior, calls: list[Call]) -> list[Vector]:
        """Return the objectives and the constraints of calls that worked, each as (calls, columns)."""
        points, outputs = np.array([each.x for each in calls]), self._composite.outputs_of(calls)
        return [each[0] for each in posterior.evaluate(points, outputs[None], np.zeros(0))]

    def _second_order_correction(self, posterior: Posterior) -> tuple[Vector | None, float]:
        """Project a design that only missed an equality, since chance alone never hits so thin a band.

        Also return the violation below which the next design is corrected in its turn.
        """
        while self._near_misses:
            call = self._near_misses.pop()
            is_dominated = (self.front.objectives <= objectives_of(call)).all(axis=1).any()
            if is_dominated or self.front.has_failed(call):
                continue
            errors = self._observed(posterior, [call])[1] - posterior.median_constraints(call.x[None])
            (corrected,) = self.maximiser.onto(
                lambda points, errors=errors: posterior.median_constraints(points) + errors,  # type: ignore[misc]
                call.x[None],
            )
            return corrected, MAX_REMAINING_VIOLATION * call.value.violation
        return None, math.inf
