"""Racing: the choice of the contexts in which the Bayesian step's designs are evaluated.

A proposed design is evaluated in the context that is likeliest to reject it, then in the next, until it is
dropped or accepted. That is the intensification of SMAC (Hutter et al., 2011), led by the posterior. Before a
design can be the result, it is confirmed in every scenario. The race is run at each fidelity in turn, and the
surrogate carries over what the cheaper ones have shown.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.pareto import spread
from asem_cli.engine.core.protocol import Fork, Method, Steps, Value, any_of, observe, together
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps import fidelities
from asem_cli.engine.steps.archive import Archive, Candidate
from asem_cli.engine.steps.bayesian import MAX_UNPROMISING, BayesianStep, Stagnation
from asem_cli.engine.steps.chance_confirmation import is_worth_narrowing, tail_contexts
from asem_cli.engine.steps.modelled_incumbents import ModelledIncumbents
from asem_cli.engine.subproblem.errors import MODEL_FAILURES

# The race ends after more fruitless proposals than these: in all, and for each variable.
PATIENCE, PATIENCE_PER_VARIABLE = 8, 3
# As shares of how the objective varies: an improvement, and a loss that shows an incumbent to be refuted.
CLEAR_IMPROVEMENT, CLEAR_LOSS = 3e-4, 9e-3
# With probabilities, some proposals count their feasibility to this power, and are accepted at once.
CAUTIOUS_EXPONENT = 6.0
# The initial design's draws are so many times wider than the true ones, to show the tails.
INITIAL_DRAW_SCALE = 1.5
# The incumbent is confirmed after so many evaluations for each scenario, and so many more.
EVALUATIONS_PER_CONFIRMATION, MIN_CONFIRMATION_INTERVAL = 4, 20
# These are kept back in case a confirmation rejects its design: for each scenario, and at most of the budget.
RESERVE_PER_SCENARIO, MAX_RESERVE_SHARE = 0.3, 0.1
# A test of the cheapest fidelity must leave about so many true evaluations for the search.
MIN_ROOM_AFTER_TEST = 4
# When the race first stalls, the incumbent's tails are tested with up to this share of the budget.
MAX_TAIL_SHARE = 0.1
# An interval is narrowed in up to so many rounds, each of this share of the budget and at least so long.
MAX_ROUNDS, ROUND_SHARE, MIN_ROUND = 12, 0.04, 3

Move = Steps[Any]


class Racing:
    """This runs the Bayesian step on a problem with contexts."""

    def __init__(self, gateway: Gateway, terrain: Terrain) -> None:
        """It listens at once, so that it learns from what is added before the first request."""
        self._gateway, self._terrain, self._log = gateway, terrain, gateway.log
        self._contexts, self._budget = gateway.context_history.contexts, gateway.budget or math.inf
        self._incumbents = ModelledIncumbents(gateway, terrain)
        self._step, self._stagnation = BayesianStep(terrain, self._incumbents), Stagnation()
        self.posterior = self._incumbents.posterior
        self._allowance = fidelities.allowance(self._contexts, terrain.space.size, self._budget)
        self._count_proposals = self._confirmed_at = self._count_rounds = 0
        self._record, self._is_exhausted, self._tested = math.inf, False, set[Candidate]()

    def run(self) -> Method:
        while True:
            yield Fork(self._moves())
            if not self._is_at_truth:
                yield from self._promote()
            elif candidate := self._next_to_confirm():
                yield from self._confirm(candidate)
            elif test := self._test_tails(math.inf):
                yield from test
            elif self._should_narrow():
                with suppress(*MODEL_FAILURES):
                    yield from self._narrow_intervals(self._archive.front[0])
            elif self._has_reached_target():
                # Where evaluations show the objective, the gateway judges the target by them.
                return Status.TARGET if self._terrain.uses(Step.RELIABILITY) else Status.CONVERGED
            else:
                return Status.BUDGET if self._is_short() else Status.CONVERGED

    @property
    def _archive(self) -> Archive:
        return self._incumbents.archive

    @property
    def _is_at_truth(self) -> bool:
        return self._archive is self._incumbents.archives[-1]

    def _moves(self) -> Iterator[Move | None]:
        while True:
            yield self._next_move()

    def _next_move(self) -> Move | None:
        """Return None if this fidelity has no more to do, as far as the evaluations so far show."""
        is_short, busy = self._is_short(), self._busy()
        is_initial = not self._incumbents.has_initial_design(len(self._log.pending))
        if is_initial and not is_short and (move := self._explore()):
            return move
        try:
            self._fit()
            before = self._archive.front
            if found := self._archive.race(self._incumbents.assessor, busy, may_evaluate=not is_short):
                return observe(found[0].x, found[1])
            self._note_front(before)
            if self._is_short() or self._has_stagnated() or self._has_reached_target():
                return None
            return self._test_fidelity_if_due() or self._confirm_if_due() or self._propose()
        except MODEL_FAILURES:
            if is_short or self._has_stagnated():
                return None
            self._stagnation.fruitless += 1
            return self._explore()

    def _busy(self) -> list[Candidate]:
        """List the candidates of this fidelity that have a pending evaluation."""
        fidelity, pending = self.posterior.fidelity, self._log.pending
        points = (each.point for each in pending if each.context and each.context.fidelity == fidelity)
        return list(map(self._archive.candidate, points))

    def _fit(self) -> None:
        """Drop each cheaper fidelity that has been seen to mislead, and then fit without it."""
        incumbents, history = self._incumbents, self._gateway.context_history
        incumbents.fit()
        for higher in range(incumbents.lowest_fidelity + 1, len(incumbents.archives)):
            if fidelities.concordance(history, self.posterior.surrogate, higher) < fidelities.MIN_CONCORDANCE:
                incumbents.lowest_fidelity, self._log.has_dropped_fidelity = higher, True
                if higher > self.posterior.fidelity:
                    self._begin_fidelity(higher)
                incumbents.fit()

    def _is_short(self) -> bool:
        """Say whether the rest of the budget must go to the next fidelity, or to confirmation."""
        archive, count, room = self._archive, self._contexts.count_scenarios, self._gateway.planning_room
        if not self._is_at_truth:
            cost = self._contexts.costs[self.posterior.fidelity]
            spent = (archive.count_evaluations + len(self._log.pending)) * cost
            return spent + cost > self._allowance or room - cost < count
        missing = sum(map(archive.count_missing, archive.front)) if archive.front else count
        if not missing or (count == 1 and not self._terrain.uses(Step.RELIABILITY)):
            return room < count
        # A long front is confirmed only as far as half of the budget goes.
        to_confirm = min(missing, max(self._budget / 2, count))
        reserve = min(RESERVE_PER_SCENARIO * count + 1, MAX_RESERVE_SHARE * self._budget)
        return room < count or room - 1 < to_confirm + reserve

    def _has_stagnated(self) -> bool:
        """Say whether to stop proposing. With a budget, that is later where no local search can take over."""
        terrain, has_incumbent = self._terrain, bool(self._archive.front)
        patience = PATIENCE + PATIENCE_PER_VARIABLE * min(terrain.space.size, 10)
        hands_over = terrain.uses(Step.SCENARIO_GENERATION)
        has_only_truth_left = self._incumbents.lowest_fidelity == len(self._contexts.costs) - 1 > 0
        if self._is_exhausted or (has_only_truth_left and hands_over):
            return True
        if self._budget < math.inf and self._is_at_truth:
            if terrain.uses(Step.PARETO_SEARCH) or not has_incumbent:
                return False
            if not hands_over:
                return self._stagnation.fruitless > 2 * patience
        return self._stagnation.has_reached(1 + patience * (1 if has_incumbent else 2))

    def _has_reached_target(self) -> bool:
        """Say whether the incumbent's estimate has. Under noise that may be luck, which shows nothing."""
        front = [] if self.posterior.surrogate.is_noisy else self._incumbents.archives[-1].front
        return bool(front) and bool(front[0].assessment.objectives[0] <= self._gateway.target)

    def _note_front(self, before: list[Candidate]) -> None:
        archive, front = self._archive, self._archive.front
        if self._terrain.uses(Step.PARETO_SEARCH):
            self._log.front_size = len(front)
            if set(front) - set(before):
                self._stagnation.fruitless = 0
        elif front:
            (value,) = front[0].assessment.objectives
            scale = np.median(abs(archive.objectives(archive.ranked) - value))
            if not -CLEAR_LOSS * scale <= self._record - value <= CLEAR_IMPROVEMENT * scale:
                self._record = value
                self._stagnation.reset()
        if front and self._is_at_truth and self._terrain.uses(Step.RELIABILITY):
            # No evaluation shows a probability, so the estimate stands for the best so far.
            estimate = Value(0.0, float(front[0].assessment.objectives[0]))
            self._gateway.history.nominate(Call(front[0].x, estimate))

    def _explore(self) -> Move | None:
        """Evaluate a space-filling design. If none is left, draws of the start still teach."""
        found = self._step.space_filling(self._terrain.pending())
        if not found and not self._terrain.uses(Step.RELIABILITY):
            self._is_exhausted = self._incumbents.has_initial_design(len(self._log.pending))
            self._incumbents.initial_size = 0
            return None
        return self._in_random_context(found[0] if found else self._terrain.space.start)

    def _in_random_context(self, x: Vector) -> Move:
        """The first design is evaluated in the first scenario, with nothing drawn."""
        context, rng = Context(0, self.posterior.fidelity), self._terrain.rng
        if self._archive.candidates:
            size = self._contexts.count_draws if self._terrain.uses(Step.RELIABILITY) else 0
            draw = INITIAL_DRAW_SCALE * rng.normal(size=size) if size else None
            context = Context(int(rng.integers(self._contexts.count_scenarios)), context.fidelity, draw)
        return observe(self._archive.candidate(x).x, context)

    def _propose(self) -> Move | None:
        incumbents, stagnation, uses = self._incumbents, self._stagnation, self._terrain.uses
        cautious = CAUTIOUS_EXPONENT if uses(Step.RELIABILITY) else 1.0
        # The longer nothing improves, the likelier it is that the surrogate is too sure of what lies far off.
        bold = 1 / (1 + stagnation.fruitless)
        incumbents.feasibility_exponent = (1.0, cautious, bold)[self._count_proposals % 3]
        incumbents.seeks_extremes = uses(Step.PARETO_SEARCH) and self._count_proposals % 3 == 2
        stagnation.fruitless += 1
        if stagnation.unpromising >= MAX_UNPROMISING:
            stagnation.unpromising = 0
            limit = max(MAX_TAIL_SHARE * self._budget, self._contexts.count_scenarios)
            is_first_test = self._is_at_truth and not self._tested
            return (self._test_tails(limit) if is_first_test else None) or self._explore()
        self._count_proposals += 1
        if (x := self._next_design()) is None:
            self._is_exhausted = not self._log.pending
            return None
        candidate = self._archive.candidate(x)
        stagnation.note_acquisition(self._step.acquisition_value if self._archive.front else math.inf)
        candidate.is_dropped, candidate.count_proposals = False, candidate.count_proposals + 1
        if not candidate.is_assessed:
            return self._in_random_context(x)
        return together(observe(x, context) for _, context in candidate.assessment.risks[:1])

    def _next_design(self) -> Vector | None:
        terrain = self._terrain
        if terrain.space.size:
            return self._step.next_design(terrain.pending())
        # Every variable is pinned, and only the probabilities are left to learn.
        return None if self._log.pending else terrain.space.start

    def _test_fidelity_if_due(self) -> Move | None:
        """Evaluate two contrasting designs at the next fidelity, for `concordance` to compare."""
        archives, scenario = self._incumbents.archives, int(self.posterior.active_scenarios[0])
        if not self._terrain.uses(Step.FIDELITY_TEST) or self.posterior.fidelity or archives[1].candidates:
            return None
        is_due = (
            archives[0].count_evaluations * self._contexts.costs[0] >= fidelities.TESTED_AT * self._allowance
        )
        is_affordable = (
            self._gateway.planning_room
            > self._contexts.count_scenarios + self._allowance + MIN_ROOM_AFTER_TEST
        )
        pair = fidelities.contrasting_pair(archives[0], scenario) if is_due and is_affordable else []
        moves = [observe(archives[1].candidate(each.x).x, Context(scenario, 1)) for each in pair]
        return together(moves) if moves else None

    def _confirm_if_due(self) -> Move | None:
        """Confirm the incumbent early on and then at intervals, since a scenario may be unlike the others."""
        archive, count = self._archive, self._contexts.count_scenarios
        has_confirmed = any(
            each.is_accepted and not archive.count_missing(each) for each in archive.candidates
        )
        interval = EVALUATIONS_PER_CONFIRMATION * count + MIN_CONFIRMATION_INTERVAL
        is_due = count > 1 and (not has_confirmed or self._log.evaluations - self._confirmed_at > interval)
        is_affordable = self._gateway.planning_room > count * (
            2 + self._contexts.costs[self.posterior.fidelity]
        )
        candidate = next(filter(archive.count_missing, archive.front), None)
        if not (is_due and is_affordable and candidate) or candidate in self._busy():
            return None
        return self._confirm(candidate)

    def _next_to_confirm(self) -> Candidate | None:
        archive, room = self._archive, self._gateway.planning_room
        archive.candidate(self._terrain.space.start)
        return archive.next_to_confirm(room) or archive.least_infeasible(room)

    def _confirm(self, candidate: Candidate) -> Steps[bool]:
        """Evaluate the missing scenarios, the riskiest first, until one rejects the design."""
        fidelity, was_rejected = self.posterior.fidelity, candidate.is_rejected
        self._confirmed_at = self._log.evaluations

        def rejects(scenario: int) -> Steps[bool]:
            observation = yield from observe(candidate.x, Context(scenario, fidelity))
            return observation.outputs is None or (candidate.is_rejected and not was_rejected)

        riskiest = (context.scenario for _, context in candidate.assessment.risks)
        order = dict.fromkeys([*riskiest, *range(self._contexts.count_scenarios)])
        return any_of(rejects(each) for each in order if each not in candidate.outputs)

    def _test_tails(self, max_evaluations: float) -> Move | None:
        """Evaluate the incumbent's failure points in every scenario, once for each incumbent.

        The race draws only in the scenarios that seem to bind, and another may fail in its tail alone.
        """
        front, count = self._archive.front, self._contexts.count_scenarios
        if not self.posterior.failure_points or count == 1 or not front or front[0] in self._tested:
            return None
        self._tested.add(incumbent := front[0])
        self._archive.assess(incumbent, self._incumbents.assessor, [])
        contexts = tail_contexts(self.posterior)
        affordable = int(min(len(contexts), max_evaluations, self._gateway.planning_room))
        return together(observe(incumbent.x, each) for each in contexts[: max(affordable, 0)])

    def _should_narrow(self) -> bool:
        front, has_room = self._archive.front, self._gateway.planning_room >= 1
        if not (self._contexts.chance_constraints and front and has_room) or self._count_rounds >= MAX_ROUNDS:
            return False
        return is_worth_narrowing(self._gateway, front[0].x)

    def _narrow_intervals(self, incumbent: Candidate) -> Steps[None]:
        """Spend one round of evaluations on the incumbent's most informative draws."""
        self._count_rounds += 1
        size = max(MIN_ROUND, ROUND_SHARE * (self._gateway.budget or 0))
        for _ in range(int(min(size, self._gateway.planning_room))):
            self._incumbents.fit()
            self._archive.assess(incumbent, self._incumbents.assessor, [])
            draws = (context for _, context in incumbent.assessment.risks if context.draw is not None)
            yield from observe(incumbent.x, next(draws))

    def _begin_fidelity(self, fidelity: int) -> None:
        self.posterior.fidelity, self._record, self._is_exhausted = fidelity, math.inf, False
        self._stagnation.reset()

    def _promote(self) -> Move:
        """Begin the next fidelity with the best design of this one, or with the extremes of its front."""
        archive, scenario = self._archive, int(self.posterior.active_scenarios[0])
        rows = spread(archive.objectives(archive.front), 2) if archive.front else []
        best = [archive.front[row] for row in rows] or archive.ranked[:1]
        self._begin_fidelity(self.posterior.fidelity + 1)
        promoted = [self._archive.candidate(each.x) for each in best]
        for candidate in promoted:
            candidate.count_proposals += 1
        return together(observe(each.x, Context(scenario, self.posterior.fidelity)) for each in promoted)
