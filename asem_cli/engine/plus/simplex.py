"""Nelder–Mead on the reals, for the kinks and failed points at which models stall."""

import numpy as np

from asem_cli.engine.paper.method import Padding, first_simplex, iterate
from asem_cli.engine.paper.parameters import AsemParameters
from asem_cli.engine.plus.frame import Frame
from asem_cli.engine.plus.values import is_level
from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import Steps
from asem_cli.engine.space import Space

FIRST_SIZE = 1e-3
# A round is as many iterations as there are reals.
MAX_ROUNDS, IDLE_ROUNDS = 100, 10


def simplex_search(walker: Walker) -> Steps[None]:
    frame, origin = Frame(walker), walker.x
    moves = _moves(walker, frame)
    try:
        offset = next(moves)
        while True:
            offset = moves.send((yield from walker.visit(frame.moved(origin, offset))))
    except StopIteration:
        return


def _moves(walker: Walker, frame: Frame) -> Steps[None]:
    """The paper's simplex with no integers, and Gao and Han's coefficients for its size."""
    size = len(frame.units)
    count = max(size, 2)
    parameters = AsemParameters(
        expansion=1 + 2 / count,
        contraction=0.75 - 0.5 / count,
        shrink=1 - 1 / count,
        improve_simplex=False,
        max_stage_iterations=count,
    )
    padding = Padding(Space(np.zeros(size), np.zeros(size, dtype=bool), *frame.room(walker.x, 1e100)))
    finest, idle = max(frame.finest(walker.x), 1e-100), 0
    simplex = yield from first_simplex(np.zeros(2 * size), FIRST_SIZE, padding, parameters)
    for _ in range(MAX_ROUNDS):
        before = walker.value
        yield from iterate(simplex, finest, padding, parameters, walker.terrain.log)
        idle = idle + 1 if is_level(walker.value, before) else 0
        if (
            idle > IDLE_ROUNDS
            or simplex.is_smaller_than(finest)
            or is_level(simplex.values[0], simplex.values[-1])
        ):
            return
