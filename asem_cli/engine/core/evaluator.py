"""This module holds the evaluator, through which every method's evaluations pass.

It enforces the bounds and the a priori constraints, counts the cost, and tracks the best point. Without
noise, it answers a repeated point from a cache. It never calls the objective function itself, and `Search`
enforces the budget.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from asem_cli.engine.core.conclusion import Conclusion, conclude
from asem_cli.engine.core.context_history import ContextHistory
from asem_cli.engine.core.contexts import ContextualObjective, Observation
from asem_cli.engine.core.history import EvaluatedPoint, History, point_key
from asem_cli.engine.core.problem import (
    EvaluationOutputs,
    GreyBoxProblem,
    Numbers,
    ReducedProblem,
    SimulatorOutputs,
)
from asem_cli.engine.core.protocol import FAILURE, PendingEvaluation, Request, SearchLog, Value
from asem_cli.engine.core.replications import Purpose, ReplicationTable
from asem_cli.engine.core.result import ALL_TIED_MESSAGE, DROPPED_FIDELITY_MESSAGE, MESSAGES, Result, Status
from asem_cli.engine.core.return_values import ReturnValueError
from asem_cli.engine.core.sentinels import MIN_FAVOURABLE_SENTINEL, MIN_SENTINEL, is_round_and_huge
from asem_cli.engine.core.space import MAX_INTEGER_MAGNITUDE, Space, Vector
from asem_cli.engine.core.statistics import StochasticProgram
from asem_cli.engine.core.values import is_usable, value_as_vector
from asem_cli.engine.subproblem.feasible_set import APrioriFeasibleSet

SUCCESSFUL_STATUSES = (Status.CONVERGED, Status.TARGET, Status.EXHAUSTED)
OUT_OF_RESOURCES = (Status.BUDGET, Status.TIME_LIMIT)
EQUALITY_TOLERANCE = 1e-6
# A `Value` holds at most this many constraints, since most steps take time quadratic in their number.
# More are merged by `condense_constraints`.
MAX_CONSTRAINTS = 200
# Under noise, the target must be reached by the mean of this many replications.
REPLICATIONS_FOR_TARGET = 4
# Fewer designs may well tie. So many suggest a simulator that does not read its variables.
MIN_SUSPICIOUS_TIES = 5
# A step plans with this fraction of the evaluations that the time limit seems to allow.
USABLE_TIME_FRACTION = 0.8
# Costs such as 0.1 do not add up exactly.
COST_ROUND_OFF = 1e-9


class Evaluator:
    """An evaluator stands between a method and the objective function: `admit` a point, then `record` its
    value.

    A method sees `space`, which leaves out the variables that equal bounds fix. So do
    `PendingEvaluation.point` and `EvaluatedPoint.x`, while `PendingEvaluation.x` and `Result.x` have all
    variables. With contexts the two methods are `admit_request` and `record_observation`, and a design is
    recorded once it has been observed in every scenario.
    """

    def __init__(
        self,
        space: Space,
        *,
        budget: int | None = None,
        problem: GreyBoxProblem | None = None,
        contexts: ContextualObjective | None = None,
        target: float | None = None,
        use_cache: bool = True,
        noisy: bool = False,
        stochastic: StochasticProgram | None = None,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        on_improvement: Callable[[SearchLog], None] | None = None,
    ) -> None:
        self._free = space.lower < space.upper
        self.full_space, self.space = space, space.select(self._free)
        problem = problem or GreyBoxProblem()
        self.problem = problem if self._free.all() else ReducedProblem(problem, space.start, self._free)
        # This is None if every point within the bounds is a priori feasible.
        self.a_priori_set = (
            APrioriFeasibleSet(self.space, self.problem) if problem.traits.restricts_designs else None
        )
        self.log = SearchLog()
        self.status = Status.RUNNING
        self.budget = budget
        self.history = History(self.space, is_noisy=noisy)
        self.contexts = contexts
        if contexts:
            self.context_history = ContextHistory(contexts, is_noisy=noisy)
        # With a stochastic objective, the result is drawn from this table.
        self.replications = ReplicationTable(stochastic, self.with_fixed_variables) if stochastic else None
        self._has_fixed_variables = not self._free.all()
        self._has_bounds = self.space.has_bounds
        self._zeros = np.zeros(self.space.size)
        self._max_magnitude = self.space.max_magnitude
        self.target = -math.inf if target is None else target
        self._equality_tolerance = equality_tolerance
        self._uses_cache = not stochastic and ((use_cache and not noisy) or self.space.size == 0)
        self._awaiting_value: dict[bytes, PendingEvaluation] = {}
        self.n_unevaluated = self._count_designs() if self._uses_cache else math.inf
        self._constraint_counts: tuple[int, int] | None = None
        self._best = EvaluatedPoint(self.space.start, FAILURE)
        self._n_failures = 0
        # A value shows as a sentinel only beside ordinary ones, so these are judged at the end.
        self._possible_sentinels: list[float] = []
        # This counts the values for as long as all are equal.
        self._n_tied_values = 0
        self._on_improvement = on_improvement

    @property
    def remaining_budget(self) -> float:
        """Return what is left of the budget once the pending evaluations are paid for."""
        log = self.log
        reserved = sum(each.cost for each in log.pending) if self.contexts else len(log.pending)
        return (self.budget or math.inf) - log.cost - reserved + (COST_ROUND_OFF if self.contexts else 0.0)

    @property
    def remaining_budget_in_time(self) -> float:
        """Return how much of the remaining budget the time limit seems to allow, in a search with contexts.

        A result there takes several evaluations. Until one design is complete, the time is taken to suffice
        for that.
        """
        history = self.context_history
        at_least = 0 if history.has_complete_design else history.contexts.n_scenarios
        return min(self.remaining_budget, max(USABLE_TIME_FRACTION * self.log.affordable_in_time, at_least))

    @property
    def n_constraints(self) -> int:
        """Return the number of constraints, which is 0 until an evaluation has succeeded."""
        return sum(self._constraint_counts or ())

    def admit_request(self, request: Request) -> Value | Observation | PendingEvaluation:
        """Return the request's observation if it is known, or else its pending evaluation."""
        point = request.point + self._zeros
        if not self.contexts:
            return PendingEvaluation(self.with_fixed_variables(point), point, b"", request.context)
        pending = self.context_history.pending_evaluation_for(
            self.with_fixed_variables(point), point, request.context
        )
        return pending.value or pending

    def record_observation(self, pending: PendingEvaluation, observation: Observation) -> None:
        """Answer a request in a context, and record its design if that completes the design's scenarios."""
        pending.value, contexts = observation, self.contexts
        if contexts is None:
            return
        complete_set = self.context_history.add(pending.point, observation)
        # A probability is estimated on the surrogate and never observed, so such a design gets no value.
        if not complete_set or contexts.n_probabilities:
            return
        design = self.admit(pending.point, skips_repair=True)
        if isinstance(design, PendingEvaluation):
            outputs = contexts.worst_case_outputs(range(contexts.n_scenarios), complete_set)
            self.record(design, *self.split_outputs(outputs))

    def admit(self, point: Vector, *, skips_repair: bool = False) -> Value | PendingEvaluation:
        """Return the point's value if it is known, or else its pending evaluation.

        A point that violates an a priori constraint is repaired. If it cannot be, it fails with no
        evaluation.
        """
        if self.a_priori_set and not skips_repair:
            if math.isnan(point.dot(point)):
                raise FloatingPointError
            repaired = self.a_priori_set.repair(self.space.clip(point))
            if repaired is None:
                return FAILURE
            point = repaired
        # Clipping takes a fifth of the paper's method's time. Without bounds, only a huge point needs it.
        if self._has_bounds or not point.dot(point) < MAX_INTEGER_MAGNITUDE:
            point = self.space.clip(point)
            if math.isnan(point.dot(point)):
                raise FloatingPointError
        point = point + self._zeros  # -0.0 and 0.0 are one point
        key = b""
        if self._uses_cache:
            key = point_key(point)
            if known := self.history.values.get(key) or self._awaiting_value.get(key):
                return known
        pending = PendingEvaluation(
            self.with_fixed_variables(point) if self._has_fixed_variables else point, point, key
        )
        if self._uses_cache:
            self._awaiting_value[key] = pending
        return pending

    def with_fixed_variables(self, point: Vector) -> Vector:
        """Return a point, or each row of many, with the fixed variables put in."""
        start = self.full_space.start
        x = start.copy() if point.ndim == 1 else np.tile(start, (len(point), 1))
        x[..., self._free] = point
        return x

    def without_fixed_variables(self, x: Vector) -> Vector:
        return x[self._free]

    def admit_full_point(self, x: Vector) -> Value | PendingEvaluation:
        """Admit a point that comes from outside the method, and so has its fixed variables."""
        point = x[self._free]
        if self.a_priori_set and self.a_priori_set.contains(point):
            return self.admit(self.problem.reset_inactive_variables(point[None])[0], skips_repair=True)
        return self.admit(point)

    def is_a_priori_feasible(self, x: Vector) -> bool:
        return self.a_priori_set is None or self.a_priori_set.contains(x[self._free])

    def record_a_priori_infeasible(
        self, x: Vector, value: Value, simulator_outputs: SimulatorOutputs | None
    ) -> None:
        """Let the models learn from an earlier evaluation that violates an a priori constraint."""
        if self.history.keeps_points and value.f < math.inf:
            self.history.add(x[self._free], value._replace(violation=math.inf), simulator_outputs)

    def to_value(self, f: float, constraints: Numbers = (), equalities: Numbers = ()) -> Value:
        """Return an evaluation's value. It has failed if `f` is NaN, +inf or a sentinel such as -1e20."""
        if f <= -MIN_FAVOURABLE_SENTINEL:
            best = abs(self.log.best.f) if self.log.best.f < math.inf else 0.0
            f = math.nan if self.history.sentinels.marks_failure(f, best) else f
        counts = len(constraints), len(equalities)
        if counts != self._constraint_counts:
            if f < math.inf:
                self._set_constraint_counts(counts)
            elif self._constraint_counts is not None:
                return FAILURE
        return make_value(f, constraints, equalities, self._equality_tolerance)

    def split_outputs(self, outputs: EvaluationOutputs) -> tuple[Value, SimulatorOutputs | None]:
        """Return an evaluation's value, and the simulator's own outputs if it has any."""
        if len(outputs) == 4:
            return self.to_value(*outputs[:3]), outputs[3]
        return self.to_value(*outputs), None

    def record(
        self, pending: PendingEvaluation, value: Value, simulator_outputs: SimulatorOutputs | None = None
    ) -> bool:
        """Answer a pending evaluation.

        Return whether its point must be replicated to decide on the target.
        """
        pending.value, log, history = value, self.log, self.history
        if self._uses_cache:
            history.values[pending.key] = value
            self._awaiting_value.pop(pending.key, None)
        evaluated = history.add(pending.point, value, simulator_outputs) if history.keeps_points else None
        if self.replications and self.replications.program.is_black_box:
            self._record_replication(self.replications, pending, value)
        if value.f == math.inf:
            log.has_failures = True
        elif value < log.best:
            self._set_best(EvaluatedPoint(pending.point, value, simulator_outputs))
        elif self._n_tied_values:
            self._n_tied_values = self._n_tied_values + 1 if value == log.best else 0
        self.n_unevaluated -= 1
        if not self.n_unevaluated:
            self.stop(Status.EXHAUSTED)
        if evaluated is None or not history.is_noisy:
            return False
        return is_usable(value) and self._may_reach_target(evaluated)

    def _record_replication(self, table: ReplicationTable, pending: PendingEvaluation, value: Value) -> None:
        """Add a black box's evaluation to the table, as a replication of its objective and constraints."""
        has_failed = not is_usable(value) or (value.f > 0 and value.f in self.history.sentinels)
        purpose = (
            Purpose.CONFIRMATION if pending.context and pending.context.is_confirmation else Purpose.SEARCH
        )
        table.add(pending.point, None if has_failed else value_as_vector(value), None, purpose)

    def charge(self, value: Value, cost: float = 1.0) -> None:
        """Charge one evaluation to the budget."""
        self.log.evaluations += 1
        self.log.cost += cost
        self.history.sentinels.observe(value.f)
        if value.f == math.inf:
            self._n_failures += 1
        elif value.f >= MIN_SENTINEL and is_round_and_huge(value.f):
            self._possible_sentinels.append(value.f)

    def stop(self, status: Status) -> None:
        if self.status is Status.RUNNING:
            self.status = status

    def result(self, chosen: EvaluatedPoint | None = None) -> Result:
        """Return the result so far.

        A caller that holds more evaluations than the search may choose the design.
        """
        log, (x, best) = self.log, self.best(chosen)
        status = self._result_status(best)
        was_restarting = log.has_converged and status in OUT_OF_RESOURCES
        n_sentinels = sum(value in self.history.sentinels for value in self._possible_sentinels)
        result = Result(
            x=x,
            fun=math.nan if best is FAILURE else best.f,
            nfev=log.evaluations,
            nit=log.iterations,
            maxcv=math.nan if best is FAILURE else best.violation,
            success=status in SUCCESSFUL_STATUSES or was_restarting,
            status=status,
            message=" ".join(self._message_sentences(status, was_restarting=was_restarting)),
            stages=log.stages(),
            nfail=self._n_failures + n_sentinels,
        )
        conclusion = self.conclusion()
        return self._with_conclusion(result, conclusion) if conclusion else result

    def conclusion(self) -> Conclusion | None:
        """Return what the replications show, or None if there are none or the objective is unbounded."""
        if not self.replications or self.status is Status.UNBOUNDED:
            return None
        return conclude(self.replications, self.best_evaluated().x)

    def _with_conclusion(self, result: Result, conclusion: Conclusion) -> Result:
        best = conclusion.best
        status, success, message = conclusion.judge(self.status, has_converged=self.log.has_converged)
        return replace(
            result,
            x=self.with_fixed_variables(best.x),
            fun=float(best.objectives[0]),
            maxcv=best.violation,
            stderr=float(best.objective_errors[0]) or None,
            repeats=best.n_replications,
            status=status,
            success=success,
            message=message,
        )

    def best_evaluated(self) -> EvaluatedPoint:
        return self._recommendation() or self._best

    def best(self, chosen: EvaluatedPoint | None = None) -> tuple[Vector, Value]:
        """Return the result's point and value, with the violation in the user's own units."""
        evaluated = chosen or self.best_evaluated()
        value, outputs = evaluated.value, evaluated.simulator_outputs
        if outputs and outputs.violation and 0 < value.violation < math.inf:
            value = value._replace(violation=outputs.violation)
        return self.with_fixed_variables(evaluated.x), value

    def _result_status(self, best: Value) -> Status:
        """Return why the search stopped, unless it matters more that the result is infeasible or in doubt."""
        if self.status is not Status.RUNNING and best.violation > 0:
            return Status.FAILED if best is FAILURE else Status.INFEASIBLE
        if self.status not in (*SUCCESSFUL_STATUSES, *OUT_OF_RESOURCES):
            return self.status
        if self._n_tied_values and self.history.sentinels.marks_failure(best.f):
            # No ordinary value has shown whether the only one is a sentinel.
            return Status.UNCONFIRMED
        return Status.NOISY if self.log.seems_noisy else self.status

    def _message_sentences(self, status: Status, *, was_restarting: bool) -> Iterator[str]:
        """Yield the result's message: its status, and then whatever else the user should know."""
        log = self.log
        yield MESSAGES[status]
        if status is not self.status and self.status in OUT_OF_RESOURCES:
            yield MESSAGES[self.status]
        if log.seems_noisy and status is not Status.NOISY:
            yield MESSAGES[Status.NOISY]
        elif was_restarting and log.front_size:
            yield "The front had stopped growing."
        elif was_restarting:
            yield "The search had converged, and went on to look for a better minimum."
        if self._n_tied_values >= MIN_SUSPICIOUS_TIES and (log.front_size or 0) <= 1:
            yield ALL_TIED_MESSAGE
        if log.has_dropped_fidelity:
            yield DROPPED_FIDELITY_MESSAGE

    def _set_constraint_counts(self, counts: tuple[int, int]) -> None:
        """Note how many inequalities and equalities there are, and refuse a change in either."""
        earlier = self._constraint_counts or counts
        for name, now, before in zip(("constraints", "equalities"), counts, earlier, strict=True):
            if now != before:
                raise ReturnValueError(f"the {name} gave {now} values, but {before} before")
        self._constraint_counts = counts

    def _count_designs(self) -> float:
        """Return how many different designs there are, or infinity if they cannot be listed."""
        if self.a_priori_set is None or not self.space.size:
            return self.full_space.count_points()
        designs = self.a_priori_set.enumerated_designs
        return math.inf if designs is None else len(designs)

    def _recommendation(self) -> EvaluatedPoint | None:
        """Return the design that is taken for the best, where no one evaluation shows which that is."""
        if self.status is Status.UNBOUNDED:
            return None
        if self.history.recommendation or not self.history.is_noisy or self.log.best is FAILURE:
            return self.history.recommendation
        return self.history.best_by_confidence_bound(self._best)

    def _may_reach_target(self, mean: EvaluatedPoint) -> bool:
        """Under noise, stop if a point's mean has reached the target, or leave that to its confirmation.

        Return whether it needs more replications.
        """
        is_watched = self.log.watches_target if self.replications else self.status is Status.RUNNING
        if mean.value.violation > 0 or mean.value.f > self.target or not is_watched:
            return False
        if mean.n_replications >= REPLICATIONS_FOR_TARGET:
            self.history.recommend(mean)
            self.log.has_reached_target, self.log.watches_target = True, False
            if not self.replications:
                self.stop(Status.TARGET)
        return mean.n_replications < REPLICATIONS_FOR_TARGET

    def _set_best(self, evaluated: EvaluatedPoint) -> None:
        """Take a new best point, and stop if it reaches the target or shows the problem to be unbounded."""
        value = evaluated.value
        self._n_tied_values = int(self.log.best is FAILURE)
        self.log.best, self._best = value, evaluated
        if self._on_improvement:
            self._on_improvement(self.log)
        if value.violation > 0:
            return
        if value.f == -math.inf or np.count_nonzero(abs(evaluated.x) == self._max_magnitude):
            self.stop(Status.UNBOUNDED)
        elif value.f <= self.target and not self.history.is_noisy:
            self.stop(Status.TARGET)


def make_value(f: float, constraints: Numbers, equalities: Numbers, tolerance: float) -> Value:
    """Return the value of an evaluation, with each equality as two inequalities.

    A failed evaluation keeps its constraints if they are violated, since they lead to where evaluations may
    succeed.
    """
    if equalities:
        constraints += tuple(side * each - tolerance for side in (1, -1) for each in equalities)
    if not constraints:
        return Value(0.0, f, ()) if f < math.inf else FAILURE
    if len(constraints) > MAX_CONSTRAINTS:
        constraints = tuple(condense_constraints(np.array(constraints), MAX_CONSTRAINTS).tolist())
    violation = math.inf if any(map(math.isnan, constraints)) else max(0.0, *constraints)
    if f < math.inf:
        return Value(violation, f, constraints)
    return Value(violation, math.inf, constraints) if 0 < violation < math.inf else FAILURE


def condense_constraints(constraints: Vector, count: int) -> Vector:
    """Reduce constraints to `count` with the same maximum, each the worst of a run of neighbours."""
    if len(constraints) == count:
        return constraints
    return np.maximum.reduceat(constraints, np.arange(count) * len(constraints) // count)
