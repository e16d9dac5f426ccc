"""One search over the parameters and constraints that a study has shown so far."""

import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import Ticket
from asem_cli.engine.core.search import Outputs
from asem_cli.engine.methods.registry import start_search
from asem_cli.files.document import Document
from asem_cli.library.optuna.ranges import as_variable, to_value
from asem_cli.problem.goal import FAILED
from asem_cli.problem.kinds import Choice
from asem_cli.problem.user import as_given, make_problem
from asem_cli.simulator.outcome import Outcome

# The search may ask for so many designs in a row that are known but for unused parameters.
MAX_REPEATS = 300


class TrialSearch:
    """Its names are numbered, since Optuna's may be any text."""

    def __init__(
        self,
        ranges: Mapping[str, BaseDistribution],
        constraints: Sequence[str],
        directions: Sequence[StudyDirection],
        seed: int,
    ) -> None:
        self._ranges, self._constraints = dict(ranges), list(constraints)
        self._signs = [-1.0 if each == StudyDirection.MAXIMIZE else 1.0 for each in directions]
        stated = {
            "variables": {f"x{place}": as_variable(each) for place, each in enumerate(ranges.values())},
            "minimize": [f"f{place}" for place in range(len(directions))],
            "subject_to": [f"g{place} <= 0" for place in range(len(constraints))],
        }
        problem = make_problem(Document("the study", as_given(stated)), Path.cwd(), Path(), needs_model=False)
        self._designs, self._question = problem.goal.designs, problem.question()
        # Optuna decides when to stop, so the search goes on for as long as it is asked.
        gateway = Gateway(problem.space, question=self._question, budget=sys.maxsize)
        self._search = start_search(gateway, problem.definition.parameters(), seed)
        # By the trial's number.
        self._tickets: dict[int, Ticket] = {}
        # For each set of parameters that a trial has used: the trials, by those parameters' values.
        self._by_used: dict[tuple[str, ...], dict[tuple[Choice, ...], FrozenTrial]] = {}

    @property
    def is_done(self) -> bool:
        return self._search.done

    def ask(self, number: int) -> dict[str, Choice] | None:
        """None if it has no new design, or must wait for a running trial."""
        self._search.log.workers = max(self._search.log.workers, len(self._tickets) + 1)
        for _ in range(MAX_REPEATS):
            if (ticket := self._search.ask()) is None:
                break
            design = dict(zip(self._ranges, self._designs.values(ticket.x), strict=True))
            if (same := self._same_as(design)) is None:
                self._tickets[number] = ticket
                return design
            self._search.tell(ticket, self._outputs(same, tuple(design.values())))
        return None

    def tell(self, trial: FrozenTrial) -> None:
        """A parameter that the trial did not ask for had no effect, so any value stands for it."""
        used = {
            name: to_value(each, trial.params[name])
            for name, each in self._ranges.items()
            if name in trial.params
        }
        # A trial that ended early may not have reached all its parameters.
        if trial.state == TrialState.COMPLETE or len(used) == len(self._ranges):
            self._by_used.setdefault(tuple(used), {})[tuple(used.values())] = trial
        ticket = self._tickets.pop(trial.number, None)
        if ticket and not trial.system_attrs.get("fixed_params"):
            self._search.tell(ticket, self._outputs(trial, self._designs.values(ticket.x)))
            return
        if ticket:
            self._search.take_back(ticket)
        start = self._designs.values(self._designs.space.start)
        values = tuple(used.get(name, held) for name, held in zip(self._ranges, start, strict=True))
        if (used or trial.state == TrialState.COMPLETE) and (x := self._designs.locate(values)) is not None:
            self._search.add(x, self._outputs(trial, values))

    def _same_as(self, design: dict[str, Choice]) -> FrozenTrial | None:
        found = (
            trials.get(tuple(map(design.__getitem__, used))) for used, trials in self._by_used.items() if used
        )
        return next(filter(None, found), None)

    def _outputs(self, trial: FrozenTrial, values: Sequence[Choice]) -> Outputs:
        """A pruned trial is a bad point. Its early values cannot be compared with final ones."""
        if trial.state != TrialState.COMPLETE or not all(map(math.isfinite, trial.values)):
            return FAILED
        pairs = enumerate(zip(self._signs, trial.values, strict=True))
        results = {f"f{place}": sign * value for place, (sign, value) in pairs}
        results |= {
            f"g{place}": trial.constraints.get(key, 0.0) for place, key in enumerate(self._constraints)
        }
        return self._question.outputs(values, Outcome(results=dict(results)))
