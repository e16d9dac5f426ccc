"""Measuring noise without repeating a point."""

import numpy as np

from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.state.values import is_usable, outputs
from asem_cli.engine.moves.state.walker import Walker


def probe_noise(walker: Walker, errors: Vector) -> Steps[None]:
    """If a fine model has erred by this much, see whether points too near to differ do so all the same."""
    terrain, x, reals = walker.terrain, walker.x, walker.terrain.variables.reals
    offsets, found = terrain.record.archive.around(x)
    if (
        terrain.precision.measured is not None
        or not len(reals)
        or not len(found)
        or not is_usable(walker.value)
    ):
        return
    distances = ((offsets / (terrain.scales.widths[terrain.variables.ordered] + 1e-100)) ** 2).sum(axis=1)
    variation = np.median(abs(found[np.argsort(distances)[: 4 * len(x)]] - outputs(walker.value)), axis=0)
    if not (errors > tuning.NOTICEABLE_NOISE * variation / 10).any():
        return
    terrain.precision.measured = 0.0
    step = np.zeros(len(x))
    step[reals] = np.maximum(tuning.PROBE_STEP * terrain.scales.widths, 100 * np.spacing(abs(x)))[reals]
    step *= np.where(x + tuning.PROBES * step > terrain.space.upper, -1, 1)
    values = yield from together(
        walker.visit(terrain.variables.snap(x + k * step)) for k in range(1, tuning.PROBES + 1)
    )
    if all(map(is_usable, values)):
        # Second differences cancel a slope, and their median a single jump. That of noise is 1.65 deviations.
        noise = np.median(abs(np.diff([outputs(each) for each in values], 2, axis=0)), axis=0) / 1.65
        # A limit near 0 has the round-off of the larger terms that cancel in it.
        sizes = np.append(abs(walker.value.f), abs(found[:, 1:]).max(axis=0, initial=1e-3))
        terrain.log.seems_noisy = bool((noise > tuning.NOTICEABLE_NOISE * variation + 1e-9 * sizes).any())
        terrain.precision.measured = float(noise[0]) if terrain.log.seems_noisy else 0.0
