"""This module seeds the noise of a user's problem, and scores a run under noise.

The best observation of a noisy run is only its luckiest. So a run is scored at its incumbent, the point that
it would return if it were stopped: by the noise-free value if the problem has one, and else by replications.
"""

import gc
import math
import random
from contextlib import suppress
from itertools import count

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import Evaluator, make_value
from asem_cli.engine.core.protocol import FAILURE, Value
from asem_cli.engine.core.space import Vector
from asem_cli.runner.problems.problem import BenchmarkProblem
from asem_cli.runner.runs.convergence import MAX_UNTHINNED_POINTS, THINNING_RATIO, ConvergenceRecorder
from asem_cli.study.running.worker import evaluation_seed

# The final point gets as many replications as the search had budget, within these limits.
MIN_REPLICATIONS, MAX_REPLICATIONS = 30, 400
# The replications that score a run draw from this stream of its seed, which no search has used.
SCORING_STREAM = 1
BIT_GENERATORS = (np.random.MT19937, np.random.PCG64, np.random.PCG64DXSM, np.random.Philox, np.random.SFC64)


class SimulatorNoise:
    """This class decides a user's noise, by each evaluation's seed and the state of Python's generators."""

    def __init__(self, *, is_noisy: bool, seeds_generators: bool) -> None:
        """Find the generators that exist now, when the simulator is loaded and the solver is not."""
        self._is_noisy, self._seeds_generators = is_noisy, seeds_generators
        self._stream: tuple[int, ...] = ()
        self._numbers = count()
        # A first draw tells the generators apart, whatever the order in which they are found.
        self._generators: list[tuple[np.random.BitGenerator | random.Random, int]] = []
        for instance in gc.get_objects() if seeds_generators else ():
            # A call of isinstance would wake every lazy proxy.
            if issubclass(type(instance), BIT_GENERATORS):
                self._generators.append((instance, instance.random_raw()))
            elif type(instance) is random.Random:
                self._generators.append((instance, instance.getrandbits(64)))

    def restart(self, *stream: int) -> None:
        """Begin the noise that these numbers alone decide."""
        self._stream, self._numbers = stream, count()
        if not self._seeds_generators:
            return
        seed = evaluation_seed(True, *stream)
        for generator, first_draw in self._generators:
            if isinstance(generator, random.Random):
                generator.seed(first_draw + seed)
            else:
                generator.state = type(generator)([first_draw, seed]).state
        # These two outlive a run, so their earlier state must not count.
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002

    def next_seed(self) -> int:
        return evaluation_seed(self._is_noisy, *self._stream, next(self._numbers))


class IncumbentScorer:
    """This scorer records the noise-free value of a run's incumbent, in a curve that may rise."""

    def __init__(
        self, problem: BenchmarkProblem, evaluator: Evaluator, recorder: ConvergenceRecorder
    ) -> None:
        assert problem.truth
        self._problem, self._truth = problem, problem.truth
        self._evaluator, self._recorder = evaluator, recorder
        self._incumbent: Vector | None = None
        self._value = FAILURE
        self._next_evaluation = 0.0

    def start_value(self, start: Vector) -> float | None:
        """Return the noise-free value at the start, or None if that is infeasible or cannot be evaluated."""
        with suppress(InputError):
            value = self._problem.to_value(self._truth(start))
            return None if value.violation else value.f
        return None

    def observe(self) -> None:
        """Score the incumbent after an evaluation. Finding it takes time, so a long run is sampled."""
        log = self._evaluator.log
        if log.best is FAILURE or MAX_UNTHINNED_POINTS < log.evaluations < self._next_evaluation:
            return
        self._next_evaluation = THINNING_RATIO * log.evaluations
        self.score(self._evaluator.best()[0])

    def score(self, x: Vector) -> Value:
        """Take x for the incumbent, and return its value. The curve starts anew after an infeasible one."""
        if self._incumbent is None or not np.array_equal(x, self._incumbent):
            self._incumbent, self._value = x, self._problem.to_value(self._truth(x))
            log, points = self._evaluator.log, self._recorder.points
            if self._value.violation:
                self._recorder.clear()
            elif points and points[-1][0] == log.evaluations:
                points[-1] = log.evaluations, log.iterations, self._value.f
            else:
                self._recorder.record(self._value, log.evaluations, log.iterations)
        return self._value


def mean_of_replications(problem: BenchmarkProblem, x: Vector, seed: int, budget: int | None) -> Value:
    """Return the mean of new evaluations at x, which are outside the budget.

    All solvers get the same noise here for one seed, so those that return the same point tie. Failed
    replications are left out, and the constraints too are judged by their means.
    """
    problem.restart_noise(seed, SCORING_STREAM)
    n_replications = min(max(budget or 0, MIN_REPLICATIONS), MAX_REPLICATIONS)
    replications = (problem.to_value(problem.evaluate(x)) for _ in range(n_replications))
    values = [value for value in replications if value.f < math.inf]
    if not values:
        return Value(math.inf, math.nan)
    f, *constraints = np.mean([(value.f, *value.constraints) for value in values], axis=0).tolist()
    return make_value(f, tuple(constraints), (), 0.0)
