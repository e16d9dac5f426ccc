"""ASEM's flow chart: stages, each with a smaller simplex than the last."""

import math

import numpy as np

from asem_cli.engine.core.protocol import Log, Method
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.nelder_mead.compass import compass, touches_bound
from asem_cli.engine.moves.nelder_mead.iteration import Padding, first_simplex, iterate
from asem_cli.engine.moves.nelder_mead.parameters import AsemParameters

# The squares of shorter distances underflow.
SMALLEST_KAPPA = 1e-150
# A stage whose padding has overflowed ends only at its limit on iterations. One such may
# still find the minimum.
MAX_RUNAWAYS = 3


def asem(space: Space, p: AsemParameters, log: Log) -> Method:
    padding = Padding(space)
    base = padding.pad(space.start, 0.0)
    kappa, step = p.kappa, p.step
    previous: Vector | None = None
    runaways = 0
    while True:
        log.begin_stage(step, kappa)
        simplex = yield from first_simplex(base, step, padding, p)
        overflowed = yield from iterate(simplex, kappa, padding, p, log)
        base = simplex.best.copy()
        ended = base[padding.shown]
        converged = previous is not None and math.dist(ended.tolist(), previous.tolist()) < p.epsilon
        if converged and not overflowed and (log.has_failures or touches_bound(space, ended, step)):
            better = yield from compass(space, ended, simplex.values[0], step, p)
            converged = better is ended
            ended = base[padding.shown] = better
        log.end_stage(simplex.diameter())
        if overflowed or converged:
            return Status.OVERFLOW if overflowed else Status.CONVERGED
        runaways = 0 if np.isfinite(base).all() else runaways + 1
        if runaways == MAX_RUNAWAYS:
            return Status.OVERFLOW
        previous, kappa, step = ended, p.phi * kappa, p.rho * step
        if kappa < max(math.ulp(abs(base[: padding.width]).max()), SMALLEST_KAPPA):
            return Status.RESOLUTION
