"""This module assesses one design in all its contexts, and chooses the scenarios that are active.

The acquisition function sees only the active scenarios and the latest target points, which is quick. An
assessment looks at every scenario and estimates every probability, and brings both of those up to date. It
also ranks the contexts by their risk of rejecting the design, which is the order in which racing tries them.
"""

from collections.abc import Mapping
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from asem_cli.engine.acquisition.posterior import (
    ACCEPTANCE_FRACTION,
    MEDIAN_INDEX,
    QUADRATURE_NODES,
    Posterior,
    joint_log_probability,
    log_feasibility_probabilities,
)
from asem_cli.engine.acquisition.reliability import ReliabilityEstimate, ReliabilityEstimator
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.space import Vector

# A constraint is nearly active within this fraction of its typical magnitude.
ACTIVE_MARGIN = 0.15
# A scenario stays active for this many assessments after it last mattered.
ACTIVE_LIFETIME = 12
MAX_ACTIVE_SCENARIOS = 10
# Among the scenarios of one assessment, each counts as this much older than the one before, to break ties.
AGE_PER_RANK = 1e-3
# One wild prediction adds no more than this to the sum of a constraint's magnitudes.
MAX_CONSTRAINT_MAGNITUDE = 1e50
# A scenario without which the objective is unknown has at least this risk.
NEEDED_SCENARIO_RISK = 0.5
# A probability that is in no chance constraint has the risk 1 if its β has this standard error.
MAX_BETA_ERROR = 1.5


class Assessment(NamedTuple):
    """An assessment sums up the posterior of one design. The defaults describe one that is not assessed."""

    # The median of each objective at its worst over the scenarios.
    objectives: Vector
    # The log of the probability that all constraints hold and all evaluations succeed.
    log_feasibility: float = -np.inf
    # The probability that no incumbent is as good.
    probability_of_improvement: float = 0.0
    # The largest median violation: relative to its constraint's typical magnitude, or else in units of β.
    violation: float = np.inf
    # The probability that a chance constraint is violated, as far as the surrogate may be wrong.
    chance_constraint_risk: float = 0.0
    # For each context that is left, the probability that it would reject the design. The highest is first.
    rejection_risks: tuple[tuple[float, Context], ...] = ()
    # This is `log_feasibility` without the chance constraints.
    log_ordinary_feasibility: float = -np.inf


class Assessor:
    """An assessor assesses designs, and sets a posterior's active scenarios and target points as it does."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._composite = posterior, posterior.composite
        self._estimator = ReliabilityEstimator(posterior)
        self._scenarios = np.arange(self._composite.n_scenarios)
        self._n_assessments = 0
        # For each scenario that has been active, this has the number of the last assessment that chose it.
        self._last_active = {0: 0.0}
        # Each constraint's median magnitude over the scenarios is summed over the assessments.
        self._constraint_magnitude_sums: Vector | float = 0.0
        self._set_active_scenarios()

    def assess(self, x: Vector, observed: Mapping[int, Vector | None], front: Vector) -> Assessment:
        """Assess a design against the incumbents, whose objectives `front` is (incumbents, objectives).

        `observed` has the design's outputs in the scenarios where it was evaluated, or None where it failed.
        """
        posterior, n_variables = self._posterior, len(x)
        inputs = posterior.inputs(x[None], self._scenarios)
        outputs, log_success = self._outputs_by_scenario(inputs, observed)
        estimates = self._estimate_probabilities(x)
        betas = np.reshape([estimate.betas for estimate in estimates], (-1, len(QUADRATURE_NODES))).T

        # The objectives and the constraints are (levels, scenarios, columns).
        objectives, constraints = posterior.evaluate(inputs, outputs, betas[:, None])
        chance_constraints = posterior.chance_constraint_values(betas)
        log_ordinary_hold = log_feasibility_probabilities(constraints).ravel()
        log_all_hold = np.append(log_ordinary_hold, log_feasibility_probabilities(chance_constraints))
        log_feasibility, log_ordinary_feasibility = (
            joint_log_probability(log_hold, n_variables) + log_success.min()
            for log_hold in (log_all_hold, log_ordinary_hold)
        )
        worst_objectives = np.sort(objectives.max(axis=1), axis=0)
        median_constraints = np.sort(constraints, axis=0)[MEDIAN_INDEX]
        scaled_worst = self._scale_worst_constraints(median_constraints)
        self._activate_scenarios(objectives[MEDIAN_INDEX], median_constraints, scaled_worst, n_variables)
        violation = max(scaled_worst.max(initial=0.0), chance_constraints[MEDIAN_INDEX].max(initial=0.0))

        # A nominal evaluation shows nothing of β, so a scenario's risk is taken with β at its median.
        objectives, constraints = posterior.evaluate(inputs, outputs, betas[MEDIAN_INDEX])
        scenario_risks = self._scenario_rejection_risks(
            objectives, constraints, log_success, list(observed), front, n_variables
        )
        risks = [
            (risk, Context(scenario, posterior.fidelity))
            for scenario, risk in enumerate(scenario_risks.tolist())
            if scenario not in observed
        ]
        for index, estimate in enumerate(estimates):
            risk = self._draw_rejection_risk(index, estimate, chance_constraints)
            risks.append((risk, estimate.next_context))
        return Assessment(
            objectives=worst_objectives[MEDIAN_INDEX],
            log_feasibility=float(log_feasibility),
            probability_of_improvement=float(_probabilities_of_improvement(worst_objectives, front)),
            violation=violation,
            chance_constraint_risk=self._chance_constraint_risk(estimates),
            rejection_risks=tuple(sorted(risks, key=lambda risk_and_context: -risk_and_context[0])),
            log_ordinary_feasibility=float(log_ordinary_feasibility),
        )

    def _chance_constraint_risk(self, estimates: list[ReliabilityEstimate]) -> float:
        betas = np.reshape([estimate.model_betas for estimate in estimates], (-1, len(QUADRATURE_NODES))).T
        log_holds = log_feasibility_probabilities(
            self._posterior.chance_constraint_values(betas, ACCEPTANCE_FRACTION)
        )
        return float(-np.expm1(log_holds.min(initial=0.0)))

    def _outputs_by_scenario(
        self, inputs: Vector, observed: Mapping[int, Vector | None]
    ) -> tuple[Vector, Vector]:
        """Return the outputs, (levels, scenarios, outputs), and each scenario's log probability of success.

        An observation replaces the prediction.
        """
        outputs = self._posterior.output_quantiles(inputs)
        log_success = self._posterior.log_success_probabilities(inputs)
        for scenario, observed_outputs in observed.items():
            if observed_outputs is None:
                log_success[scenario] = -np.inf
            else:
                log_success[scenario] = 0.0
                outputs[:, scenario] = observed_outputs
        return outputs, log_success

    def _estimate_probabilities(self, x: Vector) -> list[ReliabilityEstimate]:
        """Estimate every probability at a design, and give the posterior the new target points."""
        with_earlier = zip_longest(range(self._composite.n_probabilities), self._posterior.target_points)
        estimates = [self._estimator.estimate(index, x, earlier) for index, earlier in with_earlier]
        self._posterior.target_points = [estimate.target_points for estimate in estimates]
        return estimates

    def _scale_worst_constraints(self, constraints: Vector) -> Vector:
        """Count this assessment, and return each constraint's worst value over its typical magnitude so far.

        `constraints` is (scenarios, constraints).
        """
        self._n_assessments += 1
        magnitudes = np.median(abs(constraints), axis=0).clip(0, MAX_CONSTRAINT_MAGNITUDE)
        self._constraint_magnitude_sums += magnitudes
        typical_magnitudes = self._constraint_magnitude_sums / self._n_assessments + 1e-100
        return np.asarray(constraints.max(axis=0) / typical_magnitudes)

    def _activate_scenarios(
        self, objectives: Vector, constraints: Vector, scaled_worst: Vector, n_variables: int
    ) -> None:
        """Activate the worst scenario of the tightest constraint, of nearly active ones, and of objectives.

        `objectives` and `constraints` have a row for each scenario.
        """
        tightest = np.argsort(-scaled_worst)[: n_variables + 1]
        nearly_active = [column for column in tightest[1:] if scaled_worst[column] > -ACTIVE_MARGIN]
        worst_for_constraints = constraints.argmax(axis=0)[[*tightest[:1], *nearly_active]]
        worst_for_objectives = objectives.argmax(axis=0)[np.ptp(objectives, axis=0) > 0]
        for rank, scenario in enumerate(worst_for_constraints.tolist() + worst_for_objectives.tolist()):
            timestamp = self._n_assessments - AGE_PER_RANK * rank
            self._last_active[scenario] = max(timestamp, self._last_active.get(scenario, 0))
        self._set_active_scenarios()

    def _set_active_scenarios(self) -> None:
        """Give the posterior the scenarios that mattered most recently, or all if a formula joins them."""
        if self._composite.couples_scenarios:
            self._posterior.active_scenarios = self._scenarios
            return
        expiry = self._n_assessments - ACTIVE_LIFETIME
        recent = [scenario for scenario, last in self._last_active.items() if last > expiry]
        recent.sort(key=lambda scenario: self._last_active[scenario], reverse=True)
        self._posterior.active_scenarios = np.array(recent[:MAX_ACTIVE_SCENARIOS] or [0])

    def _scenario_rejection_risks(
        self,
        objectives: Vector,
        constraints: Vector,
        log_success: Vector,
        observed: list[int],
        front: Vector,
        n_variables: int,
    ) -> Vector:
        """Return the probability that each scenario shows the design to be infeasible or no improvement."""
        composite, medians = self._composite, objectives[MEDIAN_INDEX]
        improvement: Vector | float = 1.0
        if composite.needs_nominal:
            worst_observed = medians[observed].max(axis=0, initial=-np.inf)
            quantiles = np.sort(np.maximum(objectives, worst_observed), axis=0)
            improvement = _probabilities_of_improvement(quantiles, front)
        log_constraints_hold = joint_log_probability(log_feasibility_probabilities(constraints), n_variables)
        log_feasibility = log_constraints_hold + log_success
        # With expm1, scenarios that are all but sure to be feasible are still ordered by their slack.
        risks = -np.expm1(log_feasibility) + np.exp(log_feasibility) * (1 - improvement)
        # The objective is not known until the scenario that sets it has been evaluated.
        is_worst, is_uncertain = medians == medians.max(axis=0), np.ptp(objectives, axis=0) > 0
        needs_every_scenario = composite.couples_scenarios and not composite.n_probabilities
        is_needed = (is_worst & is_uncertain).any(axis=1) | needs_every_scenario
        return np.asarray(np.maximum(risks, np.where(is_needed, NEEDED_SCENARIO_RISK, 0.0)))

    def _draw_rejection_risk(
        self, probability_index: int, estimate: ReliabilityEstimate, chance_constraints: Vector
    ) -> float:
        """Return the probability that a chance constraint on this probability is violated.

        If there is none, the probability is part of a formula, and the risk grows with the error of its β.
        """
        columns = [
            column
            for column, constraint in enumerate(self._composite.chance_constraints)
            if constraint.probability == probability_index
        ]
        if columns:
            return float(-np.expm1(log_feasibility_probabilities(chance_constraints[:, columns]).sum()))
        beta_error = (estimate.betas[0] - estimate.betas[-1]) / np.ptp(QUADRATURE_NODES)
        return float(min(beta_error / MAX_BETA_ERROR, 1.0))


def _probabilities_of_improvement(objectives: Vector, front: Vector) -> Vector:
    """Return the probability that no design of the front is as good, from (levels, ..., objectives)."""
    if not len(front):
        return np.ones(objectives.shape[1:-1])
    # A margin is negative if the design beats every incumbent in some objective. A tie is no improvement.
    margins = (objectives[..., None, :] - front).min(axis=-1).max(axis=-1)
    return np.exp(log_feasibility_probabilities(np.where(margins == 0, 1e-100, margins)))
