"""This module holds the candidates of a race at one fidelity, and decides which needs another evaluation.

A candidate is in one of these states:

    undecided    some context may still reject it
    accepted     no context is likely to reject it, by the posterior
    dropped      it is unlikely to be a feasible improvement, by the posterior
    infeasible   an evaluation has failed or violated a constraint

A context rejects a candidate if it shows it to be infeasible or no improvement. Only the last state is final.
Whatever its state, a candidate is confirmed once it has a nominal evaluation, one with nothing drawn, in
every scenario.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from asem_cli.engine.acquisition.assessment import Assessment, Assessor
from asem_cli.engine.core.contexts import CompositeObjective, Context
from asem_cli.engine.core.pareto import well_spread_rows
from asem_cli.engine.core.space import Vector

# A candidate is accepted once no context would reject it with a higher probability than the first, and if it
# meets the ordinary constraints with at least the second.
MAX_REJECTION_RISK, MIN_ACCEPTED_FEASIBILITY = 0.05, 0.8
# A chance constraint must hold at the cautious end of its interval, which allows only this risk.
MAX_CHANCE_CONSTRAINT_RISK = 0.006
# A candidate is dropped once it is less likely than this to be a feasible improvement.
MIN_PROBABILITY_OF_IMPROVEMENT = 0.1
# Each proposal of a design allows it this many draws, or one for each probability if that is more. After
# those, another design teaches as much.
DRAWS_PER_PROPOSAL = 3


@dataclass(eq=False)
class Candidate:
    """A candidate is a design at one fidelity, with its evaluations and its latest assessment."""

    x: Vector
    assessment: Assessment
    is_assessed: bool = False
    # The outputs of its nominal evaluations by scenario, or None where one failed.
    outputs: dict[int, Vector | None] = field(default_factory=dict)
    n_draws: int = 0
    n_proposals: int = 0
    is_infeasible: bool = False
    is_dropped: bool = False
    is_accepted: bool = False

    @property
    def may_violate_ordinary_constraint(self) -> bool:
        return math.exp(self.assessment.log_ordinary_feasibility) < MIN_ACCEPTED_FEASIBILITY

    @property
    def may_violate_chance_constraint(self) -> bool:
        """Judge by the surrogate's error alone, since no evaluation would narrow the sampling error."""
        return self.assessment.chance_constraint_risk > MAX_CHANCE_CONSTRAINT_RISK


class CandidateArchive:
    """A candidate archive holds the candidates, and the `front` of accepted ones that no other dominates."""

    def __init__(self, composite: CompositeObjective, n_objectives: int) -> None:
        self._composite, self._n_objectives = composite, n_objectives
        self._by_point: dict[bytes, Candidate] = {}
        self.n_evaluations = 0
        self.front: list[Candidate] = []
        self._reopened = set[Candidate]()

    @property
    def candidates(self) -> list[Candidate]:
        return list(self._by_point.values())

    @property
    def ranked(self) -> list[Candidate]:
        """Return the assessed candidates in order of their violation, and then of their objectives."""
        assessed = (candidate for candidate in self._by_point.values() if candidate.is_assessed)
        return sorted(
            assessed, key=lambda candidate: (candidate.assessment.violation, *candidate.assessment.objectives)
        )

    def get_or_add(self, x: Vector) -> Candidate:
        x = x + 0.0  # This copies x and turns −0.0 into 0.0, whose bytes differ.
        empty_assessment = Assessment(np.full(self._n_objectives, np.inf))
        return self._by_point.setdefault(x.tobytes(), Candidate(x, empty_assessment))

    def count_missing_scenarios(self, candidate: Candidate) -> int:
        return self._composite.n_scenarios - len(candidate.outputs)

    def is_confirmed(self, candidate: Candidate) -> bool:
        return self.count_missing_scenarios(candidate) == 0

    def objectives(self, candidates: list[Candidate]) -> Vector:
        """Return the assessed objectives as (candidates, objectives)."""
        rows = [candidate.assessment.objectives for candidate in candidates]
        return np.reshape(rows, (-1, self._n_objectives))

    def is_settled(self, candidate: Candidate) -> bool:
        """Return whether another proposal of a candidate would teach nothing."""
        is_fully_known = self.is_confirmed(candidate) and not self._composite.n_probabilities
        # More draws may yet show that a design meets its chance constraints, if it probably does.
        is_probably_feasible = candidate.assessment.log_feasibility > math.log(0.5)
        needs_more_draws = is_probably_feasible and candidate.may_violate_chance_constraint
        has_had_its_turns = candidate.n_proposals > 1 and not needs_more_draws
        return candidate.is_infeasible or candidate.is_accepted or has_had_its_turns or is_fully_known

    def assess(self, candidate: Candidate, assessor: Assessor, incumbents: list[Candidate]) -> None:
        candidate.assessment = assessor.assess(candidate.x, candidate.outputs, self.objectives(incumbents))
        candidate.is_assessed = True

    def reopen_front(self) -> None:
        """Have the next race decide the accepted candidates again."""
        self._reopened.update(candidate for candidate in self.candidates if candidate.is_accepted)

    def race(
        self, assessor: Assessor, pending_candidates: list[Candidate], *, may_evaluate: bool
    ) -> tuple[Candidate, Context] | None:
        """Decide the candidates, the best first, and return the first undecided one with its next context.

        If there is none, or no evaluation may be made, renew the front and return None.
        """
        has_one_objective = self._n_objectives == 1
        survivors = [other for other in self.candidates if not (other.is_infeasible or other.is_dropped)]
        for candidate in survivors:
            if not candidate.is_assessed:
                self.assess(candidate, assessor, self.front)
        front = list[Candidate]()
        for candidate in sorted(survivors, key=lambda other: other.assessment.objectives.tolist()):
            if has_one_objective and front:
                break
            # A single incumbent is always assessed again, since the surrogate has learned more.
            needs_decision = has_one_objective or not candidate.is_accepted or candidate in self._reopened
            if needs_decision and candidate not in pending_candidates:
                accepted = [other for other in survivors if other.is_accepted]
                self.assess(candidate, assessor, [] if candidate.is_accepted else accepted)
                context = self._accept_drop_or_continue(candidate)
                self._reopened.discard(candidate)
                if context and may_evaluate:
                    return candidate, context
            if candidate.is_accepted and not self._is_dominated(candidate, front):
                front.append(candidate)
        self.front = front
        return None

    def next_to_confirm(self, remaining_budget: float) -> Candidate | None:
        """Return a candidate that may be part of the result, and whose missing scenarios the budget allows.

        A challenger that was winning its race goes first, then the front, and then any fallback.
        """
        affordable = [
            candidate
            for candidate in self.ranked
            if self.count_missing_scenarios(candidate) <= remaining_budget and not candidate.is_infeasible
        ]
        challenger = next(filter(self._is_likely_to_win, affordable), None)
        return challenger or self._unconfirmed_incumbent(affordable) or self._unconfirmed_fallback(affordable)

    def safer_candidates(self, remaining_budget: float) -> list[Candidate]:
        """List the affordable candidates that are worse than the incumbent and seemed feasible, in order."""
        return [
            candidate
            for candidate in self.ranked
            if candidate.assessment.log_feasibility > math.log(MIN_ACCEPTED_FEASIBILITY)
            and self.count_missing_scenarios(candidate) <= remaining_budget
            and self._is_dominated(candidate, self.front)
            and not (candidate.is_infeasible or candidate in self.front)
        ]

    def least_infeasible(self, remaining_budget: float) -> Candidate | None:
        """If no design has succeeded in every scenario, return one that still may, feasible or not."""
        never_failed = [
            candidate
            for candidate in self.candidates
            if all(outputs is not None for outputs in candidate.outputs.values())
        ]
        if any(map(self.is_confirmed, never_failed)):
            return None
        affordable = (
            other for other in never_failed if self.count_missing_scenarios(other) <= remaining_budget
        )
        return min(affordable, key=lambda candidate: candidate.assessment.violation, default=None)

    def _is_likely_to_win(self, candidate: Candidate) -> bool:
        """Return whether the budget has cut off a race in which a candidate was beating the incumbent."""
        # Nominal evaluations would show nothing of its probabilities, and a front has no single incumbent.
        if self._composite.n_probabilities or self._n_objectives > 1 or not self.front:
            return False
        is_open = not (candidate.is_accepted or candidate.is_dropped or self.is_confirmed(candidate))
        is_feasible = candidate.assessment.log_feasibility > math.log(MIN_ACCEPTED_FEASIBILITY)
        return is_open and is_feasible and not self._is_dominated(candidate, self.front)

    def _unconfirmed_incumbent(self, affordable: list[Candidate]) -> Candidate | None:
        """Return an unconfirmed design of the front: its extremes first, and then one in its widest gap."""
        front = [candidate for candidate in self.front if candidate in affordable]
        objectives = self.objectives(front)
        for count in range(1, len(front) + 1):
            for row in well_spread_rows(objectives, count):
                if not self.is_confirmed(front[row]):
                    return front[row]
        return None

    def _unconfirmed_fallback(self, affordable: list[Candidate]) -> Candidate | None:
        """Return a candidate that no confirmed one dominates: an accepted one, or the likeliest feasible."""
        confirmed = [other for other in affordable if other.is_accepted and self.is_confirmed(other)]
        contenders = [
            candidate
            for candidate in affordable
            if not self.is_confirmed(candidate) and not self._is_dominated(candidate, confirmed)
        ]
        if accepted := next((candidate for candidate in contenders if candidate.is_accepted), None):
            return accepted
        if confirmed:
            # Nominal evaluations would show nothing of an undecided design's probabilities.
            if self._composite.n_probabilities:
                return None
            contenders = [candidate for candidate in contenders if not candidate.is_dropped]
        return max(contenders, key=lambda candidate: candidate.assessment.log_feasibility, default=None)

    def _is_dominated(self, candidate: Candidate, others: list[Candidate]) -> bool:
        """Return whether one of the others is at least as good in every objective."""
        return bool((self.objectives(others) <= candidate.assessment.objectives).all(axis=1).any())

    def _accept_drop_or_continue(self, candidate: Candidate) -> Context | None:
        """Accept the candidate or drop it, or else return the context in which to evaluate it."""
        feasibility = math.exp(candidate.assessment.log_feasibility)
        is_doubtful = candidate.may_violate_ordinary_constraint or candidate.may_violate_chance_constraint
        if candidate.is_accepted and is_doubtful and self._composite.n_probabilities:
            # Tail tests count as draws and have used up its allowance, so that is reset.
            candidate.n_draws, candidate.n_proposals = 0, 1
        context = self._riskiest_context(candidate)
        feasible_improvement = feasibility * candidate.assessment.probability_of_improvement
        ends_infeasible = context is None and is_doubtful
        candidate.is_dropped = feasible_improvement < MIN_PROBABILITY_OF_IMPROVEMENT or ends_infeasible
        candidate.is_accepted = context is None and not candidate.is_dropped
        return None if candidate.is_dropped else context

    def _riskiest_context(self, candidate: Candidate) -> Context | None:
        """Return the context likeliest to reject a candidate, or None if no risky one is left to try."""
        allowed_draws = max(DRAWS_PER_PROPOSAL, self._composite.n_probabilities) * candidate.n_proposals
        may_draw = candidate.n_draws < allowed_draws
        for risk, context in candidate.assessment.rejection_risks:
            is_draw = context.draw is not None
            is_risky = risk > MAX_REJECTION_RISK or (is_draw and candidate.may_violate_chance_constraint)
            if is_risky and (may_draw or not is_draw):
                return context
        return None
