"""The plots of a solve folder."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from asem_cli.files.text import spell
from asem_cli.problem.designs import Slot
from asem_cli.problem.kinds import Catalogue
from asem_cli.reports.canvas import legend_below, logarithmic, panels
from asem_cli.reports.table import number as spelt
from asem_cli.store.study import Study

MAX_DOTS = 5_000
MAX_PANELS = 18
MAX_TICKS = 8
# A pause this many times the longest call lies between two commands, and is cut out of the time line.
PAUSE = 5


def convergence(figure: Figure, study: Study) -> None:
    """Early values may dwarf the late gains, so a second panel has the way that was left to go."""
    numbers, best = _drawable(study), list[int]()
    for number in numbers:
        if not study.ranks[number].violation and (not best or study.ranks[number] < study.ranks[best[-1]]):
            best.append(number)
    counts = [*(each + 1 for each in best), len(study.entries)]
    values = np.array([study.objective(each) for each in best + best[-1:]])
    has_gains = len(best) > 2
    figure.set_size_inches(8, 6 if has_gains else 4.5)
    axes, *below = figure.subplots(1 + has_gains, sharex=True, squeeze=False)[:, 0]
    _dots(axes, study, numbers, [number + 1 for number in numbers])
    if best:
        label = "luckiest call so far" if study.is_noisy else "best so far"
        axes.step(counts, values, where="post", color="C1", label=label)
    if numbers:
        axes.legend()
    axes.set(ylabel=study.objective_label)
    for late in below:
        late.step(
            counts[:-1], abs(values[[*range(len(best) - 1), -3]] - values[-1]), where="post", color="C1"
        )
        late.set(ylabel=f"distance from {spelt(values[-1])}")
        logarithmic(late, "y")
        late.grid()
    figure.axes[-1].set(xlabel="evaluation")


def variable_panels(figure: Figure, study: Study) -> list[Axes]:
    if len(study.labels) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(study.labels)} variables")
    return panels(figure, min(len(study.labels), MAX_PANELS))


def variable_axis(axes: Axes, name: str, slot: Slot) -> Callable[[Any], float]:
    """Make "x" or "y" this variable's axis. Return where each of its values lies on it."""
    axis, kind = axes.xaxis if name == "x" else axes.yaxis, slot.kind
    labels: list[Any] = kind.values if isinstance(kind, Catalogue) else []
    axis.set_label_text(slot.label[:40])
    if labels:
        ticks = range(0, len(labels), (len(labels) - 1) // MAX_TICKS + 1)
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if name == "x" else {}
        axis.set_ticks(ticks, [spell(labels[tick])[:14] for tick in ticks], **slant)
        places = {label: float(position) for position, label in enumerate(labels)}
        return lambda value: places.get(value, math.nan)
    if slot.variable.log:
        logarithmic(axes, name)
    elif slot.variable.type == "integer":
        axis.set_major_locator(MaxNLocator(MAX_TICKS, integer=True, min_n_ticks=1))
    return lambda value: math.nan if value is None else float(value)


def against_variables(figure: Figure, study: Study) -> None:
    numbers, best = _drawable(study), study.outcome()
    for index, axes in enumerate(variable_panels(figure, study)):
        place = variable_axis(axes, "x", study.designs.slots[index])
        _dots(axes, study, numbers, [place(study.entries[number].x[index]) for number in numbers])
        if best.get("fun") is not None:
            chosen = study.goal.held_values(best["x"])[index]
            axes.plot(place(chosen), best["fun"], "*", color="C1", markersize=12, label="result")
        axes.set(ylabel=study.objective_label)
    legend_below(figure, 3)


def time_line(figure: Figure, study: Study) -> None:
    calls = sorted(
        (each.began, each.ended, bool(each.cause)) for each in study.calls if each.began and each.ended
    )
    longest = max(ended - began for began, ended, _ in calls)
    # When each worker is next free. A call goes to the first that is.
    free: list[float] = []
    bars: dict[bool, list[list[tuple[float, float]]]] = {False: [], True: []}
    origin = calls[0][0]
    for began, ended, has_failed in calls:
        if (pause := began - max(free, default=began)) > PAUSE * longest + 1:
            origin += pause
        row = next((row for row, time in enumerate(free) if time <= began), len(free))
        free[row : row + 1] = [ended]
        left, right = began - origin, ended - origin
        bars[has_failed].append(
            [(left, row + 0.6), (right, row + 0.6), (right, row + 1.4), (left, row + 1.4)]
        )
    (axes,) = panels(figure, 1)
    figure.set_size_inches(8, min(1.6 + 0.25 * len(free), 8))
    for has_failed, colour, label in ((False, "C0", "call"), (True, "C3", "failed call")):
        edge = 0.5 if len(calls) < 100 * len(free) else 0
        if bars[has_failed]:
            axes.add_collection(PolyCollection(bars[has_failed], fc=colour, ec="white", lw=edge, label=label))
    span = max(max(free) - origin, 1e-6)
    busy = sum(ended - began for began, ended, _ in calls) / span / len(free)
    axes.set(
        xlim=(0, span),
        ylim=(len(free) + 0.6, 0.4),
        xlabel="seconds",
        ylabel="worker",
        title=f"{busy:.0%} busy",
    )
    axes.yaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)


def _drawable(study: Study) -> list[int]:
    return [number for number in study.offered if abs(study.objective(number)) < 1e300]


def _dots(axes: Axes, study: Study, numbers: list[int], places: Sequence[Any]) -> None:
    shown = list(zip(numbers, places, strict=True))[:: len(numbers) // MAX_DOTS + 1]
    for label, is_feasible, colour in (("infeasible", False, "silver"), ("feasible", True, "C0")):
        points = [
            (place, study.objective(n))
            for n, place in shown
            if (study.ranks[n].violation == 0) == is_feasible
        ]
        if points:
            axes.plot(*zip(*points, strict=True), ".", color=colour, markersize=3, label=label)
    axes.grid()
    values = [study.objective(number) for number in numbers]
    feasible = [
        value for value, number in zip(values, numbers, strict=True) if not study.ranks[number].violation
    ] or values
    if not values or math.isclose(min(values), max(values)):
        return
    if min(values) > 0 and max(values) > 100 * min(values):
        logarithmic(axes, "y")
        return
    # Far-off bad points would flatten the rest.
    low, high = np.percentile(values, (5, 95))
    best = max(feasible) if study.goal.maximize else min(feasible)
    low, high = min(low, best), max(high, best)
    if high > low:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
