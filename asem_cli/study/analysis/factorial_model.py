"""This module draws the main effects and two-factor interactions of discrete steps from their posterior.

A step moves one variable to its next value, up or down. With z the indicators of a design's steps, an output
changes from the origin by

    Σ eᵢ·zᵢ + Σ wᵢⱼ·zᵢ·zⱼ + r        wᵢⱼ is normal, with the standard deviation κ·√(|eᵢ|·|eⱼ|)

So steps with large effects may interact much, which is the principle of effect heredity (Hamada and Wu,
"Analysis of designed experiments with complex aliasing", 1992). The remainder r is 0 for up to two steps. The
sizes |e| come from an earlier pass, and κ is drawn from a grid. The prior is our own.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector

N_DRAWS, N_PASSES = 100, 3
# These values of κ are equally likely before any evaluation.
INTERACTION_STRENGTHS = np.geomspace(0.01, 3, 6)
# Each step beyond the second adds a remainder of this fraction of the interactions.
RELATIVE_REMAINDER = 0.3
# A step with no effect of its own may interact as one with this fraction of the median change.
MIN_RELATIVE_EFFECT = 0.02
# A few interactions are much larger than the likelihood expects, so the draws are spread by this factor.
ERROR_INFLATION = 2.0
NUGGET, RANK_TOLERANCE = 1e-12, 1e-8


class _Prior(NamedTuple):
    """A prior holds one output's variances at κ = 1, and what follows from them for each value of κ."""

    pair_variances: Vector
    remainder_variances: Vector
    # These are the Cholesky factors of the designs' covariance, and the negative log likelihoods.
    factors: list[Vector]
    misfits: Vector


class FactorialModel:
    """A factorial model is a Bayesian regression of an output on the steps of a design and on their pairs.

    `has_step` marks the steps of the evaluated designs, as (designs, steps). `pairs` is (pairs, 2).
    """

    def __init__(self, has_step: Mask, pairs: np.ndarray) -> None:
        from scipy.sparse import csr_array

        self._steps, self._pairs = has_step.astype(float), pairs
        self._has_pair = csr_array(has_step[:, pairs].all(axis=2), dtype=float)
        self._remainder_ratios = RELATIVE_REMAINDER**2 * np.maximum(has_step.sum(axis=1) - 2, 0)

    def draw_changes(self, changes: Vector, spread: float, seed: int = 0) -> Vector:
        """Return draws of one output's change by each step and then by each pair, as (moves, draws).

        `changes` are those of the evaluated designs. `spread` stands in for their size if all are 0.
        """
        scale = abs(changes).max(initial=0.0) or spread
        main, pair = self._draw_effects(changes / scale, self._fit_prior(changes / scale), seed)
        return np.asarray(scale * np.vstack([main, main[self._pairs].sum(axis=1) + pair]))

    def _fit_prior(self, changes: Vector) -> _Prior:
        """Return the prior whose interactions follow the sizes of the main effects that it gives."""
        from scipy.linalg import cho_solve, solve_triangular

        steps, n_steps = self._steps, self._steps.shape[1]
        min_effect = MIN_RELATIVE_EFFECT * (np.median(abs(changes[changes != 0])) if changes.any() else 1.0)
        sizes, main_covariance = np.ones(n_steps), steps @ steps.T + NUGGET * np.eye(len(steps))
        for _ in range(N_PASSES):
            pair_variances = sizes[self._pairs].prod(axis=1)
            interactions = ((self._has_pair * pair_variances) @ self._has_pair.T).toarray()
            remainder_variances = self._remainder_ratios * interactions.diagonal()
            interactions += np.diag(remainder_variances)
            factors = [
                np.linalg.cholesky(main_covariance + k**2 * interactions) for k in INTERACTION_STRENGTHS
            ]
            misfits = np.array([_misfit(factor, changes) for factor in factors])
            likeliest = factors[misfits.argmin()]
            effects = steps.T @ cho_solve((likeliest, True), changes)
            variances = 1 - (solve_triangular(likeliest, steps, lower=True) ** 2).sum(axis=0)
            sizes = np.sqrt(effects**2 + variances.clip(0) + min_effect**2)
        return _Prior(pair_variances, remainder_variances, factors, misfits)

    def _draw_effects(self, changes: Vector, prior: _Prior, seed: int) -> tuple[Vector, Vector]:
        """Return posterior draws of the main effects and of the interactions, a column for each draw."""
        from scipy.linalg import cho_solve

        steps, n_steps = self._steps, self._steps.shape[1]
        pair_variances, remainder_variances, factors, misfits = prior
        rng = np.random.default_rng(seed)
        weights = np.exp(misfits.min() - misfits)
        chosen = rng.choice(len(weights), N_DRAWS, p=weights / weights.sum())
        strengths = INTERACTION_STRENGTHS[chosen]
        # By Matheron's rule, a draw from the prior is corrected by the fit of its own residuals.
        main = ERROR_INFLATION * rng.standard_normal((n_steps, N_DRAWS))
        pair, remainder = (
            ERROR_INFLATION * strengths * np.sqrt(each)[:, None] * rng.standard_normal((len(each), N_DRAWS))
            for each in (pair_variances, remainder_variances)
        )
        residuals = changes[:, None] - steps @ main - self._has_pair @ pair - remainder
        for index in np.unique(chosen):
            residuals[:, chosen == index] = cho_solve((factors[index], True), residuals[:, chosen == index])
        main += steps.T @ residuals
        pair += strengths**2 * pair_variances[:, None] * (self._has_pair.T @ residuals)
        return main, pair


def estimable_moves(has_step: Mask, pairs: np.ndarray) -> Mask:
    """Return the steps, and then the pairs, whose effects these designs would fix if effects added up."""
    design_matrix, steps = has_step.astype(float), np.eye(has_step.shape[1])
    moves = np.vstack([steps, steps[pairs].sum(axis=1)])
    projection = np.linalg.pinv(design_matrix, RANK_TOLERANCE) @ design_matrix
    return np.asarray(np.isclose(moves @ projection, moves).all(axis=1))


def _misfit(cholesky_factor: Vector, changes: Vector) -> float:
    """Return the negative log likelihood, up to a constant."""
    from scipy.linalg import solve_triangular

    whitened = solve_triangular(cholesky_factor, changes, lower=True)
    return float(whitened @ whitened / 2 + np.log(cholesky_factor.diagonal()).sum())
