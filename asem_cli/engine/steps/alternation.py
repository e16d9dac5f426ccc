"""With one objective, the Bayesian step and the local search take turns, each for as long as it improves."""

from collections.abc import Callable, Iterator
from statistics import median

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import FAILURE, Fork, Steps, Value, evaluate
from asem_cli.engine.core.steps import BAYESIAN_STEPS, Step
from asem_cli.engine.core.values import lead
from asem_cli.engine.moves.probe import probe_jitter
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.steps.bayesian import MAX_UNPROMISING, BayesianStep, Stagnation
from asem_cli.engine.steps.incumbents import ObservedIncumbents

# The Bayesian step hands over after so many fruitless designs: in all, for each integer, and for each label.
PATIENCE, PATIENCE_PER_VARIABLE, PATIENCE_PER_LABEL = 10, 5, 2
# These are an improvement and a large one, as shares of how the first so many evaluations vary.
CLEAR_IMPROVEMENT, LARGE_IMPROVEMENT, FIRST_EVALUATIONS = 1e-3, 1e-2, 15
# Between two Bayesian steps, the local search gets one evaluation for every so many that were fruitless.
FRUITLESS_PER_LOCAL_EVALUATION = 20
# The local search has stalled after this many times n + 1 evaluations with no improvement.
STALL_PER_VARIABLE = 2
# Under noise, so many evaluations find the right region. From there on, a regression averages better.
MAX_NOISY_EVALUATIONS = 100


class Alternation:
    """This gives each evaluation to the Bayesian step or to the local search."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain, self._history, space = terrain, terrain.history, terrain.space
        self._patience = PATIENCE + PATIENCE_PER_VARIABLE * min(int(space.integer.sum()), 8)
        self._patience += PATIENCE_PER_LABEL * int(space.upper[terrain.variables.choices].sum())
        self._stagnation, self._proposed = Stagnation(), set[bytes]()
        # The local search's evaluations since the last Bayesian step, or since its own last improvement.
        self._count_local = 0
        self._record, self._has_new_basin = Call(space.start, FAILURE), False
        if terrain.strategy & BAYESIAN_STEPS:
            self._incumbents = ObservedIncumbents(terrain)
            self._step = BayesianStep(terrain, self._incumbents)
            terrain.history.listeners.append(self._note)

    def evaluate_start(self) -> Steps[None]:
        """Wait for one evaluation, while any other workers begin the initial design."""
        history = self._history
        yield Fork(self._proposals(lambda: not history.calls), until=lambda: bool(history.calls))

    def run(self, local_search: Callable[[], Steps[None]]) -> Steps[None]:
        """Go on until the local search has ended, and the Bayesian step has nothing likely left.

        When the Bayesian step finds another basin, the local search begins again from there.
        """
        terrain = self._terrain
        if not terrain.strategy & BAYESIAN_STEPS:
            return (yield from local_search())
        terrain.has_surrogate = not terrain.uses(Step.BAYESIAN_LAST)
        while True:
            self._has_new_basin = False
            proposals = self._proposals(self._is_due)
            yield Fork([self._after_probe(local_search)], aside=proposals, until=lambda: self._has_new_basin)
            if not self._has_new_basin and self._history.best is not FAILURE:
                self._stagnation.reset()
                yield Fork(self._proposals(self._is_promising), until=lambda: self._has_new_basin)
            if not self._has_new_basin:
                return None

    def _after_probe(self, local_search: Callable[[], Steps[None]]) -> Steps[None]:
        """A simulator's outputs may jitter, and slopes must not be taken within that."""
        terrain, history = self._terrain, self._history
        if not terrain.uses(Step.BAYESIAN_AFTER_STALL) and history.best.constraints:
            yield from probe_jitter(Walker(terrain, history.best_x, history.best, terrain.scales.widths))
        yield from local_search()

    def _has_retired(self) -> bool:
        terrain = self._terrain
        return terrain.uses(Step.BAYESIAN_EARLY_ONLY) and terrain.log.evaluations >= MAX_NOISY_EVALUATIONS

    def _is_promising(self) -> bool:
        return not self._stagnation.has_reached(self._patience) and not self._has_retired()

    def _is_due(self) -> bool:
        terrain, stagnation = self._terrain, self._stagnation
        if self._has_retired() or terrain.uses(Step.BAYESIAN_LAST):
            terrain.has_surrogate = False
            return False
        goes_first = terrain.uses(Step.BAYESIAN_FIRST)
        if goes_first and self._is_promising():
            return True
        has_stalled = self._count_local > STALL_PER_VARIABLE * (terrain.space.size + 1)
        wait = (stagnation.fruitless + stagnation.unpromising) / FRUITLESS_PER_LOCAL_EVALUATION
        has_begun = goes_first or bool(self._proposed) or has_stalled
        return has_begun and self._count_local > wait and self._history.best is not FAILURE

    def _proposals(self, is_wanted: Callable[[], bool]) -> Iterator[Steps[Value] | None]:
        stagnation = self._stagnation
        while True:
            if not is_wanted():
                yield None
                continue
            x, self._count_local = self._step.next_design(self._terrain.pending()), 0
            if x is None:
                stagnation.unpromising = max(2 * stagnation.unpromising, MAX_UNPROMISING)
            else:
                stagnation.note_acquisition(self._step.acquisition_value)
                self._proposed.add(x.tobytes())
            yield None if x is None else evaluate(x)

    def _note(self, call: Call, value: Value) -> None:
        is_proposed, before = call.x.tobytes() in self._proposed, self._record
        if is_proposed and (best := self._incumbents.best_by_posterior):
            call, value = best, best.value._replace(violation=0.0)
        improvement = self._improvement(value)
        if improvement > CLEAR_IMPROVEMENT:
            self._record = Call(call.x, value)
        if not is_proposed:
            self._count_local = 0 if improvement > CLEAR_IMPROVEMENT else self._count_local + 1
        elif improvement <= CLEAR_IMPROVEMENT:
            self._stagnation.fruitless += 1
        elif improvement > LARGE_IMPROVEMENT or (call.x != before.x)[self._terrain.space.integer].any():
            self._stagnation.reset()
            self._has_new_basin = True

    def _improvement(self, value: Value) -> float:
        """Return it as a share that no unit or offset changes."""
        if not value < self._record.value:
            return 0.0
        history = self._history
        first = [each for each in history.calls[:FIRST_EVALUATIONS] if not history.has_failed(each)]
        spread = value.violation or median([abs(each.value.f - value.f) for each in first] or [0.0])
        return lead(value, self._record.value) / min(spread + 1e-300, 1e300)
