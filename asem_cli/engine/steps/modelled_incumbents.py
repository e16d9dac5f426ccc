"""The rule for the incumbents where a design's value spans contexts, and the posterior must estimate it."""

import math

import numpy as np

from asem_cli.engine.acquisition.assessment import Assessor
from asem_cli.engine.acquisition.expected_improvement import ExpectedImprovement
from asem_cli.engine.acquisition.maximiser import AcquisitionMaximiser
from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.regions import SearchRegion
from asem_cli.engine.core.contexts import Contexts, Observation
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps.archive import Archive, Candidate
from asem_cli.engine.steps.bayesian import COUNT_STARTS, MAX_INITIAL_DESIGN, AcquisitionProblem
from asem_cli.engine.surrogate.fitting import Focus, Metric, fit_model
from asem_cli.engine.surrogate.surrogate import Surrogate

# Contexts add inputs, so their surrogate takes more points. So many are the nearest to the design in focus.
MAX_CONTEXT_POINTS, NEAREST_POINTS, MAX_FOCUS_SCENARIOS = 180, 126, 32
# A new surrogate's hyperparameters are optimised so many times.
FIRST_SEARCHES = 3
# A prediction holds only near the design that was last assessed. If the assessment of a proposal falls short
# of it by so much in the log of feasibility, the search is made again within these shares of the box.
MAX_DISCREPANCY, NEXT_RADIUS = 1.5, {math.inf: 0.4, 0.4: 0.15}


def new_posterior(gateway: Gateway) -> Posterior:
    contexts = gateway.context_history.contexts
    surrogate = Surrogate(contexts.input_space, contexts.input_question, is_noisy=gateway.history.is_noisy)
    return Posterior(contexts, surrogate, gateway.widened)


def fit_around(posterior: Posterior, calls: list[Call], x: Vector) -> None:
    """Fit the surrogate to the evaluations that matter most to one design in the active scenarios."""
    inputs = posterior.inputs(x[None], posterior.active_scenarios[:MAX_FOCUS_SCENARIOS])
    focus = Focus(inputs[:, posterior.composite.modelled], NEAREST_POINTS, MAX_CONTEXT_POINTS)
    searches = None if posterior.surrogate.count_outputs else FIRST_SEARCHES
    fit_model(posterior.surrogate, calls, focus, hyperparameter_searches=searches)


class ModelledIncumbents:
    """The incumbents are the accepted candidates of the current fidelity."""

    def __init__(self, gateway: Gateway, terrain: Terrain) -> None:
        self._terrain, self._history = terrain, gateway.context_history
        self._contexts: Contexts = self._history.contexts
        self.posterior, self.maximiser = new_posterior(gateway), AcquisitionMaximiser(terrain)
        self.assessor = Assessor(self.posterior)
        count_objectives = terrain.question.traits.count_objectives
        self.archives = [Archive(self._contexts, count_objectives) for _ in self._contexts.costs]
        # Evaluations at lower fidelities than this are left out of the surrogate.
        self.lowest_fidelity = 0
        # Whoever runs the step sets these before each proposal.
        self.feasibility_exponent, self.seeks_extremes = 1.0, False
        extent = terrain.space.size + self._contexts.count_draws + int(terrain.space.unordered.sum())
        self.initial_size = min(3 + extent // 2, MAX_INITIAL_DESIGN)
        self._history.listeners.append(self._note)

    @property
    def archive(self) -> Archive:
        return self.archives[self.posterior.fidelity]

    def evaluated(self) -> Vector:
        return self._points(self.archive.candidates)

    def excluded(self) -> Vector:
        return self._points(list(filter(self.archive.is_settled, self.archive.candidates)))

    def has_initial_design(self, count_pending: int) -> bool:
        made = sum(each.count_evaluations for each in self.archives[: self.posterior.fidelity + 1])
        return made + count_pending >= self.initial_size

    def fit(self) -> None:
        """Fit the surrogate around an incumbent, and condition it on the pending evaluations."""
        candidates, pending = self.archive.front or self.archive.candidates[-1:], self._terrain.log.pending
        x = candidates[self._terrain.rng.integers(len(candidates))].x if candidates else None
        calls = self._history.training_data(*range(self.lowest_fidelity, len(self.archives)))
        fit_around(self.posterior, calls, self._terrain.space.start if x is None else x)
        inputs = [self._contexts.inputs_at(each.x, each.context) for each in pending if each.context]
        self.posterior.condition_on_pending(np.array(inputs))

    def acquisition_problem(self, pending: Vector) -> AcquisitionProblem:
        """State the problem on the posterior that `fit` has just renewed and conditioned."""
        archive, fidelity, rng = self.archive, self.posterior.fidelity, self._terrain.rng
        cheaper = self.archives[fidelity - 1].ranked if fidelity else []
        shuffled = [archive.front[row] for row in rng.permutation(len(archive.front))]
        leaders = [*shuffled, *archive.ranked[:COUNT_STARTS], *archive.candidates[-3:], *cheaper[:3]]
        leaders = leaders or [archive.candidate(self._terrain.space.start)]
        self.maximiser.variation.cover(self._points(leaders[:1]))
        acquisition = ExpectedImprovement(
            archive.objectives(archive.front),
            archive.objectives([*archive.ranked, *cheaper]),
            leaders[0].assessment.objectives,
            seeks_extremes=self.seeks_extremes,
            feasibility_exponent=self.feasibility_exponent,
        )
        return self._within(math.inf, self._points(leaders), acquisition)

    def review(self, designs: list[Vector], problem: AcquisitionProblem) -> AcquisitionProblem | None:
        (x,), archive = designs, self.archive
        (predicted,) = self.posterior.predict(x[None]).log_feasibility
        archive.assess(candidate := archive.candidate(x), self.assessor, archive.front)
        shortfall = self.feasibility_exponent * (predicted - candidate.assessment.log_feasibility)
        if shortfall < MAX_DISCREPANCY:
            return None
        candidate.is_dropped, radius = True, NEXT_RADIUS.get(problem.region.radius)
        return self._within(radius, x[None], problem.acquisition) if radius else None

    def _within(self, radius: float, starts: Vector, acquisition: ExpectedImprovement) -> AcquisitionProblem:
        widths = self.maximiser.variation.widths
        metric = Metric(widths, self._terrain.space.unordered)
        region = SearchRegion(min(radius, 1.0) * widths, metric, starts[0], radius)
        projects = self.posterior.median_constraints(starts[:1], acquisition.objective_bound).size > 0
        return AcquisitionProblem(self.posterior, acquisition, region, starts, projects)

    def _note(self, x: Vector | None, observation: Observation) -> None:
        context = observation.context
        archive = self.archives[context.fidelity]
        archive.count_evaluations += 1
        if x is None:
            return
        candidate = archive.candidate(x)
        if context.draw is not None:
            candidate.count_draws += 1
        elif candidate.outputs.get(context.scenario) is None:
            candidate.outputs[context.scenario] = observation.outputs
            candidate.is_rejected |= self._shows_infeasible(observation)

    def _shows_infeasible(self, observation: Observation) -> bool:
        if observation.outputs is None or self._contexts.couples_scenarios:
            return observation.outputs is None
        unknown = np.full((1, self._contexts.count_chances), np.nan)
        constraints = self._contexts.evaluate(observation.inputs[None], observation.outputs[None], unknown)[1]
        return bool((constraints > 0).any())

    def _points(self, candidates: list[Candidate]) -> Vector:
        return np.reshape([each.x for each in candidates], (len(candidates), self._terrain.space.size))
