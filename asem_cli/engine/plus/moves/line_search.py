"""Searching along each variable in turn."""

import math

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.moves.line import Line, kink, parabola
from asem_cli.engine.plus.state.values import is_level
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps, any_of


def line_search(walker: Walker, index: int) -> Steps[bool]:
    """Lengthen the step while it gains, then try the vertex of a parabola or the tip of a V."""
    terrain, line = walker.terrain, Line(walker, index)
    whole, origin, planned = terrain.space.integer[index], line.here, float(walker.steps[index])
    shortest = 1.0 if whole else float(terrain.finest(walker.x)[index])
    if not whole and terrain.curvature[index] and terrain.blur.may_be_present:
        # A step must change the value by more than its blur.
        audible = math.sqrt(tuning.DROWNED * terrain.blur.near(walker.value) / terrain.curvature[index])
        shortest = max(shortest, min(audible, tuning.WIDE_STEP * terrain.scale[index]))
    step = math.copysign(max(round(abs(planned)) if whole else abs(planned), shortest), planned)
    for factor in (*tuning.WIDENINGS, None):
        yield from any_of(line.gains(origin + each) for each in (step, -step))
        gained = line.here != origin
        step = math.copysign(step, line.here - origin) if gained else step
        has_scale = terrain.boxed[index] or terrain.curvature[index]
        if (
            factor is None
            or has_scale
            or not all(is_level(walker.value, each) for each in line.samples.values())
        ):
            break
        step = math.copysign(max(factor * abs(step), factor == tuning.WIDENINGS[-1]), step)
    gains = 0
    while gained:
        gains += 1
        step *= 2 + max(0, gains - tuning.PLAIN_DOUBLINGS)
        gained = yield from line.gains(line.here + step)
    three = line.bracket(line.here)
    if fitted := parabola(three):
        vertex, terrain.curvature[index] = fitted
        fourth = yield from line.probe(vertex)
        if not whole and (tip := kink(three, fourth)) is not None:
            yield from line.probe(tip)
    moved = line.here - origin
    terrain.scale[index] = max(terrain.scale[index], abs(moved))
    walker.steps[index] = math.copysign(max(abs(moved) / 2, abs(planned) / 4), moved or step)
    return bool(moved)
