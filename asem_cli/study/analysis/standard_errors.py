"""This module estimates the standard errors of a least-squares fit, from the search's own evaluations.

They are the usual ones of a linearised fit (Bates and Watts, "Nonlinear Regression Analysis and Its
Applications", 1988): the roots of the diagonal of s²(JᵀJ)⁻¹, where J is the Jacobian of the residuals and s²
is their sum of squares over the degrees of freedom. There are two departures:

- A priori equalities confine the variables, so J is taken within the null space of their gradients. Bounds
  and other constraints are ignored.
- J is itself an estimate. A direction whose singular value is lost in J's error is taken to be
  unidentifiable, and the variables that take part in it get an infinite standard error.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.study.analysis.jacobian import JacobianEstimate, estimate_jacobian_at_origin
from asem_cli.study.formulas.decomposition import ObjectiveStructure, objective_structure
from asem_cli.study.formulas.functions import concatenate_columns
from asem_cli.study.problem.a_priori_constraints import APrioriConstraints
from asem_cli.study.problem.design_space import DesignSpace
from asem_cli.study.problem.domains import LogarithmicDomain, VariableValue
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.output_rounding import OutputRounding
from asem_cli.study.simulator.outcome import NamedOutputs

# A column of J counts as nonzero if its norm exceeds so many times its error, and this part of the largest.
MIN_SIGNAL_TO_NOISE, MIN_RELATIVE_COLUMN_NORM = 4, 1e-12
# The error of a nonzero column may be this fraction of its norm.
MAX_RELATIVE_COLUMN_ERROR = 0.1
# The error of a zero column may be this fraction of the largest norm. Beyond that, it was not measured.
MAX_ZERO_COLUMN_ERROR = 0.05
# With J's columns at unit norm, a direction is unidentifiable below this singular value, or so many errors.
MIN_SINGULAR_VALUE, MIN_SINGULAR_VALUE_TO_ERROR = 1e-6, 2
# A variable is unidentifiable if its axis has a larger component than this in those directions.
MAX_UNIDENTIFIABLE_COMPONENT = 0.01
# A greater correlation between two variables' errors draws a warning.
MAX_CORRELATION = 0.9999
# A variable near 0 is scaled by this fraction of the values that the search gave it.
MIN_SCALE_FRACTION = 0.01
# The equalities' gradients are differenced over this relative step, and their rank has this tolerance.
RELATIVE_DIFFERENCE_STEP, RANK_TOLERANCE = 1e-6, 1e-6
# Rounding is detected from the best evaluation and so many others. Without any, outputs have this error.
N_ROUNDING_SAMPLES, RELATIVE_ROUND_OFF = 3, 1e-15

NO_JACOBIAN_MESSAGE = (
    "There are no standard errors, since the evaluations near this design do not determine its gradients."
)
UNDERDETERMINED_MESSAGE = "There are fewer squares than real variables, so other designs fit as well."


class EvaluationWithOutputs(Protocol):
    """An evaluation, as far as a fit needs it, is a design's values and the simulator's outputs."""

    @property
    def x(self) -> Sequence[VariableValue]: ...

    @property
    def results(self) -> NamedOutputs: ...


class FitUncertainty(NamedTuple):
    """A fit's uncertainty is its variables' standard errors, with sentences for the result's message."""

    # The errors are by name. A vector has a list, with None for an element that was not fitted.
    errors: dict[str, Any]
    warnings: list[str]


def least_squares_residuals(
    formulation: Formulation, x: Sequence[VariableValue], outputs: NamedOutputs
) -> Vector | None:
    """Return an evaluation's residuals, or None unless the one objective is a sum of squares."""
    objective = formulation.parsed(outputs).objective
    if not objective or formulation.further_objectives:
        return None
    structure = objective_structure(objective, formulation.sign)
    if not _is_sum_of_squares(structure):
        return None
    terms = formulation.formula_evaluator(x, outputs).evaluate_all(structure.squared_terms)
    residuals: Vector = concatenate_columns(*terms)[0]
    return residuals


def _is_sum_of_squares(structure: ObjectiveStructure) -> bool:
    """Return whether the objective has only squares and constants, and some square depends on an output."""
    return (
        not (structure.absolute_terms or structure.max_terms)
        and not any(term.depends_on_outputs or term.depends_on_variables for term in structure.other_terms)
        and any(term.depends_on_outputs for term in structure.squared_terms)
    )


def standard_errors(
    formulation: Formulation,
    evaluations: Iterable[EvaluationWithOutputs],
    at_best: Sequence[EvaluationWithOutputs],
) -> FitUncertainty:
    """Return the standard errors of the real variables at the best design. Unless it is a fit, it has none.

    `at_best` has the evaluations of that design, of which there are several only under noise.
    """
    design_space, space = formulation.design_space, formulation.design_space.space
    if not at_best or least_squares_residuals(formulation, at_best[0].x, at_best[0].results) is None:
        return FitUncertainty({}, [])
    is_active = np.array([value is not None for value in formulation.mask_inactive_values(at_best[0].x)])
    continuous = np.flatnonzero(~space.integer & (space.lower < space.upper) & is_active)
    if not len(continuous):
        return FitUncertainty({}, [])
    residuals = _LocalResiduals(formulation, evaluations, at_best, continuous)
    basis = residuals.null_space_basis
    n_data_points, n_free = residuals.n_data_points, basis.shape[1]
    if n_data_points < n_free:
        return FitUncertainty({}, [UNDERDETERMINED_MESSAGE])
    if n_data_points == n_free or not n_free:
        return FitUncertainty({}, [])
    if (estimate := residuals.estimate_jacobian()) is None:
        return FitUncertainty({}, [NO_JACOBIAN_MESSAGE])

    reduced_covariance, unidentifiable_directions = _unscaled_covariance(estimate)
    covariance = basis @ reduced_covariance @ basis.T
    unidentifiable_components = np.linalg.norm(basis @ unidentifiable_directions, axis=1)
    is_unidentifiable = unidentifiable_components > MAX_UNIDENTIFIABLE_COMPONENT
    degrees_of_freedom = n_data_points - n_free + unidentifiable_directions.shape[1]
    residual_std = np.linalg.norm(residuals.best_residuals) / np.sqrt(degrees_of_freedom)
    errors = np.sqrt(covariance.diagonal()) * residuals.variable_scales * residual_std
    errors[is_unidentifiable] = np.inf

    has_no_effect = ~(estimate.jacobian @ basis.T).any(axis=0) & is_unidentifiable
    # Equalities correlate the variables by design, which deserves no warning.
    has_no_equalities = n_free == len(continuous)
    is_correlated = _is_almost_fully_correlated(covariance) & ~is_unidentifiable & has_no_equalities
    masks_by_warning = {
        "The fit does not depend on {}.": has_no_effect,
        "The data cannot tell {} apart: other values fit as well.": is_unidentifiable & ~has_no_effect,
        "The data can hardly tell {} apart: their errors are almost fully correlated.": is_correlated,
    }
    labels = np.array(design_space.labels)[continuous]
    warnings = [text.format(", ".join(labels[mask])) for text, mask in masks_by_warning.items() if mask.any()]
    return FitUncertainty(_errors_by_name(design_space, continuous, errors), warnings)


def _is_almost_fully_correlated(covariance: Vector) -> np.ndarray:
    """Return, for each variable, whether its correlation with some other exceeds `MAX_CORRELATION`."""
    stds = np.sqrt(covariance.diagonal())
    correlations = abs(covariance) / (np.outer(stds, stds) + 1e-300) - np.eye(len(stds))
    return np.asarray((correlations > MAX_CORRELATION).any(axis=0))


def _errors_by_name(design_space: DesignSpace, indices: np.ndarray, errors: Vector) -> dict[str, Any]:
    """Return the errors of the elements at `indices`, by the names of the variables that have any."""
    error_by_index = dict(zip(indices.tolist(), errors.tolist(), strict=True))
    flat_errors = [error_by_index.get(index) for index in range(len(design_space.elements))]
    return {
        name: error
        for name, error in design_space.unflatten(flat_errors).items()
        if set(flat_errors[design_space.slices[name]]) != {None}
    }


class _LocalResiduals:
    """Local residuals are those of the evaluations that differ from the best in the fitted variables alone.

    An evaluation's offset from the best is divided by `variable_scales`, and then expressed in
    `null_space_basis`, which is (fitted variables, free directions).
    """

    def __init__(
        self,
        formulation: Formulation,
        evaluations: Iterable[EvaluationWithOutputs],
        at_best: Sequence[EvaluationWithOutputs],
        continuous: np.ndarray,
    ) -> None:
        self._formulation, self._best, self._continuous = formulation, at_best[0], continuous
        best = self._best.x
        held_indices = np.setdiff1d(np.arange(len(best)), continuous).tolist()
        n_residuals = len(self._residuals(self._best))
        self._evaluations, rows = [], []
        for evaluation in evaluations:
            if all(evaluation.x[index] == best[index] for index in held_indices):
                row = self._residuals(evaluation)
                if len(row) == n_residuals and np.isfinite(row).all():
                    self._evaluations.append(evaluation)
                    rows.append(row)
        self._residual_rows = np.array(rows)
        is_best = [evaluation.x == best for evaluation in self._evaluations]
        self.best_residuals = self._residual_rows[is_best].mean(axis=0)
        # A residual that is always 0, by a mask or a weight, gives no degree of freedom.
        self.n_data_points = int(self._residual_rows.any(axis=0).sum())
        points = np.array(
            [[evaluation.x[index] for index in continuous] for evaluation in self._evaluations], dtype=float
        )
        centre = points[is_best][0]
        searched_sizes = np.median(abs(points - centre), axis=0) + abs(points[0])
        self.variable_scales = np.maximum(abs(centre), MIN_SCALE_FRACTION * searched_sizes) + 1e-300
        self.null_space_basis = self._equality_null_space()
        self._offsets = (points - centre) / self.variable_scales @ self.null_space_basis

    def estimate_jacobian(self) -> JacobianEstimate | None:
        """Return the Jacobian along the free directions, or None if it cannot be measured well enough.

        A direction that has no effect gets a column of zeros. The search may have wandered far along it,
        which makes no evaluation less local, so a second pass leaves it out of the distances.
        """
        noise_level = self._min_noise_level()
        has_effect = np.ones(self.null_space_basis.shape[1], dtype=bool)
        for _ in range(2):
            weights = has_effect.astype(float)
            estimate = estimate_jacobian_at_origin(self._offsets, self._residual_rows, noise_level, weights)
            if estimate is None:
                return None
            norms = np.linalg.norm(estimate.jacobian, axis=0)
            errors = np.sqrt(estimate.covariance.diagonal())
            round_off = MIN_RELATIVE_COLUMN_NORM * norms.max()
            has_effect = norms > np.maximum(MIN_SIGNAL_TO_NOISE * errors, round_off)
            if has_effect.all() or not has_effect.any():
                break
        max_errors = np.where(
            has_effect, MAX_RELATIVE_COLUMN_ERROR * norms, MAX_ZERO_COLUMN_ERROR * norms.max()
        )
        if estimate is None or (errors > max_errors).any():
            return None
        return estimate._replace(jacobian=estimate.jacobian * has_effect)

    def _equality_null_space(self) -> Vector:
        """Return an orthonormal basis of the scaled directions along which the a priori equalities hold."""
        from scipy.linalg import null_space

        design_space = self._formulation.design_space
        a_priori_constraints = APrioriConstraints(self._formulation)
        x = design_space.encode(self._best.x)
        assert x is not None
        columns = []
        for index, scale in zip(self._continuous.tolist(), self.variable_scales, strict=True):
            domain = design_space.elements[index].domain
            coordinate_scale = 1.0 if isinstance(domain, LogarithmicDomain) else scale
            step = np.eye(len(x))[index] * RELATIVE_DIFFERENCE_STEP * coordinate_scale
            ends = np.array([x - step, x + step])
            scaled_step = np.diff(domain.decode_relaxed(ends[:, index], None))[0] / scale
            _, equalities = a_priori_constraints.constraint_values(ends)
            columns.append(np.diff(equalities, axis=0)[0] / (scaled_step + 1e-300))
        gradients = np.nan_to_num(np.array(columns).T)
        gradients = gradients[gradients.any(axis=1)]
        if not len(gradients):
            return np.eye(len(columns))
        normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        return np.asarray(null_space(normals, rcond=RANK_TOLERANCE))

    def _min_noise_level(self) -> float:
        """Return the norm of the residuals' error from the rounding of those outputs that vary.

        That is the rounding of printed digits if any is detected, and otherwise that of floats.
        """
        best, rounding = self._best, OutputRounding()
        varying = {
            name: value
            for name, value in best.results.items()
            if any(not np.array_equal(value, other.results.get(name, [])) for other in self._evaluations)
        }
        # Perturbing other evaluations first only shows the detector more digits.
        for other in self._evaluations[-N_ROUNDING_SAMPLES:]:
            rounding.perturb({name: other.results[name] for name in varying if name in other.results})
        with_round_off = {name: value * (1 + RELATIVE_ROUND_OFF) for name, value in varying.items()}
        perturbed_outputs = {**best.results, **(rounding.perturb(varying) or with_round_off)}
        perturbed_residuals = least_squares_residuals(self._formulation, best.x, perturbed_outputs)
        if perturbed_residuals is None or len(perturbed_residuals) != len(self.best_residuals):
            return 0.0
        return float(np.linalg.norm(perturbed_residuals - self._residuals(best)))

    def _residuals(self, evaluation: EvaluationWithOutputs) -> Vector:
        residuals = least_squares_residuals(self._formulation, evaluation.x, evaluation.results)
        assert residuals is not None
        return residuals


def _unscaled_covariance(estimate: JacobianEstimate) -> tuple[Vector, Vector]:
    """Return (JᵀJ)⁻¹ over the identifiable directions, and the unidentifiable directions as columns.

    The directions are the right singular vectors of J, once its columns are scaled to unit norm.
    """
    column_norms = np.linalg.norm(estimate.jacobian, axis=0)
    column_scales = np.where(column_norms > 0, column_norms, 1.0)
    _, singular_values, directions = np.linalg.svd(estimate.jacobian / column_scales, full_matrices=False)
    steps = directions / column_scales
    # A singular value is the norm of J·step, so its error is that of J along the step.
    errors = np.sqrt(np.einsum("ij,jk,ik->i", steps, estimate.covariance, steps).clip(0))
    is_unidentifiable = singular_values < np.maximum(MIN_SINGULAR_VALUE, MIN_SINGULAR_VALUE_TO_ERROR * errors)
    identifiable_steps = steps[~is_unidentifiable]
    covariance = (identifiable_steps.T / singular_values[~is_unidentifiable] ** 2) @ identifiable_steps
    return covariance, directions[is_unidentifiable].T
