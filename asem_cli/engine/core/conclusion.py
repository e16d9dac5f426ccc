"""This module draws a stochastic problem's result from its replication table, and says if it is confirmed.

The conclusion depends on the table alone, so it is the same for a finished search, for a stored one, and for
one whose result has since been replicated further.
"""

import math
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.estimation import DesignEstimate, estimate_design, min_quantile_sample_size
from asem_cli.engine.core.flatness_test import is_objective_flat
from asem_cli.engine.core.pareto import compromise_row, non_dominated_mask
from asem_cli.engine.core.replications import ReplicatedDesign, ReplicationTable
from asem_cli.engine.core.result import MESSAGES, STATUSES_WITHOUT_ANSWER, Status
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.statistics import StatisticKind

# With fewer fresh replications, a standard error says too little.
MIN_FRESH_REPLICATIONS = 3
# If more of them fail, the mean of the others may be far from that of all.
MAX_FAILED_FRACTION = 0.25
# A design is infeasible beyond doubt if a constraint is violated by this many standard errors.
CLEAR_VIOLATION_ERRORS = 4.0
# Among many designs, a few pass their test by luck. So this fraction of a front's must pass.
MIN_CONFIRMED_FRACTION = 0.5
MOSTLY_REFUTED_REASON = "Most designs of the front failed their test, so the others may have passed by luck."
# The best of many designs is lucky, so another beats the result only by this many standard errors.
CLEAR_GAP_ERRORS = 5.0
BEATEN_REASON = "Its fresh replications are clearly worse than those of another design."
MORE_BUDGET_ADVICE = "Allow more evaluations, and run it again."
SELECTION_BIAS_REASON = "Its figures come from the replications that chose it, and may be lucky."
FLAT_OBJECTIVE_REASON = (
    "No design differs from another by more than the noise, so this one may be no better than any other. "
    "Check that the simulator reads the variables, or allow more evaluations."
)


class Conclusion(NamedTuple):
    """A conclusion is the result's estimate, and with several objectives its front by the first objective."""

    best: DesignEstimate
    front: list[DesignEstimate]
    # Whether the estimates rest on fresh replications alone.
    is_fresh: bool
    # Each is a sentence or two on why the result is not confirmed.
    doubts: list[str]

    @property
    def is_infeasible(self) -> bool:
        """Return whether a violation is clear. None is if its error is unknown, and so NaN."""
        return bool((self.best.constraints > CLEAR_VIOLATION_ERRORS * self.best.constraint_errors).any())

    def judge(self, stopped: Status, *, has_converged: bool) -> tuple[Status, bool, str]:
        """Return the status, the success and the message of a search that has stopped for this reason."""
        if stopped in (Status.RUNNING, Status.CALLBACK, *STATUSES_WITHOUT_ANSWER):
            return stopped, False, MESSAGES[stopped]
        if self.is_infeasible:
            return Status.INFEASIBLE, False, f"{MESSAGES[Status.INFEASIBLE]} {MESSAGES[stopped]}"
        sentences = [MESSAGES[stopped], *([self.summary()] if self.is_fresh else [])]
        if self.doubts:
            sentences += [MESSAGES[Status.UNCONFIRMED], *self.doubts]
            return Status.UNCONFIRMED, False, " ".join(sentences)
        return stopped, has_converged or stopped in (Status.CONVERGED, Status.TARGET), " ".join(sentences)

    def summary(self) -> str:
        """Return a sentence on what the figures rest on."""
        best = self.best
        subject = "Each design of the front" if len(self.front) > 1 else "The result"
        count = min(each.n_replications + each.n_failed for each in self.front or [best])
        failed = f" Of the result's, {best.n_failed} failed." if best.n_failed else ""
        return f"{subject} was measured by {count} fresh replications.{failed}"


def conclude(table: ReplicationTable, recommended: Vector | None = None) -> Conclusion | None:
    """Return the conclusion, or None if every replication failed.

    Until a design has fresh replications, the result is the `recommended` one, or else the most replicated.
    """
    fresh = list(
        filter(None, (estimate_design(table, each.x, samples) for each, samples in table.fresh.items()))
    )
    if not fresh:
        design = _unconfirmed_design(table, recommended)
        if not (best := design and estimate_design(table, design.x, design.samples)):
            return None
        return Conclusion(best, _front(table, [best]), False, [SELECTION_BIAS_REASON, MORE_BUDGET_ADVICE])
    front = _front(table, fresh)
    best = front[compromise_row(np.array([each.objectives for each in front]))] if front else fresh[-1]
    doubts = list(
        dict.fromkeys(doubt for each in front or [best] for doubt in confirmation_doubts(table, each))
    )
    n_confirmed = sum(not any(confirmation_doubts(table, each)) for each in fresh)
    if front and not doubts and n_confirmed < MIN_CONFIRMED_FRACTION * len(fresh):
        doubts.append(MOSTLY_REFUTED_REASON)
    if doubts:
        doubts.append(MORE_BUDGET_ADVICE)
    elif is_objective_flat(table, best):
        doubts.append(FLAT_OBJECTIVE_REASON)
    elif is_clearly_beaten(table, best):
        doubts += [BEATEN_REASON, MORE_BUDGET_ADVICE]
    return Conclusion(best, front, True, doubts)


def min_fresh_replications(table: ReplicationTable) -> int:
    """Return the fewest replications that can confirm a design. A quantile in a tail takes many."""
    statistics = table.statistics if table.has_success else []
    levels = {each.level for each in statistics if each.kind is StatisticKind.QUANTILE}
    return max([MIN_FRESH_REPLICATIONS, *map(min_quantile_sample_size, levels)])


def confirmation_doubts(table: ReplicationTable, estimate: DesignEstimate) -> Iterator[str]:
    """Yield each reason why fresh replications do not confirm a design."""
    n_replications, n_failed = estimate.n_replications, estimate.n_failed
    if n_failed > MAX_FAILED_FRACTION * (n_replications + n_failed):
        yield "Too many of its replications fail for the others to show its mean."
    if n_replications < (n_needed := min_fresh_replications(table)):
        yield f"Its figures need at least {n_needed} fresh replications."
    elif np.isinf(estimate.statistics.high - estimate.statistics.low).any():
        yield "Too many of its replications fail for the others to bound a quantile."
    elif estimate.violation:
        yield "Its fresh replications violate a constraint."
    elif not estimate.is_confidently_feasible:
        yield "A constraint holds, but too narrowly for so few replications to show that."


def is_clearly_beaten(table: ReplicationTable, result: DesignEstimate) -> bool:
    """Return whether another replicated design, such as the start, is feasible and better beyond any luck.

    A few replications say little of their own noise, so that is taken to be at least the result's. They also
    bias any statistic but a mean.
    """
    if table.program.has_stated_statistics or len(result.objectives) > 1:
        return False
    replicated = [each for each in table.designs.values() if len(each.samples) > 1]
    for rival in filter(None, (estimate_design(table, each.x, each.samples) for each in replicated)):
        scale = math.sqrt(result.n_replications / rival.n_replications)
        objective_errors = np.maximum(rival.objective_errors, scale * result.objective_errors)
        constraint_errors = np.maximum(rival.constraint_errors, scale * result.constraint_errors)
        gap_error = np.hypot(objective_errors, result.objective_errors).item()
        is_better = 0 < CLEAR_GAP_ERRORS * gap_error < (result.objectives - rival.objectives).item()
        is_feasible = (rival.constraints + CLEAR_GAP_ERRORS * constraint_errors <= 0).all()
        if is_better and is_feasible and not rival.n_failed:
            return True
    return False


def _front(table: ReplicationTable, estimates: list[DesignEstimate]) -> list[DesignEstimate]:
    """List the non-dominated designs: of the confirmed ones, or else of those that seem feasible."""
    if len(estimates[0].objectives) == 1:
        return []
    confirmed = [each for each in estimates if not any(confirmation_doubts(table, each))]
    feasible = confirmed or [each for each in estimates if not each.violation]
    front = compress(feasible, non_dominated_mask(np.array([each.objectives for each in feasible])))
    return sorted(front, key=lambda each: each.objectives.tolist())


def _unconfirmed_design(table: ReplicationTable, recommended: Vector | None) -> ReplicatedDesign | None:
    design = None if recommended is None else table.find(recommended)
    if design and design.first_success is not None:
        return design
    successful = (each for each in table.designs.values() if each.first_success is not None)
    return max(successful, key=lambda each: len(each.samples), default=None)
