"""This module plots the objective against each active constraint, to show what that constraint costs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.display.figures import add_legend_below, add_panel_grid
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.study.reports.margins import compute_margins, margins_at_result
from asem_cli.study.reports.plots import thin_evenly
from asem_cli.study.store.study import Study

MAX_EVALUATIONS, MAX_CONSTRAINTS = 1_500, 6
# A constraint is active if the result's margin is below this fraction of the median absolute margin.
ACTIVE_TOLERANCE = 1e-3
# A panel reaches to this quantile of the absolute margins, and this fraction of its span beyond.
SHOWN_MARGIN_QUANTILE, AXIS_PADDING = 0.75, 0.15


class ConstraintTradeOff(NamedTuple):
    """A trade-off is the data of one constraint's panel. Each array has the result, then the evaluations."""

    text: str
    # These are the values of the constrained quantity.
    values: Vector
    margins: Vector
    objectives: Vector
    satisfies_others: Mask


def constraint_trade_offs(study: Study) -> list[ConstraintTradeOff]:
    """Return the trade-off of each constraint that is active, or that alone excludes a better evaluation."""
    outcome, formulation = study.outcome(), study.formulation
    if formulation.further_objectives or outcome.get("fun") is None or outcome.get("maxcv"):
        return []
    if not (at_result := margins_at_result(study)):
        return []
    rows, objectives = [at_result], [outcome["fun"]]
    for entry_index in thin_evenly(study.allowed_indices, MAX_EVALUATIONS):
        entry = study.entries[entry_index]
        entry_margins = compute_margins(formulation, entry.x, entry.results, entry.constraints)
        if len(entry_margins) == len(at_result):
            rows.append(entry_margins)
            objectives.append(study.objective(entry_index))
    if len(rows) < 2:
        return []
    margin_matrix = np.array([[margin.margin for margin in row] for row in rows])
    is_violated = margin_matrix < 0
    # A row satisfies the other constraints if this one accounts for all of its violations.
    satisfies_others = is_violated.sum(axis=1, keepdims=True) == is_violated
    is_better = formulation.sign * np.array(objectives) < formulation.sign * objectives[0]
    excludes_better = (is_violated & satisfies_others & is_better[:, None]).any(axis=0)
    is_active = margin_matrix[0] < ACTIVE_TOLERANCE * np.median(abs(margin_matrix), axis=0)
    return [
        ConstraintTradeOff(
            at_result[index].text,
            np.array([row[index].value for row in rows], dtype=float),
            margin_matrix[:, index],
            np.array(objectives),
            satisfies_others[:, index],
        )
        for index in np.flatnonzero(is_active | excludes_better)[:MAX_CONSTRAINTS].tolist()
    ]


def plot_constraint_trade_offs(figure: Figure, study: Study, trade_offs: list[ConstraintTradeOff]) -> None:
    for trade_off, axes in zip(trade_offs, add_panel_grid(figure, len(trade_offs)), strict=True):
        _plot_trade_off(axes, trade_off, study.formulation.sign)
        axes.set(ylabel=study.objective_label)
    add_legend_below(figure, 3)


def _plot_trade_off(axes: Axes, trade_off: ConstraintTradeOff, sign: float) -> None:
    """Plot the evaluations, and the best objective among them as the constraint is relaxed."""
    positions, threshold, axis_label = _constraint_axis(trade_off)
    objectives, margins = trade_off.objectives, trade_off.margins
    is_finite = np.isfinite(positions) & np.isfinite(objectives)
    satisfies_others = trade_off.satisfies_others & is_finite
    for rows, colour, label in (
        (~satisfies_others, "silver", "violates another constraint"),
        (satisfies_others, "C0", "meets the others"),
    ):
        axes.plot(positions[rows], objectives[rows], ".", color=colour, markersize=3, label=label)
    order = np.flatnonzero(satisfies_others)[np.argsort(-margins[satisfies_others], kind="stable")]
    best = sign * np.minimum.accumulate(sign * objectives[order])
    axes.step(positions[order], best, where="post", color="C1", label="best for this threshold")
    axes.plot(positions[0], objectives[0], "*", color="C1", markersize=12, label="result")
    axes.axvline(threshold, color="C3", linewidth=1, linestyle="--", label="threshold")
    axes.set(xlabel=axis_label[:50])
    axes.grid()
    max_margin = np.quantile(abs(margins[is_finite]), SHOWN_MARGIN_QUANTILE)
    is_shown = abs(margins[order]) <= max(max_margin, abs(margins[0]))
    _zoom_to(axes.set_xlim, np.append(positions[order][is_shown], threshold))
    _zoom_to(axes.set_ylim, best[is_shown])


def _zoom_to(set_range: Callable[[float, float], object], values: Vector) -> None:
    """Set an axis to the range of these values, unless they differ only by round-off."""
    if len(values) and (span := np.ptp(values)) > 1e-9 * abs(values).max():
        set_range(values.min() - AXIS_PADDING * span, values.max() + AXIS_PADDING * span)


def _constraint_axis(trade_off: ConstraintTradeOff) -> tuple[Vector, float, str]:
    """Return the evaluations' positions on the horizontal axis, the threshold's position, and the label.

    The axis is the constrained quantity if that has one constant bound, and otherwise the negative margin.
    """
    for side in (1, -1):
        thresholds = trade_off.values + side * trade_off.margins
        if np.allclose(thresholds, thresholds[0], rtol=1e-6, atol=1e-9 * np.median(abs(trade_off.values))):
            return trade_off.values, float(thresholds[0]), trade_off.text
    return -trade_off.margins, 0.0, f"excess over {trade_off.text}"
