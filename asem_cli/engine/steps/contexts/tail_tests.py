"""This module lists the tail tests of a design: evaluations at the draws where a surrogate could be wrong.

A surrogate knows nothing of a failure that begins beyond its data. So each random input must have been
evaluated at both its axial points in each scenario, at or near the design. Those are the draws that move it
far down and far up. The probability beyond the nearest of them is untested.

One evaluation may move several inputs, as in Dorfman's group testing. If such a pooled test raises a limit
state beyond its linear trend, it clears none of them, and they are tested singly.

A region of failure may also lie between these tests. A hitting set looks for one, but it cannot reach them
all, and an interval does not allow for those that are left.

These rules are our own.
"""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.engine.acquisition.posterior import UNTESTED_FRACTION, Posterior, TargetPoints
from asem_cli.engine.acquisition.reliability import ReliabilityEstimator
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.space import Vector
from asem_cli.engine.steps.contexts.hitting_set import hitting_set
from asem_cli.engine.steps.contexts.neighbourhood import DISTANCE_STEP, Neighbourhood, axial_distances

# No test goes farther than this. Only flat outputs of many inputs would need it, and they stay in doubt.
MAX_AXIAL_DISTANCE = 20.0
# A side gets at most so many tests, in the binding scenario and in each other one. Further inputs are pooled.
MAX_TESTS_PER_SIDE, MAX_TESTS_PER_SIDE_ELSEWHERE = 8, 2
# The linear trend towards a pooled test is measured at this fraction of the way.
TREND_FRACTION = 0.25
# Such a test is positive if it lifts g this many σ above that trend.
MIN_NONLINEAR_EFFECT = 0.5

# A tail test lists the contexts that the design x lacks. It gets the posterior, which has just assessed x,
# then x, and then the draws that have been evaluated near x in each scenario.
TailTest = Callable[[Posterior, Vector, list[Vector]], list[Context]]


def nearby_draws(evaluator: Evaluator, posterior: Posterior, x: Vector) -> list[Vector]:
    """Return for each scenario the draws that have been evaluated near x, as (points, inputs)."""
    return Neighbourhood(evaluator, x, _axial_distance(posterior)).draws_by_scenario()


def untested_probabilities(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[float]:
    """Return for each probability how much may lie beyond the axial tests."""
    from scipy.special import ndtr

    tested_distance = min(
        axial_distances(_conclusive_draws(posterior, x, scenario, draws)).min(initial=math.inf)
        for scenario, draws in enumerate(draws_by_scenario)
    )
    return [float(ndtr(-tested_distance / _axis_intercept_factor(each))) for each in posterior.target_points]


def axial_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the axial points that x lacks in its binding scenario."""
    binding_scenario = int(posterior.target_points[0].scenarios[0])
    draws = draws_by_scenario[binding_scenario]
    return _missing_axial_points(posterior, x, binding_scenario, draws, MAX_TESTS_PER_SIDE)


def other_axial_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the axial points that x still lacks in any scenario, since one may fail in its tail alone."""
    return [
        context
        for scenario, draws in enumerate(draws_by_scenario)
        for context in _missing_axial_points(posterior, x, scenario, draws, MAX_TESTS_PER_SIDE_ELSEWHERE)
    ]


def count_missing_axial_points(posterior: Posterior, draws_by_scenario: list[Vector]) -> int:
    """Return how many axial tests these draws lack, if no pool is positive. This needs no surrogate."""
    max_per_side = np.full((len(draws_by_scenario), 1), MAX_TESTS_PER_SIDE_ELSEWHERE)
    max_per_side[posterior.target_points[0].scenarios[0]] = MAX_TESTS_PER_SIDE
    is_untested = np.array(list(map(axial_distances, draws_by_scenario))) < _axial_distance(posterior)
    return int(np.minimum(is_untested.sum(axis=2), max_per_side).sum())


def target_point_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the target points of x, each in every scenario.

    The race draws only in the scenarios that seem to bind, and another may fail in its tail alone.
    """
    draws = {draw.tobytes(): draw for points in posterior.target_points for draw in points.draws}
    scenarios = range(posterior.composite.n_scenarios)
    return [Context(scenario, posterior.fidelity, draw) for draw in draws.values() for scenario in scenarios]


def nominal_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the nominal context of each scenario. A design needs all of them to be the result."""
    return [Context(scenario, posterior.fidelity) for scenario in range(posterior.composite.n_scenarios)]


def hitting_set_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the draws of a hitting set in each scenario. The binding one weighs as much as all the others."""
    points = max(posterior.target_points, key=lambda each: each.distance)
    binding_scenario, distances = int(points.scenarios[0]), (points.distance, _axial_distance(posterior))
    others = [scenario for scenario in range(len(draws_by_scenario)) if scenario != binding_scenario]
    weights = {binding_scenario: 1.0} | {scenario: 1 / len(others) for scenario in others}
    return [
        Context(scenario, posterior.fidelity, draw)
        for scenario, weight in weights.items()
        for draw in hitting_set(draws_by_scenario[scenario], *distances, weight)
    ]


def _missing_axial_points(
    posterior: Posterior, x: Vector, scenario: int, draws: Vector, max_tests_per_side: int
) -> list[Context]:
    conclusive = _conclusive_draws(posterior, x, scenario, draws)
    has_positive_pool, n_inputs = len(conclusive) < len(draws), draws.shape[1]
    n_pools = n_inputs if has_positive_pool else max_tests_per_side
    axial_distance, contexts = _axial_distance(posterior), []
    for sign, distances in zip((-1, 1), axial_distances(conclusive), strict=True):
        untested = np.flatnonzero(distances < axial_distance)
        for pool in range(min(len(untested), n_pools)):
            draw = np.zeros(len(distances))
            draw[untested[pool::n_pools]] = sign * axial_distance
            contexts.append(Context(scenario, posterior.fidelity, draw))
    return contexts


def _conclusive_draws(posterior: Posterior, x: Vector, scenario: int, draws: Vector) -> Vector:
    """Return the draws of one scenario, less the pooled tests that are positive."""
    composite, estimator = posterior.composite, ReliabilityEstimator(posterior)
    pooled_rows = np.flatnonzero((abs(draws) >= _axial_distance(posterior)).sum(axis=1) > 1)
    if not len(pooled_rows):
        return draws
    scenarios = np.arange(composite.n_scenarios) if composite.couples_scenarios else np.array([scenario])
    pooled = np.nan_to_num(draws[pooled_rows])
    along_rays = np.vstack([fraction * pooled for fraction in (0.0, TREND_FRACTION, 1.0)])
    is_positive = np.zeros(len(pooled), dtype=bool)
    for index, points in enumerate(posterior.target_points):
        medians = estimator.limit_states(index, x, scenarios, along_rays).medians
        nominal, near, far = np.split(medians.max(axis=1) / points.limit_state_scales, 3)
        excesses = far - nominal - (near - nominal) / TREND_FRACTION
        # An excess is harmless if it would leave the limit state beyond the reach of the draws.
        is_harmful = (excesses > MIN_NONLINEAR_EFFECT) & (nominal + excesses > -_required_distance(points))
        is_positive |= is_harmful.any(axis=1)
    return np.delete(draws, pooled_rows[is_positive], axis=0)


def _axial_distance(posterior: Posterior) -> float:
    return max(map(_required_distance, posterior.target_points))


def _required_distance(points: TargetPoints) -> float:
    """Return the distance beyond which lies `UNTESTED_FRACTION` of the allowed probability of failure."""
    from scipy.special import ndtr, ndtri

    beta = -ndtri(UNTESTED_FRACTION * ndtr(-points.distance))
    distance = min(beta * _axis_intercept_factor(points), MAX_AXIAL_DISTANCE)
    return DISTANCE_STEP * math.ceil(distance / DISTANCE_STEP)


def _axis_intercept_factor(points: TargetPoints) -> float:
    """Return √n for flat outputs, since a hyperplane at the distance β crosses some axis within β√n.

    Where the outputs respond to the draws, they show the boundary's direction, which is tested itself.
    """
    return math.sqrt(max(points.draws.shape[1], 1)) if points.is_flat else 1.0
