"""What every peer shares: rounding, one number for each point, and restarts until the budget is spent."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.guest import SearchOver

Objective = Callable[[Vector], float]
Constraints = Callable[[Vector], Sequence[float]] | None
Bounds = Sequence[tuple[float, float]]

# Requests for known points cost no budget, so these bound them: per attempt, and attempts in a row.
MAX_REPEATS = 2_000
MAX_IDLE_ATTEMPTS = 50
HUGE = 1e100


class AttemptOver(Exception):
    pass


def enclose(x0: Vector, bounds: Bounds) -> tuple[Vector, Vector]:
    """The bounds, with a box around the start where one is missing."""
    lower, upper = np.array(bounds, dtype=float).T
    reach = 2 * np.maximum(abs(x0), 5)
    return np.where(np.isfinite(lower), lower, x0 - reach), np.where(np.isfinite(upper), upper, x0 + reach)


class Attempts:
    def __init__(
        self,
        fun: Objective,
        x0: Vector,
        bounds: Bounds,
        integrality: Any,
        constraints: Constraints,
        seed: int,
    ) -> None:
        self._fun, self._constraints, self._x0 = fun, constraints, x0
        self.integer = np.asarray(integrality, dtype=bool)
        self.lower, self.upper = np.array(bounds, dtype=float).T
        # Random starts and first steps come from this box.
        self.low, self.high = enclose(x0, bounds)
        self.rng = np.random.default_rng(seed)
        self.count = self.constraint_count = self._repeats = 0
        self.seen: set[bytes] = set()

    def repeat(self, attempt: Callable[[Vector], object]) -> None:
        """First from the run's start, then from random points. The runner ends this at the budget."""
        start, idle, margin = self._x0, 0, 0.5 * self.integer
        with warnings.catch_warnings(action="ignore"):
            while idle < MAX_IDLE_ATTEMPTS:
                before, self._repeats = len(self.seen), 0
                with suppress(AttemptOver):
                    # NOMAD needs a start that evaluates, and the number of constraints beforehand.
                    if self.objective(start) < math.inf:
                        self.constraint_count = len(self._constraints(start)) if self._constraints else 0
                        attempt(start)
                idle = idle + 1 if len(self.seen) == before else 0
                start = self._valid(self.rng.uniform(self.low - margin, self.high + margin))
                self.count += 1

    def repeat_for_answer(
        self, attempt: Callable[[Vector], object], answer: Callable[[], Any]
    ) -> Vector | None:
        """Like `repeat`, and give the solver's own answer, unless a restart has made it forget."""
        with suppress(SearchOver):
            self.repeat(attempt)
        return None if self.count or answer() is None else self._valid(answer())

    def small_seed(self) -> int:
        # NOMAD seeds its generator by stepping it that many times.
        return int(self.rng.integers(1, 100_000))

    def objective(self, point: Any) -> float:
        return self._fun(self._request(point))

    def limits(self, point: Any) -> list[float]:
        """The constraints as finite numbers, violated where the evaluation failed."""
        if self._constraints is None:
            return []
        limits = np.resize(self._constraints(self._request(point)), self.constraint_count)
        return [float(each) for each in np.nan_to_num(limits, nan=HUGE, posinf=HUGE, neginf=-HUGE)]

    def scalar(self, point: Any) -> float:
        """A number that orders points as our own methods do: by violation, then by objective."""
        f = self.objective(point)
        violation = max([0.0, *self.limits(point)]) if f < math.inf else HUGE
        return HUGE * (1 + violation) if violation else f

    def _valid(self, point: Any) -> Vector:
        rounded = np.where(self.integer, np.round(point), point)
        valid: Vector = np.minimum(np.maximum(rounded, self.lower), self.upper) + 0.0
        return valid

    def _request(self, point: Any) -> Vector:
        x = self._valid(point)
        self._repeats = self._repeats + 1 if x.tobytes() in self.seen else 0
        self.seen.add(x.tobytes())
        if self._repeats > MAX_REPEATS:
            raise AttemptOver
        return x
