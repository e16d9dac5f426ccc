"""This module plots a study's convergence, its objective by variable, and its workers' timeline.

It also has the helpers that the other plots of a study share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from asem_cli.display.figures import add_legend_below, add_panel_grid, set_log_scale
from asem_cli.display.table import format_number
from asem_cli.files.text import format_value
from asem_cli.study.problem.design_space import VariableElement
from asem_cli.study.problem.domains import CatalogueDomain
from asem_cli.study.store.study import Study

Item = TypeVar("Item")

MAX_SCATTER_POINTS = 5_000
MAX_PANELS = 18
MAX_TICKS = 8
MAX_PLOTTED_MAGNITUDE = 1e300
# Positive values get a log scale if the greatest is more than so many times the least.
MIN_LOG_SCALE_RATIO = 100
# A linear axis spans these percentiles of the objective, and this fraction of that span on each side.
SHOWN_PERCENTILES, AXIS_PADDING = (5, 95), 0.1
# A pause of so many times the longest evaluation, and a second more, is taken to lie between two commands.
IDLE_GAP_FACTOR = 5
# With more bars in a row of the timeline, their white edges would hide them.
MAX_EDGED_BARS_PER_WORKER = 100


def plot_convergence(figure: Figure, study: Study) -> None:
    """Draw each evaluation's objective, and the best feasible value so far.

    Early values may dwarf the late gains, so a second panel has the gap to the final value on a log scale.
    """
    indices = _plottable_indices(study)
    incumbents = _incumbent_indices(study, indices)
    numbers = [index + 1 for index in incumbents]
    values = [study.objective(index) for index in incumbents]
    has_gap_panel = len(incumbents) > 2
    figure.set_size_inches(8, 6 if has_gap_panel else 4.5)
    panels = figure.subplots(2 if has_gap_panel else 1, sharex=True, squeeze=False)[:, 0]
    axes = panels[0]
    _scatter_objective(axes, study, indices, [index + 1 for index in indices])
    if incumbents:
        label = "luckiest evaluation so far" if study.is_noisy else "best so far"
        last_number = len(study.entries)
        axes.step([*numbers, last_number], [*values, values[-1]], where="post", color="C1", label=label)
    if indices:
        axes.legend()
    axes.set(ylabel=study.objective_label)
    if has_gap_panel:
        # The last gap is 0, which a log scale cannot show, so the one before it is repeated.
        gaps = [abs(value - values[-1]) for value in values[:-1]]
        gap_axes = panels[1]
        gap_axes.step(numbers, [*gaps, gaps[-1]], where="post", color="C1")
        gap_axes.set(ylabel=f"distance from {format_number(values[-1])}")
        set_log_scale(gap_axes, "y")
        gap_axes.grid()
    panels[-1].set(xlabel="evaluation")


def thin_evenly(items: Sequence[Item], max_items: int) -> Sequence[Item]:
    return items[:: len(items) // max_items + 1]


def variable_panels(figure: Figure, study: Study) -> list[Axes]:
    """Add a panel for each variable, as far as they fit."""
    if len(study.labels) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(study.labels)} variables")
    return add_panel_grid(figure, min(len(study.labels), MAX_PANELS))


def set_variable_axis(axes: Axes, axis_name: str, element: VariableElement) -> Callable[[Any], float]:
    """Make "x" or "y" a variable's axis, and return the function from its values to their positions."""
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    labels: list[Any] = element.domain.values if isinstance(element.domain, CatalogueDomain) else []
    axis.set_label_text(element.display_label[:40])
    if labels:
        ticks = range(0, len(labels), (len(labels) - 1) // MAX_TICKS + 1)
        tick_style: dict[str, Any] = {"rotation": 30, "ha": "right"} if axis_name == "x" else {}
        axis.set_ticks(ticks, [format_value(labels[tick])[:14] for tick in ticks], **tick_style)
        positions = {label: float(position) for position, label in enumerate(labels)}
        return lambda value: positions.get(value, math.nan)
    if element.variable.log:
        set_log_scale(axes, axis_name)
    elif element.variable.type == "integer":
        axis.set_major_locator(MaxNLocator(MAX_TICKS, integer=True, min_n_ticks=1))
    return lambda value: math.nan if value is None else float(value)


def plot_objective_by_variable(figure: Figure, study: Study) -> None:
    """Draw each evaluation's objective against each variable, and star the result."""
    entry_indices, outcome = _plottable_indices(study), study.outcome()
    designs = [study.entries[entry_index].x for entry_index in entry_indices]
    for index, axes in enumerate(variable_panels(figure, study)):
        to_position = set_variable_axis(axes, "x", study.design_space.elements[index])
        _scatter_objective(axes, study, entry_indices, [to_position(design[index]) for design in designs])
        if outcome.get("fun") is not None:
            best_value = study.formulation.fill_inactive_values(outcome["x"])[index]
            axes.plot(to_position(best_value), outcome["fun"], "*", color="C1", markersize=12, label="result")
        axes.set(ylabel=study.objective_label)
    add_legend_below(figure, 3)


def plot_worker_timeline(figure: Figure, study: Study) -> None:
    """Draw a bar for each evaluation's time, with the pauses between commands cut out.

    The journal does not say which worker ran an evaluation, so each goes in the first row that is free.
    """
    intervals = sorted(
        (entry.began, entry.ended, bool(entry.cause))
        for entry in study.evaluations
        if entry.began and entry.ended
    )
    durations = [ended - began for began, ended, _ in intervals]
    max_idle_gap = IDLE_GAP_FACTOR * max(durations) + 1
    origin = intervals[0][0]
    free_at: list[float] = []
    bars: dict[bool, list[list[tuple[float, float]]]] = {False: [], True: []}
    for began, ended, has_failed in intervals:
        idle_gap = began - max(free_at, default=began)
        if idle_gap > max_idle_gap:
            origin += idle_gap
        row = next((row for row, time in enumerate(free_at) if time <= began), len(free_at))
        if row == len(free_at):
            free_at.append(ended)
        else:
            free_at[row] = ended
        left, right, low, high = began - origin, ended - origin, row + 0.6, row + 1.4
        bars[has_failed].append([(left, low), (right, low), (right, high), (left, high)])
    n_workers = len(free_at)
    (axes,) = add_panel_grid(figure, 1)
    figure.set_size_inches(8, min(1.6 + 0.25 * n_workers, 8))
    edge_width = 0.5 if len(intervals) < MAX_EDGED_BARS_PER_WORKER * n_workers else 0
    for polygons, colour, label in ((bars[False], "C0", "evaluation"), (bars[True], "C3", "failed")):
        if polygons:
            axes.add_collection(PolyCollection(polygons, fc=colour, ec="white", lw=edge_width, label=label))
    span = max(max(free_at) - origin, 1e-6)
    utilisation = sum(durations) / span / n_workers
    axes.set(xlim=(0, span), ylim=(n_workers + 0.6, 0.4))
    axes.set(xlabel="seconds", ylabel="worker", title=f"{utilisation:.0%} busy")
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _plottable_indices(study: Study) -> list[int]:
    return [index for index in study.allowed_indices if abs(study.objective(index)) < MAX_PLOTTED_MAGNITUDE]


def _incumbent_indices(study: Study, indices: list[int]) -> list[int]:
    """Return those of the entries that are feasible, and better than all feasible ones before them."""
    incumbents: list[int] = []
    for index in indices:
        rank = study.ranks[index]
        if not rank.violation and (not incumbents or rank < study.ranks[incumbents[-1]]):
            incumbents.append(index)
    return incumbents


def _scatter_objective(axes: Axes, study: Study, indices: list[int], positions: Sequence[Any]) -> None:
    """Draw the objective of these entries at these horizontal positions, coloured by feasibility."""
    shown = thin_evenly(list(zip(indices, positions, strict=True)), MAX_SCATTER_POINTS)
    for label, is_feasible, colour in (("infeasible", False, "silver"), ("feasible", True, "C0")):
        points = [
            (position, study.objective(index))
            for index, position in shown
            if (study.ranks[index].violation == 0) == is_feasible
        ]
        if points:
            axes.plot(*zip(*points, strict=True), ".", color=colour, markersize=3, label=label)
    axes.grid()
    if values := [study.objective(index) for index in indices]:
        candidates = [
            study.objective(index) for index in indices if not study.ranks[index].violation
        ] or values
        scale_objective_axis(axes, values, max(candidates) if study.formulation.maximize else min(candidates))


def scale_objective_axis(axes: Axes, values: list[float], best: float) -> None:
    """Take a log scale, or else cut off the outliers, which would flatten the rest. The best value stays."""
    if math.isclose(min(values), max(values)):
        return
    if min(values) > 0 and max(values) > MIN_LOG_SCALE_RATIO * min(values):
        set_log_scale(axes, "y")
        return
    low, high = np.percentile(values, SHOWN_PERCENTILES)
    low, high = min(low, best), max(high, best)
    if high > low:
        axes.set_ylim(low - AXIS_PADDING * (high - low), high + AXIS_PADDING * (high - low))
