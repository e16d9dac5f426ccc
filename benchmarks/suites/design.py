"""A problem in a box, its optimum by enumeration, and the rounds that asem-plus needs to come near."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import geometric_mean

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize

from asem_cli import Optimizer, Status
from asem_cli.engine.core.space import Vector

# The objective, then the constraints.
Outputs = Callable[..., Sequence[float]]
ACCURACY, BUDGET_PER_VARIABLE = 1e-3, 500
SLSQP_STARTS = 3


@dataclass(frozen=True)
class Design:
    """`outputs` takes the reals, then the integers."""

    outputs: Outputs
    reals: Sequence[tuple[float, float]]
    integers: Sequence[tuple[int, int]]

    @property
    def size(self) -> int:
        return len(self.reals) + len(self.integers)

    def optimum(self) -> float:
        """By SciPy's SLSQP for every combination of the integers, so it owes nothing to asem-plus."""
        combinations = product(*(range(low, high + 1) for low, high in self.integers))
        return float(min(Parallel(-1)(map(delayed(self._best_for), combinations))))

    def _best_for(self, integers: tuple[int, ...]) -> float:
        low, high = np.reshape(self.reals, (-1, 2)).T

        def at(shares: Vector) -> Vector:
            return np.array(self.outputs(*(low + shares * (high - low)).tolist(), *integers))

        def polished(shares: Vector) -> Vector:
            scale = abs(at(shares)) + 1e-3
            found: Vector = optimize.minimize(
                lambda each: at(each)[0] / scale[0],
                shares,
                method="SLSQP",
                bounds=[(0, 1)] * len(low),
                constraints={"type": "ineq", "fun": lambda each: -(at(each) / scale)[1:]},
                options={"ftol": 1e-11},
            ).x
            return found

        starts = np.random.default_rng(0).uniform(size=(SLSQP_STARTS, len(low)))
        ends = [at(polished(each)) for each in starts] if len(low) else [at(low)]
        return min((float(each[0]) for each in ends if (each[1:] <= 1e-6).all()), default=math.inf)

    def rounds(
        self, optimum: float, seed: int, without: str = "none", workers: int = 1, accuracy: float = ACCURACY
    ) -> float:
        """From a random start to a feasible point within 0.1%. Infinite if the budget runs out first.

        With one worker, a round is an evaluation.
        """
        bounds, mask = [*self.reals, *self.integers], np.arange(self.size) >= len(self.reals)
        start = np.random.default_rng(seed).uniform(*np.transpose(bounds))
        search = Optimizer(
            np.where(mask, start.round(), start),
            integrality=mask,
            bounds=bounds,
            max_evaluations=BUDGET_PER_VARIABLE * self.size,
            target=optimum + accuracy * abs(optimum),
            seed=seed,
            options={"without": without},
        )
        rounds = 0
        while not search.done:
            rounds += 1
            for x in search.ask(workers):
                value, *limits = self.outputs(*x.tolist())
                search.tell(x, value, limits)
        return rounds if search.result.status is Status.TARGET else math.inf


def mean_rounds(
    suite: list[tuple[Design, float]], seeds: range, without: str = "none", workers: int = 1
) -> tuple[float, int]:
    """The geometric mean, with a miss counted as the whole budget, and the number of misses."""
    runs = [(design, optimum, seed) for design, optimum in suite for seed in seeds]
    counts = Parallel(-1)(delayed(Design.rounds)(*run, without, workers) for run in runs)
    budgets = [BUDGET_PER_VARIABLE * design.size / workers for design, *_ in runs]
    return geometric_mean(map(min, counts, budgets)), counts.count(math.inf)
