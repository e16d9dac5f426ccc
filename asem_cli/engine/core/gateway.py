"""The one door to the objective: bounds, counting, failures and the best point."""

import math
from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.context_history import ContextHistory
from asem_cli.engine.core.contexts import Contexts, Observation
from asem_cli.engine.core.failures import (
    LEAST_FAVOURABLE_STAND_IN,
    LEAST_STAND_IN,
    is_round_and_huge,
)
from asem_cli.engine.core.history import Call, History, key_of
from asem_cli.engine.core.protocol import FAILURE, Log, Request, Ticket, Value
from asem_cli.engine.core.question import FreeQuestion, Learnt, Numbers, Outputs, Question
from asem_cli.engine.core.result import ALL_THE_SAME, DROPPED_FIDELITY, MESSAGES, Result, Status
from asem_cli.engine.core.returned import ReturnError
from asem_cli.engine.core.space import INTEGER_HORIZON, Space, Vector
from asem_cli.engine.core.values import is_usable
from asem_cli.engine.subproblem.allowed import Allowed

SUCCESSES = (Status.CONVERGED, Status.TARGET, Status.EXHAUSTED)
EQUALITY_TOLERANCE = 1e-6
# A value holds no more, since most moves pay for the square of their number. A question's outputs have no
# limit.
MAX_CONSTRAINTS = 200
# Under noise, the target is reached by the mean of this many calls.
CALLS_FOR_TARGET = 4
# Fewer designs may well tie. So many suggest a model that does not see its variables.
SUSPICIOUS_TIES = 5
# Plans count on this share of the evaluations that the time limit seems to allow.
SAFE_TIME_SHARE = 0.8
# Costs such as 0.1 do not add up exactly.
COST_ROUND_OFF = 1e-9


class Gateway:
    """Every solver evaluates in two moves: `admit` a point, then `record` what it gave.

    Solvers see `space`, which leaves out the variables that their bounds pin. With contexts they call
    `admit_request` and `observe`, and a design is recorded once it has been observed in every scenario.
    """

    def __init__(
        self,
        space: Space,
        *,
        budget: int | None = None,
        question: Question | None = None,
        contexts: Contexts | None = None,
        target: float | None = None,
        remember: bool = True,
        noisy: bool = False,
        equality_tolerance: float = EQUALITY_TOLERANCE,
        on_improvement: Callable[[Log], None] | None = None,
    ) -> None:
        self._free = space.lower < space.upper
        self.whole, self.space = space, space.select(self._free)
        question = question or Question()
        self.question = question if self._free.all() else FreeQuestion(question, space.start, self._free)
        # None if every point within the bounds is.
        self.allowed = Allowed(self.space, self.question) if question.traits.limits_points else None
        self.log = Log()
        self.status = Status.RUNNING
        self.budget = budget
        self.history = History(self.space, is_noisy=noisy)
        self.contexts = contexts
        if contexts:
            self.context_history = ContextHistory(contexts, is_noisy=noisy)
        self._has_pinned = not self._free.all()
        self._has_bounds = self.space.has_bounds
        self._zeros = np.zeros(self.space.size)
        self._horizon = self.space.horizon
        self.target = -math.inf if target is None else target
        self._tolerance = equality_tolerance
        self._remembers = (remember and not noisy) or self.space.size == 0
        self._awaited: dict[bytes, Ticket] = {}
        self.count_unseen = self._count_designs() if self._remembers else math.inf
        self._counts: tuple[int, int] | None = None
        self._best = Call(self.space.start, FAILURE)
        self._failures = 0
        # The objectives that may turn out to stand for failures.
        self._huge: list[float] = []
        # How many values there are, while all are the same.
        self._level_values = 0
        self._on_improvement = on_improvement

    @property
    def room(self) -> float:
        """This is what is left of the budget, once the pending evaluations are paid for."""
        log = self.log
        reserved = sum(each.cost for each in log.pending) if self.contexts else len(log.pending)
        return (self.budget or math.inf) - log.cost - reserved + (COST_ROUND_OFF if self.contexts else 0.0)

    @property
    def planning_room(self) -> float:
        """This also heeds the time limit, since a result in contexts takes several evaluations.

        Until one design is complete, the time is taken to suffice for that.
        """
        history = self.context_history
        at_least = 0 if history.has_complete_design else history.contexts.count_scenarios
        return min(self.room, max(SAFE_TIME_SHARE * self.log.cost_in_time, at_least))

    @property
    def count_constraints(self) -> int:
        """This is 0 until an evaluation has worked."""
        return sum(self._counts or ())

    def admit_request(self, request: Request) -> Value | Observation | Ticket:
        """Return the request's observation if it is known, or else its ticket."""
        point = request.point + self._zeros
        ticket = self.context_history.ticket(self.widened(point), point, request.context)
        return ticket.value or ticket

    def observe(self, ticket: Ticket, observation: Observation) -> None:
        """Give a ticket its observation, and record its design if that completes it."""
        ticket.value, contexts = observation, self.context_history.contexts
        found = self.context_history.add(ticket.point, observation)
        # No evaluation shows a probability.
        design = self.admit(ticket.point, is_allowed=True) if found and not contexts.count_chances else None
        if found and isinstance(design, Ticket):
            outputs = contexts.worst_case_outputs(range(contexts.count_scenarios), found)
            self.record(design, *self.judge_outputs(outputs))

    def admit(self, point: Vector, *, is_allowed: bool = False) -> Value | Ticket:
        """The point's value if it is known, or else its ticket.

        One that breaks a rule stands for a near one that keeps them all. If there is none, it fails with no
        call.
        """
        if self.allowed and not is_allowed:
            if math.isnan(point.dot(point)):
                raise FloatingPointError
            mended = self.allowed.mended(self.space.clip(point))
            if mended is None:
                return FAILURE
            point = mended
        # Clipping is a fifth of the paper's method's time, and short points need none without bounds.
        if self._has_bounds or not point.dot(point) < INTEGER_HORIZON:
            point = self.space.clip(point)
            if math.isnan(point.dot(point)):
                raise FloatingPointError
        point = point + self._zeros  # -0.0 and 0.0 are one point
        key = b""
        if self._remembers:
            key = key_of(point)
            if known := self.history.values.get(key) or self._awaited.get(key):
                return known
        ticket = Ticket(self.widened(point) if self._has_pinned else point, point, key)
        if self._remembers:
            self._awaited[key] = ticket
        return ticket

    def widened(self, point: Vector) -> Vector:
        """With the pinned variables. It may be a row for each of many."""
        x = self.whole.start.copy() if point.ndim == 1 else np.tile(self.whole.start, (len(point), 1))
        x[..., self._free] = point
        return x

    def narrowed(self, x: Vector) -> Vector:
        return x[self._free]

    def admit_whole(self, x: Vector) -> Value | Ticket:
        """For a point that comes from outside the method, with its pinned variables."""
        point = x[self._free]
        if self.allowed and self.allowed.contains(point):
            return self.admit(self.question.held(point[None])[0], is_allowed=True)
        return self.admit(point)

    def allows(self, x: Vector) -> bool:
        return self.allowed is None or self.allowed.contains(x[self._free])

    def note_forbidden(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        """An earlier call that breaks today's rules is no candidate, but models may learn from it."""
        if self.history.keeps_calls and value.f < math.inf:
            self.history.add(x[self._free], value._replace(violation=math.inf), learnt)

    def judge(self, f: float, constraints: Numbers = (), equalities: Numbers = ()) -> Value:
        """An `f` of NaN or +inf marks a failed evaluation, and so does one such as -1e20."""
        if f <= -LEAST_FAVOURABLE_STAND_IN:
            best = abs(self.log.best.f) if self.log.best.f < math.inf else 0.0
            f = math.nan if self.history.stand_ins.marks_failure(f, best) else f
        if not f < math.inf:
            fits = self._counts in (None, (len(constraints), len(equalities)))
            return make_value(f, constraints, equalities, self._tolerance) if fits else FAILURE
        counts = len(constraints), len(equalities)
        if counts != self._counts:
            for name, now, before in zip(
                ("constraints", "equalities"), counts, self._counts or (), strict=False
            ):
                if now != before:
                    raise ReturnError(f"the {name} gave {now} values, but {before} before")
            self._counts = counts
        return make_value(f, constraints, equalities, self._tolerance)

    def judge_outputs(self, outputs: Outputs) -> tuple[Value, Learnt | None]:
        if len(outputs) == 4:
            return self.judge(*outputs[:3]), outputs[3]
        return self.judge(*outputs), None

    def record(self, ticket: Ticket, value: Value, learnt: Learnt | None = None) -> bool:
        """Give a ticket its value. Return whether the point must be called again to decide on the target."""
        ticket.value, log, history = value, self.log, self.history
        if self._remembers:
            history.values[ticket.key] = value
            self._awaited.pop(ticket.key, None)
        call = history.add(ticket.point, value, learnt) if history.keeps_calls else None
        if value.f == math.inf:
            log.has_failures = True
        elif value < log.best:
            self._improve(Call(ticket.point, value, learnt))
        elif self._level_values:
            self._level_values = self._level_values + 1 if value == log.best else 0
        self.count_unseen -= 1
        if not self.count_unseen:
            self.stop(Status.EXHAUSTED)
        return call is not None and history.is_noisy and is_usable(value) and self._may_reach_target(call)

    def count(self, value: Value, cost: float = 1.0) -> None:
        """Charge one evaluation to the budget."""
        self.log.evaluations += 1
        self.log.cost += cost
        self.history.stand_ins.note(value.f)
        if value.f == math.inf:
            self._failures += 1
        elif value.f >= LEAST_STAND_IN and is_round_and_huge(value.f):
            self._huge.append(value.f)

    def stop(self, status: Status) -> None:
        if self.status is Status.RUNNING:
            self.status = status

    def result(self, chosen: Call | None = None) -> Result:
        """Its status also says whether the point is feasible. `self.status` says only why it stopped.

        A caller that holds more evaluations than the search does may choose the design.
        """
        log, status, (x, best) = self.log, self.status, self.best(chosen)
        mean = (chosen or self._nominee()) if self.history.is_noisy else None
        if status is not Status.RUNNING and best.violation > 0:
            status = Status.FAILED if best is FAILURE else Status.INFEASIBLE
        elif status in (*SUCCESSES, Status.BUDGET, Status.TIME_LIMIT) and log.seems_noisy:
            status = Status.NOISY
        message = MESSAGES[status]
        if status is not self.status and self.status in (Status.BUDGET, Status.TIME_LIMIT):
            message += f" {MESSAGES[self.status]}"
        was_restarting = log.has_converged and status in (Status.BUDGET, Status.TIME_LIMIT)
        if log.seems_noisy and status is not Status.NOISY:
            message += f" {MESSAGES[Status.NOISY]}"
        elif was_restarting and log.front_size:
            message += " The front had stopped growing."
        elif was_restarting:
            message += " The search had converged, and went on to look for a better minimum."
        if self._level_values >= SUSPICIOUS_TIES and (log.front_size or 0) <= 1:
            message += f" {ALL_THE_SAME}"
        if log.has_dropped_fidelity:
            message += f" {DROPPED_FIDELITY}"
        return Result(
            x=x,
            fun=math.nan if best is FAILURE else best.f,
            nfev=log.evaluations,
            nit=log.iterations,
            maxcv=math.nan if best is FAILURE else best.violation,
            success=status in SUCCESSES or was_restarting,
            status=status,
            message=message,
            stages=log.stages(),
            nfail=self._failures + sum(map(self.history.stand_ins.__contains__, self._huge)),
            stderr=mean.stderr if mean else None,
            repeats=mean.count if mean else None,
        )

    def best_call(self) -> Call:
        return self._nominee() or self._best

    def best(self, chosen: Call | None = None) -> tuple[Vector, Value]:
        """The result's point and value, without the cost of the rest."""
        call = chosen or self.best_call()
        shown = call.learnt.violation if call.learnt and 0 < call.value.violation < math.inf else 0.0
        return self.widened(call.x), call.value._replace(violation=shown) if shown else call.value

    def _count_designs(self) -> float:
        if self.allowed is None or not self.space.size:
            return self.whole.count_points()
        return math.inf if self.allowed.designs is None else len(self.allowed.designs)

    def _nominee(self) -> Call | None:
        """Return the design that is taken for the best, where no one evaluation shows which that is."""
        if self.status is Status.UNBOUNDED:
            return None
        if not self.history.is_noisy or self.log.best is FAILURE:
            return self.history.nominee
        return self.history.most_credible(self._best)

    def _may_reach_target(self, mean: Call) -> bool:
        if mean.value.violation > 0 or mean.value.f > self.target or self.status is not Status.RUNNING:
            return False
        if mean.count >= CALLS_FOR_TARGET:
            self.history.nominate(mean)
            self.stop(Status.TARGET)
        return mean.count < CALLS_FOR_TARGET

    def _improve(self, call: Call) -> None:
        value = call.value
        self._level_values = int(self.log.best is FAILURE)
        self.log.best, self._best = value, call
        if self._on_improvement:
            self._on_improvement(self.log)
        if value.violation > 0:
            return
        if value.f == -math.inf or np.count_nonzero(abs(call.x) == self._horizon):
            self.stop(Status.UNBOUNDED)
        elif value.f <= self.target and not self.history.is_noisy:
            self.stop(Status.TARGET)


def make_value(f: float, constraints: Numbers, equalities: Numbers, tolerance: float) -> Value:
    """A failed call keeps its constraints if they are broken, since they lead to where calls may work."""
    if equalities:
        constraints += tuple(side * each - tolerance for side in (1, -1) for each in equalities)
    if not constraints:
        return Value(0.0, f, ()) if f < math.inf else FAILURE
    if len(constraints) > MAX_CONSTRAINTS:
        constraints = tuple(condensed(np.array(constraints), MAX_CONSTRAINTS).tolist())
    violation = math.inf if any(map(math.isnan, constraints)) else max(0.0, *constraints)
    if f < math.inf:
        return Value(violation, f, constraints)
    return Value(violation, math.inf, constraints) if 0 < violation < math.inf else FAILURE


def condensed(excesses: Vector, count: int) -> Vector:
    """So many, with the same largest: each the worst of a run of neighbours."""
    if len(excesses) == count:
        return excesses
    return np.maximum.reduceat(excesses, np.arange(count) * len(excesses) // count)
