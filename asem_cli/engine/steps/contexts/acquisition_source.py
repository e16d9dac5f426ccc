"""This module states the Bayesian step's acquisition problems where a design's value spans contexts.

No single evaluation shows such a value, so the posterior must estimate it, for the incumbents too. One
surrogate models the outputs over designs, scenarios and uncertain inputs together. Each fidelity corrects the
model of the one below.
"""

import math

import numpy as np

from asem_cli.engine.acquisition.assessment import Assessor
from asem_cli.engine.acquisition.expected_improvement import ExpectedImprovement
from asem_cli.engine.acquisition.maximiser import AcquisitionMaximiser
from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.regions import SearchRegion
from asem_cli.engine.core.contexts import ContextualObjective, Observation
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.fitting import DistanceMetric, TrainingFocus, fit_surrogate
from asem_cli.engine.models.multi_fidelity import MultiFidelitySurrogate
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.engine.state.search_state import SearchState
from asem_cli.engine.steps.bayesian.step import (
    MAX_INITIAL_DESIGN_SIZE,
    N_MAXIMISER_STARTS,
    AcquisitionProblem,
)
from asem_cli.engine.steps.contexts.archive import Candidate, CandidateArchive

# Contexts add inputs, so their surrogate takes more points. Most are the nearest to one design in a limited
# number of its scenarios.
MAX_CONTEXT_POINTS, N_NEAREST_POINTS, MAX_FOCUS_SCENARIOS = 180, 126, 32
# A new surrogate's hyperparameters are optimised this many times.
N_INITIAL_HYPERPARAMETER_FITS = 3
# The maximiser also starts from this many of the latest candidates, and of the best at the fidelity below.
N_EXTRA_STARTS = 3
# A proposal is searched for again if its assessment falls this far short of its predicted log feasibility.
MAX_LOG_FEASIBILITY_GAP = 1.5
# This maps the radius of a search, as a fraction of the box, to the radius of the next one.
NEXT_RADIUS = {math.inf: 0.4, 0.4: 0.15}


def new_posterior(evaluator: Evaluator) -> Posterior:
    """Return a posterior over designs and contexts, whose surrogate is not yet fitted."""
    contexts = evaluator.context_history.contexts
    model = MultiFidelitySurrogate if len(contexts.costs) > 1 else Surrogate
    surrogate = model(contexts.input_space, contexts.input_problem, is_noisy=evaluator.history.is_noisy)
    return Posterior(contexts, surrogate, evaluator.with_fixed_variables)


def fit_around_design(
    posterior: Posterior, evaluated: list[EvaluatedPoint], x: Vector
) -> list[EvaluatedPoint]:
    """Fit the surrogate to the evaluations nearest to one design in the active scenarios, and return them.

    A probability is estimated over all scenarios, so then the other scenarios count too.
    """
    composite, scenarios = posterior.composite, posterior.active_scenarios
    if composite.n_probabilities:
        scenarios = np.append(scenarios, np.setdiff1d(np.arange(composite.n_scenarios), scenarios))
    inputs = posterior.inputs(x[None], scenarios[:MAX_FOCUS_SCENARIOS])
    focus = TrainingFocus(inputs[:, composite.modelled], N_NEAREST_POINTS, MAX_CONTEXT_POINTS)
    is_first_fit = not posterior.surrogate.n_outputs
    searches = N_INITIAL_HYPERPARAMETER_FITS if is_first_fit else None
    return fit_surrogate(posterior.surrogate, evaluated, focus, hyperparameter_searches=searches)


class ContextAcquisitionSource:
    """Modelled incumbents are the front of accepted candidates at the current fidelity.

    The class meets the protocol `AcquisitionSource`, and files each observation in its fidelity's archive.
    """

    def __init__(self, evaluator: Evaluator, state: SearchState) -> None:
        self._state, self._history = state, evaluator.context_history
        self._contexts: ContextualObjective = self._history.contexts
        self.posterior = new_posterior(evaluator)
        self.maximiser = AcquisitionMaximiser(state)
        self.assessor = Assessor(self.posterior)
        n_objectives = state.problem.traits.n_objectives
        self.archives = [CandidateArchive(self._contexts, n_objectives) for _ in self._contexts.costs]
        # Evaluations at lower fidelities than this are left out of the surrogate.
        self.lowest_fidelity = 0
        # The race sets these two options of the acquisition function before each proposal.
        self.feasibility_exponent = 1.0
        self.seeks_extremes = False
        dimension = state.space.size + self._contexts.n_uncertain_inputs + int(state.space.categorical.sum())
        self.initial_size = min(3 + dimension // 2, MAX_INITIAL_DESIGN_SIZE)
        # Listening begins at once, to learn from the evaluations that are added before the first request.
        self._history.listeners.append(self._on_observation)

    @property
    def archive(self) -> CandidateArchive:
        """Return the archive of the current fidelity."""
        return self.archives[self.posterior.fidelity]

    def evaluated_designs(self) -> Vector:
        return self._designs_of(self.archive.candidates)

    def excluded_designs(self) -> Vector:
        return self._designs_of(list(filter(self.archive.is_settled, self.archive.candidates)))

    def has_initial_design(self, n_pending: int) -> bool:
        n_evaluations = sum(archive.n_evaluations for archive in self.archives[: self.posterior.fidelity + 1])
        return n_evaluations + n_pending >= self.initial_size

    def fit(self) -> None:
        """Fit the surrogate around a random incumbent, and condition it on the pending evaluations."""
        state = self._state
        candidates = self.archive.front or self.archive.candidates[-1:]
        x = candidates[state.rng.integers(len(candidates))].x if candidates else state.space.start
        evaluated = self._history.training_data(*range(self.lowest_fidelity, len(self.archives)))
        fit_around_design(self.posterior, evaluated, x)
        pending_inputs = [
            self._contexts.inputs_at(pending.x, pending.context)
            for pending in state.log.pending
            if pending.context
        ]
        self.posterior.condition_on_pending(np.array(pending_inputs))

    def acquisition_problem(self, pending: Vector) -> AcquisitionProblem:
        """State the problem over the whole space. `fit` has just fitted and conditioned the posterior."""
        archive, fidelity = self.archive, self.posterior.fidelity
        lower_fidelity_ranked = self.archives[fidelity - 1].ranked if fidelity else []
        shuffled_front = [archive.front[row] for row in self._state.rng.permutation(len(archive.front))]
        starts = [
            *shuffled_front,
            *archive.ranked[:N_MAXIMISER_STARTS],
            *archive.candidates[-N_EXTRA_STARTS:],
            *lower_fidelity_ranked[:N_EXTRA_STARTS],
        ]
        starts = starts or [archive.get_or_add(self._state.space.start)]
        self.maximiser.variation.expand_box(self._designs_of(starts[:1]))
        acquisition = ExpectedImprovement(
            front=archive.objectives(archive.front),
            others=archive.objectives([*archive.ranked, *lower_fidelity_ranked]),
            centre=starts[0].assessment.objectives,
            seeks_extremes=self.seeks_extremes,
            feasibility_exponent=self.feasibility_exponent,
        )
        return self._problem_within_radius(math.inf, self._designs_of(starts), acquisition)

    def review_proposals(
        self, designs: list[Vector], acquisition_problem: AcquisitionProblem
    ) -> AcquisitionProblem | None:
        """Assess the proposal. If it is far less feasible than predicted, drop it and search again near it.

        A prediction holds only near the design that was last assessed, whose active scenarios and failure
        points it uses. After this assessment, that design is the proposal.
        """
        (x,) = designs
        (predicted,) = self.posterior.predict(x[None]).log_feasibility_weight
        candidate = self.archive.get_or_add(x)
        self.archive.assess(candidate, self.assessor, self.archive.front)
        log_feasibility_gap = self.feasibility_exponent * (predicted - candidate.assessment.log_feasibility)
        if log_feasibility_gap < MAX_LOG_FEASIBILITY_GAP:
            return None
        candidate.is_dropped = True
        radius = NEXT_RADIUS.get(acquisition_problem.region.radius)
        if radius is None:
            return None
        return self._problem_within_radius(radius, x[None], acquisition_problem.acquisition)

    def _problem_within_radius(
        self, radius: float, starts: Vector, acquisition: ExpectedImprovement
    ) -> AcquisitionProblem:
        """Return the problem in a ball around the first start, whose radius is a fraction of the box."""
        widths = self.maximiser.variation.widths
        metric = DistanceMetric(widths, self._state.space.categorical)
        region = SearchRegion(min(radius, 1.0) * widths, metric, starts[0], radius)
        has_constraints = self.posterior.median_constraints(starts[:1], acquisition.objective_bound).size > 0
        return AcquisitionProblem(self.posterior, acquisition, region, starts, has_constraints)

    def _on_observation(self, x: Vector | None, observation: Observation) -> None:
        """Record an evaluation in its archive. x is None for a stored design that is not allowed any more."""
        context = observation.context
        archive = self.archives[context.fidelity]
        archive.n_evaluations += 1
        if x is None:
            return
        candidate = archive.get_or_add(x)
        if context.draw is not None:
            candidate.n_draws += 1
        elif candidate.outputs.get(context.scenario) is None:
            candidate.outputs[context.scenario] = observation.outputs
            candidate.is_infeasible |= self._shows_infeasible(observation)

    def _shows_infeasible(self, observation: Observation) -> bool:
        """Return whether one nominal evaluation has failed, or has violated a constraint all by itself."""
        if observation.outputs is None:
            return True
        if self._contexts.couples_scenarios:
            return False
        inputs, outputs = observation.inputs[None], observation.outputs[None]
        unknown_betas = np.full((1, self._contexts.n_probabilities), np.nan)
        _, constraints = self._contexts.evaluate(inputs, outputs, unknown_betas)
        return bool((constraints > 0).any())

    def _designs_of(self, candidates: list[Candidate]) -> Vector:
        designs = [candidate.x for candidate in candidates]
        return np.reshape(designs, (len(candidates), self._state.space.size))
