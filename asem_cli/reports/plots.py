"""The plots of an experiment. Their panels stand side by side on a screen, or one to a file for a paper."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.run import Record
from asem_cli.reports.bootstrap import interval
from asem_cli.reports.canvas import COLUMN_WIDTH, logarithmic, panels
from asem_cli.reports.profiles import TOLERANCES, spelt_tolerance, steps, work_of
from asem_cli.reports.scores import Scores, group, show
from asem_cli.reports.targets import Match, fullest, hitting_times, matches

MAX_PANELS, MAX_SETTINGS, MAX_ANNOTATED_CELLS = 18, 20, 64
FLOOR, CEILING, POINTS = 1e-16, 1e100, 200
# With these, lines can be told apart in grey.
DASHES, MARKERS = ("-", "--", "-.", ":"), ("o", "s", "^", "D", "v")
Styles = dict[str, dict[str, Any]]


class Panel(NamedTuple):
    # It ends the name of its own file.
    name: str
    paint: Callable[[Axes], None]


class Plot(NamedTuple):
    panels: list[Panel]
    styles: Styles
    caption: str = ""

    def for_screen(self, figure: Figure) -> None:
        shown = self.panels[:MAX_PANELS]
        if len(shown) < len(self.panels):
            figure.suptitle(f"The first {len(shown)} of {len(self.panels)} problems")
        for panel, axes in zip(shown, panels(figure, len(shown)), strict=True):
            panel.paint(axes)
        self._explain(figure)

    def for_paper(self, panel: Panel, figure: Figure) -> None:
        figure.set_size_inches(COLUMN_WIDTH, 2.4 + 0.08 * len(self.styles))
        panel.paint(figure.add_subplot())
        self._explain(figure)

    def _explain(self, figure: Figure) -> None:
        if not self.styles:
            figure.supxlabel(self.caption, fontsize="medium")
            return
        lines = [Line2D([], [], label=name, **style) for name, style in self.styles.items()]
        columns = max(1, int(figure.get_figwidth() * 13 // (max(map(len, self.styles)) + 8)))
        title = f"the first {MAX_SETTINGS} settings" if len(lines) == MAX_SETTINGS else self.caption or None
        figure.legend(
            lines,
            list(self.styles),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            title=title,
            handlelength=3,
        )


def convergence(scores: Scores) -> Plot:
    styles = _styles(scores)
    found = [Panel(kind, partial(_convergence, scores, styles, kind)) for kind in scores.kinds]
    has_repeats = len(scores.results.records) > len(scores.kinds) * len(scores.settings)
    return Plot(found, styles, "the median of the runs, and their middle half" * has_repeats)


def _convergence(scores: Scores, styles: Styles, kind: str, axes: Axes) -> None:
    records = scores.kinds[kind]
    is_front = any(each.front for each in records)
    for setting, runs in group(records, scores.setting).items():
        if setting in styles and any(each.curve for each in runs):
            counts = np.unique(np.geomspace(1, max(each.ne for each in runs), POINTS).round())
            best = np.array(
                [_best_so_far(each, counts) - scores.reference(each.label) * (not is_front) for each in runs]
            )
            ends = np.quantile(best, (0.25, 0.5, 0.75), axis=0, method="nearest")
            low, middle, high = (
                -ends.clip(None, 0)
                if is_front
                else np.where(ends < np.inf, ends.clip(FLOOR, CEILING), np.nan)
            )
            _line(axes, counts, middle, styles[setting])
            axes.fill_between(
                counts, low, high, step="post", color=styles[setting]["color"], alpha=0.15, linewidth=0
            )
    known = any(record.minimum is not None for record in records)
    measure = "hypervolume" if is_front else "best f − minimum" if known else "distance from the best f found"
    penalised = " (penalised)" if any("penalty" in record.parameters for record in records) else ""
    axes.set(title=kind[:40], xlabel="evaluations", ylabel=measure + penalised)
    if axes.lines and not is_front:
        logarithmic(axes, "x")
        logarithmic(axes, "y")
    axes.grid()


def _best_so_far(record: Record, counts: Vector) -> Vector:
    curve = record.curve.array
    return np.asarray(np.append(np.inf, curve[:, 2])[np.searchsorted(curve[:, 0], counts, side="right")])


def stages(scores: Scores) -> Plot:
    """The paper's Figure 5."""
    record = scores.results.records[0]
    return Plot([Panel(scale, partial(_stages, record, scale)) for scale in ("linear", "log")], {})


def _stages(record: Record, scale: str, axes: Axes) -> None:
    # Of the points within one iteration, the last is its outcome.
    best = {iteration: f for _, iteration, f in record.curve}
    ends = list(accumulate(stage.ni for stage in record.stages))
    best |= {end: stage.f for end, stage in zip(ends, record.stages, strict=True)}
    for stage, first, last in zip(record.stages, [0, *ends], ends, strict=False):
        within = [each for each in sorted(best) if first <= each <= last]
        label = f"stage {stage.stage} ends at q = {last}" if stage.stage <= MAX_SETTINGS else None
        axes.step(
            within,
            [best[each] for each in within],
            "o-",
            where="post",
            markevery=[-1],
            markersize=4,
            label=label,
        )
        axes.axvline(last, color="grey", linewidth=0.6, linestyle=":")
    axes.set(title=record.label[:40], xlabel="iteration q", ylabel=f"best f, {scale} scale")
    if scale == "linear":
        axes.legend(framealpha=1)
    elif min(best.values(), default=0) > 0:
        logarithmic(axes, "y")


def heat_map(scores: Scores) -> Plot:
    found = [Panel(label, partial(_heat_map, scores, label)) for label in scores.problems]
    return Plot(found, {}, "Each cell: median NE, and runs solved")


def _heat_map(scores: Scores, label: str, axes: Axes) -> None:
    down, across = scores.results.axes
    records = [each for each in scores.problems[label] if {down, across} <= set(each.parameters)]
    cells = group(records, lambda each: (each.parameters[down], each.parameters[across]))
    rows, columns = (sorted({key[axis] for key in cells}) for axis in (0, 1))
    medians = np.full((max(len(rows), 1), max(len(columns), 1)), np.nan)
    for (row, column), runs in cells.items():
        place = rows.index(row), columns.index(column)
        medians[place] = np.median([run.ne for run in runs if not run.failed] or np.nan)
        if len(cells) <= MAX_ANNOTATED_CELLS:
            text = f"{medians[place]:.0f}\n{sum(map(scores.solved, runs))}/{len(runs)}"
            axes.text(place[1], place[0], text, ha="center", va="center", fontsize=8)
    image = axes.imshow(medians, cmap="YlOrRd", alpha=0.7, aspect="auto")
    if len(cells) > MAX_ANNOTATED_CELLS:
        axes.figure.colorbar(image, label="median NE")
    for axis, values in ((axes.yaxis, rows), (axes.xaxis, columns)):
        ticks = range(0, len(values), len(values) // 9 + 1)
        axis.set_ticks(ticks, [show(values[tick]) for tick in ticks])
    axes.set(title=label[:40], xlabel=across, ylabel=down)


def data_profiles(scores: Scores) -> Plot:
    """Of COCO's targets for each size, or else of Moré and Wild over all sizes."""
    if scores.results.table == "profiles":
        return _profiles(scores, "gradients", "evaluations / (n + 1)")
    found, styles = fullest(list(matches(scores))), _styles(scores)
    found.sort(key=lambda match: (match.budget / match.variables, match.variables))
    return Plot(
        [Panel(f"d{each.variables} {each.budget}", partial(_targets, each, styles)) for each in found], styles
    )


def performance_profiles(scores: Scores) -> Plot:
    return _profiles(scores, "ratios", "evaluations / the fewest that any solver took")


def _profiles(scores: Scores, measure: str, label: str) -> Plot:
    work, styles = work_of(scores), _styles(scores)

    def paint(costs: Vector, title: str, axes: Axes) -> None:
        finite = costs[np.isfinite(costs)]
        first, last = finite.min(initial=1), 1.3 * finite.max(initial=2)
        for name, own in zip(styles, costs.T, strict=False):
            places, shares = steps(own)
            _line(
                axes,
                np.array([first, *places, last]),
                np.array([0, *shares, shares.max(initial=0)]),
                styles[name],
            )
        logarithmic(axes, "x")
        axes.set(
            title=title, xlabel=label, ylabel="share of cases solved", xlim=(first, last), ylim=(-0.02, 1.02)
        )
        axes.grid()

    def each_tolerance() -> Iterator[Panel]:
        for tolerance, costs in zip(map(spelt_tolerance, TOLERANCES), getattr(work, measure), strict=True):
            yield Panel(tolerance, partial(paint, costs, f"τ = {tolerance}"))

    return Plot(list(each_tolerance()), styles)


def _targets(match: Match, styles: Styles, axes: Axes) -> None:
    budgets = np.geomspace(1, max(match.budget, 2), POINTS)
    for name in reversed([each for each in styles if each in match.runs]):
        shares = np.array(
            [
                np.searchsorted(each, budgets, side="right") / len(each)
                for each in map(hitting_times, match.runs[name])
            ]
        )
        _line(axes, budgets / match.variables, shares.mean(axis=0), styles[name])
        if (ends := interval(match.runs[name], shares)) is not None:
            axes.fill_between(
                budgets / match.variables,
                ends[0],
                ends[1],
                color=styles[name]["color"],
                alpha=0.15,
                linewidth=0,
            )
    logarithmic(axes, "x")
    title = f"{match.variables} variables" + f", {match.name_instances()}" * (match.instances != [0])
    axes.set(title=title, xlabel="evaluations per variable", ylabel="share of targets reached", ylim=(0, 1))
    axes.set_xlim(1, max(match.budget / match.variables, 2))
    axes.grid()


def _line(axes: Axes, x: Vector, y: Vector, style: dict[str, Any]) -> None:
    axes.step(x, y, where="post", **style | {"marker": None})
    # A few markers, at other places on each line. The last shows a lone point too.
    first = 1 + len(axes.lines) // 2 % 3
    places = np.append(np.geomspace(x[0], x[-1], 16)[first::3], x[-1]).clip(x[0])
    rows = np.searchsorted(x, places, side="right") - 1
    axes.plot(places, y[rows], **style)[0].set_linestyle("")


def _styles(scores: Scores) -> Styles:
    settings = list(scores.settings)[:MAX_SETTINGS]
    palette = matplotlib.colormaps["tab10" if len(settings) <= 10 else "tab20"]
    return {
        name: {
            "color": palette(index),
            "linestyle": DASHES[index % len(DASHES)],
            "marker": MARKERS[index % len(MARKERS)],
            "markersize": 3.5,
        }
        for index, name in enumerate(settings)
    }
