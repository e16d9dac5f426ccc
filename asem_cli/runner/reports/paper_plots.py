"""This module draws the plots of the paper's tables: penalised runs, stages, and a grid of two parameters."""

from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from asem_cli.display.figures import set_log_scale
from asem_cli.display.table import MISSING
from asem_cli.runner.published import read_published_table
from asem_cli.runner.reports import plots
from asem_cli.runner.reports.paper_comparison import find_published_row
from asem_cli.runner.reports.plots import MAX_CONFIGURATIONS, MAX_TITLE_LENGTH, BenchmarkPlot, PlotPanel
from asem_cli.runner.reports.scores import ExperimentScores, format_parameter, group_records
from asem_cli.runner.runs.run import ConvergenceCurve, RunRecord
from asem_cli.runner.runs.solvers import PENALTY_PARAMETERS

MAX_ANNOTATED_CELLS = 64
MAX_HEAT_MAP_TICKS = 9
UNSOLVED_COLOUR = "0.8"


def convergence(scores: ExperimentScores) -> BenchmarkPlot:
    """Plot the convergence, with a line for each penalty, since each gives the solver another function."""
    results = scores.results
    if not any(record.is_penalised for record in results.records):
        return plots.convergence(scores)
    penalties = [
        name
        for name in PENALTY_PARAMETERS
        for runs in scores.runs_by_problem.values()
        if len({run.parameters.get(name) for run in runs if run.is_penalised}) > 1
    ]
    axes = list(dict.fromkeys([*results.grid_axes, *penalties]))
    records = list(map(_with_absolute_gaps, results.records))
    return plots.convergence(ExperimentScores(replace(results, grid_axes=axes, records=records)))


def _with_absolute_gaps(record: RunRecord) -> RunRecord:
    """Mirror a penalised curve in the minimum, so that a value below it is not drawn as an exact hit."""
    if not record.is_penalised or (minimum := record.minimum) is None:
        return record
    curve = ConvergenceCurve([(ne, ni, minimum + abs(f - minimum)) for ne, ni, f in record.curve])
    return record.model_copy(update={"curve": curve})


def stages(scores: ExperimentScores) -> BenchmarkPlot:
    """Plot the first run's best value against the iterations, by stage, as in the paper's Figure 5."""
    record = scores.results.records[0]
    panels = [PlotPanel(scale, partial(_draw_stages, record, scale)) for scale in ("linear", "log")]
    return BenchmarkPlot(panels, {})


def _draw_stages(record: RunRecord, scale: str, axes: Axes) -> None:
    """Draw a line for each stage. As in the paper, q counts the iterations of all stages."""
    # Of the points within one iteration, the last is its outcome.
    best = {iteration: f for _, iteration, f in record.curve}
    ends = list(accumulate(stage.ni for stage in record.stages))
    best |= {end: stage.f for end, stage in zip(ends, record.stages, strict=True)}
    for stage, first, last in zip(record.stages, [0, *ends], ends, strict=False):
        iterations = [q for q in sorted(best) if first <= q <= last]
        label = f"stage {stage.stage} ends at q = {last}" if stage.stage <= MAX_CONFIGURATIONS else None
        values = [best[q] for q in iterations]
        axes.step(iterations, values, "o-", where="post", markevery=[-1], markersize=4, label=label)
        axes.axvline(last, color="grey", linewidth=0.6, linestyle=":")
    if find_published_row("table4", record):
        rows = read_published_table("table4")
        published_ends = list(accumulate(int(row["ni"]) for row in rows))
        axes.plot(published_ends, [float(row["f"]) for row in rows], "kx", label="the paper's stages end")
    axes.set(title=record.label[:MAX_TITLE_LENGTH], xlabel="iteration q", ylabel=f"best f, {scale} scale")
    if scale == "linear":
        axes.legend(framealpha=1)
    elif min(best.values(), default=0) > 0:
        set_log_scale(axes, "y")


def heat_map(scores: ExperimentScores) -> BenchmarkPlot:
    """Plot the median NE over a grid of two parameters, with a panel for each problem."""
    panels = [PlotPanel(label, partial(_draw_heat_map, scores, label)) for label in scores.runs_by_problem]
    return BenchmarkPlot(
        panels, {}, "Median evaluations of the solved runs, and their share.\nGrey: not all runs were solved."
    )


def _draw_heat_map(scores: ExperimentScores, label: str, axes: Axes) -> None:
    """Draw one problem's grid. A run that misses may stop early, so its cell gets no colour of the scale."""
    row_parameter, column_parameter = scores.results.grid_axes
    records = [
        record
        for record in scores.runs_by_problem[label]
        if {row_parameter, column_parameter} <= set(record.parameters)
    ]
    cells = group_records(
        records, lambda record: (record.parameters[row_parameter], record.parameters[column_parameter])
    )
    rows = sorted({row for row, _ in cells})
    columns = sorted({column for _, column in cells})
    medians = np.full((max(len(rows), 1), max(len(columns), 1)), np.nan)
    for (row, column), runs in cells.items():
        cell = rows.index(row), columns.index(column)
        solved = [run.ne for run in runs if scores.is_solved(run)]
        if len(solved) == len(runs):
            medians[cell] = np.median(solved)
        if len(cells) <= MAX_ANNOTATED_CELLS:
            text = f"{np.median(solved):.0f}" if solved else MISSING
            axes.text(
                cell[1], cell[0], f"{text}\n{len(solved)}/{len(runs)}", ha="center", va="center", fontsize=8
            )
    palette = colormaps["YlOrRd"].with_extremes(bad=UNSOLVED_COLOUR)
    image = axes.imshow(medians, cmap=palette, alpha=0.7, aspect="auto")
    if np.isfinite(medians).any():
        axes.figure.colorbar(image, label="evaluations")
    for axis, values in ((axes.yaxis, rows), (axes.xaxis, columns)):
        ticks = range(0, len(values), len(values) // MAX_HEAT_MAP_TICKS + 1)
        axis.set_ticks(ticks, [format_parameter(values[tick]) for tick in ticks])
    axes.set(title=label[:MAX_TITLE_LENGTH], xlabel=column_parameter, ylabel=row_parameter)
