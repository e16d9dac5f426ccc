"""This module generates problems with a chance constraint, whose true probability is known at every design.

Each seeks the least capacity x that a random load exceeds with no more than a given probability. The inputs u
are standard normal, and z is their sum along a random direction. A family gives the load and its tail.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from asem_cli import solve
from asem_cli.engine.core.space import Vector

FAILURE_PROBABILITIES = (0.5, 0.1, 0.05, 0.01, 1e-3, 1e-4, 1e-5, 1e-7)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


class Load(NamedTuple):
    """A load is a function of the inputs, with the probability that it exceeds x or cannot be evaluated."""

    value: Callable[[Vector], float]
    tail: Callable[[float], float]
    n_inputs: int
    # The simulator says only whether the design holds.
    is_pass_fail: bool = False
    # These are the loads of any further scenarios. The tail is that of the largest.
    other_scenarios: Sequence[Callable[[Vector], float]] = ()
    extra_budget: int = 0


def _monotone(rng: np.random.Generator, transform: Callable[[float], float]) -> Load:
    """Return the load that is a non-decreasing function of z."""
    direction = rng.normal(size=rng.integers(1, 5))
    direction /= np.linalg.norm(direction)

    def tail(x: float) -> float:
        if transform(-40) > x or transform(40) <= x:
            return float(transform(-40) > x)
        return float(ndtr(-brentq(lambda z: 1.0 if transform(z) > x else -1.0, -40, 40, maxiter=500)))

    return Load(lambda u: transform(float(direction @ u)), tail, len(direction))


def skewed(rng: np.random.Generator, beta: float) -> Load:
    sigma = rng.uniform(0.1, 0.5)
    return _monotone(rng, lambda z: math.exp(sigma * z))


def curved(rng: np.random.Generator, beta: float) -> Load:
    curvature = rng.uniform(-0.2, 0.15)
    return Load(
        lambda u: float(u[0] + curvature * u[1] ** 2),
        lambda x: float(WEIGHTS @ ndtr(curvature * NODES**2 - x) / WEIGHTS.sum()),
        2,
    )


def kinked(rng: np.random.Generator, beta: float) -> Load:
    knee, steepness = beta + rng.uniform(-1, 0.2), rng.uniform(1, 6)
    return _monotone(rng, lambda z: z + steepness * max(0.0, z - knee))


def flat(rng: np.random.Generator, beta: float) -> Load:
    onset = beta - rng.uniform(0.2, 1.5)
    return _monotone(rng, lambda z: max(0.0, z - onset))


def pass_fail(rng: np.random.Generator, beta: float) -> Load:
    side = rng.choice([-1, 1])
    return Load(lambda u: float(side * u[0]), lambda x: float(ndtr(-x)), int(rng.integers(1, 3)), True)


def several_modes(rng: np.random.Generator, beta: float) -> Load:
    """Return the worst of three ways to fail. Two lie on opposite sides of one input."""
    lower, other = rng.uniform(0.8, 1.2, 2)
    return Load(
        lambda u: float(max(u[0], -lower * u[0], other * u[1])),
        lambda x: float(1 - max(ndtr(x) - ndtr(-x / lower), 0) * ndtr(x / other)),
        2,
    )


def crashing(rng: np.random.Generator, beta: float) -> Load:
    """Return a load whose simulator fails in one tail of an input that otherwise has no effect."""
    edge = beta + rng.uniform(0.4, 1.5)
    return Load(lambda u: math.nan if u[1] < -edge else float(u[0]), lambda x: 1 - ndtr(x) * ndtr(edge), 2)


def mixture(rng: np.random.Generator, beta: float) -> Load:
    """Return a load that jumps in a rare regime."""
    edge, jump = max(beta - rng.uniform(0, 1.5), 0), rng.uniform(1, 4)
    return Load(lambda u: float(u[0] + jump * (u[1] > edge)), _tail_with_jump(edge, jump), 2)


def oblique_jump(rng: np.random.Generator, beta: float) -> Load:
    """Return a load that jumps far out along a random direction, at a right angle to its own."""
    n_inputs = int(rng.integers(2, 7))
    direction, across, *_ = np.linalg.qr(rng.normal(size=(n_inputs, n_inputs)))[0]
    edge, jump = max(beta - rng.uniform(0.3, 1.3), 0), rng.uniform(1, 6)
    return Load(
        lambda u: float(direction @ u + jump * (across @ u > edge)),
        _tail_with_jump(edge, jump),
        n_inputs,
        extra_budget=10 * n_inputs,
    )


def corner_or_band(rng: np.random.Generator, beta: float) -> Load:
    """Return a load that jumps where no axial test looks: in a quadrant of two inputs, or a band of one."""
    n_inputs = int(rng.integers(2, 5))
    edge, jump = max(beta - rng.uniform(0.3, 1.3), 1), rng.uniform(1, 6)
    signs = rng.choice([-1, 1], 2)
    if n_inputs > 2 and rng.random() < 0.7:
        corner = -ndtri(math.sqrt(ndtr(-edge)))
        tail = _tail_with_jump(edge, jump)
        return Load(
            lambda u: float(u[0] + jump * all(signs * u[1:3] > corner)), tail, n_inputs, extra_budget=30
        )
    tail = _tail_with_jump(-ndtri(ndtr(-edge) - ndtr(-edge - 1)), jump)
    return Load(
        lambda u: float(u[0] + jump * (0 < signs[0] * u[1] - edge < 1)), tail, n_inputs, extra_budget=30
    )


def scenario_jump(rng: np.random.Generator, beta: float) -> Load:
    """Return loads whose scenarios differ by a constant. In a milder one, the tail of one input jumps."""
    n_inputs, n_scenarios = int(rng.integers(2, 7)), int(rng.integers(2, 6))
    direction = np.append(0.0, rng.normal(size=n_inputs - 1))
    direction /= np.linalg.norm(direction)
    edge, jump, side = max(beta - rng.uniform(0.3, 1.3), 0), rng.uniform(1, 6), rng.choice([-1, 1])

    def load(slack: float, rise: float) -> Callable[[Vector], float]:
        return lambda u: float(direction @ u - slack + rise * (side * u[0] > edge))

    first, *others = rng.uniform(0.5, 4, n_scenarios - 1)
    loads = [load(0, 0), load(first, first + jump), *(load(slack, 0) for slack in others)]
    value, *other_scenarios = (loads[index] for index in rng.permutation(n_scenarios))
    return Load(value, _tail_with_jump(edge, jump), n_inputs, False, other_scenarios, 20 * n_scenarios)


def _tail_with_jump(edge: float, jump: float) -> Callable[[float], float]:
    """Return the tail of a standard normal load that jumps where an independent one exceeds the edge."""
    return lambda x: float(ndtr(edge) * ndtr(-x) + ndtr(-edge) * ndtr(jump - x))


Family = Callable[[np.random.Generator, float], Load]
FAMILIES: Sequence[Family] = (
    *(skewed, curved, kinked, flat, pass_fail, several_modes, crashing),
    *(mixture, oblique_jump, scenario_jump, corner_or_band),
)


class Verdict(NamedTuple):
    """A verdict compares one result with the truth. Its probabilities are those of failing."""

    family: str
    allowed: float
    truth: float
    least: float
    most: float
    is_claimed: bool
    # This is the capacity beyond the least that holds, as a fraction of the range.
    excess: float
    n_evaluations: int

    @property
    def is_covered(self) -> bool:
        return self.least - 1e-12 <= self.truth <= self.most + 1e-12


def run_case(number: int, family: Family | None = None) -> Verdict:
    """Generate the problem with this number, solve it, and compare the result with the truth.

    By default the families take turns.
    """
    rng = np.random.default_rng(number)
    family, allowed = family or FAMILIES[number % len(FAMILIES)], float(rng.choice(FAILURE_PROBABILITIES))
    load = family(rng, float(-ndtri(allowed)))
    best = brentq(lambda x: load.tail(x) - allowed, -10, 50)
    span = max(abs(best), 1.0)
    low, high = best - rng.uniform(0.3, 1) * span, best + rng.uniform(0.5, 1.5) * span
    names = [f"u{index}" for index in range(load.n_inputs)]

    values = [load.value, *load.other_scenarios]

    def simulator(x: float, scenario: int = 0, **inputs: float) -> dict[str, float]:
        excess = values[scenario](np.array([inputs[name] for name in names])) - x
        return {"g": float(excess > 0) - 0.5 if load.is_pass_fail else excess}

    problem: dict[str, Any] = {
        "variables": {"x": {"bounds": [low, high]}},
        "uncertain": {name: {"mean": 0, "sd": 1} for name in names},
        "objective": simulator,
        "minimize": "x",
        "subject_to": [f"chance(g <= 0) >= {1 - allowed!r}"],
        "max_evaluations": int(rng.choice([30, 40, 60])) + load.extra_budget,
        "seed": number,
    }
    if load.other_scenarios:
        problem["scenarios"] = {"scenario": list(range(len(values)))}
    result = solve(problem)
    x, (row,) = result.design["x"], result.chances
    return Verdict(
        family.__name__,
        allowed,
        truth=load.tail(x),
        least=1 - row["high"],
        most=1 - row["low"],
        is_claimed=result.status not in ("unconfirmed", "infeasible", "failed"),
        excess=(x - best) / (high - low),
        n_evaluations=result.nfev,
    )
