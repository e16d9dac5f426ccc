"""Following a valley that single variables cross."""

import numpy as np

from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import Steps
from asem_cli.engine.space import Vector


def pattern_move(walker: Walker, origin: Vector) -> Steps[None]:
    """Go on in the direction from `origin`, twice as far each time, while that gains."""
    direction = walker.x - origin
    while np.count_nonzero(direction) > 1:
        before = walker.value
        yield from walker.visit(walker.terrain.snap(walker.x + direction))
        if walker.value is before:
            return
        direction *= 2
