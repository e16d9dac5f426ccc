"""This module holds what the peers share: rounding, a merit function, and restarts."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from asem_cli.engine.core.space import MAX_REAL_MAGNITUDE, Vector
from asem_cli.runner.runs.solver_adapter import StopSearch

RecommenderSink = Callable[[Callable[[], Vector | None]], None]
ObjectiveFunction = Callable[[Vector], float]
ConstraintFunction = Callable[[Vector], Sequence[float]] | None
Bounds = Sequence[tuple[float, float]]

# A known point costs no budget. So a local run ends after too many of them in a row, and the search ends
# after too many local runs in a row that find no new point.
MAX_CONSECUTIVE_DUPLICATES = 2_000
MAX_STALLED_RESTARTS = 50
# This stands in for infinity where a peer needs a finite number.
SENTINEL_VALUE = 1e100


class LocalRunStalled(Exception):
    """A local run keeps asking for points that have been evaluated, or has diverged."""


def finite_bounds(x0: Vector, bounds: Bounds) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds, with each infinite one replaced by x0 ∓ 2·max(|x0|, 5)."""
    lower, upper = np.array(bounds, dtype=float).T
    half_width = 2 * np.maximum(abs(x0), 5)
    box_lower = np.where(np.isfinite(lower), lower, x0 - half_width)
    box_upper = np.where(np.isfinite(upper), upper, x0 + half_width)
    return box_lower, box_upper


class PeerMultistart:
    """A multistart restarts a peer whenever it stops, and evaluates the peer's points rounded and clipped."""

    def __init__(
        self,
        fun: ObjectiveFunction,
        x0: Vector,
        bounds: Bounds,
        integrality: Any,
        constraints: ConstraintFunction,
        seed: int,
    ) -> None:
        self._fun, self._constraints, self._x0 = fun, constraints, x0
        self.integer = np.asarray(integrality, dtype=bool)
        self.lower, self.upper = np.array(bounds, dtype=float).T
        # Random starts and first steps come from this box.
        self.box_lower, self.box_upper = finite_bounds(x0, bounds)
        self.rng = np.random.default_rng(seed)
        self.n_restarts = self.n_constraints = self._n_duplicates = 0
        # These are the points of all local runs so far.
        self.seen: set[bytes] = set()

    def run(
        self, solve_from: Callable[[Vector], object], first_point: Callable[[Vector], Vector] = np.asarray
    ) -> None:
        """Run `solve_from` from x0, and then from uniform random points.

        The objective ends the loop by raising `StopSearch` when the budget is spent. A peer that moves its
        start says where to in `first_point`, so that it does not pay for a point that it would never use.
        """
        start = self._x0
        n_stalled = 0
        # With this margin, an integer's end values are drawn as often as the others.
        margin = 0.5 * self.integer
        with warnings.catch_warnings(action="ignore"):
            while n_stalled < MAX_STALLED_RESTARTS:
                n_seen_before, self._n_duplicates = len(self.seen), 0
                with suppress(LocalRunStalled):
                    start = first_point(start)
                    # NOMAD needs a start that evaluates, and the number of constraints beforehand.
                    if self.objective(start) < math.inf:
                        x = self._round_and_clip(start)
                        self.n_constraints = len(self._constraints(x)) if self._constraints else 0
                        solve_from(start)
                n_stalled = n_stalled + 1 if len(self.seen) == n_seen_before else 0
                drawn = self.rng.uniform(self.box_lower - margin, self.box_upper + margin)
                start = self._round_and_clip(drawn)
                self.n_restarts += 1

    def run_and_recommend(
        self,
        solve_from: Callable[[Vector], object],
        recommend: Callable[[], Any],
        share: RecommenderSink | None,
    ) -> Vector | None:
        """Do as `run` does, and return the peer's recommendation, or None if a restart has made it forget.

        `share` is handed the function that gives this recommendation at any time.
        """

        def recommendation() -> Vector | None:
            point = None if self.n_restarts else recommend()
            return None if point is None else self._round_and_clip(point)

        if share:
            share(recommendation)
        with suppress(StopSearch):
            self.run(solve_from)
        return recommendation()

    def draw_small_seed(self) -> int:
        # NOMAD seeds its generator by stepping it that many times.
        return int(self.rng.integers(1, 100_000))

    def objective(self, point: Any) -> float:
        return self._fun(self._register_point(point))

    def constraint_values(self, point: Any) -> list[float]:
        """Return the constraint values as finite numbers. They are violated where the evaluation failed."""
        if self._constraints is None:
            return []
        values = np.resize(self._constraints(self._register_point(point)), self.n_constraints)
        finite = np.nan_to_num(values, nan=SENTINEL_VALUE, posinf=SENTINEL_VALUE, neginf=-SENTINEL_VALUE)
        return [float(value) for value in finite]

    def merit(self, point: Any) -> float:
        """Return one number that orders points as asem's own methods do: by violation, then by objective."""
        f = self.objective(point)
        violation = max([0.0, *self.constraint_values(point)]) if f < math.inf else SENTINEL_VALUE
        return SENTINEL_VALUE * (1 + violation) if violation else f

    def _round_and_clip(self, point: Any) -> Vector:
        rounded = np.where(self.integer, np.round(point), point)
        # Adding 0.0 turns -0.0 into 0.0, so that equal points have equal bytes.
        valid: Vector = np.minimum(np.maximum(rounded, self.lower), self.upper) + 0.0
        return valid

    def _register_point(self, point: Any) -> Vector:
        """Return the point rounded and clipped. Raise LocalRunStalled if the local run is of no more use."""
        x = self._round_and_clip(point)
        if not (abs(x) <= MAX_REAL_MAGNITUDE).all():  # NaN fails this test too.
            raise LocalRunStalled
        self._n_duplicates = self._n_duplicates + 1 if x.tobytes() in self.seen else 0
        self.seen.add(x.tobytes())
        if self._n_duplicates > MAX_CONSECUTIVE_DUPLICATES:
            raise LocalRunStalled
        return x
