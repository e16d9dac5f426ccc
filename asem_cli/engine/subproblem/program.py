"""The quadratic program of one step on a cheap problem, solved by DAQP."""

from typing import NamedTuple

import daqp
import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.problem import LIMIT_PRICE, RULE_PRICE, Outlook

NONE = 1e30
# Rows have length 1 and steps are about 1 in size, so this is near what round-off allows.
TOLERANCE = 1e-11
# No more rows than variables can bind, so a few times as many are enough for one step.
ROWS_PER_VARIABLE, MORE_ROWS = 3, 40


class Step(NamedTuple):
    step: Vector
    # Of each constraint, and of each piece of the worst case.
    multipliers: Vector
    weights: Vector
    # Of the program's objective.
    value: float


class Program:
    """Minimise gᵀd + ½dᵀHd + max(worst), with the pieces and the constraints linearised."""

    def __init__(self, hessian: Vector, gradient: Vector, at: Outlook, slopes: Outlook) -> None:
        size, pieces = len(gradient), slopes.worst.T
        self._size = size
        self._scale = (
            max(
                abs(gradient).max(initial=0.0),
                abs(pieces).max(initial=0.0),
                1e-3 * abs(hessian).max(initial=0.0),
            )
            or 1.0
        )
        rows, values = np.hstack(slopes[4:]).T, at.constraints()[0]
        self._lengths = np.linalg.norm(rows, axis=1) + 1e-12 * abs(values) + 1e-100
        values, limits, inequalities = (
            values / self._lengths,
            at.limits.shape[1],
            len(values) - at.equalities.shape[1],
        )
        most = ROWS_PER_VARIABLE * size + MORE_ROWS
        self._kept = np.append(
            np.argsort(-values[:inequalities], kind="stable")[:most], np.arange(inequalities, len(values))
        )
        self._is_equality, self._is_limit = self._kept >= inequalities, self._kept < limits
        self._rows, self._values = (rows / self._lengths[:, None])[self._kept], values[self._kept]
        self._kept_pieces, self._count_pieces = np.argsort(-at.worst[0], kind="stable")[:most], len(pieces)
        self._pieces = pieces[self._kept_pieces] / self._scale
        self._gaps = (at.worst[0] - at.worst.max(initial=-np.inf))[self._kept_pieces] / self._scale
        self._hessian, self._gradient = hessian / self._scale, gradient / self._scale

    def solve(self, low: Vector, high: Vector, *, is_elastic: bool = False) -> Step | None:
        """With `is_elastic`, constraints may be broken at a price."""
        size, count, pieces = self._size, len(self._rows), len(self._pieces)
        # After the step come the height of the worst case, and the slacks of the limits and of the rules.
        hessian = np.diag(np.append(np.full(size, 1e-11), [1e-4, 1.0, 1.0]))
        hessian[:size, :size] += self._hessian
        gradient = np.append(self._gradient, [1.0, LIMIT_PRICE, RULE_PRICE])
        rows = np.zeros((count + pieces, size + 3))
        rows[:count, :size], rows[count:, :size], rows[count:, size] = self._rows, self._pieces, -1.0
        upper, lower = np.append(-self._values, -self._gaps), np.full(count + pieces, -NONE)
        equalities = np.flatnonzero(self._is_equality)
        if is_elastic:
            rows = np.vstack([rows, -rows[equalities]])
            upper, lower = np.append(upper, -upper[equalities]), np.append(lower, lower[equalities])
            rows[:count, size + 1] = np.where(self._is_limit, -1.0, 0.0)
            rows[:count, size + 2] = np.where(self._is_limit, 0.0, -1.0)
            rows[count + pieces :, size + 2] = -1.0
        else:
            lower[equalities] = upper[equalities] - TOLERANCE
        used = np.append(np.ones(size, dtype=bool), [pieces > 0, is_elastic, is_elastic])
        if not np.isfinite(hessian.sum() + gradient.sum() + rows.sum() + upper.sum()):
            return None
        found, value, flag, info = daqp.solve(
            np.ascontiguousarray(hessian[np.ix_(used, used)]),
            gradient[used],
            np.ascontiguousarray(rows[:, used]),
            np.concatenate([np.append(high, [NONE] * 3)[used], upper]),
            np.concatenate([np.append(low - TOLERANCE, [-NONE, 0, 0])[used], lower]),
            primal_tol=TOLERANCE,
            iter_limit=20 * size + 200,
        )
        if flag < 1 or not np.isfinite(found.sum()):
            return None
        duals = info["lam"][used.sum() :]
        multipliers = np.zeros(len(self._lengths))
        weights = np.zeros(self._count_pieces)
        multipliers[self._kept], weights[self._kept_pieces] = duals[:count], duals[count : count + pieces]
        if is_elastic:
            multipliers[self._kept[equalities]] -= duals[count + pieces :]
        return Step(
            found[:size].clip(low, high), multipliers * self._scale / self._lengths, weights, float(value)
        )

    def solve_somehow(self, low: Vector, high: Vector) -> Step | None:
        return self.solve(low, high) or self.solve(low, high, is_elastic=True)
