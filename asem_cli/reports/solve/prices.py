"""What each limit costs: the objective against every limit that binds."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.reports.canvas import legend_below, panels
from asem_cli.reports.solve.margins import margins
from asem_cli.store.bundles import rejoined
from asem_cli.store.study import Study

MAX_CALLS, MAX_LIMITS = 1_500, 6
# A limit binds if the result is within this share of the calls' usual distance from it.
TIGHT = 1e-3
# Each side of the limit is drawn as far as this share of its calls.
SHOWN = 0.75


class Price(NamedTuple):
    text: str
    # For each call. The result is the first.
    values: Vector
    margins: Vector
    objectives: Vector
    keeps_the_others: Mask


def prices(study: Study) -> list[Price]:
    """Of each limit that the result touches, or that alone keeps a better call out."""
    outcome, goal = study.outcome(), study.goal
    if goal.further or outcome.get("fun") is None or outcome.get("maxcv"):
        return []
    design = outcome["x"]
    at_result = margins(goal, goal.held_values(design), rejoined(goal, outcome), study.constraints_at(design))
    rows, objectives = [at_result], [outcome["fun"]]
    for number in study.offered[:: len(study.offered) // MAX_CALLS + 1] if at_result else []:
        entry = study.entries[number]
        if len(found := margins(goal, entry.x, entry.results, entry.constraints)) == len(at_result):
            rows.append(found)
            objectives.append(study.objective(number))
    if len(rows) < 2:
        return []
    inside = np.array([[each.margin for each in row] for row in rows])
    broken = inside < 0
    keeps_others = broken.sum(axis=1, keepdims=True) == broken
    is_better = goal.sign * np.array(objectives) < goal.sign * objectives[0]
    keeps_out = (broken & keeps_others & is_better[:, None]).any(axis=0)
    binds = keeps_out | (inside[0] < TIGHT * np.median(abs(inside), axis=0))
    return [
        Price(
            at_result[index].text,
            np.array([row[index].value for row in rows], dtype=float),
            inside[:, index],
            np.array(objectives),
            keeps_others[:, index],
        )
        for index in np.flatnonzero(binds)[:MAX_LIMITS].tolist()
    ]


def against_limits(figure: Figure, study: Study, found: list[Price]) -> None:
    for price, axes in zip(found, panels(figure, len(found)), strict=True):
        _panel(axes, price, study.goal.sign)
        axes.set(ylabel=study.objective_label)
    legend_below(figure, 3)


def _panel(axes: Axes, price: Price, sign: float) -> None:
    places, limit, label = _axis(price)
    is_finite = np.isfinite(places) & np.isfinite(price.objectives)
    kept = price.keeps_the_others & is_finite
    axes.plot(
        places[~kept],
        price.objectives[~kept],
        ".",
        color="silver",
        markersize=3,
        label="breaks another limit",
    )
    axes.plot(places[kept], price.objectives[kept], ".", color="C0", markersize=3, label="keeps the others")
    order = np.flatnonzero(kept)[np.argsort(-price.margins[kept], kind="stable")]
    best = sign * np.minimum.accumulate(sign * price.objectives[order])
    axes.step(places[order], best, where="post", color="C1", label="best if the limit were here")
    axes.plot(places[0], price.objectives[0], "*", color="C1", markersize=12, label="result")
    axes.axvline(limit, color="C3", linewidth=1, linestyle="--", label="limit")
    axes.set(xlabel=label[:50])
    axes.grid()
    reach = np.quantile(abs(price.margins[is_finite]), SHOWN)
    is_shown = abs(price.margins[order]) <= max(reach, abs(price.margins[0]))
    for set_range, shown in (
        (axes.set_xlim, np.append(places[order][is_shown], limit)),
        (axes.set_ylim, best[is_shown]),
    ):
        if len(shown) and (span := np.ptp(shown)) > 1e-9 * abs(shown).max():
            set_range(shown.min() - 0.15 * span, shown.max() + 0.15 * span)


def _axis(price: Price) -> tuple[Vector, float, str]:
    """The limited value itself if the limit is one number on one side, and else the excess."""
    for side in (1, -1):
        ends = price.values + side * price.margins
        if np.allclose(ends, ends[0], rtol=1e-6, atol=1e-9 * np.median(abs(price.values))):
            return price.values, float(ends[0]), price.text
    return -price.margins, 0.0, f"excess over {price.text}"
