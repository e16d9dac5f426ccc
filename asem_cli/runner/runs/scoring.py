"""This module defines the scorers, which decide a run's convergence curve and its final point and value.

The best observation of a noisy run is only its luckiest. So such a run is scored at its incumbent, the point
that it would return if it were stopped: by the noise-free value if there is one, and else by replications.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asem_cli.engine.core.evaluator import Evaluator, make_value
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.protocol import FAILURE, SearchLog, Value
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.engine.core.space import Vector
from asem_cli.runner.problems.problem import BenchmarkProblem, TruthError
from asem_cli.runner.runs.constraints import append_linear_values
from asem_cli.runner.runs.convergence import MAX_UNTHINNED_POINTS, THINNING_RATIO, ConvergenceRecorder
from asem_cli.runner.runs.monitor import RunMonitor
from asem_cli.runner.runs.penalty import objective_and_violations, penalised_objective
from asem_cli.runner.runs.run import CurvePoint, PlannedRun

# The final point gets as many replications as the search had budget, within these limits.
MIN_REPLICATIONS, MAX_REPLICATIONS = 30, 400
# The replications that score a run draw from this stream of its seed, which no search has used.
SCORING_STREAM = 1
# This gives the point that a solver now recommends, or None if it names none.
Recommender = Callable[[], Vector | None]


class Scorer:
    """A scorer judges one run. This one takes its best evaluation, and its subclasses depart from that."""

    # The evaluator reports its improvements to the scorer, so it is made later and then set here.
    evaluator: Evaluator

    def __init__(self, run: PlannedRun, problem: BenchmarkProblem) -> None:
        self._run, self._problem = run, problem
        self._recorder = ConvergenceRecorder(problem.minimum)
        # A report must say this about the score.
        self.note = ""

    @property
    def curve(self) -> list[CurvePoint]:
        return self._recorder.points

    def evaluate(self, x: Vector) -> EvaluationOutputs:
        """Return the outputs that the solver sees."""
        return self._problem.evaluate(x)

    def on_improvement(self, log: SearchLog) -> None:
        self._recorder.record_improvement(log)

    def before_evaluation(self, recommend: Recommender) -> None:
        """Look at the run while its solver waits for the next value."""

    def result(self, recommendation: Vector | None) -> Result:
        """Return the result of the run, which has ended."""
        return self.evaluator.result()

    def start_values(self, start: Vector, monitor: RunMonitor) -> tuple[float | None, float | None]:
        """Return the objective at the start, if it is known: first if that is feasible, and else second."""
        return monitor.start_value(may_evaluate=self._run.file is None), None


class PenaltyScorer(Scorer):
    """This scorer shows the solver the paper's penalised objective, and reports the plain one."""

    def __init__(self, run: PlannedRun, problem: BenchmarkProblem) -> None:
        super().__init__(run, problem)
        weight, form = float(run.parameters["penalty"]), str(run.parameters.get("penalty_form", "squared"))
        self._penalised = penalised_objective(problem, weight, form)

    def evaluate(self, x: Vector) -> EvaluationOutputs:
        return self._penalised(x)

    def result(self, recommendation: Vector | None) -> Result:
        result = self.evaluator.result()
        if not result.nfev:
            return result
        f, violated = objective_and_violations(self._problem, result.x)
        return replace(result, fun=f, maxcv=max((amount for amount, _ in violated), default=0.0))


class TolerantScorer(Scorer):
    """This scorer takes the best evaluation that is feasible within the problem's tolerance.

    The solver still sees the constraints as they are. If they were relaxed, it would aim at the relaxed
    boundary, and miss that by round-off just as it misses the exact one.
    """

    _best: EvaluatedPoint | None = None

    def evaluate(self, x: Vector) -> EvaluationOutputs:
        outputs, log = self._problem.evaluate(x), self.evaluator.log
        value = self._judge(x, outputs)
        if value.f < np.inf and value < (self._best.value if self._best else FAILURE):
            self._best = EvaluatedPoint(self.evaluator.without_fixed_variables(x), value)
            # The evaluator has yet to count this evaluation.
            self._recorder.record(value, log.evaluations + 1, log.iterations)
        return outputs

    def on_improvement(self, log: SearchLog) -> None:
        """Ignore the evaluator's best point, which is judged with no tolerance."""

    def result(self, recommendation: Vector | None) -> Result:
        return self.evaluator.result(self._best or EvaluatedPoint(self.evaluator.space.start, FAILURE))

    def start_values(self, start: Vector, monitor: RunMonitor) -> tuple[float | None, float | None]:
        violation, f, _ = self._judge(start, self._problem.evaluate(start))
        finite = f if np.isfinite(f) else None
        return (None, finite) if violation else (finite, None)

    def _judge(self, x: Vector, outputs: EvaluationOutputs) -> Value:
        problem = self._problem
        if problem.linear:
            outputs = append_linear_values(outputs, problem.linear, x)
        inequalities = tuple(value - problem.feasibility_tolerance for value in outputs[1])
        equalities = outputs[2] if len(outputs) > 2 else ()
        return make_value(outputs[0], inequalities, equalities, problem.feasibility_tolerance)


class NoisyScorer(Scorer):
    """This is the base of the scorers that measure a noisy run's last incumbent anew."""

    def on_improvement(self, log: SearchLog) -> None:
        """Ignore the best observation, which is only the luckiest."""

    def result(self, recommendation: Vector | None) -> Result:
        """Return the result with the measured value, which also decides whether its point is feasible."""
        result = self.evaluator.result()
        if self.evaluator.log.best is FAILURE:
            return result
        x = result.x if recommendation is None else recommendation
        try:
            violation, f, _ = self._measure(x)
        except TruthError as error:
            message = f"`truth` failed, so the run has no score: {error}"
            return replace(result, x=x, fun=math.nan, maxcv=math.nan, status=Status.FAILED, message=message)
        status = self.evaluator.status
        message = MESSAGES[status]
        if violation > 0:
            status, message = Status.INFEASIBLE, f"The final point is infeasible. {message}"
        return replace(result, x=x, fun=f, maxcv=violation, status=status, message=message)

    def _measure(self, x: Vector) -> Value:
        """Return the value of the incumbent x, and add it to the curve."""
        raise NotImplementedError


class ReplicationScorer(NoisyScorer):
    """This scorer takes the mean of new evaluations, outside the budget. Its curve has that one point.

    All solvers get the same noise here for one seed, so those that return the same point tie. Failed
    replications are left out, and the constraints too are judged by their means.
    """

    def _measure(self, x: Vector) -> Value:
        problem, log = self._problem, self.evaluator.log
        problem.restart_noise(self._run.seed, SCORING_STREAM)
        n_replications = min(max(self._run.budget or 0, MIN_REPLICATIONS), MAX_REPLICATIONS)
        replications = (problem.to_value(problem.evaluate(x)) for _ in range(n_replications))
        values = [value for value in replications if value.f < math.inf]
        if not values:
            return Value(math.inf, math.nan)
        f, *constraints = np.mean([(value.f, *value.constraints) for value in values], axis=0).tolist()
        mean = make_value(f, tuple(constraints), (), 0.0)
        self._recorder.record(mean, log.evaluations, log.iterations)
        return mean


class TruthScorer(NoisyScorer):
    """This scorer follows the noise-free value of the incumbent, in a curve that may rise.

    The curve is infinite while the incumbent is infeasible, or has no noise-free value.
    """

    def __init__(self, run: PlannedRun, problem: BenchmarkProblem) -> None:
        super().__init__(run, problem)
        assert problem.truth
        self._truth = problem.truth
        self._points: list[CurvePoint] = []
        self._incumbent = np.empty(0)
        self._value = FAILURE
        self._next_evaluation = 0.0

    @property
    def curve(self) -> list[CurvePoint]:
        return self._points

    def before_evaluation(self, recommend: Recommender) -> None:
        """Measure the incumbent. Finding it takes time, so a long run is sampled."""
        log = self.evaluator.log
        if log.best is FAILURE or MAX_UNTHINNED_POINTS < log.evaluations < self._next_evaluation:
            return
        self._next_evaluation = THINNING_RATIO * log.evaluations
        recommendation = recommend()
        try:
            self._measure(self.evaluator.best()[0] if recommendation is None else recommendation)
        except TruthError as error:
            self.note = self.note or f"`truth` failed at an incumbent, which counts as infeasible: {error}"

    def result(self, recommendation: Vector | None) -> Result:
        result = super().result(recommendation)
        if result.status is Status.FAILED:
            return result
        return replace(result, message=f"{result.message} The run is scored by noise-free values.")

    def start_values(self, start: Vector, monitor: RunMonitor) -> tuple[float | None, float | None]:
        try:
            value = self._problem.to_value(self._truth(start))
        except TruthError:
            return None, None
        return None if value.violation else value.f, None

    def _measure(self, x: Vector) -> Value:
        if self._value is FAILURE or not np.array_equal(x, self._incumbent):
            self._incumbent, self._value = x, FAILURE
            try:
                self._value = self._problem.to_value(self._truth(x))
            finally:
                self._extend_curve(math.inf if self._value.violation else self._value.f)
        return self._value

    def _extend_curve(self, f: float) -> None:
        log, points = self.evaluator.log, self._points
        if points and points[-1][0] == log.evaluations:
            points.pop()
        if f != (points[-1][2] if points else math.inf):
            points.append((log.evaluations, log.iterations, f))
