"""This module lists the tail tests of a design: evaluations at the draws where a surrogate could be wrong.

A surrogate knows nothing of a failure that begins beyond its data. So each random input must have been
evaluated at both its axial points in each scenario, at or near the design. Those are the draws that move it
far down and far up. The probability beyond the nearest of them is untested.

One evaluation may move several inputs, as in Dorfman's group testing. If such a pooled test shows harm that
the linear trend does not explain, it clears none of them, and they are tested singly. An input that does harm
only far out is also tested for an interaction: by a draw that moves it together with the main failure mode.
These rules are our own.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from asem_cli.engine.acquisition.posterior import UNTESTED_FRACTION, Posterior, TargetPoints
from asem_cli.engine.acquisition.reliability import (
    MAX_NEW_MODE_COSINE,
    ReliabilityEstimator,
    axial_directions,
)
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.space import Vector
from asem_cli.engine.steps.contexts.neighbourhood import (
    DISTANCE_STEP,
    Neighbourhood,
    axial_distances,
    distance_grid,
)

# No test goes farther than this. Only flat outputs of many inputs would need it, and they stay in doubt.
MAX_AXIAL_DISTANCE = 20.0
# A side gets at most so many tests, in the binding scenario and in each other one. Further inputs are pooled.
MAX_TESTS_PER_SIDE, MAX_TESTS_PER_SIDE_ELSEWHERE = 8, 2
# The linear trend towards a pooled test is measured at this fraction of the way.
TREND_FRACTION = 0.25
# An input is tested for an interaction if it lifts g this many σ above the linear trend. At most so many are.
MIN_NONLINEAR_EFFECT, MAX_INTERACTION_TESTS = 0.5, 3
# Such an effect matters if it may add this fraction of the allowed probability of failure.
INTERACTION_FRACTION = 0.5
# Less slack than this many σ is ignored, or a test would come and go as the surrogate changes.
MIN_SLACK = 0.5
# An evaluation within the first distance of a test, in standard normal scores, stands for it. A thorough
# estimate has another surrogate, which places the test a little elsewhere, so it allows the second.
MAX_TEST_DISTANCE, MAX_THOROUGH_TEST_DISTANCE = 0.4, 1.0

# A plan lists the contexts that the design x lacks. It gets the posterior, which has just assessed x,
# then x, and then the draws that have been evaluated near x in each scenario.
TailTestPlan = Callable[[Posterior, Vector, list[Vector]], list[Context]]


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


def target_point_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the target points of x, each in every scenario.

    The race draws only in the scenarios that seem to bind, and another may fail in its tail alone.
    """
    draws = {draw.tobytes(): draw for points in posterior.target_points for draw in points.draws}
    scenarios = range(posterior.composite.n_scenarios)
    return [Context(scenario, posterior.fidelity, draw) for draw in draws.values() for scenario in scenarios]


def interaction_contexts(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the tests of interactions that x lacks."""
    return [
        test
        for index in range(len(posterior.target_points))
        for test, _ in _interaction_tests(posterior, x, index)
        if not _has_been_made(test, draws_by_scenario, MAX_TEST_DISTANCE)
    ]


def unsettled_interactions(posterior: Posterior, x: Vector, draws_by_scenario: list[Vector]) -> list[Context]:
    """List the tests of interactions that x lacks or fails. After either, the harm may begin anywhere."""
    return [
        test
        for index in range(len(posterior.target_points))
        for test, passes in _interaction_tests(posterior, x, index)
        if not (passes and _has_been_made(test, draws_by_scenario, MAX_THOROUGH_TEST_DISTANCE))
    ]


def _has_been_made(test: Context, draws_by_scenario: list[Vector], max_distance: float) -> bool:
    distances = np.linalg.norm(
        np.nan_to_num(draws_by_scenario[test.scenario] - np.asarray(test.draw)), axis=1
    )
    return bool(distances.min(initial=math.inf) <= max_distance)


def _interaction_tests(posterior: Posterior, x: Vector, index: int) -> Iterator[tuple[Context, bool]]:
    """Yield each test of an interaction for one probability, and whether the surrogate has x pass it.

    The tests are for the main failure mode alone, which is the first target point.
    """
    composite, points = posterior.composite, posterior.target_points[index]
    if points.distance <= 0 or points.is_flat:
        return
    estimator, scenarios = ReliabilityEstimator(posterior), np.arange(composite.n_scenarios)

    def medians_at(draws: Vector, scenarios: np.ndarray) -> Vector:
        return np.asarray(estimator.limit_states(index, x, scenarios, draws)[0] / points.limit_state_scales)

    target_draw, binding_scenario = points.draws[0], points.scenarios[0]
    axial_distance = _required_distance(points)
    axial_draws = axial_distance * axial_directions(composite.n_uncertain_inputs)
    medians = medians_at(np.vstack([target_draw, np.zeros_like(target_draw), axial_draws]), scenarios)
    limit_state = medians[0, binding_scenario].argmax()
    at_target, nominal = medians[:2, binding_scenario, limit_state]
    slack = -at_target if -at_target > MIN_SLACK else 0.0
    # Each rise counts from the nominal g of a design that is just feasible, so any slack needs a larger one.
    effects_by_scenario = medians[2:, :, limit_state].T - (nominal + slack)
    for scenario, effects in enumerate(effects_by_scenario):
        for draw in interaction_draws(target_draw, effects, axial_distance):
            at_test = medians_at(
                draw[None], scenarios if composite.couples_scenarios else scenarios[[scenario]]
            )
            passes = at_test[..., limit_state].max() <= max(at_target, 0.0)
            yield Context(scenario, posterior.fidelity, draw), bool(passes)


def interaction_draws(target_draw: Vector, effects: Vector, axial_distance: float) -> list[Vector]:
    """List the draws on the target sphere that show whether an input's nonlinear effect begins too early.

    `effects` has the rise of g/σ at each axial point: first down each input, and then up. An effect that
    exceeds the linear trend by Δ may begin at any distance t on the way, as a jump does. If the input's axis
    has the cosine c to the target point, that adds about Φ(−t)·Φ((Δ + ct − r) / √(1 − c²)) to the probability
    of failure. Each draw takes the input to the largest t at which that matters.
    """
    from scipy.special import ndtr

    r, directions = float(np.linalg.norm(target_draw)), axial_directions(len(target_draw))
    cosines = directions @ target_draw / (r + 1e-300)
    excesses = effects - axial_distance * cosines
    # Along the main mode and against it, the target point and the axial point have shown the effect.
    is_suspect = (abs(cosines) < MAX_NEW_MODE_COSINE) & (excesses > MIN_NONLINEAR_EFFECT)
    onsets, draws = distance_grid(), []
    for row in sorted(np.flatnonzero(is_suspect), key=lambda row: -excesses[row]):
        cosine, sine = cosines[row], math.sqrt(1 - cosines[row] ** 2)
        added = ndtr(-onsets) * ndtr((excesses[row] + cosine * onsets - r) / sine)
        onset = onsets[added >= INTERACTION_FRACTION * ndtr(-r)].max(initial=0.0)
        # An effect that matters even beyond the sphere fails on the axis, and so is a failure mode already.
        if 0 < onset < r:
            across = (target_draw / r - cosine * directions[row]) / sine
            draws.append(onset * directions[row] + math.sqrt(r**2 - onset**2) * across)
    return draws[:MAX_INTERACTION_TESTS]


def _missing_axial_points(
    posterior: Posterior, x: Vector, scenario: int, draws: Vector, max_tests_per_side: int
) -> list[Context]:
    conclusive = _conclusive_draws(posterior, x, scenario, draws)
    has_harmful_pool, n_inputs = len(conclusive) < len(draws), draws.shape[1]
    n_pools = n_inputs if has_harmful_pool else max_tests_per_side
    axial_distance, contexts = _axial_distance(posterior), []
    for sign, distances in zip((-1, 1), axial_distances(conclusive), strict=True):
        untested = np.flatnonzero(distances < axial_distance)
        for pool in range(min(len(untested), n_pools)):
            draw = np.zeros(len(distances))
            draw[untested[pool::n_pools]] = sign * axial_distance
            contexts.append(Context(scenario, posterior.fidelity, draw))
    return contexts


def _conclusive_draws(posterior: Posterior, x: Vector, scenario: int, draws: Vector) -> Vector:
    """Return the draws of one scenario, less the pooled tests that show harm beyond the linear trend."""
    composite, estimator = posterior.composite, ReliabilityEstimator(posterior)
    pooled_rows = np.flatnonzero((abs(draws) >= _axial_distance(posterior)).sum(axis=1) > 1)
    if not len(pooled_rows):
        return draws
    scenarios = np.arange(composite.n_scenarios) if composite.couples_scenarios else np.array([scenario])
    pooled = np.nan_to_num(draws[pooled_rows])
    along_rays = np.vstack([fraction * pooled for fraction in (0.0, TREND_FRACTION, 1.0)])
    is_positive = np.zeros(len(pooled), dtype=bool)
    for index, points in enumerate(posterior.target_points):
        medians, _ = estimator.limit_states(index, x, scenarios, along_rays)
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
