"""The plots of a solve folder."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from asem_cli.model.kinds import Catalogue, spell
from asem_cli.reports.canvas import logarithmic, panels
from asem_cli.reports.solve.study import Study

MAX_DOTS = 5_000
MAX_PANELS = 18
MAX_TICKS = 8
# A pause this many times the longest call lies between two commands, and is cut out of the time line.
PAUSE = 5


def convergence(figure: Figure, study: Study) -> None:
    (axes,) = panels(figure, 1)
    numbers = _drawable(study)
    _dots(axes, study, numbers, [number + 1 for number in numbers])
    best: list[int] = []
    for number in numbers:
        if not study.ranks[number].violation and (not best or study.ranks[number] < study.ranks[best[-1]]):
            best.append(number)
    if best:
        counts, values = (
            [*(each + 1 for each in best), len(study.entries)],
            map(study.objective, [*best, best[-1]]),
        )
        label = "luckiest call so far" if study.is_noisy else "best so far"
        axes.step(counts, list(values), where="post", color="C1", label=label)
    if numbers:
        axes.legend()
    axes.set(xlabel="evaluation", ylabel=(study.goal.objective or "objective")[:40])


def against_variables(figure: Figure, study: Study) -> None:
    numbers, best = _drawable(study), study.outcome()
    if len(study.labels) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(study.labels)} variables")
    for index, axes in enumerate(panels(figure, min(len(study.labels), MAX_PANELS))):
        name = study.labels[index]
        variable, values = (
            study.designs.slots[index].variable,
            [study.entries[number].x[index] for number in numbers],
        )
        labels: list[Any] = variable.kind.values if isinstance(variable.kind, Catalogue) else []
        place = {label: position for position, label in enumerate(labels)}
        _dots(axes, study, numbers, [place.get(each, each) for each in values])
        chosen = study.goal.held_values(best.get("x", {}))[index]
        if best.get("fun") is not None and (chosen in place or not labels):
            axes.plot(place.get(chosen, chosen), best["fun"], "*", color="C1", markersize=12, label="result")
        if labels:
            ticks = range(0, len(labels), (len(labels) - 1) // MAX_TICKS + 1)
            axes.set_xticks(ticks, [spell(labels[tick])[:14] for tick in ticks], rotation=30, ha="right")
        elif variable.log:
            logarithmic(axes, "x")
        elif values and all(isinstance(each, int) for each in values):
            axes.xaxis.set_major_locator(MaxNLocator(MAX_TICKS, integer=True))
        axes.set(xlabel=name[:40], ylabel=(study.goal.objective or "objective")[:40])
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )


def time_line(figure: Figure, study: Study) -> None:
    calls = sorted(
        (each.began, each.ended, bool(each.cause)) for each in study.entries if each.began and each.ended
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
