"""This module lets the engine drive a solver that calls the objective itself, as peers and users' solvers do.

The engine's methods are generators that yield points. So the solver runs in a thread, where each call of
its objective puts a point on a queue and waits until the generator has been sent the value.
"""

import math
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, NoReturn

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.protocol import FAILURE, Method, Value
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.space import Vector, check_point
from asem_cli.runner.runs.stopwatch import Stopwatch
from asem_cli.study.simulator.function_loader import describe_exception

# A known point costs no budget, so a solver that asks for nothing else would never end.
MAX_CONSECUTIVE_CACHE_HITS = 300_000
# A solver that swallows `StopSearch` this many times is left blocked for good.
MAX_REJECTED_REQUESTS = 10_000


class StopSearch(BaseException):
    """The objective raises this to end a solver.

    It is not an Exception, which a solver might catch and take for a failed evaluation.
    """


class ThreadedSolverAdapter:
    """The adapter presents a solver's `search` function as a method of the engine.

    The public methods run in the engine's thread, and the private ones in the solver's. None on the queue
    of requests says that the solver has ended, and None on the queue of replies tells it to end.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        search: Callable[..., object],
        x0: Vector,
        arguments: dict[str, Any],
        stopwatch: Stopwatch,
        *,
        shares_recommender: bool = False,
    ) -> None:
        """Prepare the call search(fun, x0, **arguments).

        `arguments["constraints"]` says whether the problem has any, and is replaced by a function or None.
        The stopwatch runs while the solver does, and not while it waits for a value.
        """
        self._evaluator, self._stopwatch = evaluator, stopwatch
        self._requests: SimpleQueue[Vector | None] = SimpleQueue()
        self._replies: SimpleQueue[Value | None] = SimpleQueue()
        self._lock = threading.Lock()  # The solver may have threads of its own.
        self._cache: dict[bytes, Value] = {}
        # Under noise `fun` evaluates anew, except at these points, which only `constraints` has asked for.
        self._unread_objectives: set[bytes] = set()
        self._n_cache_hits = self._n_rejected = 0
        self._n_constraints = 1
        self._is_stopped = False
        self.error_message: str | None = None
        # This is the point that the solver returned, with the fixed variables put back.
        self.recommendation: Vector | None = None
        self._n_objectives = evaluator.problem.traits.n_objectives
        self._objective_vectors: dict[bytes, Vector] = {}
        # A `Value` holds one objective, so several must be looked up in the history.
        evaluator.history.keeps_points |= self._n_objectives > 1
        arguments = arguments | {"constraints": self._constraints if arguments["constraints"] else None}
        self._recommender: Callable[[], object] = lambda: None
        if shares_recommender:
            arguments["share_recommender"] = self._set_recommender
        self._thread = threading.Thread(target=self._run_solver, args=(search, x0, arguments), daemon=True)

    def method(self) -> Method:
        """Start the solver, and yield each point that it asks for until it ends or the budget is spent."""
        self._thread.start()
        while (point := self._requests.get()) is not None:
            self._replies.put((yield point))
            if self._evaluator.log.evaluations == self._evaluator.budget:
                return Status.BUDGET
        return Status.CONVERGED

    def stop(self, timeout: float | None) -> bool:
        """Tell the solver to end, and say whether its thread has exited within `timeout` seconds."""
        self._is_stopped = True
        self._replies.put(None)
        if self._thread.is_alive():
            self._thread.join(timeout)
        return not self._thread.is_alive()

    def current_recommendation(self) -> Vector | None:
        """Return the point that the solver would return now, if it can say. It must be awaiting a value."""
        return self._parse_recommendation(self._recommender())

    def _set_recommender(self, recommender: Callable[[], object]) -> None:
        self._recommender = recommender

    def _run_solver(self, search: Callable[..., object], x0: Vector, arguments: dict[str, Any]) -> None:
        """Run the solver to its end, and keep its recommendation or its error."""
        try:
            with self._stopwatch:
                returned = search(self._objective, x0, **arguments)
            self.recommendation = self._parse_recommendation(returned)
        except BaseException as error:
            # After a rejection any exception is expected, since a library may wrap `StopSearch` in its own.
            if not self._n_rejected:
                self.error_message = self.error_message or f"The solver raised {describe_exception(error)}"
        finally:
            self._requests.put(None)

    def _parse_recommendation(self, returned: object) -> Vector | None:
        """Extract the solver's point, given bare or as a result's `x`. Return None if it is not valid."""
        candidate: Any = getattr(returned, "x", returned)
        try:
            if np.ndim(candidate) != 1:
                return None
            point = check_point(self._evaluator.space, candidate)
        except (ValueError, TypeError):
            return None
        x = self._evaluator.with_fixed_variables(point)
        return x if self._evaluator.is_a_priori_feasible(x) else None

    def _objective(self, x: Any) -> float | Vector:
        """Serve as the solver's `fun`: return the objective, or a vector if there are several."""
        value = self._evaluate(x, is_objective=True)
        if self._n_objectives == 1:
            return value.f
        return self._objective_vectors[self._validate_point(x).tobytes()].copy()

    def _cache_objectives(self, point: Vector) -> None:
        """Cache a point's objectives, looked up at its repaired point. A failure gives infinities."""
        feasible_set = self._evaluator.a_priori_set
        repaired = feasible_set.repair(point) if feasible_set else point
        evaluated = None if repaired is None else self._evaluator.history.find(repaired)
        outputs = evaluated.simulator_outputs if evaluated else None
        if outputs and outputs.objectives is not None:
            self._objective_vectors[point.tobytes()] = outputs.objectives
        else:
            self._objective_vectors[point.tobytes()] = np.full(self._n_objectives, math.inf)

    def _constraints(self, x: Any) -> Vector:
        """Serve as the solver's `constraints`. A failure gives an infinity for each constraint."""
        value = self._evaluate(x, is_objective=False)
        if value is FAILURE:
            return np.full(self._n_constraints, math.inf)
        self._n_constraints = len(value.constraints)
        return np.array(value.constraints)

    def _evaluate(self, x: Any, *, is_objective: bool) -> Value:
        with self._lock:
            self._stopwatch.stop()
            try:
                return self._cached_value(x, is_objective=is_objective)
            finally:
                self._stopwatch.start()

    def _cached_value(self, x: Any, *, is_objective: bool) -> Value:
        """Return the value at x, through a cache that lets `fun` and `constraints` share one evaluation."""
        point = self._validate_point(x)
        key = point.tobytes()
        needs_replicate = (
            is_objective and self._evaluator.history.is_noisy and key not in self._unread_objectives
        )
        if key in self._cache and not needs_replicate:
            self._n_cache_hits += 1
        else:
            n_before = self._evaluator.log.evaluations
            self._cache[key] = self._request_evaluation(point)
            # A point that violates an a priori constraint may cost no budget either.
            has_cost_budget = self._evaluator.log.evaluations > n_before
            self._n_cache_hits = 0 if has_cost_budget else self._n_cache_hits + 1
            self._unread_objectives.add(key)
            if self._n_objectives > 1:
                self._cache_objectives(point)
        if self._n_cache_hits > MAX_CONSECUTIVE_CACHE_HITS:
            self._reject_request(
                f"The solver asked for {MAX_CONSECUTIVE_CACHE_HITS:,} known points in a row."
            )
        if is_objective:
            self._unread_objectives.discard(key)
        return self._cache[key]

    def _request_evaluation(self, point: Vector) -> Value:
        self._requests.put(point)
        reply = None if self._n_rejected else self._replies.get()
        return reply or self._reject_request()

    def _validate_point(self, x: Any) -> Vector:
        """Return x as a point of the space. Reject it if it is none, or if the solver was told to stop."""
        if self._n_rejected:
            self._reject_request()
        try:
            # Adding 0.0 turns -0.0 into 0.0, so that equal points have equal bytes.
            return check_point(self._evaluator.space, x) + 0.0
        except InputError as error:
            self._reject_request(f"The solver asked for a point that is not valid: {error}")

    def _reject_request(self, error_message: str | None = None) -> NoReturn:
        """Raise StopSearch in the solver. The first rejection also ends a search that is still under way."""
        if not self._n_rejected and not self._is_stopped:
            self.error_message = error_message
            self._requests.put(None)
        self._n_rejected += 1
        if self._n_rejected > MAX_REJECTED_REQUESTS:
            threading.Event().wait()
        raise StopSearch
