"""The standard errors of a fit, from the calls that the search has made anyway.

The Jacobian comes from pairs of calls that differ in one variable alone. The errors are the roots of the
diagonal of s²(JᵀJ)⁻¹, where s² is the sum of squares over the degrees of freedom.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.formulas.cutting import shape_of
from asem_cli.formulas.functions import joined
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.rounding import Rounding
from asem_cli.simulator.outcome import Results

# Slopes that were measured further than this share of a variable's size from the result do not hold there.
FARTHEST = 0.05
NEAREST_CALLS = 300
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


def standard_errors(goal: Goal, calls: Sequence[Stored], at_best: Sequence[Stored]) -> Uncertainty:
    designs, none = goal.designs, Uncertainty({}, [])
    if not at_best or (misfit := residuals(goal, at_best[0].x, at_best[0].results)) is None:
        return none
    best = at_best[0].x
    shown = goal.shown_values(best)
    space = designs.space
    reals = [
        index
        for index in np.flatnonzero(~space.integer & (space.lower < space.upper)).tolist()
        if shown[index] is not None
    ]
    if not reals:
        return none
    if len(misfit) <= len(reals):
        is_short = len(misfit) < len(reals)
        return Uncertainty(
            {}, ["There are fewer squares than real variables, so other designs fit as well."] * is_short
        )
    found = _jacobian(goal, calls, at_best[0], reals)
    if found is None:
        return Uncertainty(
            {}, ["There are no standard errors, since no slopes were measured at this design."]
        )
    jacobian, error = found
    lengths = np.linalg.norm(jacobian, axis=0)
    _, values, axes = np.linalg.svd(jacobian / (lengths + 1e-300), full_matrices=False)
    is_lost = values < max(DEPENDENT, error)
    covariance = axes[~is_lost].T / values[~is_lost] ** 2 @ axes[~is_lost]
    spreads = np.sqrt(covariance.diagonal())
    is_unfixed = np.linalg.norm(axes[is_lost], axis=0) > 0.01
    errors = np.where(
        is_unfixed,
        np.inf,
        spreads / (lengths + 1e-300) * np.sqrt(misfit @ misfit / (len(misfit) - len(reals))),
    )
    correlations = abs(covariance) / (np.outer(spreads, spreads) + 1e-300) - np.eye(len(reals))
    labels = np.array(designs.labels)[reals]
    groups = {
        "The fit does not depend on {}.": lengths == 0,
        "The data cannot tell {} apart: other values fit as well.": is_unfixed & (lengths > 0),
        "The data can hardly tell {} apart: their errors are almost fully correlated.": (
            correlations > CORRELATED
        ).any(axis=0)
        & ~is_unfixed,
    }
    by_slot: list[float | None] = [None] * len(best)
    for index, each in zip(reals, errors.tolist(), strict=True):
        by_slot[index] = each
    fitted = [name for name, place in designs.places.items() if set(by_slot[place]) != {None}]
    by_name = {name: each for name, each in designs.design(by_slot).items() if name in fitted}
    return Uncertainty(
        by_name, [text.format(", ".join(labels[chosen])) for text, chosen in groups.items() if chosen.any()]
    )


def _jacobian(
    goal: Goal, calls: Sequence[Stored], best: Stored, reals: list[int]
) -> tuple[Vector, float] | None:
    """With a column for each of the reals, and the relative error of the worst column."""
    others = [index for index in range(len(best.x)) if index not in reals]
    alike = [
        each
        for each in calls
        if all(each.x[index] == best.x[index] for index in others) and not goal.lacks(each.results)
    ]
    points, centre = (
        np.array([[each.x[index] for index in reals] for each in alike], dtype=float),
        np.array([best.x[index] for index in reals], dtype=float),
    )
    sizes = (
        np.maximum(abs(centre), 0.01 * np.median(abs(points - centre), axis=0) + 0.01 * abs(points[0]))
        + 1e-300
    )
    nearest = np.argsort(abs((points - centre) / sizes).max(axis=1), kind="stable")[:NEAREST_CALLS]
    offsets, misfit = (points[nearest] - centre) / sizes, _residuals(goal, best)
    rounding = Rounding()
    moved = [rounding.moved(alike[row].results) for row in nearest[:3].tolist()][-1] and rounding.moved(
        best.results
    )
    blurred = residuals(goal, best.x, moved) if moved else None
    noise = 0.0 if blurred is None else float(np.linalg.norm(blurred - misfit))
    noise += 1e-15 * max(float(np.linalg.norm(np.atleast_1d(each))) for each in best.results.values())
    differs = offsets[:, None] != offsets[None]
    firsts, seconds = np.nonzero(np.triu(differs.sum(axis=2) == 1))
    columns, worst = [], 0.0
    for column in range(len(reals)):
        pairs = np.flatnonzero(differs[firsts, seconds, column])
        distances = abs(offsets[firsts[pairs]] + offsets[seconds[pairs]]).max(axis=1) / 2
        steps = abs(offsets[firsts[pairs], column] - offsets[seconds[pairs], column])
        options = []
        for pair in np.argsort(distances + steps**2, kind="stable")[:8].tolist():
            first, second = (alike[nearest[each[pairs[pair]]]] for each in (firsts, seconds))
            change = _residuals(goal, second) - _residuals(goal, first)
            blur = noise / size if (size := float(np.linalg.norm(change))) else 0.0
            step = float(second.x[reals[column]]) - float(first.x[reals[column]])
            options.append(
                (
                    distances[pair] + steps[pair] ** 2 + blur + (1e-3 if not size else 0),
                    blur + steps[pair] * 0.1,
                    change / step,
                )
            )
        if not options:
            return None
        distance, error, slope = min(options, key=lambda each: each[0])
        if distance > FARTHEST:
            return None
        columns.append(slope)
        worst = max(worst, min(error, 1e-3))
    return np.column_stack(columns), worst


def _residuals(goal: Goal, call: Stored) -> Vector:
    found = residuals(goal, call.x, call.results)
    assert found is not None
    return found
