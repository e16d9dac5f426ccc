"""The next batch of experiments, from all that is known and with no search that goes on between batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Strategy
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps.bayesian import BayesianStep
from asem_cli.engine.steps.incumbents import ObservedIncumbents

# As shares of the box: how far designs lie apart at least, and how far a row may lie from an allowed design
# and still be one to beat.
APART, NEARLY_ALLOWED = 0.02, 0.03
TOLERANCE = 1e-10


class Batch(NamedTuple):
    points: list[Vector]
    # The gain that is expected of its best design, as a share of how the objective varies.
    acquisition_value: float
    # The design that is believed to be the best.
    incumbent: Vector | None


def suggest(
    gateway: Gateway,
    strategy: Strategy,
    known: Sequence[tuple[Vector, Outputs]],
    planned: Sequence[Vector],
    count: int,
    seed: int,
) -> Batch:
    """Return `count` designs, or all that are left. None is a local step, which is too short to weigh.

    A known point may lie off the steps, the bounds and the rules.
    """
    if not gateway.space.size:
        return Batch([] if known or planned else [gateway.whole.start], 0.0, None)
    # Each batch draws other candidates, and the same knowledge draws the same.
    terrain = Terrain(gateway, TOLERANCE, strategy, seed + 1_000_003 * len(known))
    incumbents, values = ObservedIncumbents(terrain), list[float]()
    step, incumbents.maximiser.spacing = BayesianStep(terrain, incumbents), APART
    for x, outputs in known:
        point, (value, learnt) = gateway.narrowed(x) + 0.0, gateway.judge_outputs(outputs)
        if value.f < np.inf and not _is_nearly_allowed(terrain, point):
            value = value._replace(violation=np.inf)
        gateway.history.add(point, value, learnt)
    taken = np.reshape([gateway.narrowed(each) for each in planned], (len(planned), gateway.space.size))
    next_design = with_one_blas_thread(step.next_design)
    with np.errstate(all="ignore"):
        while len(values) < count and (found := next_design(taken)) is not None:
            taken = np.vstack([taken, found])
            values.append(step.acquisition_value)
    best = incumbents.best_by_posterior
    incumbent = gateway.widened(best.x) if best else None
    acquisition_value = max(values, default=0.0) if incumbents.front.calls else np.inf
    return Batch(list(gateway.widened(taken[len(planned) :])), acquisition_value, incumbent)


def _is_nearly_allowed(terrain: Terrain, point: Vector) -> bool:
    nearest: Vector | None = terrain.variables.snap(point)
    if terrain.allowed and nearest is not None:
        nearest = terrain.allowed.mended(nearest)
    reach = NEARLY_ALLOWED * terrain.scales.widths + 0.5 * terrain.space.integer
    return nearest is not None and bool((abs(nearest - point) <= reach).all())
