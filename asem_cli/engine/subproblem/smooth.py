"""A cheap problem with every variable taken for real: sequential quadratic programming.

Squares get the Gauss–Newton Hessian, absolute values are reweighted into squares, and BFGS learns the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.problem import Cheap, Outlook
from asem_cli.engine.subproblem.program import Program, Step

MAX_ITERATIONS = 30
# An iteration costs the cube of the variables, so large problems get fewer.
ITERATIONS_TIMES_SIZE = 800
# Shares of a step, all tried at once.
LENGTHS = 0.35 ** np.arange(7)
SETTLED = 1e-6
MAX_CORRECTIONS = 15


class Solution(NamedTuple):
    x: Vector
    multipliers: Vector
    # The last program, and the point from which its steps start.
    program: Program | None
    origin: Vector


def solve_smooth(cheap: Cheap, x: Vector, iterations: int = MAX_ITERATIONS) -> Solution:
    free, found = cheap.free, Solution(x, np.empty(0), None, x)
    units, size = cheap.units[free], int(free.sum())
    if not size:
        return found
    at, slopes = cheap.linearised(x)
    learnt = _first_hessian(slopes)
    prices = np.zeros(at.constraints().shape[1])
    for _ in range(min(iterations, ITERATIONS_TIMES_SIZE // size + 2)):
        low, high = (cheap.low - x)[free] / units, (cheap.high - x)[free] / units
        program, advice = _advise(learnt, at, slopes, low, high)
        if advice is None:
            break
        found = Solution(x, advice.multipliers, program, x)
        prices = np.maximum(1.5 * abs(advice.multipliers), (prices + abs(advice.multipliers)) / 2)
        points = np.tile(x, (len(LENGTHS), 1))
        points[:, free] += LENGTHS[:, None] * advice.step * units
        points = points.clip(cheap.low, cheap.high)
        merits, before = _merit(cheap.outlook(points), prices), _merit(at, prices)[0]
        if not (better := np.flatnonzero(merits < before)).size:
            break
        chosen = int(
            better[0] if merits[better[0]] <= before + (merits.min() - before) / 2 else merits.argmin()
        )
        x, step, old = points[chosen], LENGTHS[chosen] * advice.step, slopes
        found = found._replace(x=x)
        if abs(step).max() < SETTLED:
            break
        at, slopes = cheap.linearised(x)
        learnt = bfgs_update(
            learnt, step, _slope_of_lagrangian(slopes, advice) - _slope_of_lagrangian(old, advice)
        )
    return found


def restore(cheap: Cheap, x: Vector, is_done: Callable[[Vector], bool]) -> Vector | None:
    """The shortest Newton steps to where every constraint holds. Each aims a little further inside."""
    free, previous = cheap.free, np.inf
    units = cheap.units[free]
    for turn in range(MAX_CORRECTIONS):
        if is_done(x):
            return x
        if not free.any():
            return None
        at, slopes = cheap.linearised(x)
        lengths = np.linalg.norm(np.hstack(slopes[4:]), axis=0)
        violations = at.violations()[0]
        if (violations[lengths == 0] > 1e-9).any():
            return None
        # In steps of the size of the violation, so that the program's tolerance is a share of that.
        floor = 1e-15 * 4**turn * float(np.linalg.norm(x[free] / units) + 1e-3)
        reach = max(float((violations / (lengths + 1e-100)).max(initial=0.0)), floor)
        if reach > 0.9 * previous and reach > 1e3 * floor and turn > 3:
            return None
        previous, inequalities = reach, len(lengths) - at.equalities.shape[1]
        margins = (floor + 1e-9 * reach) * lengths[:inequalities]
        inside = at._replace(
            limits=at.limits + margins[: at.limits.shape[1]], rules=at.rules + margins[at.limits.shape[1] :]
        )
        scaled = Outlook(*(each * reach for each in slopes))._replace(worst=slopes.worst[:, :0])
        box = ((side - x)[free] / units / reach for side in (cheap.low, cheap.high))
        low, high = (each.clip(-1e12, 1e12) for each in box)
        programs = (
            Program(np.eye(len(units)), np.zeros(len(units)), each._replace(worst=at.worst[:, :0]), scaled)
            for each in (inside, at)
        )
        if (advice := next(filter(None, (each.solve(low, high) for each in programs)), None)) is None:
            return None
        x = x.copy()
        x[free] += advice.step * reach * units
        x = x.clip(cheap.low, cheap.high)
    return None


def _advise(
    learnt: Vector, at: Outlook, slopes: Outlook, low: Vector, high: Vector
) -> tuple[Program, Step | None]:
    sizes = abs(at.absolutes[0])
    roots = np.sqrt(2 * np.maximum(sizes, 1e-6 * sizes.max(initial=0.0)) + 1e-100)
    residuals = np.append(at.squares[0], at.absolutes[0] / roots)
    jacobian = np.hstack([slopes.squares, slopes.absolutes / roots])
    gradient = slopes.rest.sum(axis=1) + 2 * jacobian @ residuals
    program = Program(learnt + 2 * jacobian @ jacobian.T, gradient, at, slopes)
    if (
        len(residuals)
        and not (learnt.any() or at.worst.size)
        and np.isfinite(jacobian.sum() + residuals.sum())
    ):
        # The Hessian has the square of the Jacobian's condition, which a bad fit cannot afford.
        step = np.linalg.lstsq(jacobian.T, -residuals)[0]
        constraints = at.constraints()[0] + step @ np.hstack(slopes[4:])
        if (
            (low <= step).all()
            and (step <= high).all()
            and not at.equalities.size
            and (constraints <= 0).all()
        ):
            return program, Step(step, np.zeros(len(constraints)), np.empty(0), 0.0)
    return program, program.solve_somehow(low, high)


def _first_hessian(slopes: Outlook) -> Vector:
    """So flat that the first step reaches the edge of the box."""
    slope = max(abs(slopes.rest.sum(axis=1)).max(), abs(slopes.worst).max(initial=0.0))
    hessian: Vector = 0.1 * slope * np.eye(len(slopes.rest))
    return hessian


def _merit(found: Outlook, prices: Vector) -> Vector:
    merit: Vector = found.objective() + found.violations() @ prices
    return merit


def _slope_of_lagrangian(slopes: Outlook, advice: Step) -> Vector:
    slope: Vector = (
        slopes.rest.sum(axis=1) + slopes.worst @ advice.weights + np.hstack(slopes[4:]) @ advice.multipliers
    )
    return slope


def bfgs_update(hessian: Vector, step: Vector, change: Vector) -> Vector:
    """Return B − Bs·(Bs)ᵀ / sᵀBs + y·yᵀ / sᵀy, for a step s over which the gradient changes by y.

    Powell's damping moves y towards Bs until sᵀy ≥ 0.2·sᵀBs, which keeps the result positive definite
    (Nocedal and Wright, Numerical Optimization, procedure 18.2).
    """
    pushed = hessian @ step
    curvature, seen = float(step @ pushed), float(step @ change)
    if not curvature > 0:
        return hessian + max(seen, 0.0) / float(step @ step) * np.eye(len(step))
    if seen < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - seen)
        change = share * change + (1 - share) * pushed
    updated: Vector = (
        hessian - np.outer(pushed, pushed) / curvature + np.outer(change, change) / (step @ change)
    )
    return updated
