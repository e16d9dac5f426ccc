"""The lattice points in a box at which a quadratic is lowest, by a beam search."""

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.subproblem.quadratic_program import step_in_box

# Partial lattice points kept at each variable.
BEAM_WIDTH = 40


def lowest_points(
    gradient: Vector, hessian: Vector, spread: Vector, low: Vector, high: Vector, integer: Mask
) -> Vector:
    """Steps d, whole where they must be, in rising order of gᵀd + ½dᵀHd. `spread` is their usual size."""
    # A variable with two values has d² = ±d, so it can be given any curvature without changing the model.
    lift = np.where(integer & (high - low == 1), abs(hessian * spread).sum(axis=1) / spread, 0.0)
    hessian, gradient = hessian + np.diag(lift), gradient - lift * (low + high) / 2
    curvatures, axes = np.linalg.eigh(hessian * np.outer(spread, spread))
    floor = 1e-9 * abs(curvatures).max() + 1e-3 * abs(gradient * spread).max() * (curvatures[0] <= 0) + 1e-12
    curvatures = np.maximum(abs(curvatures), floor)
    root = axes / np.sqrt(curvatures)
    relaxed = step_in_box(
        (axes * curvatures) @ axes.T,
        gradient * spread,
        np.empty((0, len(low))),
        np.empty(0),
        low / spread,
        high / spread,
    )
    if relaxed is None:
        raise NoModel
    # From the lowest point in the box, the model rises by a slope at each bound that holds it, and by a
    # convex quadratic. That is a Gaussian's log density, so fixing one variable conditions the others.
    centre, slopes = relaxed[0] * spread, gradient + axes @ (curvatures * (relaxed[0] @ axes)) / spread
    covariance = root @ root.T * np.outer(spread, spread)
    means, costs = centre[None], np.zeros(1)
    # Integers first, and of those the best determined.
    delay = np.where(integer, 0.0, 1e200)
    for _ in gradient:
        index = int((covariance.diagonal() + delay).argmin())
        delay[index] = np.inf
        variance, wanted = max(covariance[index, index], 1e-300), means[:, index]
        chosen = np.minimum(np.maximum(wanted - slopes[index] * variance, low[index]), high[index])
        if integer[index]:
            options = np.add.outer(np.rint(chosen), (0, -1, 1))
            totals = costs[:, None] + (options - wanted[:, None]) ** 2 / (2 * variance)
            totals += slopes[index] * (options - centre[index])
            totals[(options < low[index]) | (options > high[index])] = np.inf
            kept = np.argsort(totals, axis=None, kind="stable")[:BEAM_WIDTH]
            kept = kept[np.isfinite(totals.flat[kept])]
            means, costs, chosen = means[kept // 3], totals.flat[kept], options.flat[kept]
        pull = covariance[index] / variance
        means = means + (chosen - means[:, index])[:, None] * pull
        means[:, index] = chosen
        covariance = covariance - pull[:, None] * covariance[index]
        covariance[index] = covariance[:, index] = 0
    predicted = ((0.5 * means @ hessian + gradient) * means).sum(axis=1)
    steps: Vector = means[np.argsort(predicted, kind="stable")]
    return steps
