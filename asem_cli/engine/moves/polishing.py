"""Solving for the reals fully, and making sure that they have converged."""

import numpy as np

from asem_cli.engine.core.protocol import Steps
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import beats, height, is_level, lead
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.line_search import line_search
from asem_cli.engine.moves.simplex import simplex_search
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.sweep import sweep
from asem_cli.engine.moves.trust_region import TrustRegion


def polish(walker: Walker, region: TrustRegion | None) -> Steps[bool]:
    """Go on with a trust region, or start one. Return whether the reals converged."""
    terrain, reals = walker.terrain, walker.terrain.variables.reals
    region = region or TrustRegion(walker, tuning.FIRST_RADIUS / 10)
    yield from region.run(0.0)
    if terrain.roughness.is_noisy or terrain.log.seems_noisy:
        return True  # finer moves would only collect lucky draws
    modelled = walker.value
    if region.rough and len(reals):
        walker.steps[reals] = min(100 * region.resolution, tuning.FIRST_RADIUS) * region.frame.units
        for _ in range(tuning.POLISHING_SWEEPS):
            before = walker.value
            yield from sweep(walker, reals, line_search)
            if is_level(walker.value, before):
                break
        if terrain.uses(Step.SIMPLEX):
            yield from simplex_search(walker)
    moved = (
        abs(walker.x - region.centre) > 1e3 * terrain.scales.finest(walker.x) + 1e-8 * terrain.scales.widths
    ).any()
    if (
        region.rough
        and moved
        and lead(walker.value, modelled) > tuning.STILL_GAINING * abs(height(walker.value))
    ):
        return False
    return not (yield from sweep(walker, _tiny_reals(walker), _search_at_own_scale))


def _tiny_reals(walker: Walker) -> list[int]:
    """Those that are far nearer to 0 than their range is wide, and cannot change sign."""
    space, x = walker.terrain.space, walker.x
    is_tiny = (
        (abs(x) < tuning.TINY * walker.terrain.scales.widths)
        & (x != 0)
        & ((space.lower >= 0) | (space.upper <= 0))
    )
    tiny: list[int] = np.flatnonzero(is_tiny & ~space.integer).tolist()
    return tiny


def _search_at_own_scale(walker: Walker, index: int) -> Steps[bool]:
    """Such a variable may act through its logarithm, where steps that suit its range miss the minimum."""
    before, origin = walker.value, walker.x[index]
    walker.steps[index] = origin / 2
    for _ in range(tuning.POLISHING_SWEEPS):
        previous = walker.value
        yield from line_search(walker, index)
        if not beats(walker.value, previous):
            break
    return (
        beats(walker.value, before)
        and abs(walker.x[index] - origin) > abs(origin) / 10
        and lead(walker.value, before) > tuning.STILL_GAINING * abs(height(walker.value))
    )
