"""One search over the parameters and constraints that a study has shown so far."""

import math
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import Ticket
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.strategy import start_search
from asem_cli.files.document import Document
from asem_cli.library.optuna.ranges import as_variable, to_parameter, to_value
from asem_cli.problem.goal import FAILED
from asem_cli.problem.kinds import Choice
from asem_cli.problem.user import as_given, make_problem
from asem_cli.simulator.outcome import Outcome

# The search may ask for so many designs in a row that are known but for unused parameters.
MAX_REPEATS = 300

Design = dict[str, Choice]


def design_of(trial: FrozenTrial) -> Design:
    return {name: to_value(trial.distributions[name], each) for name, each in trial.params.items()}


class TrialSearch:
    """Its names are numbered, since Optuna's may be any text."""

    def __init__(
        self,
        ranges: Mapping[str, BaseDistribution],
        constraints: Sequence[str],
        directions: Sequence[StudyDirection],
        seed: int,
        dependent: Collection[str],
        fixed: Design,
    ) -> None:
        """The ranges of the `dependent` parameters differ from trial to trial. `fixed` ones have no range."""
        self._dependent, self._fixed = dependent, fixed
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
        self._tickets: dict[int, list[Ticket]] = {}
        # By the parameters that they used, then by the values of those whose range is always the same.
        self._by_used: dict[tuple[str, ...], dict[tuple[Choice, ...], list[FrozenTrial]]] = {}
        # The sets of parameters with which a trial has come to its end.
        self._whole = {tuple(ranges)}

    @property
    def is_done(self) -> bool:
        return self._search.done

    def ask(self, number: int, others: Mapping[int, Design]) -> Design | None:
        """None if it has no new design, or must wait. `others` are the plans of the running trials."""
        self._search.log.workers = max(self._search.log.workers, len(self._tickets) + 1)
        for _ in range(MAX_REPEATS):
            if (ticket := self._search.ask()) is None:
                break
            design = dict(zip(self._ranges, self._designs.values(ticket.x), strict=True))
            if same := self.same_as(design):
                self._search.tell(ticket, self._outputs(same, tuple(design.values())))
                continue
            # Another sampler may have had the same idea. Its trial then answers for this point too.
            runner = next((each for each, plan in others.items() if plan == design), number)
            self._tickets.setdefault(runner, []).append(ticket)
            if runner == number:
                return design
        return None

    def hand_over(self, number: int, other: int) -> None:
        self._tickets.setdefault(other, []).extend(self._tickets.pop(number, []))

    def tell(self, trial: FrozenTrial) -> None:
        """A parameter that the trial did not ask for had no effect, so any value stands for it."""
        given = design_of(trial)
        if any(given.get(name, value) != value for name, value in self._fixed.items()):
            for ticket in self._tickets.pop(trial.number, []):
                self._search.take_back(ticket)
            return
        used = {name: given[name] for name in self._ranges if name in given}
        if trial.state != TrialState.FAIL:
            self._whole.add(tuple(used))
        fixed = tuple(value for name, value in used.items() if name not in self._dependent)
        self._by_used.setdefault(tuple(used), {}).setdefault(fixed, []).append(trial)
        held = self._designs.values(self._designs.space.start)
        for ticket in self._tickets.pop(trial.number, []):
            planned = self._designs.values(ticket.x)
            if self._stands_for(trial, dict(zip(self._ranges, planned, strict=True))):
                self._search.tell(ticket, self._outputs(trial, planned))
                held = planned
            else:
                self._search.take_back(ticket)
        values = tuple(used.get(name, each) for name, each in zip(self._ranges, held, strict=True))
        if (used or trial.state == TrialState.COMPLETE) and (x := self._designs.locate(values)) is not None:
            self._search.add(x, self._outputs(trial, values))

    def same_as(self, design: Design) -> FrozenTrial | None:
        """An ended trial that this design would repeat."""
        for used in (each for each in self._by_used if each and each in self._whole):
            if all(name in design for name in used):
                fixed = tuple(design[name] for name in used if name not in self._dependent)
                for trial in self._by_used[used].get(fixed, []):
                    if self._stands_for(trial, design):
                        return trial
        return None

    def _stands_for(self, trial: FrozenTrial, design: Design) -> bool:
        """Whether the trial ran with this design, once that was moved into the trial's own ranges."""
        for name in design.keys() & trial.params.keys():
            own = trial.distributions[name]
            value = (
                to_value(own, to_parameter(own, design[name])) if name in self._dependent else design[name]
            )
            if not math.isclose(float(value), float(to_value(own, trial.params[name])), rel_tol=1e-12):
                return False
        return True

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
