"""This module decides when the incumbent of a race gets which of its tail tests (see `tail_tests`).

The tests come once in mid-search, while there is budget to act on what they show. They hold only near the
design that had them. So an incumbent that has moved away gets them again, but not before the search ends.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from asem_cli.engine.core.contexts import Context, Observation
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.protocol import Task, evaluate_in_context, run_all
from asem_cli.engine.steps.contexts.acquisition_source import ContextAcquisitionSource
from asem_cli.engine.steps.contexts.archive import Candidate
from asem_cli.engine.steps.contexts.tail_tests import (
    TailTest,
    axial_contexts,
    count_missing_axial_points,
    hitting_set_contexts,
    nearby_draws,
    nominal_contexts,
    other_axial_contexts,
    target_point_contexts,
)

# Axial tests come twice, since pooled ones may have to be made singly.
EARLY_TESTS = (axial_contexts, axial_contexts)
LATE_TESTS = (*EARLY_TESTS, other_axial_contexts, other_axial_contexts, nominal_contexts)
FINAL_TESTS = (*LATE_TESTS, target_point_contexts)
# The early tests are due after so many proposals with no gain.
EARLY_TEST_STALL = 3
# The late tests wait for this fraction of the race's stall limit. They are many, and crowd the surrogate's
# training points around one design, which would slow a search that still has far to go.
LATE_TEST_STALL_FRACTION = 0.5
# The early and the late tests are both due once less than this fraction of the budget is left.
LATE_TEST_BUDGET_FRACTION = 0.55
# No more than these fractions of the budget are set aside for the target points, and for axial tests.
MAX_TARGET_TEST_FRACTION, MAX_AXIAL_TEST_FRACTION = 0.1, 0.3
# A hitting set is cut off at the first fraction of the spare budget, which leaves the rest to act on what it
# shows, or at the second fraction of the evaluations so far.
HITTING_SET_BUDGET_FRACTION, HITTING_SET_EVALUATIONS_FRACTION = 0.35, 0.5

TailTestTask = Task[list[Observation]]


class TailTestSchedule:
    """A tail test schedule hands out each test as a task, and remembers which tests each design has had."""

    def __init__(self, evaluator: Evaluator, source: ContextAcquisitionSource) -> None:
        self._evaluator, self._source, self._posterior = evaluator, source, source.posterior
        self._budget = evaluator.budget or math.inf
        self._tests_made = defaultdict[Candidate, list[TailTest]](list)
        # The late tests are finished on the designs that began them, because the successor of a refuted
        # incumbent is often short-lived.
        self._late_front = list[Candidate]()
        self._has_made_late_tests = False
        # These designs were on the front when a final hitting set was made, so they need no other.
        self._finalists = set[Candidate]()

    def due(self, n_without_improvement: int, stall_limit: int) -> TailTestTask | None:
        """Return the next test of mid-search, if one is due. The late tests end with a hitting set."""
        if self._evaluator.log.pending or self._has_made_late_tests:
            return None
        has_settled = n_without_improvement >= int(LATE_TEST_STALL_FRACTION * stall_limit)
        if not self._late_front and (self._is_late or has_settled):
            self._late_front = self._front
        if not self._late_front:
            is_due = n_without_improvement >= EARLY_TEST_STALL
            return self._next_test(self._front, EARLY_TESTS) if is_due else None
        if task := self._next_test(self._late_front, LATE_TESTS):
            return task
        self._has_made_late_tests = True
        return self._hitting_set(self._late_front[0], self.reserve())

    def target_point_test_once(self) -> TailTestTask | None:
        """Return the test of the target points, unless some design has had it."""
        if any(target_point_contexts in made for made in self._tests_made.values()):
            return None
        max_evaluations = max(MAX_TARGET_TEST_FRACTION * self._budget, self._posterior.composite.n_scenarios)
        return self._next_test(self._front, [target_point_contexts], max_evaluations)

    def final(self, reserve: float) -> TailTestTask | None:
        """Return the next test that the result needs, and then a hitting set that leaves `reserve`."""
        task = self._next_test(self._front, FINAL_TESTS)
        if task or not self._front or self._finalists.intersection(self._front):
            return task
        self._finalists.update(self._front)
        return self._hitting_set(self._front[0], reserve)

    def reserve(self) -> float:
        """Return the budget to set aside for the incumbent's final tests."""
        posterior, n_axial_tests = self._posterior, 0
        if self._is_late and self._front:
            draws_by_scenario = nearby_draws(self._evaluator, posterior, self._front[0].x)
            n_axial_tests = count_missing_axial_points(posterior, draws_by_scenario)
        n_target_points = sum(len(points.draws) for points in posterior.target_points)
        n_target_tests = posterior.composite.n_scenarios * n_target_points
        for_target_tests = min(n_target_tests, MAX_TARGET_TEST_FRACTION * self._budget)
        return for_target_tests + min(n_axial_tests, MAX_AXIAL_TEST_FRACTION * self._budget)

    @property
    def _front(self) -> list[Candidate]:
        """Return the designs that may need tests: the highest fidelity's front, if there is a probability."""
        return self._source.archives[-1].front if self._posterior.composite.n_probabilities else []

    @property
    def _is_late(self) -> bool:
        # A time limit may allow fewer evaluations than the budget does.
        remaining = self._evaluator.remaining_budget_in_time
        return remaining < LATE_TEST_BUDGET_FRACTION * (remaining + self._evaluator.log.cost)

    def _hitting_set(self, candidate: Candidate, reserve: float) -> TailTestTask | None:
        max_evaluations = min(
            HITTING_SET_BUDGET_FRACTION * (self._evaluator.remaining_budget_in_time - reserve),
            HITTING_SET_EVALUATIONS_FRACTION * self._evaluator.log.evaluations,
        )
        return self._first_needed(candidate, [hitting_set_contexts], max_evaluations)

    def _next_test(
        self, front: list[Candidate], tests: Sequence[TailTest], max_evaluations: float = math.inf
    ) -> TailTestTask | None:
        """Make the next of these tests for a front's first design, and then axial tests for its extremes."""
        schedule = [(candidate, tests) for candidate in front[:1]]
        if len(front) > 1 and other_axial_contexts in tests:
            # A front shares its tests, but a tolerance must be tested outward from both ends of its variable.
            designs = np.array([candidate.x for candidate in front])
            extreme_rows = np.union1d(designs.argmin(axis=0), designs.argmax(axis=0))
            schedule += [(front[row], [other_axial_contexts]) for row in extreme_rows]
        tasks = (
            self._first_needed(candidate, self._untried(candidate, its_tests), max_evaluations)
            for candidate, its_tests in schedule
        )
        return next(filter(None, tasks), None)

    def _untried(self, candidate: Candidate, tests: Sequence[TailTest]) -> list[TailTest]:
        untried = list(tests)
        for test in self._tests_made[candidate]:
            with suppress(ValueError):
                untried.remove(test)
        return untried

    def _first_needed(
        self, candidate: Candidate, tests: Sequence[TailTest], max_evaluations: float
    ) -> TailTestTask | None:
        """Make the first of these tests that needs an evaluation, as far as the budget allows."""
        if not tests:
            return None
        archive = self._source.archive
        archive.assess(candidate, self._source.assessor, [])
        draws_by_scenario = nearby_draws(self._evaluator, self._posterior, candidate.x)
        spare_budget = self._evaluator.remaining_budget_in_time - archive.count_missing_scenarios(candidate)
        for test in tests:
            self._tests_made[candidate].append(test)
            contexts = test(self._posterior, candidate.x, draws_by_scenario)
            if affordable := contexts[: int(max(min(len(contexts), max_evaluations, spare_budget), 0))]:
                return self._evaluate(candidate, affordable)
        return None

    def _evaluate(self, candidate: Candidate, contexts: list[Context]) -> TailTestTask:
        observations = yield from run_all([evaluate_in_context(candidate.x, each) for each in contexts])
        # A front shares its tests, so they may have refuted any of its designs.
        self._source.archive.reopen_front()
        return observations
