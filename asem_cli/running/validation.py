"""A worker's answer as an entry, with the faults that show only beside the evaluations before it."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asem_cli.engine.core.failures import LEAST_FAVOURABLE_STAND_IN, StandIns
from asem_cli.problem.designs import Values
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.running.worker import Answer, Call
from asem_cli.simulator.outcome import Given, Outcome
from asem_cli.store.entry import Entry
from asem_cli.store.failures import OBJECTIVE, stand_in_cause


class OutputValidation:
    """This fails an evaluation that lacks constraints or elements, or that would win by a value of 1e20."""

    def __init__(self, problem: UserProblem, earlier: Sequence[Entry] = ()) -> None:
        self._problem, self._goal = problem, problem.goal
        self._stand_ins = defaultdict[str, StandIns](StandIns)
        self._count_constraints = next((len(each.constraints) for each in earlier if not each.cause), None)
        for entry in earlier:
            self._note(entry)

    def entry_of(self, call: Call, answer: Answer, **fields: Any) -> Entry:
        """Return the entry for a worker's answer, with `fields` in it."""
        x, ended = self._goal.designs.flatten(call.design), time.time()
        outcome = self._validated(x, call.setting, answer.outcome)
        return Entry(
            x=x,
            **{key: getattr(outcome, key) for key in ("objective", "constraints", "results", "cause")},
            timeout=self._problem.definition.timeout if outcome.timed_out else None,
            seed=call.seed,
            began=ended - answer.seconds,
            ended=ended,
            setting=call.setting,
            cost=self._goal.settings.cost_of(call.setting),
            **fields,
        )

    def _validated(self, x: Values, setting: Inputs, outcome: Outcome) -> Outcome:
        """Raises an InputError if the model's outputs are ambiguous."""
        if outcome.refusal:
            raise self._problem.document.error((), outcome.refusal)
        huge = self._note(outcome)
        if outcome.cause:
            return outcome
        count, first_count = len(outcome.constraints), self._count_constraints
        if first_count not in (None, count):
            return Outcome(cause=f"the constraints gave {count} values, but {first_count} before")
        self._count_constraints = count
        if huge and (cause := self._stand_in_cause(x, setting, outcome, huge)):
            return Outcome(cause=cause)
        cause = self._goal.cut_short(x, outcome.results)
        return replace(outcome, cause=cause) if cause else outcome

    def _note(self, given: Given) -> dict[str, float]:
        """Return the outputs that stand for a failure in either sign."""
        self._goal.note_lengths(given.results)
        huge = {}
        for name, value in (*given.results.items(), (OBJECTIVE, given.objective)):
            if isinstance(value, float):
                self._stand_ins[name].note(value)
                if abs(value) >= LEAST_FAVOURABLE_STAND_IN and self._stand_ins[name].marks_failure(value):
                    huge[name] = value
        return huge

    def _stand_in_cause(
        self, x: Values, setting: Inputs, outcome: Outcome, huge: dict[str, float]
    ) -> str | None:
        """Return a cause of failure if a sentinel value would let the design win. Other sentinels stand."""
        goal = self._goal.at(setting)
        rank = goal.rank(goal.designs.as_built(x, setting), outcome)
        if max(rank.f, rank.violation) >= LEAST_FAVOURABLE_STAND_IN:
            return None
        needed = (
            name for name in huge if name == OBJECTIVE or name in self._goal.stated(outcome.results).needs
        )
        return next((stand_in_cause(huge[name], name) for name in needed), None)
