"""Looking along the whole range of one variable for a lower valley."""

import numpy as np

from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.values import HUGE, beats, lead
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.line import Line, parabola
from asem_cli.engine.moves.state.walker import Walker

# Along one variable, for a function to count as rugged.
MANY_VALLEYS = 3


class Scans:
    has_seen_valleys = False


def scan(walker: Walker, index: int) -> Steps[bool]:
    """Return whether it moved an integer, or crossed a ridge."""
    line = Line(walker, index)
    origin, before = line.here, walker.value
    yield from _sample(walker, index, line)
    low, high = sorted((origin, line.here))
    ridge = any(beats(before, value) for place, value in line.samples.items() if low < place < high)
    return beats(walker.value, before) and (ridge or bool(walker.terrain.space.integer[index]))


def _sample(walker: Walker, index: int, line: Line) -> Steps[None]:
    terrain, space = walker.terrain, walker.terrain.space
    whole, scale = bool(space.integer[index]), float(terrain.scales.widths[index])
    half_step = 0.5 if whole else 0.0
    low = max(space.lower[index], line.here - scale) - half_step
    high = min(space.upper[index], line.here + scale) + half_step
    count = tuning.INTEGER_SAMPLES if whole else tuning.REAL_SAMPLES
    yield from together(
        map(line.probe, low + (np.arange(count) + terrain.rng.random()) / count * (high - low))
    )
    for turn in range(0 if whole and high - low <= count else tuning.MOST_SPLITS):
        places = np.array(sorted(line.samples))
        rises = np.array([min(lead(walker.value, line.samples[place]), HUGE) for place in places.tolist()])
        walled = np.concatenate([[HUGE], rises, [HUGE]])
        valleys = np.flatnonzero((rises < walled[:-2]) & (rises <= walled[2:]))
        terrain.memory(Scans).has_seen_valleys |= len(valleys) >= MANY_VALLEYS
        if len(places) < 2 or turn >= tuning.FEWEST_SPLITS + tuning.SPLITS_PER_VALLEY * (len(valleys) - 1):
            return
        floors = []
        for place, rise in zip(places[valleys].tolist(), rises[valleys].tolist(), strict=True):
            vertex, curvature = parabola(line.bracket(place)) or (place, 0.0)
            if abs(vertex - place) > 1e-4 * scale:
                floors.append((rise - curvature * (vertex - place) ** 2, vertex))
        depth, vertex = min(floors, default=(0.0, 0.0))
        if depth >= 0 or whole or turn % 3 == 2:
            # Split the gap in which a new best needs the least curvature, as the STEP method does.
            roots, gaps = np.sqrt(rises + 0.03 * np.median(rises) + 1e-300), np.diff(places)
            gap = int(np.where(gaps > 2 * half_step, gaps / (roots[:-1] + roots[1:]), 0.0).argmax())
            vertex = places[gap] + gaps[gap] / 2
        yield from line.probe(vertex)
