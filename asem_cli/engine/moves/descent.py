"""One descent: stages of moves, from the cheapest to the dearest, until none of them gains.

0. If the question says more than a number and its limits, follow models of its outputs. That is often enough.
1. Sweep along each variable.
2. Fit the reals coarsely, on models.
3. A walker that lags gets one more chance, and ends. One that leads tries each way to escape.
4. Polish the reals.
5. Confirm that no integer step gains.

A gain at any stage leads back to the sweep.
"""

import math
from collections.abc import Callable
from typing import Optional, Protocol

from asem_cli.engine.core.protocol import FAILURE, Steps, Value
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import beats, is_level, lead
from asem_cli.engine.moves.branching import branch_and_bound
from asem_cli.engine.moves.escapes import Escapes
from asem_cli.engine.moves.labels import try_labels
from asem_cli.engine.moves.lattice import lattice_moves
from asem_cli.engine.moves.line_search import line_search
from asem_cli.engine.moves.local_step.search import follow_outputs
from asem_cli.engine.moves.neighbours import poll
from asem_cli.engine.moves.polishing import polish
from asem_cli.engine.moves.population import smooth
from asem_cli.engine.moves.probe import probe_noise
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.sweep import sweep
from asem_cli.engine.moves.trust_region import TrustRegion

# A stage gives the next one, or None to end the descent.
Stage = Callable[[], Steps[Optional["Stage"]]]
# A walker is dropped when it lags by more than this many times what its last sweep gained.
LAG = 3
# The reals are solved to this resolution before the integers are questioned, and fully only after.
COARSE = 1e-3
# Sweeps that leave more than this share of a violation are stuck between constraints, and models take over.
CREEPING = 0.5
# A failure within this share of each variable's scale may be what holds a walker back.
NEAR_BORDER = 0.3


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
        # The value at which it last stopped on a border.
        self._at_border = FAILURE

    def run(self, *, follows_outputs: bool = True) -> Steps[None]:
        follows_outputs &= self._terrain.uses(Step.OUTPUT_MODELS)
        stage: Stage | None = self._follow_outputs if follows_outputs else self._sweep
        while stage is not None:
            stage = yield from stage()

    def _follow_outputs(self) -> Steps[Stage | None]:
        """Once this has settled, the other stages add nothing to a fit or to a known cost."""
        walker, terrain, is_failed = self._walker, self._terrain, self._walker.value.f == math.inf
        self._count_stage()
        has_settled = yield from follow_outputs(walker, self._race.rival)
        yield from walker.refresh()
        self._race.catch_up()
        if is_failed:
            return self._sweep_to_a_value
        if not self._leads() or self._is_trial:
            return None
        is_exact = has_settled and not terrain.roughness.is_noisy
        if is_exact and terrain.uses(Step.KNOWN_OBJECTIVE) and not len(terrain.variables.reals):
            return None
        return (
            self._confirm_fit
            if is_exact and terrain.uses(Step.GAUSS_NEWTON) and not walker.value.constraints
            else self._sweep
        )

    def _sweep_to_a_value(self) -> Steps[Stage | None]:
        yield from self._step_each_variable()
        return self._follow_outputs if self._walker.value.f < math.inf else None

    def _confirm_fit(self) -> Steps[Stage | None]:
        return self._follow_outputs if (yield from poll(self._walker)) else None

    def _sweep(self) -> Steps[Stage | None]:
        walker, terrain = self._walker, self._terrain
        if self._is_trial and self._leads():
            return None
        origin, before = walker.x, walker.value
        self._race.catch_up()
        self._count_stage()
        yield from self._step_each_variable()
        if terrain.uses(Step.LATTICE):
            self._race.catch_up()
            yield from lattice_moves(walker, 2, leading=self._leads())
        yield from walker.refresh()
        self._race.catch_up()
        if not self._leads() and self._is_hopeless(before):
            return None
        integers_moved = (walker.x != origin)[terrain.space.integer].any()
        is_creeping = walker.value.violation > CREEPING * before.violation
        if integers_moved and terrain.roughness.is_clear_gain(walker.value, before) and not is_creeping:
            return self._sweep
        return self._fit_reals

    def _fit_reals(self) -> Steps[Stage | None]:
        walker = self._walker
        yield from self._slide_along_border()
        self._region = TrustRegion(walker, stops_at_border=self._leads() and self._may_slide())
        if not is_level(walker.value, self._polished):
            yield from self._region.run(COARSE, None if self._leads() else self._race.rival())
            yield from probe_noise(walker, self._region.error)
            yield from self._slide_along_border()
        self._moves_when_fitted = walker.moves
        self._race.catch_up()
        return self._escape if self._leads() else self._give_last_chance

    def _give_last_chance(self) -> Steps[Stage | None]:
        """Sweeps cannot slide along a constraint, so they have not shown what these integers lead to."""
        walker, terrain = self._walker, self._terrain
        if not terrain.uses(Step.BRANCHING) or terrain.scales.are_close(walker.x, terrain.history.best_x):
            return None
        return self._sweep if (yield from branch_and_bound(walker)) else None

    def _escape(self) -> Steps[Stage | None]:
        walker, terrain = self._walker, self._terrain
        self._settled_x = walker.x
        is_plain = not (terrain.space.integer.any() or walker.value.constraints or terrain.roughness.is_noisy)
        if terrain.has_surrogate and is_plain:
            # The global step looks far already, and a small budget may end before the escapes do.
            yield from self._region.run(COARSE**2, None)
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
        if terrain.roughness.is_noisy:
            return None
        # If the reals went far, the integers must be questioned again.
        if terrain.space.integer.any() and not terrain.scales.are_close(walker.x, self._settled_x):
            return self._sweep
        return self._sweep if (yield from poll(walker)) else None

    def _leads(self) -> bool:
        return beats(self._walker.value, self._race.rival())

    def _may_slide(self) -> bool:
        terrain = self._terrain
        is_new = beats(self._walker.value, self._at_border)
        return (
            is_new
            and len(terrain.variables.reals) > 0
            and terrain.uses(Step.BORDERS)
            and not terrain.roughness.is_noisy
        )

    def _slide_along_border(self) -> Steps[None]:
        """Where calls near by fail or trip a flag.

        Only the models of the outputs learn where that happens.
        """
        walker, terrain = self._walker, self._terrain
        reach = NEAR_BORDER * terrain.scales.widths + terrain.space.integer
        if not (self._may_slide() and self._leads() and terrain.history.has_border_near(walker.x, reach)):
            return
        has_settled = yield from follow_outputs(walker, self._race.rival)
        self._at_border = walker.value
        if has_settled and not walker.value.violation:
            # The other ways to polish would only cross the border again and again.
            self._polished = walker.value

    def _is_hopeless(self, before: Value) -> bool:
        walker, terrain, value = self._walker, self._terrain, self._walker.value
        if value is FAILURE or terrain.scales.are_close(walker.x, terrain.history.best_x):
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
        variables = terrain.variables
        if self._has_swept and terrain.cells.has_equalities():
            if walker.value == terrain.history.best and not walker.value.violation:
                terrain.scales.tighten(walker.x)
                terrain.cells.rescale(terrain.scales.widths)
            # One variable alone cannot keep an equality. The single steps are for the models.
            yield from poll(walker)
        else:
            yield from sweep(walker, variables.ordered, line_search)
        self._has_swept = True
        if not self._is_trial and len(variables.choices):
            yield from sweep(walker, variables.choices, try_labels)
