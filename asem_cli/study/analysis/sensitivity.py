"""This module computes total-effect Sobol' indices on the surrogate, and the R² by which it is trusted.

The total effect of variable i on an output f is estimated as in Jansen, "Analysis of variance designs for
model output", 1999:

    Tᵢ = mean((f(A) − f(Aᵢ))²) / (2·Var f)

A is a space-filling sample of the designs that meet the a priori constraints, and Aᵢ is A with column i taken
from a random permutation of A's rows. Such constraints make the variables dependent, which the estimator does
not allow for, so a pair whose second design violates one is dropped. If too few remain, or if one of them is
an equality, no variable can vary alone, and there are no indices.
"""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.study.analysis.predictions import Predictor
from asem_cli.study.problem.space_filling import space_filling_design

# An output's surrogate is trusted from this R² on.
MIN_TRUSTED_R_SQUARED = 0.7
# R² is reported only from this effective number of held-out evaluations on, (Σw)² / Σw².
MIN_EFFECTIVE_SAMPLE_SIZE = 5
# An output counts as constant unless its variance exceeds this fraction of its largest square.
MIN_RELATIVE_VARIANCE = 1e-24
# The size of A, times the number of variables, is about this.
SAMPLE_BUDGET = 24_000
MIN_BASE_SAMPLES, MAX_BASE_SAMPLES = 512, 4096
# From so many variables on, the least size of A is smaller.
MANY_VARIABLES, MIN_BASE_SAMPLES_IF_MANY = 200, 64
# If a smaller fraction of Aᵢ meets the a priori constraints, there are no indices.
MIN_FEASIBLE_FRACTION = 0.05
# A variable is unexplored if more than this fraction of the designs lie beyond its evaluated values.
MAX_UNEXPLORED_FRACTION = 1 / 3


def cross_validated_r_squared(predictor: Predictor) -> dict[str, float | None]:
    """Return the weighted R² of each column on held-out evaluations, or None where it cannot be measured."""
    inputs, outputs, quantiles, weights = predictor.cross_validation
    observed = predictor.compute_columns(inputs, outputs)
    predicted = predictor.compute_columns(inputs, quantiles[0])
    has_enough = weights.sum() ** 2 >= MIN_EFFECTIVE_SAMPLE_SIZE * (weights**2).sum()
    r_squared_by_name: dict[str, float | None] = {}
    for name, values in observed.items():
        if name in predictor.exact_columns:
            r_squared_by_name[name] = 1.0
        else:
            r_squared = _weighted_r_squared(values, predicted[name], weights)
            r_squared_by_name[name] = r_squared if has_enough and np.isfinite(r_squared) else None
    return r_squared_by_name


def _weighted_r_squared(observed: Vector, predicted: Vector, weights: Vector) -> float:
    variance = np.average((observed - np.average(observed, weights=weights)) ** 2, weights=weights)
    mean_squared_error = np.average((observed - predicted) ** 2, weights=weights)
    varies = variance > MIN_RELATIVE_VARIANCE * (observed**2).max()
    return float(1 - mean_squared_error / variance) if varies else 1.0


def is_trusted(r_squared: float | None) -> bool:
    return r_squared is not None and r_squared >= MIN_TRUSTED_R_SQUARED


def unexplored_variables(predictor: Predictor) -> dict[str, list[str]]:
    """Return the labels of the variables whose ranges a column's evaluations leave unexplored, by column.

    Cross-validation cannot test the surrogate where the column was never evaluated.
    """
    box, labels = predictor.box, predictor.formulation.design_space.labels
    probes = space_filling_design(box, predictor.grey_box, MIN_BASE_SAMPLES, seed=0)
    evaluations = predictor.evaluations + predictor.partial_evaluations
    inputs = np.array([inputs for inputs, _ in evaluations])
    outputs = np.array([predictor.observed_outputs(entry) for _, entry in evaluations])
    unexplored = {}
    for name, values in predictor.compute_columns(inputs, outputs).items():
        points = inputs[np.isfinite(values), : box.size]
        if name in predictor.exact_columns or not (len(points) and len(probes)):
            continue
        is_beyond = (probes < points.min(axis=0)) | (probes > points.max(axis=0))
        for index in np.flatnonzero(box.categorical):
            is_beyond[:, index] = ~np.isin(probes[:, index], points[:, index])
        if indices := np.flatnonzero(is_beyond.mean(axis=0) > MAX_UNEXPLORED_FRACTION).tolist():
            unexplored[name] = [labels[index] for index in indices]
    return unexplored


def has_a_priori_equalities(predictor: Predictor) -> bool:
    _, equalities = predictor.grey_box.a_priori_constraints(predictor.best_x[None])
    return bool(equalities.size)


def total_sobol_indices(predictor: Predictor, names: list[str]) -> dict[str, dict[str, float]]:
    """Return the indices by column name and then by variable. A column with a non-finite one is left out."""
    box, grey_box, labels = predictor.box, predictor.grey_box, predictor.formulation.design_space.labels
    points = space_filling_design(box, grey_box, _base_sample_size(box.size), seed=0)
    if not names or len(points) < 2 or has_a_priori_equalities(predictor):
        return {}
    # The second sample is shuffled, or a design and its partner would come from one corner of the sequence.
    second_sample = np.random.default_rng(0).permutation(points)
    base_values = predictor.predict_medians(predictor.encode(points))
    indices: dict[str, dict[str, float]] = {name: {} for name in names}
    for index, label in enumerate(labels):
        resampled = points.copy()
        resampled[:, index] = second_sample[:, index]
        resampled = grey_box.reset_inactive_variables(resampled)
        is_feasible = grey_box.is_a_priori_feasible(resampled)
        if is_feasible.mean() < MIN_FEASIBLE_FRACTION:
            return {}
        resampled_values = predictor.predict_medians(predictor.encode(resampled[is_feasible]))
        for name in names:
            before, after = base_values[name][is_feasible], resampled_values[name]
            variance = np.var(np.append(before, after))
            squares = (after - before) ** 2
            indices[name][label] = float(squares.mean() / 2 / variance) if variance > 0 else 0.0
    return {
        name: by_variable
        for name, by_variable in indices.items()
        if np.isfinite(list(by_variable.values())).all()
    }


def _base_sample_size(n_variables: int) -> int:
    """Return the size of A. It is a power of two, at which a Sobol' sequence is balanced."""
    affordable: int = 2 ** int(np.log2(SAMPLE_BUDGET / n_variables))
    least = MIN_BASE_SAMPLES if n_variables < MANY_VARIABLES else MIN_BASE_SAMPLES_IF_MANY
    return min(max(affordable, least), MAX_BASE_SAMPLES)
