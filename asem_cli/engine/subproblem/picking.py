"""Picking a value for each discrete variable at once, by HiGHS, on the effects that each has alone."""

from typing import Any

import numpy as np

from asem_cli.engine.core.libraries import in_own_thread
from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.problem import LIMIT_PRICE, RULE_PRICE, Cheap

# An integer with more values in the box gets one slope, and not an effect for each value.
MAX_OPTIONS = 16
OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    # Nodes and never seconds, so that a seed fixes the run.
    "mip_max_nodes": 20,
    "mip_rel_gap": 5e-3,
    # These cost more than they gain on a model that is only roughly right.
    "presolve": "off",
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 5,
    "mip_detect_symmetry": False,
}
NEGLIGIBLE = 1e-8
# Above HiGHS's tolerance.
MARGIN = 1e-5
MAX_ROWS = 300


def pick(cheap: Cheap, x: Vector, avoided: Vector, most_changes: int | None = None) -> Vector | None:
    """`avoided` has a point in each row whose discrete values must not all recur."""
    # SciPy's own copy of HiGHS prints to stdout now and then, whatever it is told.
    import highspy

    table, program = _Table(cheap, x), highspy.HighsLp()
    rows, upper = table.rows(avoided, most_changes)
    if not np.isfinite(rows.sum() + upper.sum() + table.costs.sum()):
        return None
    program.num_row_, program.num_col_ = rows.shape
    program.col_cost_, (program.col_lower_, program.col_upper_) = table.costs, table.bounds
    program.row_lower_, program.row_upper_ = np.full(len(upper), -np.inf), upper
    program.integrality_ = [highspy.HighsVarType(int(each)) for each in table.is_whole]
    columns, places = np.nonzero(abs(rows.T) > NEGLIGIBLE)
    matrix = program.a_matrix_
    matrix.start_, matrix.index_ = np.searchsorted(columns, np.arange(rows.shape[1] + 1)), places
    matrix.value_ = rows[places, columns]
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.passModel(program)
    if in_own_thread(solver.run) in (None, highspy.HighsStatus.kError):
        return None
    solution = solver.getSolution()
    return table.point(np.array(solution.col_value)) if solution.value_valid else None


class _Table:
    """A column for each other value of a short variable, and one for each long or real one.

    After them come the height of the worst case, and the slacks of the limits and of the rules.
    """

    def __init__(self, cheap: Cheap, x: Vector) -> None:
        self._cheap, self._x, space = cheap, x, cheap.space
        is_short = space.integer & ((cheap.high - cheap.low < MAX_OPTIONS) | space.unordered)
        options = [
            (index, value)
            for index in np.flatnonzero(cheap.free & is_short).tolist()
            for value in np.arange(cheap.low[index], cheap.high[index] + 1).tolist()
            if value != x[index]
        ]
        self._long = np.flatnonzero(cheap.free & ~is_short)
        self._owners = np.array([index for index, _ in options], dtype=int)
        self._values = np.array([value for _, value in options])
        # A long integer's column counts whole steps.
        self._units = np.where(space.integer, 1.0, cheap.units)[self._long]
        probes = np.where(space.integer[self._long], 1.0, 1e-4) * np.where(
            (x < cheap.high)[self._long], 1, -1
        )
        count = len(options) + len(self._long)
        points = np.tile(x, (count + 1, 1))
        points[1 + np.arange(count), np.append(self._owners, self._long)] = np.append(
            self._values, x[self._long] + probes * self._units
        )
        found = (cheap.additive or cheap.outlook)(points)
        self._per = np.append(np.ones(len(options)), probes)[:, None]
        low, high = (
            np.append(np.full(len(options), end), (side - x)[self._long] / self._units)
            for end, side in ((0.0, cheap.low), (1.0, cheap.high))
        )
        self._ends = low.clip(-1e9), high.clip(None, 1e9)
        self._found = found
        smooth = found._replace(worst=found.worst[:, :0]).objective()[:, None]
        costs = self._effects(smooth)[0]
        self._scale = (
            float(max(abs(costs).max(initial=0.0), abs(self._effects(found.worst)).max(initial=0.0))) or 1.0
        )
        self.costs = np.append(costs / self._scale, [1.0, LIMIT_PRICE, RULE_PRICE])
        self.is_whole = np.concatenate([np.ones(len(options)), space.integer[self._long], np.zeros(3)])
        self.bounds = (
            np.append(self._ends[0], [-np.inf if found.worst.size else 0, 0, 0]),
            np.append(self._ends[1], [np.inf] * 3),
        )

    def rows(self, avoided: Vector, most_changes: int | None) -> tuple[Vector, Vector]:
        """With their upper ends."""
        found, is_discrete = self._found, not (~self._cheap.space.integer[self._long]).any()
        worst = found.worst - found.worst[:1].max(initial=-np.inf)
        blocks = [
            self._constraints(worst, 0, self._scale),
            self._constraints(found.limits, 1),
            self._constraints(found.rules, 2, is_strict=is_discrete),
            self._constraints(np.hstack([found.equalities, -found.equalities]), 2),
        ]
        one_each = np.equal.outer(np.unique(self._owners), self._owners)
        counts = [(one_each, np.ones(len(one_each))), self._cuts(avoided)]
        counts += [(np.ones((1, len(self._owners))), np.array([float(most_changes)]))] if most_changes else []
        blocks += [
            (np.pad(rows.astype(float), ((0, 0), (0, len(self._long) + 3))), upper) for rows, upper in counts
        ]
        return np.vstack([rows for rows, _ in blocks]), np.concatenate([upper for _, upper in blocks])

    def point(self, solution: Vector) -> Vector:
        x, count = self._x.copy(), len(self._owners)
        chosen = solution[:count] > 0.5
        x[self._owners[chosen]] = self._values[chosen]
        x[self._long] += solution[count:-3] * self._units
        return np.where(self._cheap.space.integer, np.rint(x), x).clip(self._cheap.low, self._cheap.high)

    def _effects(self, values: Vector) -> Vector:
        """A row for each function."""
        values = np.nan_to_num(values, nan=1e30, posinf=1e30, neginf=-1e30)
        effects: Vector = ((values[1:] - values[0]) / self._per).T
        return effects

    def _constraints(
        self, values: Vector, slack: int, size: float | None = None, *, is_strict: bool = False
    ) -> tuple[Vector, Vector]:
        effects, now = self._effects(values), np.nan_to_num(values[0], nan=1e30, posinf=1e30, neginf=-1e30)
        # One wild effect must not shrink all the others below the tolerance.
        typical = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in abs(effects)])
        sizes = typical if size is None else np.full(len(now), size)
        effects, now = (effects / sizes[:, None]).clip(-1e4, 1e4), (now / sizes).clip(-1e7, 1e7)
        if is_strict:
            # A strict inequality shows as an excess that is just above 0 where its sides are equal.
            scaled = values / sizes
            now = now + MARGIN * ((scaled > 0) & (scaled < MARGIN)).any(axis=0)
        rises = np.maximum(effects * self._ends[0], effects * self._ends[1]).sum(axis=1)
        kept = np.flatnonzero((now + rises > 0) | (size is not None))
        kept = kept[np.argsort(-now[kept], kind="stable")[:MAX_ROWS]] if len(kept) > MAX_ROWS else kept
        slacks = np.zeros((len(kept), 3))
        slacks[:, slack] = -1
        return np.hstack([effects[kept], slacks]), -now[kept]

    def _cuts(self, avoided: Vector) -> tuple[Vector, Vector]:
        cheap, whole = self._cheap, self._cheap.space.integer
        if whole[self._long].any():
            return np.empty((0, len(self._owners))), np.empty(0)
        inside = avoided[((cheap.low <= avoided) & (avoided <= cheap.high))[:, whole].all(axis=1)]
        is_chosen = inside[:, self._owners] == self._values
        stays = inside[:, self._owners] == self._x[self._owners]
        return is_chosen * 1.0 - stays, is_chosen.sum(axis=1) - 1.0
