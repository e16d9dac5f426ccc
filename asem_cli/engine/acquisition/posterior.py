"""This module derives the posterior of the objectives and the constraints from the surrogate of the outputs.

The objectives and the constraints are known functions of the outputs, as in Astudillo and Frazier, "Bayesian
optimization of composite functions", 2019. In place of Monte Carlo samples, those functions are applied to a
few posterior quantiles of the outputs, which serve as the nodes of a quadrature. That is sound for a
monotone function of one output. Otherwise it is our own heuristic: at each node, every output lies that far
from its median, to a side that is fixed at random, and the values are sorted before they are weighted.

With contexts, each objective counts at its worst over the active scenarios, and each probability is
extrapolated from its most probable target points. With none, there is one scenario and no probability.

    levels     the quadrature nodes, in standard deviations from the median
    points     designs, (points, variables)
    inputs     designs in contexts, (rows, inputs)
    β          a reliability index, Φ⁻¹ of a probability
    g, σ       a limit state, which passes where g ≤ 0, and its standard deviation over the draws
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.contexts import CompositeObjective
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.surrogate import Surrogate

# Each weight is about the normal probability of the interval around its node.
QUADRATURE_NODES = np.array([-3.2, -2.1, -1.3, -0.6, 0.0, 0.6, 1.3, 2.1, 3.2])
QUADRATURE_WEIGHTS = np.array([0.004, 0.04, 0.127, 0.211, 0.236, 0.211, 0.127, 0.04, 0.004])
MEDIAN_INDEX = len(QUADRATURE_NODES) // 2
ALL_LEVELS, MEDIAN_LEVEL = slice(None), slice(MEDIAN_INDEX, MEDIAN_INDEX + 1)
# The probability that an evaluation succeeds counts to this power, since a failure shows no outputs.
SUCCESS_EXPONENT = 2
# No failure corrects the improvement that is expected where evaluations fail, so in time it would outweigh
# any power of the probability. Below this probability, the log weight therefore falls by a penalty that
# dwarfs the usual range of the log of an expected improvement.
MIN_SUCCESS_PROBABILITY, UNLIKELY_SUCCESS_PENALTY = 0.25, 100.0
# The probability that noisy constraints hold counts to this one, since a mean of a few evaluations decides.
NOISY_FEASIBILITY_EXPONENT = 3
# Of the probability of failure that a constraint allows, the first fraction is left for the tails that no
# evaluation has tested. A design is accepted if it holds back the second, for the sampling error too.
# Proposals aim at the third, so that the surrogate's remaining error does not keep them from acceptance.
UNTESTED_FRACTION, ACCEPTANCE_FRACTION, AIMING_FRACTION = 0.02, 0.05, 0.11
# As a limit state, the probit of a failed evaluation is given this standard deviation.
FAILURE_PROBIT_STD = 0.5
# Where a formula joins all scenarios, a prediction is split until no array has more elements than this.
MAX_ARRAY_ELEMENTS = 5_000_000
# Values are clipped to these magnitudes, so that arithmetic on them stays finite.
MAX_TERM_MAGNITUDE, MAX_LIMIT_STATE_MAGNITUDE, MAX_EXTRAPOLATED_Z_SCORE = 1e150, 1e100, 1e4


class Prediction(NamedTuple):
    """A prediction holds all that the acquisition function needs to know of some designs."""

    # The quantiles in rising order, (levels, points, objectives).
    objectives: Vector
    # log(P(the constraints hold)ᵏ · P(the evaluation succeeds)²), (points,). k is 3 under noise, and else 1.
    # It is far lower where success is unlikely.
    log_feasibility_weight: Vector


class TargetPoints(NamedTuple):
    """These are the most probable target points of the inverse first-order reliability method, for one
    design.

    Each is a failure mode's worst draw at the target distance, and need not fail. The limit states at these
    few points stand for a whole probability at the designs nearby: β = an offset − a soft maximum, over the
    limit states, of the largest g/σ at any of the points.
    """

    # Each point is a scenario and a draw: (target points,) and (target points, uncertain inputs).
    scenarios: np.ndarray
    draws: Vector
    # σ, (limit states,).
    limit_state_scales: Vector
    # This is the target distance r.
    distance: float
    # Whether no limit state responds to the draws, so that the points have no direction to go by.
    is_flat: bool
    # At each quadrature node, an offset makes β agree with importance sampling at the design that the points
    # were found for.
    offsets: Vector = np.zeros(len(QUADRATURE_NODES))

    def soft_maximum(self, limit_states: Vector) -> Vector:
        """Return the soft maximum of g/σ from g, which is (..., target points, limit states)."""
        from scipy.special import logsumexp

        sharpness = max(abs(self.distance), 1.0)
        scaled = sharpness * (limit_states / self.limit_state_scales).max(axis=-2)
        return np.asarray(logsumexp(scaled, axis=-1) / sharpness)


class Posterior:
    """A posterior joins a surrogate to a composite objective.

    Its owner fits the surrogate and sets the fidelity. An `Assessor` sets the active scenarios and the
    target points.
    """

    def __init__(
        self,
        composite: CompositeObjective,
        surrogate: Surrogate,
        add_fixed_variables: Callable[[Vector], Vector] = np.asarray,
    ) -> None:
        """`add_fixed_variables` completes designs, if the composite objective needs all their variables."""
        self.composite, self.surrogate = composite, surrogate
        self._add_fixed_variables = add_fixed_variables
        self.fidelity = 0
        self.active_scenarios = np.zeros(1, dtype=int)
        # Once a design has been assessed, this has an item for each probability.
        self.target_points: list[TargetPoints] = []

    @property
    def n_contexts(self) -> int:
        """Return the number of contexts in which a prediction looks at each design."""
        return len(self.active_scenarios) + sum(len(points.draws) for points in self.target_points)

    @property
    def nodes(self) -> Vector:
        """Return each output's z-score at each quadrature node, as (levels, outputs)."""
        return _nodes_by_output(self.surrogate.n_outputs)

    def predict(self, points: Vector) -> Prediction:
        objectives, constraints, log_success = self._quantiles(points, ALL_LEVELS)
        log_holds = log_feasibility_probabilities(constraints)
        is_extreme = (constraints == constraints.min(axis=0)) | (constraints == constraints.max(axis=0))
        # A constraint with only two values passes or fails, and shows no more of its boundary than a failure.
        log_holds = np.where(is_extreme.all(axis=0), log_success_weights(log_holds), log_holds)
        log_all_hold = joint_log_probability(log_holds, points.shape[1])
        exponent = NOISY_FEASIBILITY_EXPONENT if self.surrogate.is_noisy else 1
        log_feasibility = exponent * log_all_hold + log_success_weights(log_success)
        return Prediction(np.sort(objectives, axis=0), log_feasibility)

    def median_constraints(self, points: Vector, objective_bound: float | None = None) -> Vector:
        """Return (points, constraints) at the median outputs. A bound on the objective is one more column."""
        (objectives,), (constraints,), _ = self._quantiles(points, MEDIAN_LEVEL)
        columns = [constraints] if objective_bound is None else [constraints, objectives - objective_bound]
        return np.hstack(columns)

    def inputs(self, points: Vector, scenarios: np.ndarray, draws: Vector | None = None) -> Vector:
        """Return each design in each of these contexts in turn, as (points × contexts, inputs)."""
        repeated = np.repeat(self._add_fixed_variables(points), len(scenarios), axis=0)
        draws = None if draws is None else np.tile(draws, (len(points), 1))
        return self.composite.inputs(repeated, np.tile(scenarios, len(points)), self.fidelity, draws)

    def condition_on_pending(self, inputs: Vector) -> None:
        """Shrink the variance as if these evaluations had given their means.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro, "Kriging is well-suited to
        parallelize optimization", 2010.
        """
        if len(inputs):
            self.surrogate.condition_on_pending(inputs[:, self.composite.modelled])

    def output_quantiles(self, inputs: Vector, levels: slice = ALL_LEVELS) -> Vector:
        """Return the outputs at the quadrature nodes, as (levels, rows, outputs). They are not in order."""
        return self.surrogate.quantiles(inputs[:, self.composite.modelled], self.nodes[levels])

    def log_success_probabilities(self, inputs: Vector) -> Vector:
        """Return the log of the probability that each evaluation succeeds."""
        return self.surrogate.log_success_probabilities(inputs[:, self.composite.modelled])

    def evaluate(self, inputs: Vector, outputs: Vector, betas: Vector) -> tuple[Vector, Vector]:
        """Return the objectives and the ordinary constraints, each as (levels, rows, columns).

        `outputs` is (levels, rows, outputs), and `betas` broadcasts to (levels, rows, probabilities).
        """
        shape, n_flat_rows = outputs.shape[:2], len(outputs) * len(inputs)
        flat_betas = np.broadcast_to(betas, (*shape, betas.shape[-1])).reshape(n_flat_rows, -1)
        flat_inputs, flat_outputs = np.tile(inputs, (len(outputs), 1)), outputs.reshape(n_flat_rows, -1)
        objectives, constraints = (
            _clip_to_finite(flat_terms, MAX_TERM_MAGNITUDE).reshape(*shape, -1)
            for flat_terms in self.composite.evaluate(flat_inputs, flat_outputs, flat_betas)
        )
        return objectives, constraints

    def limit_states(self, probability_index: int, inputs: Vector, z_scores: Vector) -> Vector:
        """Return g as (levels, rows, limit states), with the outputs at `z_scores`, (levels, outputs).

        Once evaluations have failed, failing is one more limit state.
        """
        outputs = self.surrogate.quantiles(inputs[:, self.composite.modelled], z_scores)
        n_levels, n_rows = len(outputs), len(inputs)
        flat_inputs, flat_outputs = np.tile(inputs, (n_levels, 1)), outputs.reshape(n_levels * n_rows, -1)
        flat_states = self.composite.limit_states(probability_index, flat_inputs, flat_outputs)
        states = _clip_to_finite(flat_states, MAX_LIMIT_STATE_MAGNITUDE).reshape(n_levels, n_rows, -1)
        probits = self.surrogate.failure_probits(inputs[:, self.composite.modelled])
        if probits is None:
            return states
        return np.dstack([states, probits + FAILURE_PROBIT_STD * z_scores[:, :1]])

    def soft_maxima(
        self, probability_index: int, points: Vector, target_points: TargetPoints, levels: slice = ALL_LEVELS
    ) -> Vector:
        """Return the soft maximum of g/σ over the target points, as (levels, designs) in ascending order."""
        inputs = self.inputs(points, target_points.scenarios, target_points.draws)
        states = np.sort(self.limit_states(probability_index, inputs, self.nodes[levels]), axis=0)
        return target_points.soft_maximum(
            states.reshape(len(states), len(points), len(target_points.draws), -1)
        )

    def chance_constraint_values(self, betas: Vector, held_back: float = AIMING_FRACTION) -> Vector:
        """Map β, (..., probabilities), to (..., chance constraints). Each holds where its value is ≤ 0."""
        values = [
            constraint.side * (constraint.tightened_beta(held_back) - betas[..., [constraint.probability]])
            for constraint in self.composite.chance_constraints
        ]
        return np.concatenate([betas[..., :0], *values], axis=-1)

    def _quantiles(self, points: Vector, levels: slice) -> tuple[Vector, Vector, Vector]:
        """Return the objectives, the constraints and the log probability of success over active scenarios.

        The objectives are the worst, (levels, points, objectives). The constraints are those of every such
        scenario and then the chance constraints, (levels, points, constraints). The probability is the
        lowest, (points,), and is not computed for the median alone.
        """
        composite, n_points, n_scenarios = self.composite, len(points), len(self.active_scenarios)
        is_too_large = n_points * len(QUADRATURE_NODES) * n_scenarios**2 > MAX_ARRAY_ELEMENTS
        if composite.couples_scenarios and is_too_large and n_points > 1:
            halves = (self._quantiles(half, levels) for half in np.array_split(points, 2))
            objectives, constraints, log_success = map(np.hstack, zip(*halves, strict=True))
            return objectives, constraints, log_success
        betas = self._betas(points, levels)
        n_levels, inputs = len(betas), self.inputs(points, self.active_scenarios)
        no_outputs = np.zeros((n_levels, len(inputs), 0))
        outputs = self.output_quantiles(inputs, levels) if composite.needs_nominal else no_outputs
        objectives, constraints = self.evaluate(inputs, outputs, np.repeat(betas, n_scenarios, axis=1))
        worst = objectives.reshape(n_levels, n_points, n_scenarios, -1).max(axis=2)
        constraints = constraints.reshape(n_levels, n_points, -1)
        constraints = np.dstack([constraints, self.chance_constraint_values(betas)])
        if levels == MEDIAN_LEVEL:
            return worst, constraints, np.zeros(n_points)
        return worst, constraints, self.log_success_probabilities(inputs).reshape(n_points, -1).min(axis=1)

    def _betas(self, points: Vector, levels: slice) -> Vector:
        """Return β as the target points extrapolate it, (levels, points, probabilities), the best first."""
        n_levels = len(QUADRATURE_NODES[levels])
        betas = np.zeros((n_levels, len(points), self.composite.n_probabilities))
        for probability_index, target_points in enumerate(self.target_points):
            maxima = self.soft_maxima(probability_index, points, target_points, levels)
            betas[..., probability_index] = target_points.offsets[levels, None] - maxima
        # The offsets come from another design, so the quantiles may cross. Sorting restores their order.
        return np.sort(betas, axis=0)[::-1]


def log_feasibility_probabilities(constraints: Vector) -> Vector:
    """Return log P(c ≤ 0) from the values of c at the quadrature nodes, which are the first axis.

    A warp may have skewed c. So the z-score at which c crosses 0 is interpolated between the two quantiles
    around it, or extrapolated from the last two, and the probability is Φ of that.
    """
    from scipy.special import log_ndtr

    nodes, ordered = QUADRATURE_NODES, np.sort(constraints, axis=0)
    n_feasible_levels = (ordered <= 0).sum(axis=0)
    lower_level = n_feasible_levels.clip(1, len(nodes) - 1) - 1
    below = np.take_along_axis(ordered, lower_level[None], axis=0)[0]
    above = np.take_along_axis(ordered, lower_level[None] + 1, axis=0)[0]
    z_scores = nodes[lower_level] - below / (above - below + 1e-300) * np.diff(nodes)[lower_level]
    # A constraint that is clipped at 0, or is met exactly, holds.
    z_scores = np.where(n_feasible_levels == len(nodes), np.maximum(z_scores, nodes[-1]), z_scores)
    return np.asarray(log_ndtr(z_scores.clip(-MAX_EXTRAPOLATED_Z_SCORE, MAX_EXTRAPOLATED_Z_SCORE)))


def log_success_weights(log_probabilities: Vector) -> Vector:
    """Return the log of the weight that each probability of success gives to an expected improvement."""
    is_unlikely = log_probabilities < np.log(MIN_SUCCESS_PROBABILITY)
    weights: Vector = SUCCESS_EXPONENT * log_probabilities - UNLIKELY_SUCCESS_PENALTY * is_unlikely
    return weights


def joint_log_probability(log_probabilities: Vector, n_variables: int) -> Vector:
    """Return the log probability that all constraints hold, from each one's in the last axis.

    Only the n + 1 least likely count, as if independent. About one constraint is active for each variable,
    and the rest mostly repeat those.
    """
    return np.asarray(np.sort(log_probabilities, axis=-1)[..., : n_variables + 1].sum(axis=-1))


def _clip_to_finite(values: Vector, max_magnitude: float) -> Vector:
    """Clip the values. NaN becomes the largest, which is the worst."""
    return np.nan_to_num(values, nan=max_magnitude).clip(-max_magnitude, max_magnitude)


@cache
def _nodes_by_output(n_outputs: int) -> Vector:
    """Return z-scores as (levels, outputs), with mixed signs, so that not all outputs err to the same side.

    The signs mirror about the median, so that each output still takes every node once.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (MEDIAN_INDEX, n_outputs))
    return np.asarray(QUADRATURE_NODES[:, None] * np.vstack([signs, signs[:1], signs[::-1]]))
