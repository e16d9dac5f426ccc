"""Nelder–Mead on the reals, for the kinks and failed points at which models stall."""

from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.protocol import Fork, Steps, T, Value
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.core.values import is_level
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.nelder_mead.iteration import Padding, first_simplex, iterate
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters
from asem_cli.engine.moves.state.frame import Frame
from asem_cli.engine.moves.state.walker import Walker


def simplex_search(walker: Walker) -> Steps[None]:
    frame, origin = Frame(walker), walker.x
    yield from _placed(_moves(walker, frame), lambda offset: walker.visit(frame.moved(origin, offset)))


def _placed(moves: Steps[T], visit: Callable[[Vector], Steps[Value]]) -> Steps[T]:
    """The same moves, with each of their points handed to `visit`."""
    reply = None
    while True:
        try:
            request = moves.send(reply)
        except StopIteration as end:
            returned: T = end.value
            return returned
        if isinstance(request, Fork):
            reply = yield Fork(_placed(each, visit) for each in request.moves if each)
        else:
            assert isinstance(request, np.ndarray)
            reply = yield from visit(request)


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
    none = np.zeros(size, dtype=bool)
    padding = Padding(Space(np.zeros(size), none, *frame.room(walker.x, 1e100), none))
    finest, idle = max(frame.finest(walker.x), 1e-100), 0
    simplex = yield from first_simplex(np.zeros(2 * size), tuning.SIMPLEX_SIZE, padding, parameters)
    for _ in range(tuning.MAX_ROUNDS):
        before = walker.value
        yield from iterate(simplex, finest, padding, parameters, walker.terrain.log)
        idle = idle + 1 if is_level(walker.value, before) else 0
        if (
            idle > tuning.IDLE_ROUNDS
            or simplex.is_smaller_than(finest)
            or is_level(simplex.values[0], simplex.values[-1])
        ):
            return
