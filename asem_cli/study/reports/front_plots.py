"""This module plots a Pareto front: in the objectives, in the variables, and as hypervolume over time."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.display.figures import add_legend_below, add_panel_grid, set_log_scale
from asem_cli.engine.core.pareto import FrontExtent, hypervolume
from asem_cli.engine.core.space import Vector
from asem_cli.study.reports.front import balanced_row, front_objectives, representative_rows
from asem_cli.study.reports.plots import (
    MAX_SCATTER_POINTS,
    MIN_LOG_SCALE_RATIO,
    set_variable_axis,
    thin_evenly,
    variable_panels,
)
from asem_cli.study.store.study import Study

HYPERVOLUME_CHECKPOINTS = 150
# A panel reaches beyond the front by these fractions of its extent, on its dominated and its better side.
DOMINATED_SIDE_PADDING, BETTER_SIDE_PADDING = 0.4, 0.08
# The axis of a non-negative objective reaches below 0 by at most this fraction.
MAX_NEGATIVE_PADDING = 0.06
# A value below this fraction of the greatest is in effect 0, which a log scale cannot show.
RELATIVE_ZERO = 1e-9


def plot_pareto_front(figure: Figure, study: Study) -> None:
    """Draw the front among all evaluations, in a panel for each pair of objectives."""
    objectives, front = study.formulation.objectives, front_objectives(study)
    indices = thin_evenly(study.allowed_indices, MAX_SCATTER_POINTS)
    values = np.array([study.objectives(index) for index in indices]).reshape(-1, len(objectives))
    is_feasible = np.array([not study.ranks[index].violation for index in indices], dtype=bool)
    pairs = list(combinations(range(len(objectives)), 2))
    for pair, axes in zip(pairs, add_panel_grid(figure, len(pairs)), strict=True):
        axes.plot(*values[~is_feasible][:, pair].T, ".", color="silver", markersize=3, label="infeasible")
        axes.plot(*values[is_feasible][:, pair].T, ".", color="C0", markersize=3, label="feasible")
        # The rows' numbers go on the better side of the front, which is the emptier one.
        label_direction = (-objectives[pair[0]].sign, -objectives[pair[1]].sign)
        mark_front(axes, study, front[:, pair[0]], front[:, pair[1]], label_direction)
        for axis_name, index in zip("xy", pair, strict=True):
            axes.set(**{f"{axis_name}label": study.label_of(objectives[index])})
            _set_axis_range(axes, axis_name, front[:, index], objectives[index].sign)
    add_legend_below(figure, 4)


def plot_variables_along_front(figure: Figure, study: Study) -> None:
    """Draw each variable of the front's designs against the first objective."""
    formulation, first_objective = study.formulation, front_objectives(study)[:, 0]
    designs = [
        formulation.mask_inactive_values(formulation.fill_inactive_values(member["design"]))
        for member in study.front
    ]
    for index, axes in enumerate(variable_panels(figure, study)):
        to_position = set_variable_axis(axes, "y", study.design_space.elements[index])
        positions = np.array([to_position(design[index]) for design in designs])
        mark_front(axes, study, first_objective, positions)
        axes.set(xlabel=study.label_of(formulation.objectives[0]))
        if _spans_decades(first_objective):
            set_log_scale(axes, "x")
    add_legend_below(figure, 4)


def plot_hypervolume(figure: Figure, study: Study) -> None:
    """Draw the hypervolume of the feasible evaluations so far, as a fraction of the final front's."""
    (axes,) = add_panel_grid(figure, 1)
    axes.set(xlabel="evaluation", ylabel="hypervolume, as a fraction of the last front's")
    axes.grid()
    if not study.front:
        return
    signs = [objective.sign for objective in study.formulation.objectives]
    front = front_objectives(study) * signs
    extent = FrontExtent.of(front)
    feasible = np.array([index for index in study.allowed_indices if not study.ranks[index].violation], int)
    values = np.array([study.objectives(index) for index in feasible]).reshape(-1, len(signs)) * signs
    checkpoints = np.unique(np.linspace(1, len(study.entries), HYPERVOLUME_CHECKPOINTS).round())
    volumes = np.array([hypervolume(values[feasible < checkpoint], extent) for checkpoint in checkpoints])
    axes.step(checkpoints, volumes / hypervolume(front, extent), where="post", color="C1")
    if study.is_noisy:
        axes.set(title="Of single evaluations, whose luck may exceed the front of the means")


def mark_front(
    axes: Axes, study: Study, x: Vector, y: Vector, label_direction: tuple[float, float] = (1, 1)
) -> None:
    """Draw the front's designs at (x, y), star the compromise, and number the representative rows."""
    axes.grid()
    axes.plot(x, y, "o", color="C1", markersize=3.5, label="front")
    if not study.front:
        return
    row = balanced_row(study)
    axes.plot(x[row], y[row], "*", color="C3", markersize=13, label="balanced")
    for row in representative_rows(study):
        axes.plot(x[row], y[row], "o", markeredgecolor="black", fillstyle="none", markersize=6)
        axes.annotate(
            str(row + 1),
            (x[row], y[row]),
            xytext=(9 * label_direction[0], 8 * label_direction[1]),
            textcoords="offset points",
            ha="center",
            va="center",
        )


def _set_axis_range(axes: Axes, axis_name: str, values: Vector, sign: float) -> None:
    """Zoom an axis to the front's values, since distant evaluations would squeeze the front into a corner."""
    if len(values) < 2 or not np.ptp(values):
        return
    is_logarithmic = _spans_decades(values)
    scaled = np.log(values) if is_logarithmic else values
    worse, better = DOMINATED_SIDE_PADDING * np.ptp(scaled), BETTER_SIDE_PADDING * np.ptp(scaled)
    below, above = (better, worse) if sign > 0 else (worse, better)
    axis_range = np.array([scaled.min() - below, scaled.max() + above])
    if is_logarithmic:
        set_log_scale(axes, axis_name)
    elif values.min() >= 0:
        axis_range[0] = max(axis_range[0], -MAX_NEGATIVE_PADDING * np.ptp(values))
    axes.set(**{f"{axis_name}lim": np.exp(axis_range) if is_logarithmic else axis_range})


def _spans_decades(values: Vector) -> bool:
    """Return whether the values are positive, and spread widely enough for a log scale."""
    if not len(values):
        return False
    return bool(RELATIVE_ZERO * values.max() < values.min() < values.max() / MIN_LOG_SCALE_RATIO)
