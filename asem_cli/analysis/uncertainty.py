"""The standard errors of a fit, from the calls that the search has made anyway.

The errors are the roots of the diagonal of s²(JᵀJ)⁻¹, where s² is the sum of squares over the degrees of
freedom. Equality rules confine the variables to a plane, and J is taken within that.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from asem_cli.analysis.slopes import Slopes, slopes_at_zero
from asem_cli.engine.core.space import Vector
from asem_cli.formulas.cutting import shape_of
from asem_cli.formulas.functions import joined
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice, Logarithmic
from asem_cli.problem.rounding import Rounding
from asem_cli.problem.rules import Rules
from asem_cli.simulator.outcome import Results

# A slope counts from so many times its own error on.
AUDIBLE = 4
# A slope that is lost in an error below this share of the others is none. Above, it was not measured.
WELL_MEASURED = 0.05
NO_SLOPES = (
    "There are no standard errors, since the calls near this design do not show its slopes well enough."
)
# The data cannot tell variables apart if a mix of them has an effect this much smaller than each has alone.
DEPENDENT = 1e-6
# They can hardly do so beyond this correlation.
CORRELATED = 0.9999


class Stored(Protocol):
    @property
    def x(self) -> Sequence[Choice]: ...

    @property
    def results(self) -> Results: ...


class Uncertainty(NamedTuple):
    # By name. A vector has a list, with None for an element that has no error.
    errors: dict[str, Any]
    warnings: list[str]


def residuals(goal: Goal, x: Sequence[Choice], results: Results) -> Vector | None:
    """None unless the objective is a sum of squares."""
    objective = goal.reading(results).objective
    shape = shape_of(objective, goal.sign) if objective and not goal.further else None
    if (
        not shape
        or shape.absolutes
        or shape.worst
        or any(each.has_results or each.has_variables for each in shape.rest)
    ):
        return None
    if not any(each.has_results for each in shape.squares):
        return None
    found: Vector = joined(*goal.evaluation(x, results).all(shape.squares))[0]
    return found


def standard_errors(goal: Goal, calls: Iterable[Stored], at_best: Sequence[Stored]) -> Uncertainty:
    """`at_best` has several calls only under noise."""
    designs, space = goal.designs, goal.designs.space
    if not at_best or residuals(goal, at_best[0].x, at_best[0].results) is None:
        return Uncertainty({}, [])
    best = at_best[0].x
    is_on = np.array([each is not None for each in goal.shown_values(best)])
    reals = np.flatnonzero(~space.integer & (space.lower < space.upper) & is_on)
    if not len(reals):
        return Uncertainty({}, [])
    around = _Around(goal, calls, at_best, reals)
    count, free = around.count_points, around.plane.shape[1]
    if count <= free or not free:
        too_few = "There are fewer squares than real variables, so other designs fit as well."
        return Uncertainty({}, [too_few] * (count < free))
    if (found := around.slopes()) is None:
        return Uncertainty({}, [NO_SLOPES])
    covariance, lost = _inverse(found)
    covariance, lost = around.plane @ covariance @ around.plane.T, around.plane @ lost
    spreads, is_unfixed = np.sqrt(covariance.diagonal()), np.linalg.norm(lost, axis=1) > 0.01
    deviation = np.linalg.norm(around.misfit) / np.sqrt(count - free + lost.shape[1])
    errors = np.where(is_unfixed, np.inf, spreads * around.sizes * deviation)
    correlations = abs(covariance) / (np.outer(spreads, spreads) + 1e-300) - np.eye(len(reals))
    is_idle = ~(found.jacobian @ around.plane.T).any(axis=0) & is_unfixed
    is_correlated = (correlations > CORRELATED).any(axis=0) & ~is_unfixed & (free == len(reals))
    groups = {
        "The fit does not depend on {}.": is_idle,
        "The data cannot tell {} apart: other values fit as well.": is_unfixed & ~is_idle,
        "The data can hardly tell {} apart: their errors are almost fully correlated.": is_correlated,
    }
    labels, by_place = (
        np.array(designs.labels)[reals],
        dict(zip(reals.tolist(), errors.tolist(), strict=True)),
    )
    by_slot = [by_place.get(index) for index in range(len(best))]
    fitted = [name for name, place in designs.places.items() if set(by_slot[place]) != {None}]
    return Uncertainty(
        {name: each for name, each in designs.design(by_slot).items() if name in fitted},
        [text.format(", ".join(labels[chosen])) for text, chosen in groups.items() if chosen.any()],
    )


class _Around:
    """The calls that differ from the best in these reals alone, as offsets in shares of the reals' sizes."""

    def __init__(
        self, goal: Goal, calls: Iterable[Stored], at_best: Sequence[Stored], reals: np.ndarray
    ) -> None:
        self._goal, self._best, self._reals = goal, at_best[0], reals
        best, others = self._best.x, np.setdiff1d(np.arange(len(self._best.x)), reals).tolist()
        length = len(self._residuals(self._best))
        alike = (each for each in calls if all(each.x[index] == best[index] for index in others))
        found = [(each, self._residuals(each)) for each in alike]
        found = [(each, row) for each, row in found if len(row) == length and np.isfinite(row).all()]
        self._calls, self._values = [each for each, _ in found], np.array([row for _, row in found])
        is_best = [each.x == best for each in self._calls]
        self.misfit = self._values[is_best].mean(axis=0)
        # A point that a mask or a weight of 0 leaves out gives no degree of freedom.
        self.count_points = int(self._values.any(axis=0).sum())
        points = np.array([[each.x[index] for index in reals] for each in self._calls], dtype=float)
        centre = points[is_best][0]
        self.sizes = np.maximum(
            abs(centre), 0.01 * (np.median(abs(points - centre), axis=0) + abs(points[0]))
        )
        self.sizes += 1e-300
        self.plane = self._plane()
        self._offsets = (points - centre) / self.sizes @ self.plane

    def slopes(self) -> Slopes | None:
        """Along the plane's axes. One that has no effect gets a column of zeros."""
        counted, roughness = np.ones(self.plane.shape[1]), self._least_roughness()
        # The search may have let such a one wander, which takes no call further away.
        for _ in range(2):
            if (found := slopes_at_zero(self._offsets, self._values, roughness, counted)) is None:
                return None
            lengths, errors = np.linalg.norm(found.jacobian, axis=0), np.sqrt(found.covariance.diagonal())
            counted = 1.0 * (lengths > np.maximum(AUDIBLE * errors, 1e-12 * lengths.max()))
            if counted.all() or not counted.any():
                break
        if found is None or (errors > WELL_MEASURED * np.where(counted, 2 * lengths, lengths.max())).any():
            return None
        return found._replace(jacobian=found.jacobian * counted)

    def _plane(self) -> Vector:
        """Axes along which the equality rules stay kept, as columns."""
        from scipy.linalg import null_space

        designs, rules, columns = self._goal.designs, Rules(self._goal), []
        x = designs.locate(self._best.x)
        assert x is not None
        for index, size in zip(self._reals.tolist(), self.sizes, strict=True):
            kind = designs.slots[index].kind
            step = np.eye(len(x))[index] * 1e-6 * (1.0 if isinstance(kind, Logarithmic) else size)
            ends = np.array([x - step, x + step])
            moved = np.diff(kind.relaxed(ends[:, index], None))[0] / size
            columns.append(np.diff(rules.excesses(ends)[1], axis=0)[0] / (moved + 1e-300))
        normals = np.nan_to_num(np.array(columns).T)
        normals = normals[normals.any(axis=1)]
        if not len(normals):
            return np.eye(len(columns))
        return np.asarray(null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True), rcond=1e-6))

    def _least_roughness(self) -> float:
        """What printing, or else the floats themselves, leave of the results that vary."""
        best, rounding = self._best, Rounding()
        varying = [
            name
            for name, value in best.results.items()
            if any(not np.array_equal(value, each.results.get(name, [])) for each in self._calls)
        ]
        for call in (*self._calls[-3:], best):
            moved = rounding.moved({name: call.results[name] for name in varying if name in call.results})
        moved = moved or {name: best.results[name] * (1 + 1e-15) for name in varying}
        blurred = residuals(self._goal, best.x, {**best.results, **moved})
        is_alike = blurred is not None and len(blurred) == len(self.misfit)
        return (
            float(np.linalg.norm(blurred - self._residuals(best)))
            if blurred is not None and is_alike
            else 0.0
        )

    def _residuals(self, call: Stored) -> Vector:
        found = residuals(self._goal, call.x, call.results)
        assert found is not None
        return found


def _inverse(slopes: Slopes) -> tuple[Vector, Vector]:
    """Of JᵀJ, without the mixes of variables whose effect is lost in error. Then those, as columns."""
    lengths = np.linalg.norm(slopes.jacobian, axis=0)
    units = np.where(lengths > 0, lengths, 1.0)
    _, values, axes = np.linalg.svd(slopes.jacobian / units, full_matrices=False)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", axes / units, slopes.covariance, axes / units).clip(0))
    is_lost = values < np.maximum(DEPENDENT, 2 * errors)
    kept = axes[~is_lost] / units
    return kept.T / values[~is_lost] ** 2 @ kept, axes[is_lost].T
