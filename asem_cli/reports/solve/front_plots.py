"""The plots of a front."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.engine.core.pareto import Extent, hypervolume
from asem_cli.engine.core.space import Vector
from asem_cli.reports.canvas import legend_below, logarithmic, panels
from asem_cli.reports.solve.front import balanced_row, objectives_of, shown_rows
from asem_cli.reports.solve.plots import MAX_DOTS, variable_axis, variable_panels
from asem_cli.store.study import Study

CHECKPOINTS = 150
# The panels reach this share of the front's extent beyond it, on the side of the worse calls.
BEYOND = 0.4


def trade_offs(figure: Figure, study: Study) -> None:
    """A panel for each pair of objectives."""
    objectives, front = study.goal.objectives, objectives_of(study)
    numbers = study.offered[:: len(study.offered) // MAX_DOTS + 1]
    calls = np.array([study.objectives(each) for each in numbers]).reshape(-1, len(objectives))
    is_feasible = np.array([not study.ranks[each].violation for each in numbers], dtype=bool)
    pairs = list(combinations(range(len(objectives)), 2))
    for pair, axes in zip(pairs, panels(figure, len(pairs)), strict=True):
        axes.plot(*calls[~is_feasible][:, pair].T, ".", color="silver", markersize=3, label="infeasible")
        axes.plot(*calls[is_feasible][:, pair].T, ".", color="C0", markersize=3, label="feasible")
        # The better side of the front is free of it, so the numbers go there.
        side = (-objectives[pair[0]].sign, -objectives[pair[1]].sign)
        _mark_front(axes, study, front[:, pair[0]], front[:, pair[1]], side)
        for name, index in zip("xy", pair, strict=True):
            axes.set(**{f"{name}label": study.label_of(objectives[index])})
            _frame(axes, name, front[:, index], objectives[index].sign)
    legend_below(figure, 4)


def along_front(figure: Figure, study: Study) -> None:
    goal, first = study.goal, objectives_of(study)[:, 0]
    designs = [goal.shown_values(goal.held_values(each["design"])) for each in study.front]
    for index, axes in enumerate(variable_panels(figure, study)):
        place = variable_axis(axes, "y", study.designs.slots[index])
        _mark_front(axes, study, first, np.array([place(each[index]) for each in designs]))
        axes.set(xlabel=study.label_of(goal.objectives[0]))
        if _spans_decades(first):
            logarithmic(axes, "x")
    legend_below(figure, 4)


def growth(figure: Figure, study: Study) -> None:
    (axes,) = panels(figure, 1)
    axes.set(xlabel="evaluation", ylabel="hypervolume, as a share of the last front's")
    axes.grid()
    if not study.front:
        return
    signs = [each.sign for each in study.goal.objectives]
    front = objectives_of(study) * signs
    extent = Extent.of(front)
    feasible = np.array([each for each in study.offered if not study.ranks[each].violation], dtype=int)
    calls = np.array([study.objectives(each) for each in feasible]).reshape(-1, len(signs)) * signs
    counts = np.unique(np.linspace(1, len(study.entries), CHECKPOINTS).round())
    volumes = np.array([hypervolume(calls[feasible < count], extent) for count in counts])
    axes.step(counts, volumes / hypervolume(front, extent), where="post", color="C1")
    if study.is_noisy:
        axes.set(title="Of single calls, whose luck may exceed the front of the means")


def _mark_front(
    axes: Axes, study: Study, across: Vector, up: Vector, side: tuple[float, float] = (1, 1)
) -> None:
    axes.grid()
    axes.plot(across, up, "o", color="C1", markersize=3.5, label="front")
    if not study.front:
        return
    row = balanced_row(study)
    axes.plot(across[row], up[row], "*", color="C3", markersize=13, label="balanced")
    for row in shown_rows(study):
        axes.plot(across[row], up[row], "o", markeredgecolor="black", fillstyle="none", markersize=6)
        axes.annotate(
            str(row + 1),
            (across[row], up[row]),
            xytext=(9 * side[0], 8 * side[1]),
            textcoords="offset points",
            ha="center",
            va="center",
        )


def _frame(axes: Axes, name: str, values: Vector, sign: float) -> None:
    """Far-off bad calls would squeeze the front into a corner."""
    if len(values) < 2 or not np.ptp(values):
        return
    is_logarithmic = _spans_decades(values)
    scaled = np.log(values) if is_logarithmic else values
    below, above = np.ptp(scaled) * np.array((0.08, BEYOND) if sign > 0 else (BEYOND, 0.08))
    ends = np.array([scaled.min() - below, scaled.max() + above])
    if is_logarithmic:
        logarithmic(axes, name)
    elif values.min() >= 0:
        ends[0] = max(ends[0], -0.06 * np.ptp(values))
    axes.set(**{f"{name}lim": np.exp(ends) if is_logarithmic else ends})


def _spans_decades(values: Vector) -> bool:
    return bool(len(values) and 1e-9 * values.max() < values.min() < values.max() / 100)
