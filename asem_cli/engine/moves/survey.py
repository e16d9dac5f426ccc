"""With one objective: when the global step gets a call, and when the local search does."""

import math
from collections.abc import Callable, Iterator
from statistics import median

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import FAILURE, Fork, Steps, Value, evaluate
from asem_cli.engine.core.values import lead
from asem_cli.engine.moves.global_step.step import GlobalStep
from asem_cli.engine.moves.probe import probe_jitter
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker

# A budget no larger than these says that calls are costly: with no limits, and with some.
SMALL_BUDGET, SMALL_BUDGET_WITH_LIMITS = 100, 300
# It goes first up to so many variables, or up to the second if they are mixed. Above the third it never runs.
MOST_TO_LEAD, MOST_MIXED_TO_LEAD, MOST_VARIABLES = 12, 30, 60
# Calls with no gain after which it hands over: in all, for each discrete variable, and for each label.
PATIENCE, PATIENCE_PER_VARIABLE, PATIENCE_PER_LABEL = 10, 5, 2
# As shares of how the first calls vary: a promise that is worth a call, a gain, and a large gain.
LIKELY, CLEAR_GAIN, LARGE_GAIN, FIRST_CALLS = 1e-4, 1e-3, 1e-2, 15
# So many designs in a row must promise next to nothing, since an early model may be too sure.
DOUBTS = 3
# Between two calls of the global step, the local search gets one for every so many that were in vain.
HASTE = 20
# The local search has stalled after so many calls with no gain, for each variable and one more.
STALL = 2
# Under noise, so many calls find the right region. From there on, a regression averages better and faster.
NOISY_CALLS = 100


class Survey:
    """A cheap, plain function with a large budget never pays for the surrogate."""

    def __init__(self, terrain: Terrain, budget: int | None) -> None:
        self._terrain, self._history, self._budget = terrain, terrain.history, budget
        space, variables = terrain.space, terrain.variables
        may_run = terrain.uses("survey") and 0 < space.size <= MOST_VARIABLES and variables.boxed.all()
        is_costly = self._is_costly(has_limits=True)
        self._step = GlobalStep(terrain) if may_run and (is_costly or budget is None) else None
        # A cheap function with no budget keeps its speed: the global step only checks where the search ended.
        self._only_confirms = not is_costly
        most = MOST_MIXED_TO_LEAD if 0 < len(variables.reals) < space.size else MOST_TO_LEAD
        # If not, it waits until the local search has stalled.
        self._leads = len(variables.ordered) <= most and not terrain.question.traits.is_fit
        self._patience = PATIENCE + PATIENCE_PER_VARIABLE * min(int(space.integer.sum()), 8)
        self._patience += PATIENCE_PER_LABEL * int(space.upper[variables.choices].sum())
        self._own: set[bytes] = set()
        # The global step's calls since its last large gain, and how many in a row promised next to nothing.
        self._in_vain = self._unlikely = 0
        # The other calls since its last one, or since their last gain.
        self._others = 0
        self._record, self._has_leapt = Call(space.start, FAILURE), False
        if self._step:
            terrain.history.listeners.append(self._note)

    def take_turns(self, local_search: Callable[[], Steps[None]]) -> Steps[None]:
        """Until the local search has ended, and the global step has nothing likely left.

        When the global step leaps to another design, the local search begins again from there.
        """
        step = self._step
        if step is None or not (yield from self._pays(step)):
            return (yield from local_search())
        self._terrain.has_surrogate = not self._only_confirms
        while True:
            self._has_leapt = False
            turns = self._calls(step, self._is_due)
            yield Fork([self._after_probe(local_search)], aside=turns, until=lambda: self._has_leapt)
            if not self._has_leapt and self._history.best is not FAILURE:
                self._in_vain = self._unlikely = 0
                yield Fork(self._calls(step, self._is_hopeful), until=lambda: self._has_leapt)
            if not self._has_leapt:
                return None

    def _is_costly(self, *, has_limits: bool) -> bool:
        terrain, question = self._terrain, self._terrain.question
        labels, budget = len(terrain.variables.choices), self._budget or math.inf
        has_small_budget = budget <= (SMALL_BUDGET_WITH_LIMITS if has_limits else SMALL_BUDGET)
        is_from_stock = has_limits and bool(labels or question.catalogues)
        return has_small_budget or question.traits.is_structured or is_from_stock or self._labels_dominate()

    def _labels_dominate(self) -> bool:
        labels = len(self._terrain.variables.choices)
        return labels >= 2 and 2 * labels >= self._terrain.space.size

    def _pays(self, step: GlobalStep) -> Steps[bool]:
        history = self._history
        if self._is_costly(has_limits=False):
            return True
        # Only a call shows whether a function has constraints. Meanwhile, other workers spread out.
        yield Fork(self._calls(step, lambda: not history.calls), until=lambda: bool(history.calls))
        return history.best is FAILURE or bool(history.best.constraints)

    def _after_probe(self, local_search: Callable[[], Steps[None]]) -> Steps[None]:
        """A simulator's outputs may jitter, and slopes must not be taken within that."""
        terrain, history = self._terrain, self._history
        if self._leads and history.best.constraints:
            yield from probe_jitter(Walker(terrain, history.best_x, history.best, terrain.scales.widths))
        yield from local_search()

    def _has_retired(self) -> bool:
        is_late = self._terrain.log.evaluations >= NOISY_CALLS
        return self._history.is_noisy and is_late and not self._labels_dominate()

    def _is_hopeful(self) -> bool:
        return self._in_vain < self._patience and self._unlikely < DOUBTS and not self._has_retired()

    def _is_due(self) -> bool:
        if self._has_retired():
            self._terrain.has_surrogate = False
            return False
        if self._only_confirms:
            return False
        if self._leads and self._is_hopeful():
            return True
        has_begun = self._leads or self._own or self._others > STALL * (self._terrain.space.size + 1)
        has_waited = self._others > (self._in_vain + self._unlikely) / HASTE
        return bool(has_begun and has_waited and self._history.best is not FAILURE)

    def _calls(self, step: GlobalStep, is_wanted: Callable[[], bool]) -> Iterator[Steps[Value] | None]:
        while True:
            if not is_wanted():
                yield None
                continue
            x, self._others = step.next_design(self._terrain.pending()), 0
            if x is None:
                self._unlikely = max(2 * self._unlikely, DOUBTS)
            else:
                self._unlikely = self._unlikely + 1 if step.promise < LIKELY else 0
                self._own.add(x.tobytes())
            yield None if x is None else evaluate(x)

    def _note(self, call: Call, value: Value) -> None:
        is_own, before = call.x.tobytes() in self._own, self._record
        if is_own and self._step and (favourite := self._step.favourite):
            call, value = favourite, favourite.value._replace(violation=0.0)
        gain = self._gain(value)
        if gain > CLEAR_GAIN:
            self._record = Call(call.x, value)
        if not is_own:
            self._others = 0 if gain > CLEAR_GAIN else self._others + 1
        elif gain <= CLEAR_GAIN:
            self._in_vain += 1
        elif gain > LARGE_GAIN or (call.x != before.x)[self._terrain.space.integer].any():
            self._in_vain, self._unlikely, self._has_leapt = 0, 0, True

    def _gain(self, value: Value) -> float:
        """As a share that no unit or offset changes."""
        if not value < self._record.value:
            return 0.0
        first = [each for each in self._history.calls[:FIRST_CALLS] if not self._history.has_failed(each)]
        spread = value.violation or median([abs(each.value.f - value.f) for each in first] or [0.0])
        return lead(value, self._record.value) / min(spread + 1e-300, 1e300)
