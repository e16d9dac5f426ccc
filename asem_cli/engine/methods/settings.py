"""The search among designs in settings: scenarios, draws of the tolerances, and fidelities.

A design is proposed on the settings that bind. It is then called in whichever setting is most in doubt, until
it is given up or believed. Before it can be the result, it is checked: called in every scenario. All of that
happens at each fidelity in turn, and the surrogate carries over what the cheaper ones have shown.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.pareto import spread
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.settings import Setting, SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.step import MOST_SPREAD
from asem_cli.engine.moves.settings.model import SettingsModel
from asem_cli.engine.moves.settings.outlook import Design, Outlook
from asem_cli.engine.moves.settings.proposals import Proposals
from asem_cli.engine.moves.settings.roster import Roster
from asem_cli.engine.subproblem.errors import MODEL_FAILURES

# Proposals with no gain, after which the search ends: in all, and for each variable.
PATIENCE, PATIENCE_PER_VARIABLE = 8, 3
# As shares of how the objective varies: a promise that is worth a call, and a gain.
LIKELY, CLEAR_GAIN = 1e-4, 3e-4
# So many proposals in a row must promise next to nothing.
DOUBTS = 3
# With chances, some proposals count their chance to be feasible to this power, and are believed at once.
CAUTIOUS = 6.0
# The leader is checked after so many calls for each scenario, and so many more.
CALLS_PER_CHECK, MORE_CALLS = 4, 20
# Calls that are kept back in case a check refutes its design: for each scenario, and at most of the budget.
SPARE, MOST_SPARE = 0.3, 0.1
# What the cheaper fidelities may cost: a share of the budget, and true calls for each variable.
CHEAP_SHARE, CHEAP_PER_VARIABLE = 0.4, 0.75
# Once the cheapest has had this share of that, two of its calls are made again at the next fidelity.
COMPARED_AT = 0.25
# A fidelity misleads if its likeness to the next is below this.
MISLEADING = 0.6
ROUND_OFF = 1e-9


class Plan(NamedTuple):
    design: Design
    setting: Setting


class SettingsSearch:
    """Its points have every variable."""

    def __init__(self, gateway: Gateway, question: SettingsQuestion, seed: int, target: float | None) -> None:
        self._question, self._size, self._start = question, gateway.space.size, gateway.whole.start
        self._budget, self._target = gateway.budget or math.inf, -math.inf if target is None else target
        self._model = SettingsModel(question, is_noisy=gateway.history.is_noisy)
        self.outlook = Outlook(question, self._model, self._size)
        self.proposals = Proposals(gateway, self.outlook, seed)
        self._rosters = [Roster(question) for _ in question.costs]
        extent = self._size + question.count_draws + int(gateway.space.unordered.sum())
        self._to_spread = min(3 + extent // 2, MOST_SPREAD)
        cheap = (CHEAP_PER_VARIABLE * self._size + 0.5) * question.count_scenarios**0.5
        self._allowance = min(CHEAP_SHARE * self._budget, cheap) / max(len(question.costs) - 1, 1)
        self._pending, self._queue = list[Plan](), deque[Plan]()
        # The queue is dropped if this design is refuted.
        self._checked: Design | None = None
        self._since_check = self._in_vain = self._unlikely = 0
        self._record, self._is_exhausted = math.inf, False
        self.status, self.was_misled = Status.RUNNING, False

    @property
    def leader(self) -> Design | None:
        return next(iter(self._rosters[-1].front), None)

    def add(self, x: Vector | None, setting: Setting, place: Vector, outputs: Vector | None) -> None:
        """A call, with no outputs if it failed. With no point, today's problem does not allow its design."""
        roster = self._rosters[setting.level]
        self._model.add(place, setting.level, outputs)
        roster.count_calls, self._to_spread = roster.count_calls + 1, self._to_spread - 1
        if x is None:
            return
        design = roster.design(x)
        if setting.draw is not None:
            design.draws += 1
        elif design.outputs.get(setting.scenario) is None:
            design.outputs[setting.scenario] = outputs
            design.is_refuted |= outputs is None or self.outlook.breaks_a_limit(place, outputs)

    def end(self, plan: Plan) -> None:
        self._pending = [each for each in self._pending if each is not plan]

    def begin_at(self, level: int) -> None:
        self.outlook.level = level

    @with_one_blas_thread
    @np.errstate(all="ignore")
    def ask(self, room: float) -> Plan | None:
        """`room` is what is left of the budget. None if the search has ended, or waits for a call."""
        if self._checked and self._checked.is_refuted:
            self._queue.clear()
        while self.status is Status.RUNNING and not self._queue:
            self._checked = None
            if not self._advance(room + ROUND_OFF):
                return None
        if self._queue and room + ROUND_OFF >= self._question.costs[self._queue[0].setting.level]:
            self._pending.append(self._queue.popleft())
            self._since_check += 1
            return self._pending[-1]
        self.status = Status.BUDGET if self._queue and not self._pending else self.status
        return None

    @property
    def _roster(self) -> Roster:
        return self._rosters[self.outlook.level]

    @property
    def _busy(self) -> list[Design]:
        return [each.design for each in self._pending]

    def _advance(self, room: float) -> bool:
        """Queue some calls, or move on. Return False to wait."""
        if self._to_spread > len(self._pending) and not self._is_short(room):
            return self._spread_out()
        try:
            self._fit()
            before = self._roster.front
            if found := self._roster.follow_up(self.outlook, self._busy, may_call=not self._is_short(room)):
                self._queue.append(Plan(*found))
                return True
            self._note_gain(before)
            if not (self._is_short(room) or self._is_hopeless() or self._has_reached_target()):
                return self._compare_if_due(room) or self._check_if_due(room) or self._propose()
        except MODEL_FAILURES:
            if not (self._is_short(room) or self._is_hopeless()):
                self._in_vain += 1
                return self._spread_out()
        if self._pending:
            return False
        if self._roster is not self._rosters[-1]:
            self._go_up()
        elif not self._close(room):
            cause = Status.BUDGET if self._is_short(room) else Status.CONVERGED
            self.status = Status.TARGET if self._has_reached_target() else cause
        return True

    def _is_short(self, room: float) -> bool:
        """Whether the rest of the budget must go to the checks, or to the next fidelity."""
        question, roster, count = self._question, self._roster, self._question.count_scenarios
        if roster is not self._rosters[-1]:
            cost, calls = question.costs[self.outlook.level], roster.count_calls + len(self._pending) + 1
            return calls * cost > self._allowance or room - cost < count
        missing = sum(map(roster.missing, roster.front)) if roster.front else count
        if not missing or (count == 1 and not question.count_chances):
            return room < count
        spare = min(SPARE * count + 1, MOST_SPARE * self._budget)
        return room < max(count, min(missing, max(self._budget / 2, count)) + spare + 1)

    def _is_hopeless(self) -> bool:
        """With a budget, it goes on where no other search can take over."""
        question, patience = self._question, PATIENCE + PATIENCE_PER_VARIABLE * min(self._size, 10)
        if self._is_exhausted or (
            self._model.lowest_level == len(self._rosters) - 1 > 0 and not question.count_chances
        ):
            return True
        if self._budget < math.inf and self._roster is self._rosters[-1]:
            if question.traits.count_objectives > 1 or not self._roster.front:
                return False
            if question.count_chances:
                return self._in_vain > 2 * patience
        return self._in_vain > patience * (1 if self._roster.front else 2) or self._unlikely >= DOUBTS

    def _has_reached_target(self) -> bool:
        return self.leader is not None and bool(self.leader.review.objectives[0] <= self._target)

    def _spread_out(self) -> bool:
        question, roster, rng = self._question, self._roster, self.proposals.rng
        is_first = not roster.designs
        x = self.proposals.unlike(roster.designs)
        if x is None and not question.count_chances:
            self._is_exhausted, self._to_spread = self._to_spread <= 0, 0
            return not self._pending
        draw = (
            1.5 * rng.normal(size=question.count_draws) if question.count_chances and not is_first else None
        )
        setting = Setting(
            0 if is_first else int(rng.integers(question.count_scenarios)), self.outlook.level, draw
        )
        self._queue.append(Plan(roster.design(self._start if x is None else x), setting))
        return True

    def _fit(self) -> None:
        designs, level = self._roster.front or self._roster.designs[-1:], self.outlook.level
        x = designs[self.proposals.rng.integers(len(designs))].x if designs else self._start
        pending = [self._question.place(design.x, setting) for design, setting in self._pending]
        self._model.fit(self.outlook.places_of(x, self.outlook.in_view[:32]), np.array(pending))
        for higher in range(self._model.lowest_level + 1, len(self._rosters)):
            if self._model.likeness(higher) < MISLEADING:
                self._model.lowest_level, self.was_misled = higher, True
                self.outlook.level = max(level, higher)
                return self._fit()
        return None

    def _compare_if_due(self, room: float) -> bool:
        """The best design so far, and the one that is least like it in its outputs, at the next fidelity."""
        level, roster, scenario = self.outlook.level, self._roster, int(self.outlook.in_view[0])
        if level or len(self._rosters) == 1 or self._rosters[1].designs or self._question.count_chances:
            return False
        called = [each for each in roster.reviewed if each.outputs.get(scenario) is not None]
        is_due = roster.count_calls * self._question.costs[0] >= COMPARED_AT * self._allowance
        if is_due and len(called) > 1 and room > self._question.count_scenarios + self._allowance + 4:
            outputs = np.array([each.outputs[scenario] for each in called])
            ranks = outputs.argsort(axis=0).argsort(axis=0)
            # Far apart in every output, and not only in one.
            unlike = called[int(np.log1p(abs(ranks - ranks[0])).sum(axis=1).argmax())]
            self._queue.extend(
                Plan(self._rosters[1].design(each.x), Setting(scenario, 1))
                for each in {called[0]: 0, unlike: 0}
            )
        return bool(self._queue)

    def _note_gain(self, before: list[Design]) -> None:
        roster = self._roster
        if self._question.traits.count_objectives > 1:
            self._in_vain *= set(roster.front) <= set(before)
        elif roster.front:
            (value,) = roster.front[0].review.objectives
            scale = np.median(abs(roster.objectives(roster.reviewed) - value))
            # A loss counts too, since the leader has then been refuted.
            if not -30 * CLEAR_GAIN * scale <= self._record - value <= CLEAR_GAIN * scale:
                self._record, self._in_vain, self._unlikely = value, 0, 0

    def _propose(self) -> bool:
        level, turn = self.outlook.level, self.proposals.count % 3
        # The longer nothing is gained, the more likely the surrogate is too sure of what lies far off.
        caution = (1.0, CAUTIOUS if self._question.count_chances else 1.0, 1 / (1 + self._in_vain))[turn]
        self._in_vain += 1
        if self._unlikely >= DOUBTS:
            self._unlikely = 0
            return self._spread_out()
        earlier = self._rosters[level - 1].reviewed if level else []
        if (found := self.proposals.promising(self._roster, earlier, self._busy, caution)) is None:
            self._is_exhausted = not self._pending
            return self._is_exhausted
        design, promise = found
        self._unlikely = self._unlikely + 1 if promise < LIKELY and self._roster.front else 0
        design.is_dropped, design.proposals = False, design.proposals + 1
        self._queue.extend(Plan(design, setting) for _, setting in design.review.doubts[:1])
        return True

    def _check_if_due(self, room: float) -> bool:
        """A scenario may be unlike all others, which only its call shows."""
        roster, count = self._roster, self._question.count_scenarios
        is_first = not any(each.is_believed and not roster.missing(each) for each in roster.designs)
        is_due = count > 1 and (is_first or self._since_check > CALLS_PER_CHECK * count + MORE_CALLS)
        is_affordable = room > count * (2 + self._question.costs[self.outlook.level])
        for design in [*filter(roster.missing, roster.front)][: is_due and is_affordable]:
            self._check(design)
            self._checked = design
        return bool(self._queue)

    def _check(self, design: Design) -> None:
        nominal = (setting for each, setting in self._pending if each is design and setting.draw is None)
        taken = {*design.outputs, *(each.scenario for each in nominal)}
        order = [
            *(setting.scenario for _, setting in design.review.doubts),
            *range(self._question.count_scenarios),
        ]
        level, self._since_check = self.outlook.level, 0
        self._queue.extend(
            Plan(design, Setting(each, level)) for each in dict.fromkeys(order) if each not in taken
        )

    def _close(self, room: float) -> bool:
        """Queue the check of what would be the result. Return False if that needs no more calls."""
        self._roster.design(self._start)
        self._checked = self._roster.to_check(room)
        if design := self._checked or self._roster.least_bad(room):
            self._check(design)
        return bool(self._queue)

    def _go_up(self) -> None:
        """The next fidelity begins with the best of this one."""
        roster, scenario = self._roster, int(self.outlook.in_view[0])
        ends = (
            [roster.front[row] for row in spread(roster.objectives(roster.front), 2)] if roster.front else []
        )
        self.outlook.level += 1
        for design in (self._roster.design(each.x) for each in ends or roster.reviewed[:1]):
            design.proposals += 1
            if scenario not in design.outputs:
                self._queue.append(Plan(design, Setting(scenario, self.outlook.level)))
        self._record, self._in_vain, self._unlikely, self._is_exhausted = math.inf, 0, 0, False
