"""The search for a front: the Bayesian step, until the front stops growing."""

from collections.abc import Iterator

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.pareto import Extent, hypervolume
from asem_cli.engine.core.protocol import Fork, Method, Steps, Value, evaluate
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.steps.bayesian import BayesianStep
from asem_cli.engine.steps.incumbents import ObservedIncumbents

# The front has stopped growing once the last third of the designs, and at least so many for each variable and
# in all, have added less than this share of its hypervolume.
PATIENCE_PER_VARIABLE, LEAST_PATIENCE, LEAST_GROWTH = 10, 40, 2e-3
DESIGNS_PER_CHECK = 10
# With no budget, a space this small is enumerated, and a search that finds nothing feasible ends after so
# many times its patience.
FEW_DESIGNS, INFEASIBLE_PATIENCE = 100, 10
# Under noise: the calls that each design of the front gets, and the share of a budget that is kept for them.
REPEATS, CLOSING_SHARE = 4, 0.15


class ParetoSearch:
    """This gives every evaluation to the Bayesian step, but for the replications that noise calls for."""

    def __init__(self, terrain: Terrain, budget: int | None) -> None:
        self._terrain, self._log, self._budget, self._size = terrain, terrain.log, budget, terrain.space.size
        self._incumbents, self._replicates = (
            ObservedIncumbents(terrain),
            terrain.uses(Step.RANKING_AND_SELECTION),
        )
        self._step = BayesianStep(terrain, self._incumbents)
        self._front, self._designs, self._turns, self._has_settled = self._incumbents.front, 0, 0, False
        # The front's objectives at each check, by the number of designs then.
        self._earlier = {0: self._front.objectives}
        terrain.history.listeners.append(self._note)
        self._log.begin_stage(float("nan"))

    def run(self) -> Method:
        yield Fork(self._calls())
        return Status.CONVERGED

    def _calls(self) -> Iterator[Steps[Value] | None]:
        while True:
            pending, self._turns = self._terrain.pending(), self._turns + 1
            # Every other call checks a design of the front, which may be there by luck.
            is_check = self._replicates and self._turns % 2 and self._designs > 2 * self._size + 8
            x = self._least_known(pending, REPEATS) if is_check else None
            if x is None and not self._is_over():
                x = self._step.next_design(pending)
            if x is None and self._replicates:
                x = self._least_known(pending, REPEATS if self._budget is None else np.inf)
            yield None if x is None else evaluate(x)

    def _note(self, call: Call, _: Value) -> None:
        self._designs += call.count == 1
        self._log.front_size = len(self._front)
        # Measuring a large front is slow, and it changes little.
        if self._designs >= max(self._earlier) + DESIGNS_PER_CHECK + self._designs // 50:
            self._earlier[self._designs] = self._front.objectives
            self._has_settled = self._has_stopped_growing()
            self._log.has_converged = self._has_settled and len(self._front) > 0

    def _is_over(self) -> bool:
        if self._budget is None:
            designs = self._incumbents.maximiser.designs
            return self._has_settled and (designs is None or len(designs) > FEW_DESIGNS)
        is_late = self._log.evaluations + len(self._log.pending) >= (1 - CLOSING_SHARE) * self._budget
        return self._replicates and is_late and len(self._front) > 0

    def _has_stopped_growing(self) -> bool:
        patience, front = max(PATIENCE_PER_VARIABLE * self._size, LEAST_PATIENCE), self._front.objectives
        if not len(front):
            return self._designs > INFEASIBLE_PATIENCE * patience
        then = max(self._designs - max(patience, self._designs // 3), 0)
        before, extent = self._earlier[max(each for each in self._earlier if each <= then)], Extent.of(front)
        return hypervolume(before, extent) >= (1 - LEAST_GROWTH) * hypervolume(front, extent)

    def _least_known(self, pending: Vector, wanted: float) -> Vector | None:
        counts = {each: each.count + (each.x == pending).all(axis=1).sum() for each in self._front.calls}
        least = min(counts, key=counts.__getitem__, default=None)
        return least.x if least and counts[least] < wanted else None
