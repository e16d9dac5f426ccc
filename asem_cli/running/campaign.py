"""The search of a problem with settings, rebuilt from the journal.

The surrogate over designs and settings goes first. The ordinary search then polishes its result in the
scenarios that bind. That one works alone where the surrogate has nothing to give, and calls them all.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asem_cli.analysis.chances import chances_of_best
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import FAILURE, Log, Value
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.settings import SettingsSearch
from asem_cli.problem.across import UserSettingsQuestion
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.user import UserProblem
from asem_cli.running.ledger import Ledger
from asem_cli.running.panel import PanelSearch, binding_scenarios
from asem_cli.running.planner import Planned
from asem_cli.running.verdicts import Verdicts
from asem_cli.store.bundles import Bundles, with_chances
from asem_cli.store.entry import Entry
from asem_cli.store.failures import count_causes
from asem_cli.store.journal import Journal

# With more variables, the ordinary search does better on scenarios than the surrogate.
MOST_VARIABLES = 40
# Of the time that is left, so much is counted on.
SAFE_SHARE = 0.8
MISLED = "A cheaper fidelity was unlike the true one, so the search went on without it."
UNCHECKED = "No design has been called in every scenario at the true fidelity, so there is no result yet."


class Campaign:
    def __init__(self, problem: UserProblem, journal: Journal, known: Sequence[Entry]) -> None:
        definition, goal = self._definition, self._goal = problem.definition, problem.goal
        self._problem, self._journal, self._settings, self._whole = (
            problem,
            journal,
            goal.settings,
            goal.over(),
        )
        self._whole.check(goal.designs.values(problem.space.start))
        self._has_value = Verdicts(definition, goal, journal, known)
        self.start = self.asked = 0
        self.log, self.status = Log(), Status.RUNNING
        # No one call is the best, so none has its folder kept.
        self.log.best = Value(0.0, -math.inf)
        self._question, self._bundles = UserSettingsQuestion(problem), Bundles()
        self._learner = self._open_learner()
        self._panel = None if self._learner else self._open_panel(range(self._settings.count))
        self._again, self._spent, self._seeds = deque[Planned](), 0.0, dict[Values, set[int | None]]()
        self._best: tuple[Vector, Value] = problem.space.start, FAILURE
        self._final: Ledger | None = None
        self._calls = list[Entry]()
        for entry in (*journal.entries, *known):
            is_own = entry.search == journal.search and not entry.withdrawn
            self._spent += entry.cost * is_own
            self.log.evaluations += is_own
            if not (entry.withdrawn or entry.is_probe):
                self._take_in(entry)
            if is_own and self._learner and (found := self._settings.locate(entry.setting)):
                self._learner.begin_at(found[1])

    @property
    def room(self) -> float:
        return (self._definition.max_evaluations or math.inf) - self._spent

    def stop(self, status: Status) -> None:
        self.status = status if self.status is Status.RUNNING else self.status

    def call_again(self, entries: Sequence[Entry]) -> None:
        self._again.extend(
            Planned((), each.x, each.setting) for each in entries if self._settings.locate(each.setting)
        )

    def end_as_before(self) -> None:
        ending = self._journal.ending
        self.log.iterations = int(ending.get("nit") or 0)
        if ending.get("stopped") not in (None, Status.TIME_LIMIT, Status.OUTAGE, Status.FAILED):
            self.stop(Status(ending["stopped"]))

    def next_call(self, in_time: float) -> Planned | None:
        is_hurried = SAFE_SHARE * in_time < self.room and self._settings.count > 1
        planned = self._next(SAFE_SHARE * in_time if is_hurried else self.room)
        if planned:
            self._spent += self._settings.cost_of(planned.setting)
        elif self.status is Status.BUDGET and is_hurried:
            self.status = Status.TIME_LIMIT
        return planned

    def tell(self, ticket: Any, entry: Entry) -> None:
        self.log.evaluations += 1
        if ticket is None:
            self._spent += entry.cost
            return
        self._take_in(entry)
        if self._panel and ticket:
            self._panel.tell(ticket[0], ticket[1], entry if self._has_value(entry) else _failed(entry))
        elif self._learner:
            self._learner.end(ticket)

    def seeds_used(self, values: Values) -> set[int | None]:
        return self._seeds.get(values, set())

    def is_stand_in(self, entry: Entry) -> bool:
        return False

    def count_failures(self) -> int:
        return len(self._causes())

    def best(self) -> tuple[Vector, Value]:
        leader = self._learner.leader if self._learner and self._question.count_chances else None
        return (leader.x, Value(0.0, float(leader.review.objectives[0]))) if leader else self._best

    def best_calls(self) -> list[Entry]:
        return []

    def incumbents(self) -> list[Values]:
        if self._goal.further and not self._question.count_chances:
            return self._open_ledger(self._whole, 1).incumbents()
        return [self._goal.designs.values(self.best()[0])]

    def result(self) -> Result:
        chances = self._chances()
        is_whole = self._panel and len(self._panel.panel) == self._settings.count
        ledger = self._final = (self._panel and is_whole and self._panel.ledger) or self._open_ledger(
            self._whole, 1, chances
        )
        ledger.stop(self.status)
        result, causes = ledger.result(), self._causes()
        if result.status is Status.FAILED and len(causes) < self.log.evaluations:
            result = replace(result, message=f"{UNCHECKED} {MESSAGES[self.status]}")
        for each in result.front if chances else ():
            each["chances"] = chances[self._goal.held_values(each.design)]
        own = chances.get(self._goal.held_values(result.design), [])
        return replace(
            result,
            message=" ".join(
                [
                    result.message,
                    *[MISLED] * bool(self._learner and self._learner.was_misled),
                ]
            ),
            nfev=self.log.evaluations,
            nit=self.log.iterations,
            nfail=len(causes),
            failures=count_causes(causes),
            chances=own,
            cost=round(self._spent, 9) if self._settings.fidelities else None,
        )

    def with_errors(self, result: Result) -> Result:
        return self._final.with_errors(result) if self._final else result

    def _next(self, room: float) -> Planned | None:
        if self._again and room >= 1:
            return self._again.popleft()
        if self._learner and not self._panel:
            plan, designs = self._learner.ask(room), self._goal.designs
            self.log.iterations = self._learner.proposals.count
            if plan:
                return Planned(
                    plan,
                    designs.values(plan.design.x),
                    self._question.layout.inputs(plan.design.x, plan.setting),
                )
            self._panel = self._polishing(room) if self._learner.status is Status.CONVERGED else None
            if not self._panel:
                self.stop(self._learner.status)
        if not self._panel:
            return None
        if found := self._panel.ask(room, self.log.workers):
            ticket, values, scenario = found
            return Planned((ticket, scenario), values, self._settings.inputs(scenario))
        self.stop(self._panel.status)
        return None

    def _open_learner(self) -> SettingsSearch | None:
        """Chances need it. Scenarios do without where every one counts, or where it is too blunt."""
        definition, question, space = self._definition, self._question, self._problem.space
        own = self._problem.question(self._whole.over([0]))
        has_choice = (
            self._settings.count > 1 and not question.needs_all and question.layout.tells_scenarios_apart
        )
        is_blunt = definition.noisy or own.traits.has_equalities or space.size > MOST_VARIABLES
        is_worthwhile = (has_choice and not is_blunt) or len(question.costs) > 1
        if not (question.count_chances or is_worthwhile) or definition.method.lower() == "asem":
            return None
        gateway = Gateway(space, question=own, budget=definition.max_evaluations, noisy=definition.noisy)
        target = None if definition.target is None else self._goal.sign * definition.target
        return SettingsSearch(gateway, question, definition.seed + len(self._journal.entries), target)

    def _polishing(self, room: float) -> PanelSearch | None:
        """No call shows a chance, and a front has too many designs to check."""
        count, goal = self._settings.count, self._goal
        if self._question.count_chances or not self._learner or (goal.further and count > 1):
            return None
        panel = set(self._learner.outlook.in_view.tolist())
        if self._best[1] is not FAILURE:
            panel |= binding_scenarios(goal, self._bundles, goal.designs.values(self._best[0]))
        panel = set(range(count)) if self._definition.noisy or self._question.needs_all else panel
        return self._open_panel(panel) if room >= count + len(panel) else None

    def _open_panel(self, panel: Any) -> PanelSearch:
        return PanelSearch(
            self._goal, self._bundles, panel, self._open_ledger, is_noisy=self._definition.noisy
        )

    def _open_ledger(
        self, goal: Goal, designs: float, chances: dict[Values, list[dict[str, Any]]] | None = None
    ) -> Ledger:
        entries = [each for x in self._bundles.designs for each in self._bundles.joined(goal, x)]
        if self._question.count_chances:
            estimates = {x: [each["estimate"] for each in found] for x, found in (chances or {}).items()}
            entries = [with_chances(goal, each, estimates[each.x]) for each in entries if each.x in estimates]
        called = {each.x for each in self._journal.entries}
        budget = None if designs == math.inf else max(int(designs + 1e-9), 1)
        has_surveyed = self._learner and len(self._question.costs) == 1 and not self._goal.further
        problem = self._problem.with_search(budget, without="survey" if has_surveyed else None)
        journal = Journal(None, self._journal.manifest, [each for each in entries if each.x in called])
        return Ledger(problem, journal, [each for each in entries if each.x not in called], goal)

    def _take_in(self, entry: Entry) -> None:
        goal, question = self._goal, self._question
        found = question.layout.of_call(entry.x, entry.setting)
        if found is None or (has_value := self._has_value(entry)) is None:
            return
        self._seeds.setdefault(entry.x, set()).add(entry.seed)
        (setting, place), x = found, goal.locate(entry.x)
        entry = entry.model_copy(update={"cause": None}) if has_value else _failed(entry)
        self._calls.append(entry)
        x = x if x is not None and self._keeps_rules(x) else None
        if self._learner and not self._panel:
            self._learner.add(x, setting, place, question.outputs(place, entry) if has_value else None)
        if x is not None and self._settings.nominal_scenario(entry.setting) is not None:
            self._bundles.add(setting.scenario, entry)
            for whole in self._bundles.joined(self._whole, entry.x)[-1:] if has_value else ():
                if self._best[1] is FAILURE and not whole.cause:
                    self._whole.check(whole.x, whole.results)
                self._best = min(self._best, (x, self._whole.rank(whole.x, whole)), key=lambda each: each[1])

    def _keeps_rules(self, x: Vector) -> bool:
        return not self._goal.rules or bool(self._problem.rules.are_kept(x[None])[0])

    def _causes(self) -> list[str | None]:
        own = self._journal.own_calls()
        return [_failed(each).cause for each in own if self._has_value(each) is False]

    def _chances(self) -> dict[Values, list[dict[str, Any]]]:
        """Of the designs that may be the result."""
        if not self._question.count_chances:
            return {}
        whole = [each for x in self._bundles.designs for each in self._bundles.joined(self._whole, x)[:1]]
        return chances_of_best(
            self._problem, self._question, self._calls, [each for each in whole if not each.cause]
        )


def _failed(entry: Entry) -> Entry:
    return entry if entry.cause else entry.model_copy(update={"cause": "it has no value"})
