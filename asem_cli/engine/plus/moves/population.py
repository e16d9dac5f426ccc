"""A population that sees past small valleys: CMA-ES with a margin on the integers, guided by a regression."""

import math

import numpy as np

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.models.beam import lowest_points
from asem_cli.engine.plus.models.distribution import Distribution
from asem_cli.engine.plus.models.regression import count_terms, fit_quadratic
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps, together


def evolve(walker: Walker, earlier: int) -> Steps[None]:
    terrain = walker.terrain
    space, origin, rng = terrain.ordered_space, walker.x, terrain.rng
    n, whole = space.size, space.integer
    units = terrain.scale[terrain.ordered] + whole
    low, high = ((bound - origin[terrain.ordered]) / units for bound in (space.lower, space.upper))
    members = int((4 + 3 * math.log(n)) * tuning.MEMBERS * tuning.GROWTH ** min(earlier, 6))
    middle = np.where(terrain.boxed[terrain.ordered], (low + high) / 2, 0.0)
    floors = whole / units * tuning.FLOOR
    cloud = Distribution(middle * tuning.CENTRE, tuning.SIGMA, floors, members)
    places, heights = np.empty((0, n)), np.empty(0)
    if tuning.SEEDED:
        offsets, outputs = terrain.archive.around(origin)
        places, heights = offsets / units, outputs[:, 0]
    seen, idle, trust = set(), 0, 0.0
    while (
        idle < tuning.IDLE * (10 + 30 * n / members)
        and (cloud.deviations > np.where(whole, tuning.FROZEN / units, tuning.END)).any()
    ):
        terrain.log.iterations += 1
        before = walker.value
        samples = np.clip(
            cloud.sample(rng, members * (tuning.OVER if trust > tuning.OVER_TRUST else 1)),
            low - 0.49 * whole / units,
            high + 0.49 * whole / units,
        )
        model = None
        spread = np.maximum(cloud.deviations, whole * 0.5 / units)
        if len(places) > n + 2 and tuning.MODEL:
            offsets = (places - cloud.mean) / spread
            squares = np.einsum("ij,ij->i", offsets, offsets)
            rows = np.argsort(squares)[: int(tuning.PER_TERM * count_terms(n))]
            rises = heights[rows] - heights[rows].min()
            rises = np.minimum(rises / (np.median(rises) or 1), 1e30)
            try:
                model = fit_quadratic(
                    offsets[rows], rises[:, None], 1 / (1 + tuning.RISE * rises), tuning.RIDGE
                )
                if tuning.INJECT and trust > tuning.INJECT_TRUST:
                    m = model.stretched(1 / (spread * units))
                    centre = terrain.moved(origin, cloud.mean * units)[terrain.ordered]
                    shift = centre - origin[terrain.ordered] - cloud.mean * units
                    reach = np.where(whole, np.ceil(2 * spread * units), 2 * spread * units)
                    best = lowest_points(
                        m.gradients[0] + m.hessians[0] @ shift,
                        m.hessians[0],
                        spread * units,
                        np.maximum(space.lower - centre, -reach),
                        np.minimum(space.upper - centre, reach),
                        whole,
                    )
                    best = (centre + best[: tuning.INJECT] - origin[terrain.ordered]) / units
                    samples[: len(best)] = best
            except np.linalg.LinAlgError:
                model = None
        points = terrain.moved(origin, samples * units)
        snapped = (points - origin)[:, terrain.ordered] / units
        if model is not None:
            offsets = (snapped - cloud.mean) / spread
            predicted = ((0.5 * offsets @ model.hessians[0] + model.gradients[0]) * offsets).sum(axis=1)
            order = np.argsort(predicted)[:members]
            samples, points, snapped = samples[order], points[order], snapped[order]
        count = members if trust < tuning.TRUST else max(3, int(members * tuning.FEW))
        values = yield from together(map(walker.visit, points[:count]))
        order = sorted(range(count), key=values.__getitem__)
        if model is not None:
            tau = np.corrcoef(order, np.arange(count))[0, 1]
            trust += (tau - trust) * 0.4
        fresh = [i for i in range(count) if abs(values[i].f) < 1e100 and points[i].tobytes() not in seen]
        seen.update(points[i].tobytes() for i in fresh)
        places = np.vstack([places, snapped[fresh]])[-4000:]
        heights = np.append(heights, [values[i].f for i in fresh])[-4000:]
        cloud.update((samples + tuning.SNAP * (snapped - samples))[[*order, *range(count, members)]])
        idle = idle + 1 if walker.value is before else 0
