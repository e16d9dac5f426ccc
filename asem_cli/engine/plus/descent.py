"""One descent: stages of moves, from the cheapest to the dearest, until none of them gains.

1. Sweep along each variable.
2. Fit the reals coarsely, on models.
3. A walker that lags gets one more chance, and ends. One that leads tries each way to escape.
4. Polish the reals.
5. Confirm that no integer step gains.

A gain at any stage leads back to the first.
"""

from collections.abc import Callable
from typing import Optional, Protocol

from asem_cli.engine.plus.escapes import Escapes
from asem_cli.engine.plus.moves.branching import branch_and_bound
from asem_cli.engine.plus.moves.labels import try_labels
from asem_cli.engine.plus.moves.lattice import lattice_moves
from asem_cli.engine.plus.moves.line_search import line_search
from asem_cli.engine.plus.moves.neighbours import poll
from asem_cli.engine.plus.moves.polishing import polish
from asem_cli.engine.plus.moves.population import smooth
from asem_cli.engine.plus.moves.probe import probe_noise
from asem_cli.engine.plus.moves.sweep import sweep
from asem_cli.engine.plus.moves.trust_region import TrustRegion
from asem_cli.engine.plus.state.values import beats, is_level, lead
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import FAILURE, Steps, Value

# A stage gives the next one, or None to end the descent.
Stage = Callable[[], Steps[Optional["Stage"]]]
# A walker is dropped when it lags by more than this many times what its last sweep gained.
LAG = 3
# The reals are solved to this resolution before the integers are questioned, and fully only after.
COARSE = 1e-3
# Sweeps that leave more than this share of a violation are stuck between constraints, and models take over.
CREEPING = 0.5


class Race(Protocol):
    """The other descents, as one of them sees them."""

    def rival(self) -> Value:
        """The value to beat."""

    def catch_up(self) -> None:
        """Move the walker to the best point, if no descent has seen that and this one is the foremost."""


class Trial:
    """A race against one value. Its walker keeps its labels, and stops as soon as it leads."""

    def __init__(self, rival: Callable[[], Value]) -> None:
        self.rival = rival

    def catch_up(self) -> None:
        pass


def trial(walker: Walker, rival: Callable[[], Value]) -> Steps[None]:
    return Descent(walker, Trial(rival)).run()


class Descent:
    def __init__(self, walker: Walker, race: Race) -> None:
        self._walker, self._terrain, self._race = walker, walker.terrain, race
        self._is_trial = isinstance(race, Trial)
        self._escapes = Escapes(walker, trial)
        self._has_swept = False
        # The value at which the reals were last polished.
        self._polished = FAILURE

    def run(self) -> Steps[None]:
        stage: Stage | None = self._sweep
        while stage is not None:
            stage = yield from stage()

    def _sweep(self) -> Steps[Stage | None]:
        walker, terrain = self._walker, self._terrain
        if self._is_trial and self._leads():
            return None
        origin, before = walker.x, walker.value
        self._race.catch_up()
        self._count_stage()
        yield from self._step_each_variable()
        if terrain.uses("lattice"):
            self._race.catch_up()
            yield from lattice_moves(walker, 2, leading=self._leads())
        yield from walker.refresh()
        self._race.catch_up()
        if not self._leads() and self._is_hopeless(before):
            return None
        integers_moved = (walker.x != origin)[terrain.space.integer].any()
        is_creeping = walker.value.violation > CREEPING * before.violation
        if integers_moved and terrain.precision.is_clear_gain(walker.value, before) and not is_creeping:
            return self._sweep
        return self._fit_reals

    def _fit_reals(self) -> Steps[Stage | None]:
        walker = self._walker
        self._region = TrustRegion(walker)
        if not is_level(walker.value, self._polished):
            yield from self._region.run(COARSE, None if self._leads() else self._race.rival())
            yield from probe_noise(walker, self._region.error)
        self._moves_when_fitted = walker.moves
        self._race.catch_up()
        return self._escape if self._leads() else self._give_last_chance

    def _give_last_chance(self) -> Steps[Stage | None]:
        """Sweeps cannot slide along a constraint, so they have not shown what these integers lead to."""
        walker, terrain = self._walker, self._terrain
        if not terrain.uses("branching") or terrain.scales.are_close(walker.x, terrain.record.best_x):
            return None
        return self._sweep if (yield from branch_and_bound(walker)) else None

    def _escape(self) -> Steps[Stage | None]:
        self._settled_x = self._walker.x
        if self._is_trial or (yield from self._escapes.run()):
            return self._sweep
        return None if is_level(self._walker.value, self._polished) else self._polish

    def _polish(self) -> Steps[Stage | None]:
        walker = self._walker
        is_where_fitted = walker.moves == self._moves_when_fitted
        if not (yield from polish(walker, self._region if is_where_fitted else None)):
            return self._sweep
        self._polished = walker.value
        return self._sweep if (yield from smooth(walker)) else self._confirm

    def _confirm(self) -> Steps[Stage | None]:
        walker, terrain = self._walker, self._terrain
        if terrain.precision.is_noisy:
            return None
        # If the reals went far, the integers must be questioned again.
        if terrain.space.integer.any() and not terrain.scales.are_close(walker.x, self._settled_x):
            return self._sweep
        return self._sweep if (yield from poll(walker)) else None

    def _leads(self) -> bool:
        return beats(self._walker.value, self._race.rival())

    def _is_hopeless(self, before: Value) -> bool:
        walker, terrain, value = self._walker, self._terrain, self._walker.value
        if value is FAILURE or terrain.scales.are_close(walker.x, terrain.record.best_x):
            return True
        # A constraint stalls a sweep long before it stalls the trust region.
        return not value.constraints and lead(self._race.rival(), value) > LAG * lead(value, before)

    def _count_stage(self) -> None:
        """Descents that never lead are counted in the stage before them."""
        log = self._terrain.log
        if self._leads() and log.iterations:
            log.end_stage()
            log.begin_stage(float(abs(self._walker.steps).max()))

    def _step_each_variable(self) -> Steps[None]:
        walker, terrain = self._walker, self._terrain
        record, variables = terrain.record, terrain.variables
        if self._has_swept and record.archive.has_equalities():
            if walker.value == record.best and not walker.value.violation:
                terrain.scales.tighten(walker.x)
                record.archive.rescale(terrain.scales.widths)
            # One variable alone cannot keep an equality. The single steps are for the models.
            yield from poll(walker)
        else:
            yield from sweep(walker, variables.ordered, line_search)
        self._has_swept = True
        if not self._is_trial and len(variables.choices):
            yield from sweep(walker, variables.choices, try_labels)
