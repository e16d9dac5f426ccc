"""The assessment of one design in all its contexts, and the choice of the scenarios that are active.

The acquisition function sees only the active scenarios and the latest failure points, which is quick. An
assessment looks at every scenario and estimates every probability, and brings both of those up to date.
"""

from collections.abc import Mapping
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from asem_cli.engine.acquisition.posterior import MEDIAN, NODES, Posterior, jointly, log_probabilities_to_hold
from asem_cli.engine.acquisition.reliability import Estimate, ReliabilityEstimator
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.space import Vector

# A constraint is nearly active within this share of how it varies.
ACTIVE_MARGIN = 0.15
# A scenario stays active for so many assessments, and no more than so many scenarios are.
ACTIVE_LIFETIME, MAX_ACTIVE_SCENARIOS = 12, 10
# A probability that is in no chance constraint is wholly unknown if its β has this error.
MAX_BETA_ERROR = 1.5


class Assessment(NamedTuple):
    """This is the posterior of one design."""

    # The medians, at their worst over the scenarios.
    objectives: Vector
    # The log of the probability that all constraints hold and all evaluations work.
    log_feasibility: float = -np.inf
    # The probability that no incumbent is as good.
    probability_of_improvement: float = 0.0
    # The largest, as a share of how its constraint varies.
    violation: float = np.inf
    # For each context that is left, the probability that it would reject the design. The highest is first.
    risks: tuple[tuple[float, Context], ...] = ()


class Assessor:
    """This assesses designs, and sets the posterior's active scenarios and failure points as it does."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._composite = posterior, posterior.composite
        self._estimator = ReliabilityEstimator(posterior)
        self._scenarios = np.arange(self._composite.count_scenarios)
        # For each scenario that has been active, the number of the last assessment at which it was.
        self._last_active, self._count = {0: 0.0}, 0
        # Each constraint's distances from 0, summed over the assessments.
        self._distances: Vector | float = 0.0
        self._set_active_scenarios()

    def assess(self, x: Vector, observed: Mapping[int, Vector | None], front: Vector) -> Assessment:
        """`observed` has outputs by scenario, or None for a failure. `front` is (incumbents, objectives)."""
        posterior = self._posterior
        inputs = posterior.inputs(x[None], self._scenarios)
        outputs, log_success = posterior.outputs(inputs), posterior.log_success(inputs)
        for scenario, exact in observed.items():
            log_success[scenario] = -np.inf if exact is None else 0.0
            outputs[:, scenario] = outputs[:, scenario] if exact is None else exact
        estimates = [
            self._estimator.estimate(chance, x, earlier)
            for chance, earlier in zip_longest(range(self._composite.count_chances), posterior.failure_points)
        ]
        posterior.failure_points = [each.failure_points for each in estimates]
        betas = np.reshape([each.betas for each in estimates], (-1, len(NODES))).T
        objectives, constraints = posterior.evaluate(inputs, outputs, betas[:, None])
        chance_constraints = posterior.chance_constraints(betas)
        log_holding = np.append(
            log_probabilities_to_hold(constraints), log_probabilities_to_hold(chance_constraints)
        )
        excesses = self._note_active(objectives[MEDIAN], np.sort(constraints, axis=0)[MEDIAN], len(x))
        worst = np.sort(objectives.max(axis=1), axis=0)
        objectives, constraints = posterior.evaluate(inputs, outputs, betas[MEDIAN])
        by_scenario = self._risks_of_scenarios(
            objectives, constraints, log_success, list(observed), front, len(x)
        )
        risks = [
            (risk, Context(scenario, posterior.fidelity))
            for scenario, risk in enumerate(by_scenario.tolist())
            if scenario not in observed
        ]
        risks += [
            self._risk_of_draw(number, each, chance_constraints) for number, each in enumerate(estimates)
        ]
        return Assessment(
            objectives=worst[MEDIAN],
            log_feasibility=float(jointly(log_holding, len(x)) + log_success.min()),
            probability_of_improvement=float(_probabilities_of_improvement(worst, front)),
            violation=max(excesses.max(initial=0.0), chance_constraints[MEDIAN].max(initial=0.0)),
            risks=tuple(sorted(risks, key=lambda each: -each[0])),
        )

    def _note_active(self, objectives: Vector, constraints: Vector, count_variables: int) -> Vector:
        """Both have a row for each scenario. Return each constraint's worst, as a share of how it varies."""
        self._count += 1
        self._distances += np.median(abs(constraints), axis=0).clip(0, 1e50)
        excesses = constraints.max(axis=0) / (self._distances / self._count + 1e-100)
        tightest = np.argsort(-excesses)[: count_variables + 1]
        active = [each for rank, each in enumerate(tightest) if not rank or excesses[each] > -ACTIVE_MARGIN]
        worst_for_objectives = objectives.argmax(axis=0)[np.ptp(objectives, axis=0) > 0]
        scenarios = [*constraints.argmax(axis=0)[active].tolist(), *worst_for_objectives.tolist()]
        for rank, scenario in enumerate(scenarios):
            self._last_active[scenario] = max(self._count - 1e-3 * rank, self._last_active.get(scenario, 0))
        self._set_active_scenarios()
        return np.asarray(excesses)

    def _set_active_scenarios(self) -> None:
        recent = [each for each, last in self._last_active.items() if last > self._count - ACTIVE_LIFETIME]
        latest = sorted(recent, key=self._last_active.__getitem__, reverse=True)[:MAX_ACTIVE_SCENARIOS]
        is_all = self._composite.couples_scenarios
        self._posterior.active_scenarios = self._scenarios if is_all else np.array(latest or [0])

    def _risks_of_scenarios(
        self,
        objectives: Vector,
        constraints: Vector,
        log_success: Vector,
        observed: list[int],
        front: Vector,
        count_variables: int,
    ) -> Vector:
        """Return the probability that each scenario shows the design to be infeasible or no improvement."""
        composite = self._composite
        worst_observed = objectives[MEDIAN, observed].max(axis=0, initial=-np.inf)
        quantiles = np.sort(np.maximum(objectives, worst_observed), axis=0)
        improving = _probabilities_of_improvement(quantiles, front) if composite.needs_nominal else 1.0
        log_feasibility = jointly(log_probabilities_to_hold(constraints), count_variables) + log_success
        # With expm1, scenarios that are all but sure are still ordered by how near they come to a limit.
        risks = -np.expm1(log_feasibility) + np.exp(log_feasibility) * (1 - improving)
        # The objective is not known until the scenario that sets it has been evaluated.
        is_worst = objectives[MEDIAN] == objectives[MEDIAN].max(axis=0)
        sets_objective = (is_worst & (np.ptp(objectives, axis=0) > 0)).any(axis=1)
        is_needed = sets_objective | (composite.couples_scenarios and not composite.count_chances)
        return np.asarray(np.maximum(risks, 0.5 * is_needed))

    def _risk_of_draw(self, chance: int, estimate: Estimate, constraints: Vector) -> tuple[float, Context]:
        own = [row for row, each in enumerate(self._composite.chance_constraints) if each.chance == chance]
        if own:
            return float(
                -np.expm1(log_probabilities_to_hold(constraints[:, own]).sum())
            ), estimate.next_context
        error = (estimate.betas[0] - estimate.betas[-1]) / np.ptp(NODES)
        return float(min(error / MAX_BETA_ERROR, 1.0)), estimate.next_context


def _probabilities_of_improvement(objectives: Vector, front: Vector) -> Vector:
    """Return the probability that no design of the front is as good. The levels are in the first axis."""
    if not len(front):
        return np.ones(objectives.shape[1:-1])
    margins = (objectives[..., None, :] - front).min(axis=-1).max(axis=-1)
    return np.exp(log_probabilities_to_hold(np.where(margins == 0, 1e-100, margins)))
