"""The slopes of a vector at one point, from whatever calls lie around it, and how far they can be trusted.

Each call is paired with its nearest neighbour among those nearer to the centre. A pair's difference is

    Δr = J·Δz + (e₂ − e₁) + b        e: a call's own roughness, of variance s²
                                     b: the bend of the function, of deviation s·|Δz|·|z| / ρ²

So ρ is the distance at which bending outgrows roughness. It and s are learnt from the calls by restricted
maximum likelihood, whether the cause is noise, rounding or jitter.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector

NEAREST_CALLS, FARTHEST = 300, 1.0
RADII = np.geomspace(1e-9, 10, 31)
# With no pairs to spare, the function is taken to bend by its own slope over a distance of 1.
USUAL_BEND = 1.0


class Slopes(NamedTuple):
    # A row for each element, and a column for each coordinate.
    jacobian: Vector
    # Of the columns' errors, summed over the elements.
    covariance: Vector


def slopes_at_zero(offsets: Vector, values: Vector, least_roughness: float, counted: Vector) -> Slopes | None:
    """A row for each call. Distances are along the `counted` coordinates. None if calls are lacking."""
    distances = abs(offsets * counted).max(axis=1)
    rows = np.argsort(distances, kind="stable")
    rows = rows[distances[rows] <= FARTHEST]
    # Both ends count: the nearest calls may differ by roughness alone, and the farthest by bending.
    rows = (
        rows[np.unique(np.linspace(0, len(rows) - 1, NEAREST_CALLS).round().astype(int))]
        if len(rows) > NEAREST_CALLS
        else rows
    )
    offsets, values, distances = offsets[rows], values[rows], distances[rows]
    if len(rows) <= offsets.shape[1]:
        return None
    gaps = np.linalg.norm((offsets[:, None] - offsets) * counted, axis=2)
    partners = np.array([gaps[row, :row].argmin() for row in range(1, len(rows))])
    pairs = np.eye(len(rows))[1:] - np.eye(len(rows))[partners]
    steps, changes = offsets[1:] - offsets[partners], values[1:] - values[partners]
    bends = gaps[np.arange(1, len(rows)), partners] * distances[1:]
    if (
        np.linalg.matrix_rank(steps / (np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300), 1e-6)
        < steps.shape[1]
    ):
        return None
    # A long curve is turned so that as many elements as pairs hold all of it.
    axes, turned = np.linalg.qr(changes.T)
    fits = []
    for radius in RADII:
        with suppress(np.linalg.LinAlgError):
            fits.append(
                _fitted(steps, turned.T, pairs @ pairs.T + np.diag((bends / radius**2) ** 2), least_roughness)
            )
    if not fits:
        return None
    if len(steps) == steps.shape[1]:
        slopes = fits[0][1].jacobian
        spreads = 2 * least_roughness**2 + (USUAL_BEND * np.linalg.norm(slopes) * bends) ** 2
        inverse = np.linalg.inv(steps)
        return Slopes(axes @ slopes, inverse * spreads @ inverse.T)
    found = min(fits, key=lambda each: each[0])[1]
    return found._replace(jacobian=axes @ found.jacobian)


def _fitted(steps: Vector, changes: Vector, shape: Vector, least_roughness: float) -> tuple[float, Slopes]:
    """Minus the log likelihood, and the generalised least squares for errors of covariance s²·shape."""
    from scipy.linalg import solve_triangular

    factor = np.linalg.cholesky(shape)
    steps, changes = (solve_triangular(factor, each, lower=True) for each in (steps, changes))
    basis, triangle = np.linalg.qr(steps)
    inverse, explained = np.linalg.inv(triangle), basis.T @ changes
    misfit, freedom = ((changes - basis @ explained) ** 2).sum(), max(len(steps) - steps.shape[1], 1)
    variance = max(misfit / freedom, least_roughness**2, 1e-300)
    volume = np.log(factor.diagonal()).sum() + np.log(abs(triangle.diagonal())).sum()
    cost = volume + (freedom * np.log(variance) + misfit / variance) / 2
    return float(cost), Slopes((inverse @ explained).T, variance * inverse @ inverse.T)
