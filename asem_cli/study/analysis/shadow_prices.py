"""This module estimates shadow prices: what the objective gains if one constraint is relaxed by 1%.

A price is a finite difference of optimal values, and not a Lagrange multiplier, so it holds even if another
constraint becomes active on the way. The problem is solved near the best design, with and without the
relaxation and with the discrete variables fixed, on each of several posterior draws of the local surrogate.
The price is the median of their gains, and its error follows from their scatter. It is a lower bound if the
relaxation takes the solution to the edge of the trust region.

A change of discrete values is priced only by evaluations: the gain is that of the best evaluated design that
the relaxation admits. `discrete_prices` finds such designs for a problem with no real variable.
"""

from functools import cached_property, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.subproblem.problem import Subproblem, SubproblemTerms
from asem_cli.engine.subproblem.sqp import solve_sqp
from asem_cli.study.analysis.discrete_prices import DiscreteProblem, has_discrete_prices, single_steps
from asem_cli.study.analysis.gradients import RELATIVE_DIFFERENCE_STEP
from asem_cli.study.analysis.local_surrogate import LocalSurrogate
from asem_cli.study.analysis.perturbed_problem import (
    MAX_BINDING_SLACK,
    MAX_PRICED_SLACK,
    RELATIVE_RELAXATION,
    PerturbedProblem,
    PerturbedProblemTerms,
    has_shadow_prices,
)

# A binding constraint whose price is 0 is reported only up to this slack.
MAX_ZERO_PRICE_SLACK = 0.01
# The subproblems have only so many columns of constraints, which are those with the least slack.
MAX_NEAR_ACTIVE_CONSTRAINTS = 200
MAX_PRICED_CONSTRAINTS = 12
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
# A gain is a lower bound unless so many of the draws' solutions lie inside the trust region.
MIN_INTERIOR_FRACTION = 0.8
# The scatter is widened by this factor, and joined by this fraction of the gain for the terms that a
# quadratic lacks. `benchmarks/honest_explanations.py` measures both.
ERROR_INFLATION, RELATIVE_TRUNCATION_ERROR = 1.25, 0.01
# A price is given if its error is within this fraction of it.
MAX_RELATIVE_ERROR = 0.15
# A gain up to this fraction of the objective is reported as 0.
NEGLIGIBLE_RELATIVE_GAIN = 1e-6
# A singular value below this fraction of the largest is put down to the error of finite differences.
RANK_TOLERANCE = 1e-6
# No constraint has this index, so relaxing it leaves the problem as it is.
NO_CONSTRAINT = -1


class ShadowPrices(NamedTuple):
    """Shadow prices are the objective's gains in its own unit, by the text of the relaxed constraint."""

    gains: dict[str, float]
    # These are standard errors. A lower bound has None, and so has a gain from evaluations.
    errors: dict[str, float | None]
    # The gains of these constraints are differences of two evaluations, and come from no model.
    from_evaluations: list[str]
    # These constraints are binding, but have no price that the evaluations support.
    undetermined: list[str]
    # Of those, these are a priori, and would admit other discrete values, which no evaluation may try.
    a_priori_barriers: list[str]
    # These are the names of each vector constraint's binding elements, the tightest first.
    binding_elements: dict[str, list[str]]

    @classmethod
    def empty(cls) -> "ShadowPrices":
        return cls({}, {}, [], [], [], {})


def estimate_shadow_prices(local: LocalSurrogate) -> ShadowPrices:
    """Return the price of each constraint that is binding, or alone excludes a better design."""
    prices = ShadowPrices.empty()
    if not has_shadow_prices(local.predictor.study):
        return prices
    problem: PerturbedProblem
    estimates, is_zero = dict[int, tuple[float, float | None] | None](), dict[int, bool]()
    if has_discrete_prices(local):
        problem = DiscreteProblem(local)
        is_zero = problem.settle_zero_prices()
        barriers = {index for index in problem.a_priori_indices if not is_zero.get(index, True)}
    else:
        problem = _ContinuousProblem(local)
        estimates = problem.estimate_gains() if len(local.continuous) else {}
        barriers = problem.a_priori_barriers(problem.best_x + single_steps(local))
    for index, label in enumerate(problem.constraint_labels):
        estimate, admitted = estimates.get(index), problem.admitted_designs.get(index)
        if admitted and not (estimate and estimate[0] >= admitted.gain):
            prices.gains[label], prices.errors[label] = admitted.gain, None
            prices.from_evaluations.append(label)
        elif estimate and (estimate[0] or index not in barriers):
            prices.gains[label], prices.errors[label] = estimate
        elif is_zero.get(index):
            prices.gains[label], prices.errors[label] = 0.0, None
            prices.from_evaluations.append(label)
        elif index in barriers:
            prices.undetermined.append(label)
            prices.a_priori_barriers.append(label)
        elif index in estimates or index in is_zero:
            prices.undetermined.append(label)
        if elements := problem.binding_elements(index):
            prices.binding_elements[label] = elements
    return prices


def binding_scenarios(local: LocalSurrogate) -> list[int]:
    """List the scenarios on whose outputs the objective or a binding constraint depends."""
    return PerturbedProblem(local).binding_scenarios() if has_shadow_prices(local.predictor.study) else []


class _ContinuousProblem(PerturbedProblem):
    """A continuous problem is a perturbed problem on the local surrogate, in the real variables."""

    def estimate_gains(self) -> dict[int, tuple[float, float | None] | None]:
        """Return the gains to report by constraint index, and None for a binding constraint that has none."""
        slacks, estimates = self.least_slacks(), dict[int, tuple[float, float | None] | None]()
        for rank, (index, slack) in enumerate(sorted(slacks.items(), key=lambda item: item[1])):
            is_priced = rank < MAX_PRICED_CONSTRAINTS and slack < MAX_PRICED_SLACK
            if not (estimate := self._estimate_gain(index) if is_priced else None):
                if slack < MAX_BINDING_SLACK:
                    estimates[index] = None
            elif estimate[0] or slack <= MAX_ZERO_PRICE_SLACK:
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
        if not (estimate := self._summarise_gains(gains)):
            return None
        gain, error = estimate
        if gain and (~is_limited).mean() < MIN_INTERIOR_FRACTION:
            return gain - LOWER_BOUND_Z_SCORE * error, None
        return gain, error

    def _summarise_gains(self, gains: Vector) -> tuple[float, float] | None:
        """Return the median of the draws' gains with its error, or None if they disagree.

        The scatter is that of a normal distribution with the same quantile of the deviations. A draw with no
        gain has NaN.
        """
        if np.isfinite(gains).mean() < ERROR_QUANTILE:
            return None
        gain = float(np.nanmedian(gains))
        deviations = np.nan_to_num(abs(gains - gain), nan=np.inf)
        z_score = NormalDist().inv_cdf((1 + ERROR_QUANTILE) / 2)
        scatter = np.quantile(deviations, ERROR_QUANTILE, method="higher") / z_score
        error = float(np.hypot(ERROR_INFLATION * scatter, RELATIVE_TRUNCATION_ERROR * gain))
        negligible_gain = NEGLIGIBLE_RELATIVE_GAIN * float(abs(self._at_best.objective[0]))
        if max(abs(gain), error) <= negligible_gain:
            return 0.0, negligible_gain
        return (gain, error) if 0 < error <= MAX_RELATIVE_ERROR * gain else None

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

    def _predict_terms(self, points: Vector, draw: int) -> PerturbedProblemTerms:
        outputs = [self._local.predict(points, scenario, draw) for scenario in self._scenarios]
        return self._terms_of_scenarios(points, outputs)
