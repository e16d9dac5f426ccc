"""This module finds the evaluations near a design, and how far they have taken each random input."""

from collections import defaultdict

import numpy as np

from asem_cli.engine.acquisition.reliability import axial_directions
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.space import Vector

# An evaluation is near a design if no variable differs by more than this fraction of its range.
MAX_NEAR_FRACTION = 0.1
# Axial distances are standard normal scores. They are measured in these steps, at least as far as this.
DISTANCE_STEP, MIN_REACH = 0.05, 8.0
# A value has reached a step if it falls short by no more than this fraction of the first step.
ROUNDING_ALLOWANCE = 1e-4


class Neighbourhood:
    """A neighbourhood is a box of modelled inputs, around one design in all its scenarios and draws.

    The designs of a Pareto front are too many to test, so with several objectives the box has no bounds.
    """

    def __init__(self, evaluator: Evaluator, x: Vector, axial_distance: float) -> None:
        """The box reaches at least to the axial points at `axial_distance`."""
        self._grid = _distance_grid(axial_distance)
        self._history, contexts = evaluator.context_history, evaluator.context_history.contexts
        self._fidelity, n_inputs = len(contexts.costs) - 1, contexts.n_uncertain_inputs
        design, space = evaluator.with_fixed_variables(x), contexts.input_space

        def inputs_at(draws: Vector, scenarios: np.ndarray | int = 0) -> Vector:
            designs, scenarios = np.tile(design, (len(draws), 1)), np.broadcast_to(scenarios, len(draws))
            return contexts.inputs(designs, scenarios, self._fidelity, draws)[:, contexts.modelled]

        # Each axis is (grid, modelled inputs), and leads from the nominal values along one side of an input.
        self._axes = [inputs_at(np.outer(self._grid, each)) for each in axial_directions(n_inputs)]
        zero_draws = np.zeros((contexts.n_scenarios, n_inputs))
        self._nominal_inputs = inputs_at(zero_draws, np.arange(contexts.n_scenarios))
        reachable = np.vstack([self._nominal_inputs, *self._axes])
        ranges = np.where(space.bounded, space.upper - space.lower, abs(reachable).max(axis=0))
        has_front = evaluator.problem.traits.n_objectives > 1
        margin = np.inf if has_front else MAX_NEAR_FRACTION * np.where(space.categorical, 0.0, ranges)
        self._low, self._high = reachable.min(axis=0) - margin, reachable.max(axis=0) + margin

    def evaluated(self) -> list[EvaluatedPoint]:
        """List the evaluations at the highest fidelity that lie in the box."""
        points = self._history.training_data(self._fidelity)
        return [point for point in points if ((self._low <= point.x) & (point.x <= self._high)).all()]

    def draws_by_scenario(self) -> list[Vector]:
        """Return for each scenario its evaluations in here, as draws about the design: (points, inputs).

        A draw has standard normal scores. An input that no draw can move needs no test, and scores NaN.
        """
        points = np.reshape([point.x for point in self.evaluated()], (-1, len(self._low)))
        distances = np.full((len(points), len(self._axes)), np.nan)
        for column, axis in enumerate(self._axes):
            if (outward := axis[1] - axis[0]).any():
                # The journal rounds a drawn value, so it may fall just short of its own place on the axis.
                positions = points @ outward + ROUNDING_ALLOWANCE * outward @ outward
                is_reached = axis @ outward <= positions[:, None]
                distances[:, column] = (is_reached * self._grid).max(axis=1)
        downward, upward = np.hsplit(distances, 2)
        draws = upward - downward
        is_scenario_input = np.ptp(self._nominal_inputs, axis=0) > 0
        rows_by_scenario = defaultdict[tuple[float, ...], list[int]](list)
        for row, point in enumerate(points):
            rows_by_scenario[tuple(point[is_scenario_input])].append(row)
        return [draws[rows_by_scenario[tuple(inputs[is_scenario_input])]] for inputs in self._nominal_inputs]


def _distance_grid(distance: float) -> Vector:
    """Return the axial distances that can be measured, from 0 to `MIN_REACH` or else to this distance."""
    return DISTANCE_STEP * np.arange(round(max(distance, MIN_REACH) / DISTANCE_STEP) + 1.0)


def axial_distances(draws: Vector) -> Vector:
    """Return how far down and how far up these draws have taken each random input, as (2, inputs)."""
    distances = np.stack([-draws, draws]).max(axis=1, initial=0.0)
    return np.where(np.isnan(distances), np.inf, distances)
