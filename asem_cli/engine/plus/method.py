"""asem-plus: a descent from the start, then restarts."""

import numpy as np

from asem_cli.engine.plus.descent import Descent
from asem_cli.engine.plus.neighbours import poll
from asem_cli.engine.plus.parameters import PlusParameters
from asem_cli.engine.plus.restarts import WIDE_STEP, Restarts
from asem_cli.engine.plus.terrain import Terrain
from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import FAILURE, Log, Method, Steps
from asem_cli.engine.result import Status
from asem_cli.engine.space import Space


def asem_plus(
    space: Space, parameters: PlusParameters, log: Log, seed: int | None, has_budget: bool
) -> Method:
    """Models may overflow on a wild objective, and check for that themselves.

    NumPy's warnings are off between evaluations only, because the user's function runs at each yield.
    """
    search = _search(Terrain(space, parameters, log, seed), has_budget)
    point = next(search)
    while True:
        value = yield point
        try:
            with np.errstate(all="ignore"):
                point = search.send(value)
        except StopIteration:
            return Status.CONVERGED


def _search(terrain: Terrain, has_budget: bool) -> Steps[None]:
    start, steps = terrain.space.start, WIDE_STEP * terrain.scale
    terrain.log.begin_stage(float(steps.max()))
    yield from Descent(Walker(terrain, start, (yield from terrain.evaluate(start)), steps), FAILURE).run()
    restarts = Restarts(terrain, has_budget)
    while restarts.are_worthwhile():
        terrain.log.has_converged = terrain.best.violation == 0
        rival, (x, steps) = terrain.best, restarts.next_start()
        walker = Walker(terrain, x, (yield from terrain.evaluate(x)), steps)
        if walker.value is not FAILURE:
            yield from Descent(walker, rival).run()
        restarts.note(walker, rival)
    # A dropped descent may have passed the best point by round-off, and "converged" speaks of that point.
    polled = None
    while polled is not terrain.best:
        polled = terrain.best
        yield from poll(Walker(terrain, terrain.best_x, polled, steps))
