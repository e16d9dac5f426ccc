"""Bringing a point that lies just outside the constraints strictly inside them."""

import numpy as np

from asem_cli.engine.plus.frame import Frame
from asem_cli.engine.plus.quadratic import Quadratic
from asem_cli.engine.plus.quadratic_program import step_in_box
from asem_cli.engine.plus.values import is_usable, outputs
from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import Steps
from asem_cli.engine.space import Vector

# How far inside each attempt aims, as a share of the distance to the border.
MARGINS = (0.03, 0.15, 0.75)


def restore(
    walker: Walker, frame: Frame, centre: Vector, model: Quadratic, step: Vector, radius: float
) -> Steps[None]:
    """Visit a step from the model's centre, then correct it by the shortest Newton steps."""
    value = yield from walker.visit(frame.moved(centre, step))
    for margin in MARGINS:
        if not value.violation or not is_usable(value):
            return
        jacobian, excess = (model.gradients + model.hessians @ step)[1:], outputs(value)[1:]
        slopes = np.linalg.norm(jacobian, axis=1)
        distance = float((excess / np.maximum(slopes, 1e-100)).max()) + 1e-15
        low, high = ((side - step) / distance for side in frame.room(centre, radius))
        aimed = excess + margin * distance * slopes
        found = step_in_box(np.eye(len(step)), np.zeros(len(step)), jacobian * distance, aimed, low, high)
        if found is None:
            return
        step = step + found[0] * distance
        value = yield from walker.visit(frame.moved(centre, step))
