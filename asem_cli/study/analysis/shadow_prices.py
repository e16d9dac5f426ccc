"""This module estimates shadow prices: what the objective gains if one constraint is relaxed by 1%.

A price is a finite difference of optimal values, and not a Lagrange multiplier, so it holds even if another
constraint becomes active on the way. The problem is solved near the best design, with and without the
relaxation and with the discrete variables fixed, on each of several posterior draws of the local surrogate.
The price is the median of their gains, and its error follows from their scatter. An evaluated design with
other discrete values gives a lower bound, if the relaxation would make it feasible. So does a solution that
the relaxation takes to the edge of the trust region. `discrete_prices` serves a design with no real variable.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.subproblem.problem import Subproblem, SubproblemTerms
from asem_cli.engine.subproblem.sqp import solve_sqp
from asem_cli.study.analysis.discrete_prices import DiscreteProblem, has_neighbourhood
from asem_cli.study.analysis.gradients import RELATIVE_DIFFERENCE_STEP
from asem_cli.study.analysis.local_surrogate import LocalSurrogate
from asem_cli.study.analysis.relaxed_problem import (
    MAX_BINDING_SLACK,
    MAX_PRICED_SLACK,
    RELATIVE_RELAXATION,
    RelaxedProblem,
    RelaxedProblemTerms,
    has_shadow_prices,
)
from asem_cli.study.store.study import Study

# A binding constraint whose price is 0 is reported only up to this slack.
MAX_ZERO_PRICE_SLACK = 0.01
# The subproblems have only so many columns of constraints, which are those with the least slack.
MAX_NEAR_ACTIVE_CONSTRAINTS = 200
MAX_PRICED_CONSTRAINTS, MAX_EXAMINED_EVALUATIONS = 12, 300
N_PRICE_DRAWS, MAX_SQP_ITERATIONS = 20, 15
# A solution may move this fraction of each variable's scale from the best design.
TRUST_RADIUS = 0.1
# A solution lies on a face of the trust region if it has moved this fraction of the radius.
MIN_FACE_FRACTION = 0.999
# A gain that the trust region limits is stated as a lower bound, so many errors below its estimate.
LOWER_BOUND_Z_SCORE = 2.0
# A draw has no gain if a solution violates a constraint by more than this fraction of a relaxation.
MAX_VIOLATION = 0.05
# The error covers this fraction of the draws.
ERROR_QUANTILE = 0.8
# A singular value below this fraction of the largest is put down to the error of finite differences.
RANK_TOLERANCE = 1e-6
# No constraint has this index, so relaxing it leaves the problem as it is.
NO_CONSTRAINT = -1


class ShadowPrices(NamedTuple):
    """Shadow prices are the objective's gains in its own unit, by the text of the relaxed constraint."""

    gains: dict[str, float]
    # These are standard errors. With None, the gain is a lower bound.
    errors: dict[str, float | None]
    # These constraints are binding, but have no price that the evaluations support.
    undetermined: list[str]
    # These are the names of each vector constraint's binding elements, the tightest first.
    binding_elements: dict[str, list[str]]


def estimate_shadow_prices(local: LocalSurrogate) -> ShadowPrices:
    """Return the price of each constraint that is binding, or alone excludes a better design."""
    study, prices = local.predictor.study, ShadowPrices({}, {}, [], {})
    if not has_shadow_prices(study):
        return prices
    problem = RelaxedProblem(local)
    observed_gains = _observed_gains(study, problem)
    estimates: Mapping[int, tuple[float, float | None] | None] = {}
    if len(local.continuous):
        estimates = _ContinuousProblem(local).estimate_gains(observed_gains)
    elif has_neighbourhood(local):
        estimates = DiscreteProblem(local).estimate_gains(observed_gains)
    for index, label in enumerate(problem.constraint_labels):
        if estimate := estimates.get(index):
            prices.gains[label], prices.errors[label] = estimate
        elif index in observed_gains:
            prices.gains[label], prices.errors[label] = observed_gains[index], None
        elif index in estimates:
            prices.undetermined.append(label)
        if elements := problem.binding_elements(index):
            prices.binding_elements[label] = elements
    return prices


def binding_scenarios(local: LocalSurrogate) -> list[int]:
    """List the scenarios on whose outputs the objective or a binding constraint depends."""
    return RelaxedProblem(local).binding_scenarios() if has_shadow_prices(local.predictor.study) else []


def _observed_gains(study: Study, problem: RelaxedProblem) -> dict[int, float]:
    """Return, by constraint index, the greatest gain of an evaluated design that the relaxation would admit.

    Only designs with other discrete values count, and none under noise.
    """
    if study.is_noisy:
        return {}
    best = study.formulation.sign * study.outcome()["fun"]
    better = [index for index in study.allowed_indices if study.ranks[index].f < best]
    better.sort(key=lambda index: study.ranks[index])
    gains: dict[int, float] = {}
    for entry_index in better[:MAX_EXAMINED_EVALUATIONS]:
        entry = study.entries[entry_index]
        if (point := study.formulation.encode(entry.x)) is None:
            continue
        outputs_by_name = {name: np.reshape(value, (1, -1)) for name, value in entry.results.items()}
        terms = problem.compute_terms(point[None], outputs_by_name, np.array([entry.constraints]))
        violated = set(terms.constraint_of_column[terms.constraints[0] > 0].tolist())
        differs_in_discrete = (point != problem.best_x)[study.design_space.space.integer].any()
        meets_equalities = (abs(terms.equalities) <= terms.equality_tolerances).all()
        if differs_in_discrete and meets_equalities and len(violated) == 1 and terms.constraints.max() <= 1:
            (index,) = violated
            gains[index] = max(gains.get(index, 0.0), best - study.ranks[entry_index].f)
    return gains


class _ContinuousProblem(RelaxedProblem):
    """A continuous problem is a relaxed problem on the local surrogate, in the real variables."""

    def estimate_gains(
        self, observed_gains: dict[int, float]
    ) -> dict[int, tuple[float, float | None] | None]:
        """Return the gains to report by constraint index, and None for a binding constraint that has none.

        A gain is left out if an evaluated design has a greater one.
        """
        slacks, estimates = self.least_slacks(), dict[int, tuple[float, float | None] | None]()
        for rank, (index, slack) in enumerate(sorted(slacks.items(), key=lambda item: item[1])):
            is_priced = rank < MAX_PRICED_CONSTRAINTS and slack < MAX_PRICED_SLACK
            if not (estimate := self._estimate_gain(index) if is_priced else None):
                if slack < MAX_BINDING_SLACK:
                    estimates[index] = None
            elif estimate[0] >= observed_gains.get(index, 0.0) and (
                estimate[0] or slack <= MAX_ZERO_PRICE_SLACK
            ):
                estimates[index] = estimate
        return estimates

    def _estimate_gain(self, constraint_index: int) -> tuple[float, float | None] | None:
        """Return the gain from relaxing one constraint with its error, or None if the draws disagree.

        If the trust region limits the gain, it is a lower bound, and its error is None.
        """
        if not self._is_identified:
            return None
        gains, is_limited = np.zeros(N_PRICE_DRAWS), np.zeros(N_PRICE_DRAWS, dtype=bool)
        for draw, (start, optimum) in enumerate(self._unrelaxed_optima):
            x, relaxed_optimum = self._solve(draw, constraint_index, start)
            gains[draw] = optimum - relaxed_optimum
            # A variable with no effect drifts to the same face in both solutions, and limits nothing.
            is_limited[draw] = (self._active_faces(x) & ~self._active_faces(start)).any()
        if not (estimate := self._summarise_gains(gains, ERROR_QUANTILE)):
            return None
        gain, error = estimate
        if gain and (~is_limited).mean() < ERROR_QUANTILE:
            return gain - LOWER_BOUND_Z_SCORE * error, None
        return gain, error

    def _active_faces(self, x: Vector) -> Mask:
        """Return on which lower and upper faces of the trust region a point lies, leaving out the bounds."""
        box, continuous = self._local.predictor.box, self._local.continuous
        steps = (x - self.best_x)[continuous] / (TRUST_RADIUS * self._local.scales)
        is_inside_bounds = ((box.lower < x) & (x < box.upper))[continuous]
        return np.asarray(is_inside_bounds & (np.array([-steps, steps]) >= MIN_FACE_FRACTION))

    @cached_property
    def _is_identified(self) -> bool:
        """The problem is identified if evaluations near by span the directions in which the design is free.

        Distant ones may agree on a trend that does not hold here.
        """
        basis = self._free_directions()
        regressions = map(self._local.regression, self.binding_scenarios())
        return all(regression.identifies_subspace(basis) for regression in regressions)

    def _free_directions(self) -> Vector:
        """Return an orthonormal basis of the null space of the active bounds and the a priori equalities.

        It is (real variables, directions), with each variable measured in its scale.
        """
        from scipy.linalg import null_space

        local, box = self._local, self._local.predictor.box
        is_free = ((box.lower < self.best_x) & (self.best_x < box.upper))[local.continuous]
        axes = np.eye(len(is_free))[is_free]
        if not is_free.any():
            return np.zeros((len(is_free), 0))
        steps = np.zeros((len(axes), box.size))
        steps[:, local.continuous] = RELATIVE_DIFFERENCE_STEP * local.scales * axes
        forward, backward = (box.clip(self.best_x + side * steps) for side in (1, -1))
        _, residuals = local.predictor.grey_box.a_priori_constraints(np.vstack([forward, backward]))
        lengths = (forward - backward)[:, local.continuous] @ (1 / local.scales)
        jacobian = np.nan_to_num(np.subtract(*np.split(residuals, 2)).T / lengths)
        # The rows are normalised, so that the rank does not depend on the equalities' units.
        normals = jacobian / (np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300)
        return np.asarray(axes.T @ null_space(normals, rcond=RANK_TOLERANCE) if len(normals) else axes.T)

    @cached_property
    def _near_active_columns(self) -> np.ndarray:
        return np.argsort(-self._at_best.constraints[0])[:MAX_NEAR_ACTIVE_CONSTRAINTS]

    @cached_property
    def _unrelaxed_optima(self) -> list[tuple[Vector, float]]:
        return [self._solve(draw, NO_CONSTRAINT, self.best_x) for draw in range(N_PRICE_DRAWS)]

    def _solve(self, draw: int, constraint_index: int, start: Vector) -> tuple[Vector, float]:
        """Return one draw's solution with a constraint relaxed, and its objective, or NaN if infeasible."""
        box, continuous = self._local.predictor.box, self._local.continuous
        units, radii = np.ones(box.size), np.zeros(box.size)
        units[continuous], radii[continuous] = self._local.scales, TRUST_RADIUS * self._local.scales
        low, high = box.clip(self.best_x - radii), box.clip(self.best_x + radii)
        evaluate = partial(self._subproblem_terms, draw, constraint_index)
        x = solve_sqp(Subproblem(evaluate, box, low, high, units), start, MAX_SQP_ITERATIONS).x
        terms = self._predict_terms(x[None], draw)
        # The solver stops early, so an equality has the same allowance as an inequality.
        allowances = terms.equality_tolerances + MAX_VIOLATION * RELATIVE_RELAXATION * terms.equality_scales
        meets_equalities = (abs(terms.equalities) <= allowances).all()
        is_feasible = meets_equalities and evaluate(x[None]).constraints.max(initial=0.0) <= MAX_VIOLATION
        return x, float(terms.objective[0]) if is_feasible else np.nan

    def _subproblem_terms(self, draw: int, constraint_index: int, points: Vector) -> SubproblemTerms:
        terms = self._predict_terms(points, draw)
        relaxed = terms.constraints - (terms.constraint_of_column == constraint_index)
        others, squares, absolutes, maxima = terms.objective_terms
        near_active = relaxed[:, self._near_active_columns]
        return SubproblemTerms(
            others, squares, absolutes, maxima, near_active, points[:, :0], terms.equalities
        )

    def _predict_terms(self, points: Vector, draw: int) -> RelaxedProblemTerms:
        outputs = [self._local.predict(points, scenario, draw) for scenario in self._scenarios]
        return self._terms_of_scenarios(points, outputs)
