"""Small valleys around the best point, which a restart would step over."""

import numpy as np

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.moves.line_search import line_search
from asem_cli.engine.plus.moves.sweep import sweep
from asem_cli.engine.plus.state.values import beats
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps


def hop(walker: Walker) -> Steps[None]:
    """Throw the reals by a distance of any order of size, and search along each from where they land."""
    terrain, reals, failures = walker.terrain, walker.terrain.reals, 0
    while failures < tuning.HOPS:
        distances = 10 ** terrain.rng.uniform(*np.log10(tuning.HOP_DISTANCES)) * terrain.scale[reals]
        x, before = walker.x.copy(), walker.value
        x[reals] += distances * terrain.rng.normal(size=len(reals))
        thrown = yield from walker.branch(terrain.snap(x))
        thrown.steps[reals] = distances * tuning.HOP_STEP
        yield from sweep(thrown, reals, line_search)
        walker.adopt(thrown)
        failures = 0 if beats(walker.value, before) else failures + 1
