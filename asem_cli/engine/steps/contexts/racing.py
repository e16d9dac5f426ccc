"""This module does racing: it chooses the contexts in which the Bayesian step's designs are evaluated.

A proposed design is evaluated in the context that is likeliest to reject it, then in the next, until it is
dropped or accepted (see `archive`). That follows the intensification of SMAC, in Hutter, Hoos and
Leyton-Brown, "Sequential model-based optimization for general algorithm configuration", 2011. Here the
posterior chooses the contexts and decides, so that most designs need few evaluations.

The race is run at each fidelity in turn, and the surrogate carries over what the cheaper ones have shown. A
proposal is screened at a cheaper fidelity instead, if that would teach more for its cost.

Before a design can be the result, it is confirmed in every scenario. With probabilities, it is also evaluated
in its tails (see `tail_tests`). If its interval then reaches past a threshold, a safer design is confirmed as
a fallback, and the interval is narrowed.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.pareto import well_spread_rows
from asem_cli.engine.core.protocol import (
    Fork,
    Method,
    Task,
    Value,
    evaluate_in_context,
    run_all,
    run_until_true,
)
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.state.search_state import SearchState
from asem_cli.engine.steps.bayesian.step import BayesianStep, StagnationCriterion
from asem_cli.engine.steps.contexts import fidelities
from asem_cli.engine.steps.contexts.acquisition_source import ContextAcquisitionSource, new_posterior
from asem_cli.engine.steps.contexts.archive import Candidate, CandidateArchive
from asem_cli.engine.steps.contexts.probability_intervals import meets_chance_constraints, narrowing_contexts
from asem_cli.engine.steps.contexts.tail_test_schedule import TailTestSchedule
from asem_cli.engine.subproblem.errors import MODEL_FIT_ERRORS

# The race has stalled after more proposals with no improvement than a base, and some for each of the first
# few variables.
BASE_STALL_LIMIT, STALL_LIMIT_PER_VARIABLE, MAX_COUNTED_VARIABLES = 8, 3, 10
# A cheaper fidelity only has to find the right region. It has stalled after this many proposals, and one for
# every other variable, that gain less than this fraction of how the objective varies over the first designs.
LOW_FIDELITY_STALL_LIMIT, MIN_LOW_FIDELITY_IMPROVEMENT, N_SCALE_DESIGNS = 2, 0.02, 10
# The incumbent's objective has changed if it falls by the first fraction of how the objective varies, or if
# it rises by the second, which shows that the earlier incumbent was refuted.
MIN_RELATIVE_IMPROVEMENT, MIN_RELATIVE_DETERIORATION = 3e-4, 9e-3
# So many proposals in a row may be answered from stored evaluations.
MAX_FREE_PROPOSALS = 30
# With probabilities, every third proposal raises its feasibility to this power, so as to be accepted at once.
CAUTIOUS_FEASIBILITY_EXPONENT = 6.0
# The initial design's draws are this many times wider than the true distribution, to show the tails.
INITIAL_DRAW_SCALE = 1.5
# The incumbent is confirmed again after this many evaluations for each scenario, and this many more.
EVALUATIONS_PER_CONFIRMATION, MIN_CONFIRMATION_INTERVAL = 4, 20
# In case a confirmation rejects its design, some evaluations for each scenario are kept in reserve, up to a
# fraction of the budget.
RESERVE_PER_SCENARIO, MAX_RESERVE_FRACTION = 0.3, 0.1
# A long front is confirmed only as far as this fraction of the budget goes.
MAX_CONFIRMATION_FRACTION = 0.5
# A test of the cheapest fidelity must leave about this many evaluations at the highest for the search.
MIN_BUDGET_AFTER_FIDELITY_TEST = 4
# If the incumbent's interval falls short, at most this many safer candidates get a thorough estimate.
MAX_FALLBACKS = 6
# Intervals are narrowed in rounds, each of a fraction of the budget but at least a few evaluations.
MAX_NARROWING_ROUNDS, NARROWING_ROUND_FRACTION, MIN_NARROWING_ROUND_SIZE = 12, 0.04, 3

RacingTask = Task[Any]


class Racing:
    """Racing runs the Bayesian step on a problem with contexts."""

    def __init__(self, evaluator: Evaluator, state: SearchState) -> None:
        self._evaluator, self._state, self._log = evaluator, state, evaluator.log
        self._contexts = contexts = evaluator.context_history.contexts
        self._budget = evaluator.budget or math.inf
        self._low_fidelity_budget = fidelities.low_fidelity_budget(contexts, state.space.size, self._budget)
        self._source = ContextAcquisitionSource(evaluator, state)
        self.posterior = self._source.posterior
        self._step = BayesianStep(state, self._source)
        self._stagnation = StagnationCriterion()
        self._n_proposals = self._n_narrowing_rounds = self._evaluations_at_confirmation = 0
        # This is the incumbent's objective when it last changed by enough to count.
        self._incumbent_objective = math.inf
        # The proposals since the last that was raced have been screened at these costs.
        self._screening_costs = list[float]()
        self._has_exhausted_designs = False
        self._proposals_by_evaluations = Counter[int]()
        self._tail_tests = TailTestSchedule(evaluator, self._source)
        self._last_checked: Candidate | None = None

    def run(self) -> Method:
        """Race until nothing is left to do, take the next closing action, and race again on what it shows."""
        while True:
            yield Fork(self._tasks())
            if not self._is_at_highest_fidelity:
                yield from self._promote_to_next_fidelity()
            elif candidate := self._next_to_confirm():
                yield from self._confirm(candidate)
            elif tail_test := self._tail_tests.final(reserve=self._narrowing_round_size):
                yield from tail_test
            elif candidate := self._safe_fallback():
                yield from self._confirm(candidate)
            elif contexts := self._first_narrowing_contexts():
                with suppress(*MODEL_FIT_ERRORS):
                    yield from self._narrow_intervals(self._archive.front[0], contexts)
            elif self._has_reached_target():
                # Where evaluations show the objective, the evaluator judges the target by them.
                return Status.TARGET if self._state.uses(Step.RELIABILITY) else Status.CONVERGED
            else:
                return Status.BUDGET if self._is_budget_low() else Status.CONVERGED

    @property
    def _archive(self) -> CandidateArchive:
        return self._source.archive

    @property
    def _is_at_highest_fidelity(self) -> bool:
        return self._archive is self._source.archives[-1]

    @property
    def _remaining_budget(self) -> float:
        return self._evaluator.remaining_budget_in_time

    @property
    def _narrowing_round_size(self) -> float:
        return max(MIN_NARROWING_ROUND_SIZE, NARROWING_ROUND_FRACTION * (self._evaluator.budget or 0))

    def _tasks(self) -> Iterator[RacingTask | None]:
        while True:
            yield self._next_task()

    def _next_task(self) -> RacingTask | None:
        """Return the next task of the race, or None if this fidelity has no more, by the evaluations so far.

        The initial design comes first, then any undecided candidate, and only then a new proposal.
        """
        is_budget_low = self._is_budget_low()
        pending_candidates = self._pending_candidates()
        is_initial = not self._source.has_initial_design(len(self._log.pending))
        if is_initial and not is_budget_low and (task := self._evaluate_space_filling()):
            return task
        try:
            self._fit_surrogate()
            previous_front, assessor = self._archive.front, self._source.assessor
            undecided = self._archive.race(assessor, pending_candidates, may_evaluate=not is_budget_low)
            if undecided:
                candidate, context = undecided
                return evaluate_in_context(candidate.x, context)
            self._record_front_change(previous_front)
            # A new front may need more of the budget for its confirmation.
            if self._is_budget_low() or self._has_stagnated() or self._has_reached_target():
                return None
            return (
                self._test_fidelity_if_due()
                or self._confirm_if_due()
                or self._tail_tests.due(self._stagnation.n_without_improvement, self._stall_limit())
                or self._propose()
            )
        except MODEL_FIT_ERRORS:
            if is_budget_low or self._has_stagnated():
                return None
            self._stagnation.n_without_improvement += 1
            return self._evaluate_space_filling()

    def _pending_candidates(self) -> list[Candidate]:
        """List the candidates of this fidelity that have a pending evaluation."""
        return [
            self._archive.get_or_add(pending.point)
            for pending in self._log.pending
            if pending.context and pending.context.fidelity == self.posterior.fidelity
        ]

    def _fit_surrogate(self) -> None:
        """Fit the surrogate. If a cheaper fidelity is seen to mislead, drop it and fit again without it."""
        incumbents, history = self._source, self._evaluator.context_history
        incumbents.fit()
        for higher_fidelity in range(incumbents.lowest_fidelity + 1, len(incumbents.archives)):
            concordance = fidelities.concordance(history, self.posterior.surrogate, higher_fidelity)
            if concordance < fidelities.MIN_CONCORDANCE:
                incumbents.lowest_fidelity = higher_fidelity
                self._log.has_dropped_fidelity = True
                if higher_fidelity > self.posterior.fidelity:
                    self._begin_fidelity(higher_fidelity)
                incumbents.fit()

    def _is_budget_low(self) -> bool:
        """Return whether the rest of the budget must go to the next fidelity, or to the closing actions."""
        archive, n_scenarios, remaining = self._archive, self._contexts.n_scenarios, self._remaining_budget
        if not self._is_at_highest_fidelity:
            cost = self._contexts.costs[self.posterior.fidelity]
            spent = (archive.n_evaluations + len(self._log.pending)) * cost
            return spent + cost > self._low_fidelity_budget or remaining - cost < n_scenarios
        if remaining < n_scenarios:
            return True
        needs_final_tests = self._contexts.chance_constraints and archive.front
        if needs_final_tests and remaining <= self._tail_tests.reserve() + self._narrowing_round_size:
            return True
        n_missing = sum(map(archive.count_missing_scenarios, archive.front)) if archive.front else n_scenarios
        every_evaluation_confirms = n_scenarios == 1 and not self._state.uses(Step.RELIABILITY)
        if not n_missing or every_evaluation_confirms:
            return False
        n_to_confirm = min(n_missing, max(MAX_CONFIRMATION_FRACTION * self._budget, n_scenarios))
        reserve = min(RESERVE_PER_SCENARIO * n_scenarios + 1, MAX_RESERVE_FRACTION * self._budget)
        return remaining - 1 < n_to_confirm + reserve

    def _has_stagnated(self) -> bool:
        """Return whether to stop proposing.

        With a budget, at the highest fidelity, the race goes on while it has no incumbent or seeks a front.
        If no local search follows, its stall limit is doubled.
        """
        state, has_incumbent = self._state, bool(self._archive.front)
        stall_limit = self._stall_limit()
        has_local_search = state.uses(Step.SCENARIO_GENERATION)
        n_cheaper_fidelities = len(self._contexts.costs) - 1
        has_dropped_all_cheaper = 0 < n_cheaper_fidelities == self._source.lowest_fidelity
        if self._has_exhausted_designs or (has_dropped_all_cheaper and has_local_search):
            return True
        if self._budget < math.inf and self._is_at_highest_fidelity:
            if state.uses(Step.PARETO_SEARCH) or not has_incumbent:
                return False
            if not has_local_search:
                return self._stagnation.n_without_improvement > 2 * stall_limit
        return self._stagnation.is_met(1 + stall_limit)

    def _stall_limit(self) -> int:
        """Return how many proposals in a row may fail to improve."""
        state, contexts = self._state, self._contexts
        n_variables = min(state.space.size, MAX_COUNTED_VARIABLES)
        usual_limit = BASE_STALL_LIMIT + STALL_LIMIT_PER_VARIABLE * n_variables
        if not self._archive.front:
            return 2 * usual_limit
        if not self._is_at_highest_fidelity:
            # Proposals that run side by side cannot learn from each other, so each worker gets its turns.
            return LOW_FIDELITY_STALL_LIMIT * self._log.workers + n_variables // 2
        # Where an exact local search would go first, it converges sooner than the race. With one scenario it
        # pays no more for a design either, so it takes over as soon as the cheaper fidelities stop helping.
        is_local_search_first = state.uses(Step.FINAL_POLL) and not state.uses(Step.BAYESIAN_FIRST)
        return (n_variables + 1) // 2 if is_local_search_first and contexts.n_scenarios == 1 else usual_limit

    def _has_reached_target(self) -> bool:
        """Return whether the incumbent's estimate meets the target. Under noise, that may be mere luck."""
        front = self._source.archives[-1].front
        if self.posterior.surrogate.is_noisy or not front:
            return False
        return bool(front[0].assessment.objectives[0] <= self._evaluator.target)

    def _record_front_change(self, previous_front: list[Candidate]) -> None:
        """Reset the count of stalls if the front has changed, and report the front to the evaluator."""
        archive, front = self._archive, self._archive.front
        if self._state.uses(Step.PARETO_SEARCH):
            self._log.front_size = len(front)
            if set(front) - set(previous_front):
                self._stagnation.n_without_improvement = 0
        elif front:
            (objective,) = front[0].assessment.objectives
            designs, min_improvement = archive.ranked, MIN_RELATIVE_IMPROVEMENT
            if not self._is_at_highest_fidelity:
                designs = [other for other in archive.candidates if other.is_assessed][:N_SCALE_DESIGNS]
                min_improvement = MIN_LOW_FIDELITY_IMPROVEMENT
            scale = np.median(abs(archive.objectives(designs) - objective))
            improvement = self._incumbent_objective - objective
            if not -MIN_RELATIVE_DETERIORATION * scale <= improvement <= min_improvement * scale:
                self._incumbent_objective = objective
                self._stagnation.reset()
        if front and self._is_at_highest_fidelity and self._state.uses(Step.RELIABILITY):
            # No evaluation shows a probability, so the estimate stands for the best so far.
            estimate = Value(0.0, float(front[0].assessment.objectives[0]))
            self._evaluator.history.recommend(EvaluatedPoint(front[0].x, estimate))

    def _evaluate_space_filling(self) -> RacingTask | None:
        """Evaluate a space-filling design. If none is left, draws at the start still teach a probability."""
        designs = self._step.next_space_filling_point(self._state.pending_points())
        if not designs and not self._state.uses(Step.RELIABILITY):
            # A tiny space may run out during the initial design, which then ends, and the race goes on.
            self._has_exhausted_designs = self._source.has_initial_design(len(self._log.pending))
            self._source.initial_size = 0
            return None
        return self._evaluate_in_random_context(designs[0] if designs else self._state.space.start)

    def _evaluate_in_random_context(self, x: Vector) -> RacingTask:
        """Evaluate a design in a random context. The very first gets the first scenario, and no draw."""
        scenario, draw, rng = 0, None, self._state.rng
        if self._archive.candidates:
            if self._state.uses(Step.RELIABILITY) and self._contexts.n_uncertain_inputs:
                draw = INITIAL_DRAW_SCALE * rng.normal(size=self._contexts.n_uncertain_inputs)
            scenario = int(rng.integers(self._contexts.n_scenarios))
        return evaluate_in_context(
            self._archive.get_or_add(x).x, Context(scenario, self.posterior.fidelity, draw)
        )

    def _propose(self) -> RacingTask | None:
        """Evaluate the Bayesian step's next design in its riskiest context."""
        stagnation = self._stagnation
        self._set_acquisition_options()
        stagnation.n_without_improvement += 1
        if stagnation.expects_no_improvement:
            stagnation.low_acquisition_streak = 0
            return self._test_surrogate()
        self._n_proposals += 1
        self._proposals_by_evaluations[self._log.evaluations] += 1
        # Proposals that only repeat stored draws cost nothing, so no budget would end them.
        is_idle = (
            self._proposals_by_evaluations[self._log.evaluations] > MAX_FREE_PROPOSALS + self._log.workers
        )
        x = None if is_idle else self._next_design()
        if x is None:
            self._has_exhausted_designs = not self._log.pending
            return None
        candidate = self._archive.get_or_add(x)
        stagnation.record_acquisition(self._step.acquisition_value if self._archive.front else math.inf)
        if screening := self._screen(candidate):
            return screening
        self._screening_costs.clear()
        candidate.is_dropped = False
        candidate.n_proposals += 1
        if not candidate.is_assessed:
            return self._evaluate_in_random_context(x)
        return run_all(
            evaluate_in_context(x, context) for _, context in candidate.assessment.rejection_risks[:1]
        )

    def _screen(self, candidate: Candidate) -> RacingTask | None:
        """Evaluate a proposal at a cheaper fidelity if that teaches more for its cost, and set it aside.

        The next proposal is then the best design by what this has shown, so it counts as no stall.
        """
        if (
            self.posterior.fidelity == self._source.lowest_fidelity
            or not candidate.assessment.rejection_risks
            or len(self._screening_costs) >= fidelities.MAX_SCREENINGS
        ):
            return None
        contexts, (_, context) = self._contexts, candidate.assessment.rejection_risks[0]
        inputs = contexts.inputs_at(self._evaluator.with_fixed_variables(candidate.x), context)
        fidelity = fidelities.most_informative_fidelity(self.posterior, inputs[contexts.modelled])
        cost = contexts.costs[fidelity]
        allowed = fidelities.MAX_SCREENING_FRACTION * contexts.costs[context.fidelity] - sum(
            self._screening_costs
        )
        if cost > min(allowed, self._remaining_budget - contexts.n_scenarios):
            return None
        self._screening_costs.append(cost)
        self._stagnation.n_without_improvement -= 1
        candidate.is_dropped = True
        return evaluate_in_context(candidate.x, context._replace(fidelity=fidelity))

    def _set_acquisition_options(self) -> None:
        """Let the proposals cycle through three attitudes to feasibility: plain, cautious and exploratory."""
        incumbents, turn = self._source, self._n_proposals % 3
        is_cautious, is_exploratory = turn == 1, turn == 2
        if is_cautious and self._state.uses(Step.RELIABILITY):
            incumbents.feasibility_exponent = CAUTIOUS_FEASIBILITY_EXPONENT
        elif is_exploratory:
            # The longer nothing improves, the likelier the surrogate is too sure of what lies far off.
            incumbents.feasibility_exponent = 1 / (1 + self._stagnation.n_without_improvement)
        else:
            incumbents.feasibility_exponent = 1.0
        incumbents.seeks_extremes = is_exploratory and self._state.uses(Step.PARETO_SEARCH)

    def _test_surrogate(self) -> RacingTask | None:
        """Test a surrogate that expects no improvement: once in the incumbent's tails, and else far away."""
        return self._tail_tests.target_point_test_once() or self._evaluate_space_filling()

    def _next_design(self) -> Vector | None:
        state = self._state
        if state.space.size:
            return self._step.next_design(state.pending_points())
        # Every variable is fixed, and only the probabilities are left to learn.
        return None if self._log.pending else state.space.start

    def _test_fidelity_if_due(self) -> RacingTask | None:
        """Evaluate two contrasting designs of the cheapest fidelity at the next, once, for `concordance`."""
        if not self._state.uses(Step.FIDELITY_TEST) or self.posterior.fidelity:
            return None
        cheapest, next_archive = self._source.archives[:2]
        spent = cheapest.n_evaluations * self._contexts.costs[0]
        is_due = spent >= fidelities.FIDELITY_TEST_BUDGET_FRACTION * self._low_fidelity_budget
        needed = self._contexts.n_scenarios + self._low_fidelity_budget + MIN_BUDGET_AFTER_FIDELITY_TEST
        if next_archive.candidates or not is_due or self._remaining_budget <= needed:
            return None
        scenario = int(self.posterior.active_scenarios[0])
        pair = fidelities.contrasting_pair(cheapest, scenario)
        tasks = [
            evaluate_in_context(next_archive.get_or_add(candidate.x).x, Context(scenario, 1))
            for candidate in pair
        ]
        return run_all(tasks) if tasks else None

    def _confirm_if_due(self) -> RacingTask | None:
        """Confirm an incumbent early on and then at intervals, since a scenario may be unlike the others."""
        archive, n_scenarios = self._archive, self._contexts.n_scenarios
        has_confirmed = any(other.is_accepted and archive.is_confirmed(other) for other in archive.candidates)
        interval = EVALUATIONS_PER_CONFIRMATION * n_scenarios + MIN_CONFIRMATION_INTERVAL
        has_interval_passed = self._log.evaluations - self._evaluations_at_confirmation > interval
        is_due = n_scenarios > 1 and (not has_confirmed or has_interval_passed)
        # The budget must allow this confirmation, and two more at the highest fidelity.
        cost = self._contexts.costs[self.posterior.fidelity]
        is_affordable = self._remaining_budget > n_scenarios * (2 + cost)
        candidate = next((other for other in archive.front if not archive.is_confirmed(other)), None)
        if not (is_due and is_affordable and candidate) or candidate in self._pending_candidates():
            return None
        return self._confirm(candidate)

    def _next_to_confirm(self) -> Candidate | None:
        archive, remaining = self._archive, self._remaining_budget
        # The start is a candidate of last resort, even if the budget allowed no search.
        archive.get_or_add(self._state.space.start)
        return archive.next_to_confirm(remaining) or archive.least_infeasible(remaining)

    def _safe_fallback(self) -> Candidate | None:
        """Return a safer candidate to confirm, if the incumbent's thorough interval reaches past a threshold.

        The race accepts by quick estimates, but the result is chosen by thorough ones. If the best candidate
        that passes those is confirmed already, there is nothing to do.
        """
        archive, evaluator = self._archive, self._evaluator
        incumbent = archive.front[0] if len(archive.front) == 1 else None
        if not (self._contexts.chance_constraints and incumbent) or incumbent is self._last_checked:
            return None
        if not meets_chance_constraints(evaluator, incumbent.x):
            fallback = self._best_safe_candidate()
            if fallback and not archive.is_confirmed(fallback):
                return fallback
        self._last_checked = incumbent
        return None

    def _best_safe_candidate(self) -> Candidate | None:
        """Return the best of the safer candidates that a quick estimate and then a thorough one confirm."""
        archive, evaluator = self._archive, self._evaluator
        shared_posterior = new_posterior(evaluator)
        contenders = (
            candidate
            for candidate in archive.safer_candidates(self._remaining_budget)
            if meets_chance_constraints(evaluator, candidate.x, shared_posterior)
        )
        shortlist = islice(contenders, MAX_FALLBACKS)
        return next((each for each in shortlist if meets_chance_constraints(evaluator, each.x)), None)

    def _confirm(self, candidate: Candidate) -> Task[bool]:
        """Evaluate a candidate's missing scenarios, the riskiest first, until one rejects it."""
        fidelity, was_rejected = self.posterior.fidelity, candidate.is_infeasible
        self._evaluations_at_confirmation = self._log.evaluations

        def rejects(scenario: int) -> Task[bool]:
            observation = yield from evaluate_in_context(candidate.x, Context(scenario, fidelity))
            return observation.outputs is None or (candidate.is_infeasible and not was_rejected)

        riskiest = (context.scenario for _, context in candidate.assessment.rejection_risks)
        order = dict.fromkeys([*riskiest, *range(self._contexts.n_scenarios)])
        return run_until_true(rejects(scenario) for scenario in order if scenario not in candidate.outputs)

    def _first_narrowing_contexts(self) -> list[Context]:
        front = self._archive.front
        can_afford_round = self._remaining_budget >= 1 and self._n_narrowing_rounds < MAX_NARROWING_ROUNDS
        if not (self._contexts.n_probabilities and front and can_afford_round):
            return []
        return narrowing_contexts(self._evaluator, front[0].x)

    def _narrow_intervals(self, incumbent: Candidate, first_contexts: list[Context]) -> Task[None]:
        """Spend one round of evaluations on the incumbent's most informative draws.

        The thorough estimate chooses the first, since the race's own surrogate may not share its doubt.
        """
        self._n_narrowing_rounds += 1
        round_size = int(min(self._narrowing_round_size, self._remaining_budget))
        yield from run_all(evaluate_in_context(incumbent.x, each) for each in first_contexts[:round_size])
        for _ in range(round_size - len(first_contexts)):
            self._source.fit()
            self._archive.assess(incumbent, self._source.assessor, [])
            risks = incumbent.assessment.rejection_risks
            riskiest_draw = next(context for _, context in risks if context.draw is not None)
            yield from evaluate_in_context(incumbent.x, riskiest_draw)

    def _begin_fidelity(self, fidelity: int) -> None:
        self.posterior.fidelity = fidelity
        self._incumbent_objective = math.inf
        self._has_exhausted_designs = False
        self._stagnation.reset()

    def _promote_to_next_fidelity(self) -> RacingTask:
        """Begin the next fidelity with the best design of this one, or with a few that span its front."""
        archive, scenario = self._archive, int(self.posterior.active_scenarios[0])
        rows = well_spread_rows(archive.objectives(archive.front), 2) if archive.front else []
        best = [archive.front[row] for row in rows] or archive.ranked[:1]
        self._begin_fidelity(self.posterior.fidelity + 1)
        promoted = [self._archive.get_or_add(design.x) for design in best]
        for candidate in promoted:
            candidate.n_proposals += 1
        return run_all(
            evaluate_in_context(design.x, Context(scenario, self.posterior.fidelity)) for design in promoted
        )
