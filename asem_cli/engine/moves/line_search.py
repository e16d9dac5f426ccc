"""Searching along each variable in turn."""

import math

from asem_cli.engine.core.protocol import Steps, any_of
from asem_cli.engine.core.values import is_level
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.line import Line, kink, parabola
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.surrogate.roughness import NOISE_FLOOR


def line_search(walker: Walker, index: int) -> Steps[bool]:
    """Lengthen the step while it gains, then try the vertex of a parabola or the tip of a V."""
    terrain, line = walker.terrain, Line(walker, index)
    whole, origin, planned = terrain.space.integer[index], line.here, float(walker.steps[index])
    shortest = 1.0 if whole else float(terrain.scales.finest(walker.x)[index])
    if not whole and terrain.scales.curvatures[index] and terrain.roughness.may_be_limited:
        # A step must change the value by more than its noise or rounding.
        audible = math.sqrt(
            NOISE_FLOOR * terrain.roughness.deviation(walker.value) / terrain.scales.curvatures[index]
        )
        shortest = max(shortest, min(audible, tuning.WIDE_STEP * terrain.scales.widths[index]))
    step = math.copysign(max(round(abs(planned)) if whole else abs(planned), shortest), planned)
    for factor in (*tuning.WIDENINGS, None):
        yield from any_of(line.gains(origin + each) for each in (step, -step))
        gained = line.here != origin
        step = math.copysign(step, line.here - origin) if gained else step
        has_scale = terrain.variables.boxed[index] or terrain.scales.curvatures[index]
        if (
            factor is None
            or has_scale
            or not all(is_level(walker.value, each) for each in line.samples.values())
        ):
            break
        least = 1.0 if factor == tuning.WIDENINGS[-1] else 0.0
        step = math.copysign(max(factor * abs(step), least), step)
    gains = 0
    while gained:
        gains += 1
        step *= 2 + max(0, gains - tuning.PLAIN_DOUBLINGS)
        gained = yield from line.gains(line.here + step)
    three = line.bracket(line.here)
    if fitted := parabola(three):
        vertex, curvature = fitted
        terrain.scales.note_curvature(index, curvature)
        fourth = yield from line.probe(vertex)
        if not whole and (tip := kink(three, fourth)) is not None:
            yield from line.probe(tip)
    moved = line.here - origin
    terrain.scales.note_move(index, moved)
    walker.steps[index] = math.copysign(max(abs(moved) / 2, abs(planned) / 4), moved or step)
    return bool(moved)
