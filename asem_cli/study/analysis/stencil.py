"""This module plans the evaluations of `asem sample --near`, from which derivatives and prices follow.

The stencil is that of central differences, with a step up and a step down in each real variable. One more
design moves all variables at once, which shows whether their effects add up. With the best design itself,
that makes 2(n + 1). The step balances noise against curvature, so it grows as the root of the noise.
"""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.feasible_set import APrioriFeasibleSet
from asem_cli.study.analysis.local_surrogate import MAX_LOCAL_VARIABLES, LocalSurrogate
from asem_cli.study.analysis.shadow_prices import binding_scenarios
from asem_cli.study.store.entry import SAMPLE_SEARCH_ID, evaluation_key

# The step is the least of these fractions of a variable's scale that suits the noise. They are few, so that
# a second sample mostly finds its designs in the journal.
RELATIVE_STEPS = (0.01, 0.03, 0.08, 0.2)
STEP_OVER_ROOT_OF_NOISE = 0.5
# A design that a repair has moved back to within this fraction of a step from another adds nothing.
MIN_SEPARATION = 0.05
# An earlier stencil serves if its designs lie between so many steps from the best design.
MIN_SERVING_STEPS, MAX_SERVING_STEPS = 0.5, 3.1


def stencil_around_best(local: LocalSurrogate) -> list[tuple[Vector, int]]:
    """Return the stencil's points with their scenarios. All keep the bounds and the a priori constraints.

    The scenarios are the tightest, and any other that sets the objective or a binding constraint.
    """
    predictor, continuous = local.predictor, local.continuous
    if not 0 < len(continuous) <= MAX_LOCAL_VARIABLES:
        return []
    space, best = predictor.formulation.design_space.space, predictor.best_x
    steps = _relative_step(local) * local.scales
    room_above, room_below = (space.upper - best)[continuous], (best - space.lower)[continuous]
    outward = np.where(room_above >= room_below, steps, -steps)
    # Beside a bound, both steps go to the same side.
    opposite = np.where(np.minimum(room_above, room_below) >= steps / 2, -outward, 2 * outward)
    diagonal = outward / np.sqrt(len(continuous)) / 2
    moves = np.vstack([np.zeros(len(continuous)), np.diag(outward), np.diag(opposite), diagonal])
    feasible_set = APrioriFeasibleSet(space, predictor.grey_box)
    points: list[Vector] = []
    for move in moves:
        moved = best.copy()
        moved[continuous] += move
        point = feasible_set.repair(space.clip(moved)) if move.any() else best
        if point is None or not feasible_set.contains(point):
            continue
        separations = [np.linalg.norm((point - other)[continuous] / steps) for other in points]
        if min(separations, default=np.inf) > MIN_SEPARATION:
            points.append(point)
    scenarios = sorted({predictor.scenario, *binding_scenarios(local)})
    return [(point, scenario) for point in points for scenario in scenarios]


def count_stencil_evaluations(local: LocalSurrogate) -> int:
    """Return how many evaluations the stencil would add, or 0 if an earlier one serves as well.

    A stencil may find a better design. The next would then lie one step away, and repeat what is known.
    """
    predictor, continuous = local.predictor, local.continuous
    if not (stencil := stencil_around_best(local)):
        return 0
    is_sampled = [entry.search == SAMPLE_SEARCH_ID for _, entry in predictor.evaluations]
    offsets = predictor.evaluated_points[is_sampled] - predictor.best_x
    n_steps = abs(offsets[:, continuous] / (_relative_step(local) * local.scales)).max(axis=1)
    is_serving = (n_steps >= MIN_SERVING_STEPS) & (n_steps <= MAX_SERVING_STEPS)
    is_serving &= ~offsets[:, predictor.box.integer].any(axis=1)
    if is_serving.sum() > len(stencil) / 2:
        return 0
    design_space, context_space = predictor.formulation.design_space, predictor.formulation.context_space
    keys = {
        evaluation_key(design_space.decode(point), context_space.nominal_inputs(scenario))
        for point, scenario in stencil
    }
    return len(keys - {entry.key for entry in predictor.study.evaluations if not entry.withdrawn})


def _relative_step(local: LocalSurrogate) -> float:
    """Return the step for the noisiest of the named outputs. A vector counts by its median element."""
    predictor = local.predictor
    regression = local.regression(predictor.scenario)
    steepness = np.sqrt((regression.gradients**2).mean(axis=(0, 1)))
    scales = np.maximum(steepness, local.output_spreads)
    by_output = predictor.split_outputs((regression.least_noise / scales)[None])
    relative_noise = max((float(np.median(part)) for part in by_output.values()), default=0.0)
    wanted = STEP_OVER_ROOT_OF_NOISE * np.sqrt(relative_noise)
    return next((step for step in RELATIVE_STEPS if step >= wanted), RELATIVE_STEPS[-1])
