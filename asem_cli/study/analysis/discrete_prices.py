"""This module finds the designs that set the shadow prices of a problem with no real variable.

Such a price is the gain of the best evaluated design that a relaxation admits, so no model enters the figure.
A model only proposes designs, and says whether a price of 0 is settled.

The best design's neighbourhood has the designs that move one or two variables to their next values. Two let
one member shrink while another grows. The problem is solved there by enumeration, with and without a
relaxation, on each posterior draw of a factorial model. A move that gains is then extrapolated.
"""

from collections import Counter
from functools import cached_property

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.study.analysis.factorial_model import N_DRAWS, FactorialModel, estimable_moves
from asem_cli.study.analysis.local_surrogate import MAX_LOCAL_VARIABLES, LocalSurrogate
from asem_cli.study.analysis.perturbed_problem import (
    MAX_BINDING_SLACK,
    RELAXED_BOUND,
    AdmittedDesign,
    PerturbedProblem,
    has_shadow_prices,
)

# The model learns from so many evaluated designs of up to so many steps, those with the fewest first.
MAX_DESIGNS, MAX_STEPS = 300, 4
# All the draws of the neighbourhood's outputs are held in memory, so they are limited to so many numbers.
MAX_DRAWN_VALUES = 50_000_000
# A statement about the neighbourhood is accepted if it holds in this fraction of the draws.
MIN_AGREEMENT = 0.95
# This is the row of the best design in its neighbourhood.
BEST_ROW = 0


def ordered_indices(local: LocalSurrogate) -> np.ndarray:
    """Return the indices of the discrete variables that have an order and a range, and are active."""
    predictor, formulation = local.predictor, local.predictor.formulation
    space = formulation.design_space.space
    is_active = ~formulation.conditions.inactive_mask(predictor.best_x[None])[0]
    return np.flatnonzero(space.integer & ~space.categorical & (space.lower < space.upper) & is_active)


def single_steps(local: LocalSurrogate) -> Vector:
    """Return the moves of one ordered variable to its next value that stay within the bounds."""
    space, best_x = local.predictor.formulation.design_space.space, local.predictor.best_x
    axes = np.eye(space.size)[ordered_indices(local)]
    steps = np.vstack([-axes, axes])
    is_inside = (space.clip(best_x + steps) == best_x + steps).all(axis=1)
    return np.asarray(steps[is_inside])


def has_discrete_prices(local: LocalSurrogate) -> bool:
    """Return whether a study has inequalities to price in a neighbourhood, which needs exact outputs."""
    study, n_ordered = local.predictor.study, len(ordered_indices(local))
    if len(local.continuous) or study.is_noisy or study.is_manual or not has_shadow_prices(study):
        return False
    n_outputs = len(local.output_spreads) * study.formulation.context_space.n_scenarios
    fits_in_memory = 2 * n_ordered**2 * n_outputs * N_DRAWS <= MAX_DRAWN_VALUES
    has_inequalities = bool(PerturbedProblem(local).least_slacks())
    return 0 < n_ordered <= MAX_LOCAL_VARIABLES and fits_in_memory and has_inequalities


class DiscreteProblem(PerturbedProblem):
    """A discrete problem is a perturbed problem over the best design, its steps, and then their pairs."""

    def __init__(self, local: LocalSurrogate) -> None:
        super().__init__(local)
        space, grey_box = self._formulation.design_space.space, local.predictor.grey_box
        self._steps = steps = single_steps(local)
        moves_other_variable = steps @ steps.T == 0
        self._pairs = np.argwhere(np.triu(moves_other_variable))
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

    def settle_zero_prices(self) -> dict[int, bool]:
        """Return, for each constraint that matters, whether its relaxation is known to gain nothing here.

        A constraint matters if it is binding, or alone excludes a better design.
        """
        is_zero = {}
        for index, slack in self.least_slacks().items():
            gains_nothing = self._solutions(index, RELAXED_BOUND) == BEST_ROW
            optimum, optimum_without = (self._optima(index, bound) for bound in (0.0, np.inf))
            excludes_better = (optimum_without < optimum).mean() >= MIN_AGREEMENT
            may_gain = np.median(optimum - self._optima(index, RELAXED_BOUND)) > 0
            if slack < MAX_BINDING_SLACK or excludes_better or may_gain:
                # Draws that know little agree on 0, since they seldom put a design just beyond a bound.
                is_zero[index] = not self._unknown_rows.size and gains_nothing.mean() >= MIN_AGREEMENT
        return is_zero

    def designs_to_evaluate(self) -> Vector:
        """Return the extrapolations, the unknown designs, and then the draws' solutions by frequency."""
        solutions = [self._solutions(index, RELAXED_BOUND) for index in (None, *self.least_slacks())]
        is_wanted = self._is_allowed & ~self._is_evaluated & ~self._has_failed
        counts = Counter(np.concatenate(solutions).tolist())
        rows = [*self._unknown_rows.tolist(), *dict(counts.most_common())]
        extrapolations = (self._extrapolate(*item) for item in self.admitted_designs.items())
        points = [point for point in extrapolations if point is not None]
        points += [self._points[row] for row in rows if is_wanted[row]]
        return np.array(list(dict.fromkeys(map(tuple, points))))

    def _extrapolate(self, constraint_index: int, admitted: AdmittedDesign) -> Vector | None:
        """Return a new design farther along an admitted design's move, if the relaxation leaves room for one.

        It is the farthest that the constraints' secants admit. If that is ruled out, the way is bisected.
        """
        space, grey_box = self._formulation.design_space.space, self._local.predictor.grey_box
        move, at_best = admitted.point - self.best_x, self._at_best.constraints[0]
        if move[space.categorical | ~space.integer].any() or len(admitted.constraints) != len(at_best):
            return None
        n_taken = int(np.gcd.reduce(np.rint(move).astype(int)))
        slopes = (admitted.constraints - at_best) / n_taken
        bounds = RELAXED_BOUND * (self._at_best.constraint_of_column == constraint_index)
        is_rising = slopes > 0
        n_admitted = (bounds - at_best)[is_rising] / slopes[is_rising]
        n_steps = int(n_admitted.min(initial=(space.upper - space.lower)[move != 0].min()))
        tried = {entry.x for entry in self._local.predictor.study.evaluations}
        while n_steps > n_taken:
            farther = space.clip(self.best_x + move / n_taken * n_steps)
            (point,) = grey_box.reset_inactive_variables(farther[None])
            is_new = self._formulation.design_space.decode(point) not in tried
            if is_new and grey_box.is_a_priori_feasible(point[None])[0]:
                return np.asarray(point)
            n_steps = (n_steps + n_taken) // 2
        return None

    def _solutions(self, constraint_index: int | None, bound: float) -> np.ndarray:
        """Return the row of each draw's best design, with one constraint's bound at so many relaxations."""
        objectives, values = self._draws
        bounds = [bound if index == constraint_index else 0.0 for index in self.least_slacks()]
        return np.asarray(np.where((values <= bounds).all(axis=2), objectives, np.inf).argmin(axis=1))

    def _optima(self, constraint_index: int, bound: float) -> Vector:
        objectives, _ = self._draws
        return np.asarray(objectives[np.arange(N_DRAWS), self._solutions(constraint_index, bound)])

    @cached_property
    def _draws(self) -> tuple[Vector, Vector]:
        """These are the objectives, (draws, designs), and worst values, (draws, designs, inequalities).

        A design that no relaxation would admit has an infinite objective.
        """
        outputs = [self._draw_outputs(scenario) for scenario in self._scenarios]
        indices = list(self.least_slacks())
        objectives = np.zeros((N_DRAWS, len(self._points)))
        values = np.zeros((*objectives.shape, len(indices)))
        reaches_below, reaches_above = np.zeros((2, len(self._points), self._at_best.equalities.size), bool)
        for draw in range(N_DRAWS):
            terms = self._terms_of_scenarios(self._points, [each[draw] for each in outputs])
            objectives[draw] = np.where(np.isfinite(terms.objective), terms.objective, np.inf)
            reaches_below |= terms.equalities <= terms.equality_tolerances
            reaches_above |= terms.equalities >= -terms.equality_tolerances
            for column, index in enumerate(indices):
                is_own = terms.constraint_of_column == index
                values[draw, :, column] = terms.constraints[:, is_own].max(axis=1)
        # No single draw meets an equality, so it counts as possible wherever the draws cover it.
        may_meet_equalities = (reaches_below & reaches_above).all(axis=1)
        objectives[:, ~(self._is_distinct & ~self._has_failed & may_meet_equalities)] = np.inf
        # Round-off must not exclude the best design, nor let an a priori constraint exclude an allowed one.
        values[:, BEST_ROW] = 0.0
        is_known_to_hold = self._is_allowed[:, None] & np.isin(indices, self.a_priori_indices)
        values[:, is_known_to_hold] = 0.0
        return objectives, values

    @cached_property
    def _unknown_rows(self) -> np.ndarray:
        """These are the rows of the allowed designs whose effects are not estimable.

        A pair counts only if one of its steps is not allowed alone, since the steps cover the other pairs.
        """
        has_steps = (self._nearby_evaluations(scenario)[0] for scenario in self._scenarios)
        is_known = np.all([estimable_moves(has_step, self._pairs) for has_step in has_steps], axis=0)
        is_allowed_step = self._is_allowed[1 : 1 + len(self._steps)]
        is_known[len(self._steps) :] |= is_allowed_step[self._pairs].all(axis=1)
        rows = 1 + np.flatnonzero(~is_known)
        is_possible = self._is_allowed & self._is_distinct & ~self._has_failed
        return np.asarray(rows[is_possible[rows]])

    def _nearby_evaluations(self, scenario: int) -> tuple[Mask, Vector]:
        """Return the steps of the evaluated designs that the model learns from, and their outputs."""
        points, outputs = self._evaluations(scenario)
        offsets = np.where(self._formulation.conditions.inactive_mask(points), 0.0, points - self.best_x)
        distances_along_steps = offsets @ self._steps.T
        has_step = distances_along_steps == 1
        n_steps = has_step.sum(axis=1)
        has_only_steps = (has_step @ self._steps == offsets).all(axis=1)
        is_near = has_only_steps & (n_steps > 0) & (n_steps <= MAX_STEPS)
        rows = np.flatnonzero(is_near)[np.argsort(n_steps[is_near], kind="stable")][:MAX_DESIGNS]
        return has_step[rows], outputs[rows]

    def _draw_outputs(self, scenario: int) -> Vector:
        """Return the draws of one scenario's outputs, as (draws, designs, outputs)."""
        has_step, nearby_outputs = self._nearby_evaluations(scenario)
        model, at_best = FactorialModel(has_step, self._pairs), self._outputs_at_best[scenario]
        draws = np.tile(at_best, (N_DRAWS, len(self._points), 1))
        changes, spreads = nearby_outputs - at_best, self._local.output_spreads
        columns_by_output = self._local.predictor.split_outputs(np.arange(len(spreads), dtype=float)[None])
        # The elements of one output share their random numbers. Independent ones would make it seem unlikely
        # that an unknown design meets a constraint in all of them.
        for seed, (columns,) in enumerate(columns_by_output.values()):
            for column in columns.astype(int):
                draws[:, 1:, column] += model.draw_changes(changes[:, column], spreads[column], seed).T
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
