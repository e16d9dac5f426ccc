"""The plots of an experiment."""

from itertools import accumulate

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from asem_cli.reports.bootstrap import interval
from asem_cli.reports.canvas import logarithmic, panels
from asem_cli.reports.scores import Scores, group, show
from asem_cli.reports.targets import fullest, hitting_times, matches

MAX_PANELS = 18
MAX_SETTINGS = 20
MAX_CURVES_PER_SETTING = 5
MAX_ANNOTATED_CELLS = 64
FLOOR = 1e-16


def convergence(figure: Figure, scores: Scores) -> None:
    problems, colours = _shown_problems(figure, scores), _colours(scores)
    for axes, label in zip(panels(figure, len(problems)), problems, strict=True):
        records = scores.problems[label]
        for setting, runs in group(records, scores.setting).items():
            for record in runs[: MAX_CURVES_PER_SETTING if setting in colours else 0]:
                if record.curve:
                    counts, _, values = zip(*record.curve, strict=True)
                    gaps = np.clip(np.array([*values, values[-1]]) - scores.reference(label), FLOOR, 1e100)
                    axes.step([*counts, record.ne], gaps, where="post", color=colours[setting], linewidth=1)
        known = any(record.minimum is not None for record in records)
        measure = "best f − minimum" if known else "distance from the best f found"
        penalised = " (penalised)" if any("penalty" in record.parameters for record in records) else ""
        axes.set(title=label[:40], xlabel="evaluations", ylabel=measure + penalised)
        if axes.lines:
            logarithmic(axes, "x")
            logarithmic(axes, "y")
        axes.grid()
    _legend(figure, colours)


def stages(figure: Figure, scores: Scores) -> None:
    """The paper's Figure 5."""
    record = scores.results.records[0]
    # Of the points within one iteration, the last is its outcome.
    best = {iteration: f for _, iteration, f in record.curve}
    ends = list(accumulate(stage.ni for stage in record.stages))
    best |= {end: stage.f for end, stage in zip(ends, record.stages, strict=True)}
    iterations = sorted(best)
    figure.set_size_inches(8, 6)
    linear, log = figure.subplots(2, sharex=True)
    for stage, first, last in zip(record.stages, [0, *ends], ends, strict=False):
        within = [each for each in iterations if first <= each <= last]
        label = f"stage {stage.stage} ends at q = {last}" if stage.stage <= MAX_SETTINGS else None
        for axes in (linear, log):
            values = [best[each] for each in within]
            axes.step(within, values, "o-", where="post", markevery=[-1], markersize=4, label=label)
            axes.axvline(last, color="grey", linewidth=0.6, linestyle=":")
    linear.legend(framealpha=1)
    linear.set(title=f"{record.label}: best f against iteration", ylabel="best f")
    log.set(xlabel="iteration q", ylabel="best f, log scale")
    if min(best.values(), default=0) > 0:
        logarithmic(log, "y")


def heat_map(figure: Figure, scores: Scores) -> None:
    down, across = scores.results.axes
    problems = _shown_problems(figure, scores)
    for axes, label in zip(panels(figure, len(problems)), problems, strict=True):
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
            figure.colorbar(image, label="median NE")
        for axis, values in ((axes.yaxis, rows), (axes.xaxis, columns)):
            ticks = range(0, len(values), len(values) // 9 + 1)
            axis.set_ticks(ticks, [show(values[tick]) for tick in ticks])
        axes.set(title=label[:40], xlabel=across, ylabel=down)
    figure.supxlabel("Each cell: median NE, and runs solved", fontsize=9)


def data_profiles(figure: Figure, scores: Scores) -> None:
    found, colours = fullest(list(matches(scores)))[:MAX_PANELS], _colours(scores)
    found.sort(key=lambda match: (match.budget / match.variables, match.variables))
    for axes, match in zip(panels(figure, len(found)), found, strict=True):
        budgets = np.geomspace(1, max(match.budget, 2), 200)
        for name in filter(match.runs.__contains__, colours):
            times = np.array([hitting_times(record) for record in match.runs[name]])
            shares, colour = (times[:, None] <= budgets[:, None]).mean(axis=2), colours[name]
            spent = budgets / match.variables
            axes.plot(spent, shares.mean(axis=0), color=colour, zorder=30 - list(colours).index(name))
            if (ends := interval(match.runs[name], shares)) is not None:
                axes.fill_between(spent, ends[0], ends[1], color=colour, alpha=0.15, linewidth=0)
        logarithmic(axes, "x")
        title = f"{match.variables} variables, {match.name_instances()}"
        axes.set(
            title=title, xlabel="evaluations per variable", ylabel="share of targets reached", ylim=(0, 1)
        )
        axes.set_xlim(1, max(match.budget / match.variables, 2))
        axes.grid()
    _legend(figure, colours)


def _shown_problems(figure: Figure, scores: Scores) -> list[str]:
    if len(scores.problems) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(scores.problems)} problems")
    return list(scores.problems)[:MAX_PANELS]


def _colours(scores: Scores) -> dict[str, tuple[float, float, float, float]]:
    settings = list(group(scores.results.records, scores.setting))[:MAX_SETTINGS]
    palette = matplotlib.colormaps["tab10" if len(settings) <= 10 else "tab20"]
    return {setting: palette(index) for index, setting in enumerate(settings)}


def _legend(figure: Figure, colours: dict[str, tuple[float, float, float, float]]) -> None:
    lines = [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]
    columns = max(1, int(figure.get_figwidth() * 12 // (max(map(len, colours)) + 7)))
    title = f"the first {MAX_SETTINGS} settings" if len(colours) == MAX_SETTINGS else None
    figure.legend(handles=lines, loc="outside lower center", ncols=columns, frameon=False, title=title)
