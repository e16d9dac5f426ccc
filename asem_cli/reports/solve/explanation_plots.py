"""The plots of an explanation: influence, and each result along each variable through the best design."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.analysis.explanation import Explanation
from asem_cli.analysis.predictions import Predictor
from asem_cli.engine.core.space import Vector
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import CHANCE, EACH, ORDERINGS
from asem_cli.reports.canvas import legend_below, panels
from asem_cli.reports.solve.plots import variable_axis

MOST_RESULTS, MOST_VARIABLES, MOST_BARS, POINTS = 5, 6, 12, 41
# A call is near if the other variables lie within this share of their ranges.
NEAR = 0.1


def influence_bars(figure: Figure, found: Explanation, names: list[str]) -> None:
    labels = sorted(
        found.influence[names[0]], key=lambda label: -max(found.influence[name][label] for name in names)
    )
    labels = labels[:MOST_BARS]
    for name, axes in zip(names, panels(figure, len(names)), strict=True):
        bars = axes.barh(
            range(len(labels)), [100 * found.influence[name][label] for label in labels], color="C0"
        )
        axes.bar_label(bars, fmt="%.0f%%", padding=2)
        axes.set_yticks(range(len(labels)), [label[:20] for label in labels])
        axes.set(
            title=name[:40], xlim=(0, 112), xticks=range(0, 101, 25), xlabel="share of the variance, in %"
        )
        axes.invert_yaxis()


def through_the_best(figure: Figure, found: Explanation, names: list[str]) -> None:
    predictor = found.predictor
    assert predictor is not None
    labels, box = predictor.goal.designs.labels, predictor.box
    free = np.flatnonzero(box.lower < box.upper).tolist()
    weight = {
        index: max((each[labels[index]] for each in found.influence.values()), default=0.0) for index in free
    }
    indices = sorted(sorted(free, key=lambda index: -weight[index])[:MOST_VARIABLES])
    figure.set_size_inches(max(1.9 * len(indices) + 0.9, 7), 1.8 * len(names) + 1.2)
    grid = figure.subplots(len(names), len(indices), sharex="col", sharey="row", squeeze=False)
    places = np.array([place for place, _ in predictor.made])
    calls = predictor.columns(places, np.array([predictor.outputs_of(each) for _, each in predictor.made]))
    middles = [
        _column(column, predictor, index, names, places, calls)
        for index, column in zip(indices, grid.T, strict=True)
    ]
    for row, name in zip(grid, names, strict=True):
        row[0].set_ylabel(name[:24])
        # A band or a curve may run far off at one end, and would flatten the rest.
        ends = np.array([np.nanpercentile(each[name], (10, 90), method="nearest") for each in middles])
        low, high = ends.min(), ends.max()
        if high > low:
            row[0].set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
    legend_below(figure, 5)


def _column(
    column: list[Axes],
    predictor: Predictor,
    index: int,
    names: list[str],
    places: Vector,
    calls: dict[str, Vector],
) -> dict[str, Vector]:
    box, slot = predictor.box, predictor.goal.designs.slots[index]
    coordinates = np.linspace(box.lower[index], box.upper[index], POINTS)
    coordinates = np.unique(
        np.append(np.rint(coordinates) if box.integer[index] else coordinates, predictor.best[index])
    )
    points = np.tile(predictor.best, (len(coordinates), 1))
    points[:, index] = coordinates
    line = predictor.places(predictor.question.held(points))
    middle, errors = predictor.predict(line)
    position: Callable[[Any], float] = variable_axis(column[-1], "x", slot)
    x = np.array([position(slot.kind.decode(each)) for each in coordinates.tolist()])
    near = _near(predictor, places, index)
    at_calls = [position(predictor.made[row][1].x[index]) for row in near]
    is_best = coordinates == predictor.best[index]
    for axes, name in zip(column, names, strict=True):
        low, high = middle[name] - 2 * errors[name], middle[name] + 2 * errors[name]
        if box.unordered[index] or slot.variable.table:
            axes.vlines(x, low, high, color="C0", alpha=0.25, linewidth=6, label="two errors")
            axes.plot(x, middle[name], "_", color="C0", markersize=10, label="predicted")
        else:
            axes.fill_between(x, low, high, color="C0", alpha=0.2, linewidth=0, label="two errors")
            axes.plot(x, middle[name], color="C0", label="predicted")
        limits = _limits(predictor, name, line) or [np.full(len(x), np.nan)]
        for number, limit in enumerate(limits):
            axes.plot(
                x,
                limit,
                "--",
                color="C3",
                linewidth=1,
                drawstyle="steps-mid" if box.integer[index] else "default",
                label=None if number else "limit",
            )
        axes.plot(at_calls, calls[name][near], ".", color="0.3", markersize=3, label="calls near by")
        axes.plot(x[is_best], middle[name][is_best], "*", color="C1", markersize=11, label="best design")
        axes.grid()
    return middle


def _near(predictor: Predictor, places: Vector, index: int) -> list[int]:
    space, best = predictor.layout.space, predictor.places(predictor.best[None])[0]
    reach = np.where(
        space.unordered,
        0.0,
        NEAR * np.where(space.bounded, space.upper - space.lower, np.ptp(places, axis=0)),
    )
    reach[index] = np.inf
    return list(np.flatnonzero((abs(places - best) <= reach).all(axis=1)).tolist())


def _limits(predictor: Predictor, name: str, places: Vector) -> list[Vector]:
    """What a result is compared with, wherever that needs no result itself."""
    reading, whole = predictor.goal.stated(), name.split("[")[0]
    spellings = {name: (1,), whole: (1,), f"abs({whole})": (1, -1)}
    evaluate, found = Evaluation(predictor.layout.leaves(places), is_lenient=True), []
    for node in (
        node for each in reading.limits for node in each.condition.walk() if node.op in (*ORDERINGS, "==")
    ):
        for own, other in (node.args, node.args[::-1]) if len(node.args) == 2 else ():
            is_known = not other.has_results and not any(each.op in (EACH, CHANCE) for each in other.walk())
            if (
                own.text in spellings
                and is_known
                and (values := joined(places[:, :0], evaluate(other))).shape[1] == 1
            ):
                found += [sign * values[:, 0] for sign in spellings[own.text]]
    return found
