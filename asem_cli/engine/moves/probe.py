"""Measuring jitter and noise without repeating a point: by a few calls along a line."""

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable, outputs
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.surrogate.roughness import jitter_along

# Shares of each real's size: one at which a mesh changes, one at which no function bends, and a difference.
COARSE, FINE, SECOND_DIFFERENCE = 3e-3, 1e-11, 1e-7
# A slope that errs by this share is lost. A steep output changes this many times as fast as its variable.
SLOPE_ERROR, STEEP = 1e-3, 30
COARSE_CALLS, FINE_CALLS = 6, 7
# More than this share of an output's range is no jitter: it is noise, or a real wave.
MOST_JITTER = 0.03
# Among so few outputs, one that jitters by this share of its size counts, though the others are smooth.
FEW_OUTPUTS, PLAIN_JITTER = 10, 1e-5
# Noise is reported from this share of how the values vary nearby. Less hardly moves the answer.
NOTICEABLE_NOISE = 1e-3


def probe_jitter(walker: Walker) -> Steps[bool]:
    """Once in a search. Return whether the outputs have turned out to be rough."""
    terrain, history = walker.terrain, walker.terrain.history
    if terrain.roughness.spacing or (line := (yield from _line(walker, COARSE, COARSE_CALLS))) is None:
        return False
    jitter, sizes = jitter_along(line), abs(line).max(axis=0) + 1e-300
    is_rough, varies = jitter[1:] > 0, np.ptp(line[:, 1:], axis=0) > 0
    is_plain = len(is_rough) <= FEW_OUTPUTS and (jitter > PLAIN_JITTER * sizes)[1:].any()
    if not (is_plain or 2 * is_rough.sum() > varies.sum()):
        return False
    ranges = np.ptp([each.outputs for each in history.calls if not history.has_failed(each)], axis=0)
    if np.median(jitter[1:][is_rough] / ranges[is_rough]) > MOST_JITTER:
        if (fine := (yield from _line(walker, FINE, COARSE_CALLS))) is None or not jitter_along(fine).any():
            return False
        terrain.log.seems_noisy = bool(np.median((jitter / sizes)[1:][is_rough]) > MOST_JITTER)
    # An output changes in proportion to the variables, or faster if the line has shown that.
    slopes = np.maximum(abs(line[-1] - line[0]) / (COARSE * (len(line) - 1)), sizes)
    spacing = np.sqrt(np.mean((jitter / slopes)[1:][is_rough] ** 2))
    terrain.roughness.note_jitter(float(jitter[0]), jitter[1:], min(float(spacing), 2 * COARSE))
    return True


def probe_difference(walker: Walker, centre: Call, near: Call) -> Steps[bool]:
    """One call as far again as a finite difference went. Return whether that was lost in jitter."""
    terrain, x = walker.terrain, 2 * near.x - centre.x
    if SECOND_DIFFERENCE in terrain.roughness.probed or terrain.roughness.errors(centre).any():
        return False
    terrain.roughness.probed.add(SECOND_DIFFERENCE)
    yield from walker.visit(terrain.space.clip(x))
    if (far := terrain.history.find(x)) is None or terrain.history.has_failed(far):
        return False
    jitter = abs(far.outputs - 2 * near.outputs + centre.outputs) / 6**0.5
    size, change, whole = map(np.linalg.norm, (jitter, near.outputs - centre.outputs, centre.outputs))
    if size < max(SLOPE_ERROR * change, 1e-13 * whole):
        return False
    terrain.log.seems_noisy = bool(size > MOST_JITTER * whole)
    of_objective = abs(far.value.f - 2 * near.value.f + centre.value.f) / 6**0.5
    # With no sound slope yet, the spacing must allow for a steep one.
    terrain.roughness.note_jitter(of_objective, jitter, min(float(size / whole), 1.0) / STEEP)
    return True


def probe_noise(walker: Walker, errors: Vector) -> Steps[None]:
    """If a fine model has erred by this much, see whether points too near to differ do so all the same."""
    terrain, x = walker.terrain, walker.x
    offsets, found = terrain.cells.around(x)
    if terrain.roughness.spacing or not (len(found) and is_usable(walker.value)):
        return
    distances = ((offsets / (terrain.scales.widths[terrain.variables.ordered] + 1e-100)) ** 2).sum(axis=1)
    variation = np.median(abs(found[np.argsort(distances)[: 4 * len(x)]] - outputs(walker.value)), axis=0)
    if not (errors > NOTICEABLE_NOISE * variation / 10).any():
        return
    if (line := (yield from _line(walker, FINE, FINE_CALLS, of_values=True))) is not None:
        # Second differences cancel a slope, and their median a single jump. That of noise is 1.65 deviations.
        noise = np.median(abs(np.diff(line, 2, axis=0)), axis=0) / 1.65
        # A limit near 0 has the round-off of the larger terms that cancel in it.
        sizes = np.append(abs(walker.value.f), abs(found[:, 1:]).max(axis=0, initial=1e-3))
        if (noise > NOTICEABLE_NOISE * variation + 1e-9 * sizes).any():
            terrain.log.seems_noisy = True
            terrain.roughness.note_jitter(float(noise[0]), np.zeros(1), 0.0)


def _line(walker: Walker, share: float, count: int, *, of_values: bool = False) -> Steps[Vector | None]:
    """A row for each call: its objective, then its outputs or else its constraints.

    The walker's own point is not among them, since a kink or a lucky draw is likeliest there.
    """
    terrain, x, history = walker.terrain, walker.x, walker.terrain.history
    if share in terrain.roughness.probed or history.is_noisy or not len(terrain.variables.reals):
        return None
    terrain.roughness.probed.add(share)
    lengths = share * (terrain.scales.sizes(x) if share == COARSE else terrain.scales.widths)
    step = np.where(terrain.space.integer, 0.0, np.maximum(lengths, 100 * np.spacing(abs(x))))
    for side in (1, -1):
        end = terrain.mended(terrain.space.clip(x + _within_bounds(walker, side * count * step)))
        points = np.linspace(x, x if end is None else end, count + 1)[1:]
        # Rules may bend the line, and a bend would pass for jitter.
        if (points[0] != x).any() and (not terrain.allowed or terrain.question.keeps_rules(points).all()):
            yield from together(map(walker.visit, points))
            calls = [call for call in map(history.find, points) if call and not history.has_failed(call)]
            if len(calls) == count:
                rows = (each.value.constraints if of_values else each.outputs for each in calls)
                return np.column_stack([[each.value.f for each in calls], np.array(list(rows))])
    return None


def _within_bounds(walker: Walker, step: Vector) -> Vector:
    end = walker.x + step
    return np.where(walker.terrain.space.clip(end) == end, step, -step)
