"""This module confirms a design's probabilities: it gives the reported intervals, and tests of the tails.

A surrogate knows nothing of a failure that begins beyond its data. So each random input must have been
evaluated at both its axial points in each scenario, at or near the design. Those are the draws that move it
far down and far up. The probability beyond the nearest of them widens the interval. An input that does harm
only far out is also tested for an interaction: by a draw that moves it together with the main failure mode.
These rules are our own.
"""

import math

import numpy as np

from asem_cli.engine.acquisition.posterior import UNTESTED_FRACTION, Posterior, TargetPoints
from asem_cli.engine.acquisition.reliability import (
    MAX_NEW_MODE_COSINE,
    ProbabilityInterval,
    ReliabilityEstimator,
)
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.space import Vector
from asem_cli.engine.steps.contexts.acquisition_source import fit_around_design, new_posterior
from asem_cli.engine.subproblem.errors import MODEL_FIT_ERRORS

UNINFORMATIVE_INTERVAL = ProbabilityInterval(0.0, 0.0, 1.0)
# An evaluation is near a design if no variable differs by more than this fraction of its range.
MAX_NEAR_FRACTION = 0.1
# An axial distance is measured on this grid of standard normal scores. Its end is as good as infinity.
DISTANCE_GRID = np.linspace(0, 8, 161)
# With more random inputs than this, a test of a side moves several: in the binding scenario, and in others.
MAX_TESTS_PER_SIDE, MAX_TESTS_PER_SIDE_ELSEWHERE = 8, 2
# Of more scenarios than this, an evenly spaced selection is tested.
MAX_TESTED_SCENARIOS = 16
# An input is tested for an interaction if it lifts g this many σ above the linear trend. At most so many are.
MIN_NONLINEAR_EFFECT, MAX_INTERACTION_TESTS = 0.5, 3
# Such an effect matters if it may add this fraction of the allowed probability of failure.
INTERACTION_FRACTION = 0.5
# An evaluation within this distance of a test, in standard normal scores, stands for it.
MAX_TEST_DISTANCE = 0.4


def estimate_intervals(
    evaluator: Evaluator, x: Vector, shared_posterior: Posterior | None = None
) -> list[ProbabilityInterval]:
    """Return the interval of each probability of passing, at the design x and the highest fidelity.

    With a `shared_posterior`, which is refitted, the estimate is quick, and its interval shows only the
    untested tails. Without one it is thorough and has a surrogate of its own, so it depends on the
    evaluations alone. If the fit fails, each interval is [0, 1].
    """
    history, contexts = evaluator.context_history, evaluator.context_history.contexts
    n_fidelities, is_thorough = len(contexts.costs), shared_posterior is None
    # The points are sorted, so that the order in which they were evaluated does not matter.
    evaluated = sorted(history.training_data(*range(n_fidelities)), key=lambda point: point.x.tolist())
    posterior = shared_posterior or new_posterior(evaluator)
    posterior.fidelity = n_fidelities - 1
    posterior.active_scenarios = np.arange(contexts.n_scenarios)
    try:
        fit_around_design(posterior, evaluated, x)
        estimator = ReliabilityEstimator(posterior)
        estimates = [
            estimator.estimate(probability_index, x, is_thorough=is_thorough)
            for probability_index in range(contexts.n_probabilities)
        ]
    except MODEL_FIT_ERRORS:
        return [UNINFORMATIVE_INTERVAL] * contexts.n_probabilities
    draws_by_scenario, intervals = evaluated_draws(evaluator, x), []
    axial = min(
        axial_distances(draws_by_scenario[scenario]).min(initial=math.inf)
        for scenario in _tested_scenarios(contexts.n_scenarios)
    )
    for estimate in estimates:
        value, low, high = estimate.interval
        if not is_thorough:
            low = high = value
        untested = _untested_probability(estimate.target_points, axial)
        intervals.append(ProbabilityInterval(value, max(low - untested, 0.0), min(high + untested, 1.0)))
    return intervals


def evaluated_draws(evaluator: Evaluator, x: Vector) -> list[Vector]:
    """Return for each scenario the evaluations near a design, as draws about it: (points, inputs).

    A draw has standard normal scores. An input that the simulator never gets needs no test, and has the
    score NaN. The designs of a front are too many to test, so they share their evaluations.
    """
    history, contexts = evaluator.context_history, evaluator.context_history.contexts
    n_inputs, fidelity = contexts.n_uncertain_inputs, len(contexts.costs) - 1
    design, space = evaluator.with_fixed_variables(x), contexts.input_space

    def inputs_at(draws: Vector, scenarios: np.ndarray | int = 0) -> Vector:
        designs, scenarios = np.tile(design, (len(draws), 1)), np.broadcast_to(scenarios, len(draws))
        return contexts.inputs(designs, scenarios, fidelity, draws)[:, contexts.modelled]

    # Each line is (grid, modelled inputs), and leads from the nominal values out along one side of an input.
    lines = [inputs_at(np.outer(DISTANCE_GRID, direction)) for direction in _axial_directions(n_inputs)]
    in_scenarios = inputs_at(np.zeros((contexts.n_scenarios, n_inputs)), np.arange(contexts.n_scenarios))
    of_design = np.vstack([in_scenarios, *lines])
    points = np.reshape([point.x for point in history.training_data(fidelity)], (-1, space.size))
    if evaluator.problem.traits.n_objectives == 1:
        ranges = np.where(space.bounded, space.upper - space.lower, abs(of_design).max(axis=0))
        slack = MAX_NEAR_FRACTION * np.where(space.categorical, 0.0, ranges)
        low, high = of_design.min(axis=0) - slack, of_design.max(axis=0) + slack
        points = points[((low <= points) & (points <= high)).all(axis=1)]
    distances = np.full((len(points), len(lines)), np.nan)
    for column, line in enumerate(lines):
        if (outward := line[-1] - line[0]).any():
            # The journal rounds a drawn value, so it may fall just short of its own place on the line.
            reached = points @ outward + 1e-6 * outward @ outward
            distances[:, column] = ((line @ outward <= reached[:, None]) * DISTANCE_GRID).max(axis=1)
    draws = distances[:, n_inputs:] - distances[:, :n_inputs]
    is_scenario_input = np.ptp(in_scenarios, axis=0) > 0
    return [draws[(points == inputs)[:, is_scenario_input].all(axis=1)] for inputs in in_scenarios]


def _tested_scenarios(n_scenarios: int) -> list[int]:
    count = min(n_scenarios, MAX_TESTED_SCENARIOS)
    return [round(scenario) for scenario in np.linspace(0, n_scenarios - 1, count)]


def axial_distances(draws: Vector) -> Vector:
    """Return how far down and how far up these draws have taken each random input, as (2, inputs)."""
    distances = np.stack([-draws, draws]).max(axis=1, initial=0.0)
    return np.asarray(np.nan_to_num(distances, nan=DISTANCE_GRID[-1]))


def _axial_directions(n_inputs: int) -> Vector:
    return np.vstack([-np.eye(n_inputs), np.eye(n_inputs)])


def _needed_distance(points: TargetPoints) -> float:
    """Return the distance beyond which lies `UNTESTED_FRACTION` of the allowed probability of failure."""
    from scipy.special import ndtr, ndtri

    distance = -ndtri(UNTESTED_FRACTION * ndtr(-points.distance))
    needed = min(distance * _oblique_factor(points), DISTANCE_GRID[-1])
    return float(DISTANCE_GRID[np.searchsorted(DISTANCE_GRID, needed)])


def _oblique_factor(points: TargetPoints) -> float:
    """Return √n for flat outputs, since a hyperplane at the distance β crosses some axis within β√n.

    Where the outputs respond to the draws, they show the boundary's direction, which is tested itself.
    """
    return math.sqrt(points.draws.shape[1]) if points.is_flat else 1.0


def _untested_probability(points: TargetPoints, axial: float) -> float:
    """Return the probability beyond an axial distance. No test goes past the grid, so its end suffices."""
    from scipy.special import ndtr

    beyond = float(ndtr(-axial / max(_oblique_factor(points), 1.0)))
    return min(beyond, UNTESTED_FRACTION * ndtr(-points.distance)) if axial >= DISTANCE_GRID[-1] else beyond


def axial_contexts(evaluator: Evaluator, posterior: Posterior, x: Vector) -> list[Context]:
    """List the axial points that x lacks in its binding scenario. It must be the design last assessed."""
    binding_scenario = int(posterior.target_points[0].scenarios[0])
    draws = evaluated_draws(evaluator, x)[binding_scenario]
    return _missing_axial_points(posterior, binding_scenario, draws, MAX_TESTS_PER_SIDE)


def other_axial_contexts(evaluator: Evaluator, posterior: Posterior, x: Vector) -> list[Context]:
    """List the axial points that x still lacks in any scenario, since one may fail in its tail alone."""
    draws_by_scenario = evaluated_draws(evaluator, x)
    return [
        context
        for scenario in _tested_scenarios(len(draws_by_scenario))
        for context in _missing_axial_points(
            posterior, scenario, draws_by_scenario[scenario], MAX_TESTS_PER_SIDE_ELSEWHERE
        )
    ]


def _missing_axial_points(
    posterior: Posterior, scenario: int, draws: Vector, max_tests_per_side: int
) -> list[Context]:
    axial_distance, contexts = max(map(_needed_distance, posterior.target_points)), []
    for sign, distances in zip((-1, 1), axial_distances(draws), strict=True):
        untested = np.flatnonzero(distances < axial_distance)
        for group in range(min(len(untested), max_tests_per_side)):
            draw = np.zeros(len(distances))
            draw[untested[group::max_tests_per_side]] = sign * axial_distance
            contexts.append(Context(scenario, posterior.fidelity, draw))
    return contexts


def interaction_contexts(evaluator: Evaluator, posterior: Posterior, x: Vector) -> list[Context]:
    """List the tests of interactions that x lacks. It must be the design last assessed.

    Each probability is tested for its main failure mode alone, which is its first target point.
    """
    composite, estimator = posterior.composite, ReliabilityEstimator(posterior)
    draws_by_scenario, contexts = evaluated_draws(evaluator, x), []
    directions = _axial_directions(composite.n_uncertain_inputs)
    for index, points in enumerate(posterior.target_points):
        if points.distance <= 0 or points.is_flat:
            continue
        target_draw, axial_distance = points.draws[0], _needed_distance(points)
        scenarios = np.arange(composite.n_scenarios) if composite.couples_scenarios else points.scenarios[:1]
        draws = np.vstack([target_draw, np.zeros_like(target_draw), axial_distance * directions])
        medians, _ = estimator.limit_states(index, x, scenarios, draws)
        at_target, nominal, *axial = medians.max(axis=1) / points.limit_state_scales
        governing_limit_state = at_target.argmax()
        effects = (np.array(axial) - nominal)[:, governing_limit_state]
        for draw in interaction_draws(target_draw, effects, axial_distance):
            distances = np.linalg.norm(np.nan_to_num(draws_by_scenario[scenarios[0]] - draw), axis=1)
            if distances.min(initial=math.inf) > MAX_TEST_DISTANCE:
                contexts += [Context(int(scenario), posterior.fidelity, draw) for scenario in scenarios]
    return contexts


def interaction_draws(target_draw: Vector, effects: Vector, axial_distance: float) -> list[Vector]:
    """List the draws on the target sphere that show whether an input's nonlinear effect begins too early.

    `effects` has the rise of g/σ at each axial point: first down each input, and then up. An effect that
    exceeds the linear trend by Δ may begin at any distance t on the way, as a jump does. If the input's axis
    has the cosine c to the target point, that adds about Φ(−t)·Φ((Δ + ct − r) / √(1 − c²)) to the probability
    of failure. Each draw takes the input to the largest t at which that matters.
    """
    from scipy.special import ndtr

    r, directions = float(np.linalg.norm(target_draw)), _axial_directions(len(target_draw))
    cosines = directions @ target_draw / (r + 1e-300)
    excesses = effects - axial_distance * cosines
    # Along the main mode and against it, the target point and the axial point have shown the effect.
    is_suspect = (abs(cosines) < MAX_NEW_MODE_COSINE) & (excesses > MIN_NONLINEAR_EFFECT)
    draws = []
    for row in sorted(np.flatnonzero(is_suspect), key=lambda row: -excesses[row]):
        cosine, sine = cosines[row], math.sqrt(1 - cosines[row] ** 2)
        added = ndtr(-DISTANCE_GRID) * ndtr((excesses[row] + cosine * DISTANCE_GRID - r) / sine)
        onset = DISTANCE_GRID[added >= INTERACTION_FRACTION * ndtr(-r)].max(initial=0.0)
        # An effect that matters even beyond the sphere fails on the axis, and so is a failure mode already.
        if 0 < onset < r:
            across = (target_draw / r - cosine * directions[row]) / sine
            draws.append(onset * directions[row] + math.sqrt(r**2 - onset**2) * across)
    return draws[:MAX_INTERACTION_TESTS]


def is_worth_narrowing(evaluator: Evaluator, x: Vector) -> bool:
    """Return whether an interval reaches past its threshold, though its estimate does not."""
    return 0 < least_slack_ratio(evaluator, x) < 1


def least_slack_ratio(evaluator: Evaluator, x: Vector) -> float:
    """Return the least slack of any chance constraint, in half-widths of its thoroughly estimated interval.

    It is NaN if the surrogate cannot be fitted.
    """
    from scipy.special import ndtr

    intervals = estimate_intervals(evaluator, x)
    if UNINFORMATIVE_INTERVAL in intervals:
        return math.nan
    slack_ratios = []
    for probability_index, side, target_beta in evaluator.context_history.contexts.chance_constraints:
        estimate, low, high = intervals[probability_index]
        slack = side * (estimate - ndtr(target_beta))
        half_width = estimate - low if side > 0 else high - estimate
        slack_ratios.append(slack / (half_width + 1e-300))
    return float(min(slack_ratios, default=1.0))


def target_point_contexts(posterior: Posterior) -> list[Context]:
    """List the target points of the design that was last assessed, each in every scenario."""
    draws = {draw.tobytes(): draw for points in posterior.target_points for draw in points.draws}
    scenarios = range(posterior.composite.n_scenarios)
    return [Context(scenario, posterior.fidelity, draw) for draw in draws.values() for scenario in scenarios]
