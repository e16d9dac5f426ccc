"""Bringing a point that lies just outside the constraints strictly inside them."""

import numpy as np

from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable, outputs
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.frame import Frame
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.quadratic import Quadratic
from asem_cli.engine.subproblem.quadratic_program import row_lengths, step_in_box


def restore(
    walker: Walker, frame: Frame, centre: Vector, model: Quadratic, step: Vector, radius: float
) -> Steps[None]:
    """Visit a step from the model's centre, then correct it by the shortest Newton steps."""
    value = yield from walker.visit(frame.moved(centre, step))
    previous = np.inf
    for attempt in range(tuning.MAX_CORRECTIONS):
        if not value.violation or not is_usable(value):
            return
        jacobian, excess = (model.gradients + model.hessians @ step)[1:], outputs(value)[1:]
        slopes = row_lengths(jacobian, excess)
        distance = float((excess / slopes).max()) + 1e-15
        # An equality's band is so thin that it takes more steps, which are worth it while they close in.
        if attempt >= len(tuning.MARGINS) and distance > previous / 2:
            return
        margin, previous = tuning.MARGINS[min(attempt, len(tuning.MARGINS) - 1)] * distance, distance
        low, high = ((side - step) / distance for side in frame.room(centre, radius))
        identity, zeros = np.eye(len(step)), np.zeros(len(step))
        for margins in (np.minimum(margin, _half_widths(jacobian / slopes[:, None], excess / slopes)), 0.0):
            if found := step_in_box(
                identity, zeros, jacobian * distance, excess + margins * slopes, low, high
            ):
                break
        else:
            return
        step = step + found[0] * distance
        value = yield from walker.visit(frame.moved(centre, step))


def _half_widths(normals: Vector, distances: Vector) -> Vector:
    """For a constraint that another one faces, the way to the middle between them. 0 if it is flat."""
    cosines = normals @ normals.T
    widths = np.where(cosines < -1 + 1e-6, -np.add.outer(distances, distances), np.inf).min(axis=1)
    return np.where(cosines.diagonal() > 0.5, np.maximum(widths, 0) / 2, 0.0)
