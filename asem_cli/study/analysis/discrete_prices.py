"""This module estimates the shadow prices of a design that has ordered discrete variables and no real one.

The best design's neighbourhood has the designs that move one or two variables to their next values. Two let
one member shrink while another grows. The problem is solved there by enumeration, with and without a
relaxation, on each posterior draw of a factorial model. A design that was evaluated keeps its true outputs,
so evaluating the draws' solutions settles a price, as in Thompson sampling.
"""

from collections import Counter
from functools import cached_property

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.study.analysis.factorial_model import N_DRAWS, FactorialModel, estimable_steps
from asem_cli.study.analysis.local_surrogate import MAX_LOCAL_VARIABLES, LocalSurrogate
from asem_cli.study.analysis.relaxed_problem import MAX_BINDING_SLACK, RelaxedProblem, has_shadow_prices

# The model learns from so many evaluated designs of up to so many steps, those with the fewest first.
MAX_DESIGNS, MAX_STEPS = 300, 4
# All the draws of the neighbourhood's outputs are held in memory, so they are limited to so many numbers.
MAX_DRAWN_VALUES = 50_000_000
# A gain jumps when one more design is admitted, so the error covers nearly all the draws.
ERROR_QUANTILE = 0.95
# A design that meets a relaxed bound exactly may exceed it by this fraction of a relaxation.
ROUND_OFF = 1e-9


def ordered_indices(local: LocalSurrogate) -> np.ndarray:
    """Return the indices of the discrete variables that have an order and a range, and are active."""
    predictor, formulation = local.predictor, local.predictor.formulation
    space = formulation.design_space.space
    is_active = ~formulation.conditions.inactive_mask(predictor.best_x[None])[0]
    return np.flatnonzero(space.integer & ~space.categorical & (space.lower < space.upper) & is_active)


def has_neighbourhood(local: LocalSurrogate) -> bool:
    """Return whether a study's prices come from a neighbourhood, which needs exact outputs."""
    study, n_ordered = local.predictor.study, len(ordered_indices(local))
    if len(local.continuous) or study.is_noisy or study.is_manual or not has_shadow_prices(study):
        return False
    n_outputs = len(local.output_spreads) * study.formulation.context_space.n_scenarios
    return 0 < n_ordered <= MAX_LOCAL_VARIABLES and 2 * n_ordered**2 * n_outputs * N_DRAWS <= MAX_DRAWN_VALUES


class DiscreteProblem(RelaxedProblem):
    """A discrete problem is a relaxed problem over the best design, its steps, and then their pairs."""

    def __init__(self, local: LocalSurrogate) -> None:
        super().__init__(local)
        space, grey_box = self._formulation.design_space.space, local.predictor.grey_box
        axes = np.eye(space.size)[ordered_indices(local)]
        steps = np.vstack([-axes, axes])
        self._steps = steps = steps[(space.clip(self.best_x + steps) == self.best_x + steps).all(axis=1)]
        self._pairs = np.argwhere(np.triu(steps @ steps.T == 0))
        moves = np.vstack([np.zeros(space.size), steps, steps[self._pairs].sum(axis=1)])
        self._points = grey_box.reset_inactive_variables(self.best_x + moves)
        self._is_allowed = grey_box.is_a_priori_feasible(self._points)
        # A step that switches off the other variable of its pair repeats a design.
        is_inactive = self._formulation.conditions.inactive_mask(self._points)
        self._is_distinct = ~(is_inactive & (moves != 0)).any(axis=1)

    def neighbours(self) -> Vector:
        """Return the best design, and those one step away that keep the a priori constraints."""
        n_points = 1 + len(self._steps)
        return self._points[:n_points][self._is_allowed[:n_points]]

    def estimate_gains(self, observed_gains: dict[int, float]) -> dict[int, tuple[float, float] | None]:
        """Return the gain and error of each constraint that is binding or alone excludes a better design.

        They are None if the draws disagree. `observed_gains` are those of evaluated designs at any distance.
        """
        (objectives, _), estimates = self._draws, {}
        solutions = self._solutions(None, 0.0)
        optima = self._optima(solutions)
        # Draws that know little agree on a gain of 0, since they seldom put a design just beyond a bound.
        is_settled = (
            not self._unknown_neighbours.size and self._is_evaluated[solutions].mean() >= ERROR_QUANTILE
        )
        for index, slack in self.least_slacks().items():
            observed_optima = objectives[:, 0] - observed_gains.get(index, 0.0)
            gains = optima - np.minimum(self._optima(self._solutions(index, 1.0)), observed_optima)
            excludes_better = (self._optima(self._solutions(index, np.inf)) < optima).mean() >= ERROR_QUANTILE
            if slack < MAX_BINDING_SLACK or excludes_better or np.median(gains) > 0:
                estimates[index] = self._summarise_gains(gains, ERROR_QUANTILE) if is_settled else None
        return estimates

    def designs_to_evaluate(self) -> Vector:
        """Return the unknown neighbours, and then the draws' unevaluated solutions by their frequency."""
        solutions = [self._solutions(index, 1.0) for index in (None, *self.least_slacks())]
        is_wanted = self._is_allowed & ~self._is_evaluated & ~self._has_failed
        counts = Counter(np.concatenate(solutions).tolist())
        rows = dict.fromkeys([*self._unknown_neighbours.tolist(), *dict(counts.most_common())])
        return self._points[[row for row in rows if is_wanted[row]]]

    def _solutions(self, constraint_index: int | None, n_relaxations: float) -> np.ndarray:
        """Return the row of each draw's best design, with one constraint relaxed or with none."""
        objectives, values = self._draws
        bounds = [
            n_relaxations + ROUND_OFF if index == constraint_index else 0.0 for index in self.least_slacks()
        ]
        return np.asarray(np.where((values <= bounds).all(axis=2), objectives, np.inf).argmin(axis=1))

    def _optima(self, solutions: np.ndarray) -> Vector:
        objectives, _ = self._draws
        return np.asarray(objectives[np.arange(N_DRAWS), solutions])

    @cached_property
    def _draws(self) -> tuple[Vector, Vector]:
        """These are the objectives, (draws, designs), and worst values, (draws, designs, inequalities).

        A design that no relaxation would admit has an infinite objective.
        """
        outputs = [self._draw_outputs(scenario) for scenario in self._scenarios]
        indices = list(self.least_slacks())
        objectives = np.zeros((N_DRAWS, len(self._points)))
        values = np.zeros((*objectives.shape, len(indices)))
        for draw in range(N_DRAWS):
            terms = self._terms_of_scenarios(self._points, [each[draw] for each in outputs])
            is_possible = self._is_distinct & ~self._has_failed & np.isfinite(terms.objective)
            is_possible &= (abs(terms.equalities) <= terms.equality_tolerances).all(axis=1)
            objectives[draw] = np.where(is_possible, terms.objective, np.inf)
            for column, index in enumerate(indices):
                values[draw, :, column] = terms.constraints[:, terms.constraint_of_column == index].max(
                    axis=1
                )
        # Round-off must not exclude the best design, nor let an a priori constraint exclude an allowed one.
        a_priori = [index for index, each in enumerate(self._parsed.constraints) if each.is_a_priori]
        values[:, self._is_allowed[:, None] & np.isin(indices, a_priori)] = values[:, 0] = 0.0
        return objectives, values

    @cached_property
    def _unknown_neighbours(self) -> np.ndarray:
        """These are the rows of the allowed neighbours whose effects are not estimable."""
        has_steps = (self._nearby_evaluations(scenario)[0] for scenario in self._scenarios)
        is_known = np.all([estimable_steps(has_step) for has_step in has_steps], axis=0)
        rows = 1 + np.flatnonzero(~is_known)
        return rows[(self._is_allowed & ~self._has_failed)[rows]]

    def _nearby_evaluations(self, scenario: int) -> tuple[Mask, Vector]:
        """Return the steps of the evaluated designs that the model learns from, and their outputs."""
        points, outputs = self._evaluations(scenario)
        offsets = np.where(self._formulation.conditions.inactive_mask(points), 0.0, points - self.best_x)
        has_step = offsets @ self._steps.T == 1
        n_steps = has_step.sum(axis=1)
        is_near = (has_step @ self._steps == offsets).all(axis=1) & (n_steps > 0) & (n_steps <= MAX_STEPS)
        rows = np.flatnonzero(is_near)[np.argsort(n_steps[is_near], kind="stable")][:MAX_DESIGNS]
        return has_step[rows], outputs[rows]

    def _draw_outputs(self, scenario: int) -> Vector:
        """Return the draws of one scenario's outputs, as (draws, designs, outputs)."""
        has_step, nearby_outputs = self._nearby_evaluations(scenario)
        model, at_best = FactorialModel(has_step, self._pairs), self._outputs_at_best[scenario]
        draws = np.tile(at_best, (N_DRAWS, len(self._points), 1))
        for column, changes in enumerate((nearby_outputs - at_best).T):
            draws[:, 1:, column] += model.draw_changes(changes, self._local.output_spreads[column]).T
        points, outputs = self._evaluations(scenario)
        evaluated_rows = self._rows_among(points)
        draws[:, evaluated_rows >= 0] = outputs[evaluated_rows[evaluated_rows >= 0]]
        return draws

    def _evaluations(self, scenario: int) -> tuple[Vector, Vector]:
        """Return one scenario's distinct evaluated points, and their outputs."""
        points, outputs = self._local.evaluations_varying(np.arange(len(self.best_x)), scenario)
        points, rows = np.unique(points, axis=0, return_index=True)
        return points, outputs[rows]

    @cached_property
    def _is_evaluated(self) -> Mask:
        by_scenario = [self._rows_among(self._evaluations(scenario)[0]) for scenario in self._scenarios]
        return np.asarray(np.min(by_scenario, axis=0) >= 0)

    @cached_property
    def _has_failed(self) -> Mask:
        study = self._local.predictor.study
        failed = [self._formulation.encode(each.x) for each in study.evaluations if study.failure_cause(each)]
        is_among = self._rows_among(np.array([point for point in failed if point is not None])) >= 0
        return is_among & ~self._is_evaluated

    def _rows_among(self, points: Vector) -> np.ndarray:
        """Return the row that each design of the neighbourhood has among these points, or else −1."""
        row_by_point = {tuple(point): row for row, point in enumerate(points.tolist())}
        return np.array([row_by_point.get(tuple(point), -1) for point in self._points.tolist()])
