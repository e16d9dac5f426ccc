"""This module draws the plots of an experiment.

Each public function returns a plot as a list of panels, which stand side by side on a screen, or each in
its own file for a paper.
"""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from asem_cli.display.figures import JOURNAL_COLUMN_WIDTH, add_panel_grid, set_log_scale
from asem_cli.engine.core.space import Vector
from asem_cli.runner.reports.bootstrap import bootstrap_mean_interval
from asem_cli.runner.reports.profiles import TOLERANCES, ProfileCosts, format_tolerance
from asem_cli.runner.reports.ranks import mean_ranks, rank_problems
from asem_cli.runner.reports.scores import ExperimentScores, group_records, incumbent_curve, values_at
from asem_cli.runner.reports.targets import (
    SolverCohort,
    largest_cohorts,
    solver_cohorts,
    target_fractions,
)
from asem_cli.runner.runs.run import RunRecord

MAX_PANELS = 18
MAX_CONFIGURATIONS = 20
MAX_TITLE_LENGTH = 40
MIN_PLOTTED_VALUE, MAX_PLOTTED_VALUE = 1e-16, 1e100
N_GRID_POINTS = 200
# A legend's entry is as wide as its name and its sample of the line, both counted in characters.
LEGEND_CHARACTERS_PER_INCH, LEGEND_HANDLE_CHARACTERS = 13, 8
# With these, lines can be told apart in grey.
LINE_STYLES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v")
# This holds matplotlib's line properties for each configuration that is drawn.
LineStyles = dict[str, dict[str, Any]]


class PlotPanel(NamedTuple):
    """A panel draws itself on one set of axes. Its name ends the name of its own file."""

    name: str
    draw: Callable[[Axes], None]


class BenchmarkPlot(NamedTuple):
    """A plot holds its panels, and the line styles and caption for the legend that they share."""

    panels: list[PlotPanel]
    styles: LineStyles
    caption: str = ""

    def draw_for_screen(self, figure: Figure) -> None:
        shown = self.panels[:MAX_PANELS]
        if len(shown) < len(self.panels):
            figure.suptitle(f"The first {len(shown)} of {len(self.panels)} problems")
        for panel, axes in zip(shown, add_panel_grid(figure, len(shown)), strict=True):
            panel.draw(axes)
        self._add_legend(figure)

    def draw_for_paper(self, panel: PlotPanel, figure: Figure) -> None:
        figure.set_size_inches(JOURNAL_COLUMN_WIDTH, 2.4 + 0.08 * len(self.styles))
        panel.draw(figure.add_subplot())
        self._add_legend(figure)

    def _add_legend(self, figure: Figure) -> None:
        """Add the legend at the bottom, in as many columns as fit, or the caption if there are no lines."""
        if not self.styles:
            figure.supxlabel(self.caption, fontsize="medium")
            return
        lines = [Line2D([], [], label=name, **style) for name, style in self.styles.items()]
        entry_width = max(map(len, self.styles)) + LEGEND_HANDLE_CHARACTERS
        columns = max(1, int(figure.get_figwidth() * LEGEND_CHARACTERS_PER_INCH // entry_width))
        title = (
            f"the {MAX_CONFIGURATIONS} configurations that rank best"
            if len(lines) == MAX_CONFIGURATIONS
            else self.caption
        )
        figure.legend(
            lines,
            list(self.styles),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            title=title or None,
            handlelength=3,
        )


def convergence(scores: ExperimentScores) -> BenchmarkPlot:
    """Plot the incumbent's value against the evaluations, with a panel for each function."""
    styles = _line_styles(scores)
    functions = scores.runs_by_function
    panels = [PlotPanel(label, partial(_draw_convergence, scores, styles, label)) for label in functions]
    has_replicates = len(scores.results.records) > len(functions) * len(scores.runs_by_configuration)
    caption = "the median of the runs, and their middle half" if has_replicates else ""
    return BenchmarkPlot(panels, styles, caption)


def _draw_convergence(scores: ExperimentScores, styles: LineStyles, label: str, axes: Axes) -> None:
    """Draw each configuration's median and quartiles of the optimality gap, or of the hypervolume."""
    records = scores.runs_by_function[label]
    is_multiobjective = any(run.front for run in records)
    not_drawn = []
    for name, runs in group_records(records, scores.configuration_name).items():
        if name not in styles:
            continue
        budgets = np.unique(np.geomspace(1, max(1, *(run.ne for run in runs)), N_GRID_POINTS).round())
        values = np.array([values_at(incumbent_curve(run), budgets) for run in runs])
        if is_multiobjective:
            # These curves hold negated hypervolumes, and infinity before the first point.
            quartiles = -_quartiles(values).clip(None, 0)
        else:
            gaps = _quartiles(values - [[scores.reference_value(run.label)] for run in runs])
            quartiles = np.where(gaps < np.inf, gaps.clip(MIN_PLOTTED_VALUE, MAX_PLOTTED_VALUE), np.nan)
        low, median, high = quartiles
        if np.isnan(median).all():
            not_drawn.append(name)
            continue
        _draw_step_line(axes, budgets, median, styles[name])
        axes.fill_between(budgets, low, high, step="post", **_band_style(styles[name]))
    axes.set(title=label[:MAX_TITLE_LENGTH], xlabel="evaluations", ylabel=_convergence_measure(records))
    if not_drawn:
        note = textwrap.fill(f"no feasible median run: {', '.join(not_drawn)}", MAX_TITLE_LENGTH, max_lines=3)
        axes.text(0.02, 0.02, note, fontsize="small", transform=axes.transAxes)
    # A log scale cannot be drawn without a finite value.
    if axes.lines and not is_multiobjective:
        set_log_scale(axes, "x")
        set_log_scale(axes, "y")
    axes.grid()


def _convergence_measure(records: list[RunRecord]) -> str:
    """Name what the vertical axis of a convergence panel shows."""
    if any(record.front for record in records):
        return "hypervolume"
    value = "incumbent's f" if any(record.is_noisy for record in records) else "best f"
    if all(record.minimum is None for record in records):
        measure = "distance from the best f found"
    elif any(record.maximize for record in records):
        measure = f"maximum − {value}"
    else:
        measure = f"{value} − minimum"
    return f"{measure} (penalised)" if any(record.is_penalised for record in records) else measure


def _quartiles(curves: Vector) -> Vector:
    """Return the runs' quartiles as (3, budgets). Values may be infinite, so none is interpolated."""
    return np.asarray(np.quantile(curves, (0.25, 0.5, 0.75), axis=0, method="nearest"))


def runtime_distributions(scores: ExperimentScores) -> BenchmarkPlot:
    """Plot COCO's distributions of run times, which are the data profiles of the `targets` layout."""
    styles = _line_styles(scores)
    cohorts = largest_cohorts(list(solver_cohorts(scores)))
    cohorts.sort(key=lambda cohort: (cohort.budget / cohort.dimension, cohort.dimension))
    panels = [
        PlotPanel(f"d{cohort.dimension} {cohort.budget}", partial(_draw_runtime_ecdf, cohort, styles))
        for cohort in cohorts
    ]
    return BenchmarkPlot(panels, styles)


def data_profiles(scores: ExperimentScores, costs: ProfileCosts) -> BenchmarkPlot:
    """Plot Moré and Wild's data profiles, up to the smallest budget of any case."""
    return _profile_plot(scores, costs.data_profiles, "evaluations / (n + 1)", costs.budgets.min())


def performance_profiles(scores: ExperimentScores, costs: ProfileCosts) -> BenchmarkPlot:
    """Plot Dolan and Moré's performance profiles."""
    return _profile_plot(scores, costs.performance_profiles, "evaluations / the fewest that any solver took")


def _profile_plot(
    scores: ExperimentScores, profiles: list[list[Vector]], cost_label: str, budget: float = np.inf
) -> BenchmarkPlot:
    """Plot a panel for each tolerance. `profiles` has one for each tolerance and configuration."""
    styles, panels = _line_styles(scores), []
    for tolerance, row in zip(map(format_tolerance, TOLERANCES), profiles, strict=True):
        by_name = dict(zip(scores.runs_by_configuration, row, strict=True))
        drawn = {name: by_name[name][by_name[name][:, 0] <= budget] for name in styles}
        draw = partial(_draw_profile, drawn, styles, f"τ = {tolerance}", cost_label, budget)
        panels.append(PlotPanel(tolerance, draw))
    return BenchmarkPlot(panels, styles)


def _draw_profile(
    profiles: dict[str, Vector], styles: LineStyles, title: str, cost_label: str, budget: float, axes: Axes
) -> None:
    """Draw each configuration's profile, which has rows of a cost and a fraction of the cases."""
    costs = np.vstack(list(profiles.values()))[:, 0]
    # The axis goes on a little beyond the last step, so that the final level shows, but not past the budget.
    first = costs.min(initial=min(1, budget / 2))
    last = min(1.3 * costs.max(initial=2), budget)
    for name, style in styles.items():
        x = np.array([first, *profiles[name][:, 0], last])
        y = values_at(profiles[name], x, initial=0)
        y[0] = 0
        _draw_step_line(axes, x, y, style)
    set_log_scale(axes, "x")
    axes.set(title=title, xlabel=cost_label, ylabel="share of cases solved")
    axes.set(xlim=(first, last), ylim=(-0.02, 1.02))
    axes.grid()


def _draw_runtime_ecdf(cohort: SolverCohort, styles: LineStyles, axes: Axes) -> None:
    """Draw each configuration's mean fraction of targets against the budget, with its bootstrap interval."""
    budgets = np.geomspace(1, max(cohort.budget, 2), N_GRID_POINTS)
    per_variable = budgets / cohort.dimension
    # The first configuration is drawn last, so that it lies on top.
    for name in reversed([name for name in styles if name in cohort.runs]):
        runs = cohort.runs[name]
        fractions = target_fractions(runs, budgets)
        _draw_step_line(axes, per_variable, fractions.mean(axis=0), styles[name])
        if (interval := bootstrap_mean_interval(runs, fractions)) is not None:
            axes.fill_between(per_variable, interval[0], interval[1], **_band_style(styles[name]))
    set_log_scale(axes, "x")
    title = f"{cohort.dimension} variables"
    if cohort.instances != [0]:
        title += f", {cohort.instances_label()}"
    axes.set(title=title, xlabel="evaluations per variable", ylabel="share of targets reached", ylim=(0, 1))
    axes.set_xlim(1, max(cohort.budget / cohort.dimension, 2))
    axes.grid()


def _draw_step_line(axes: Axes, x: Vector, y: Vector, style: dict[str, Any]) -> None:
    """Draw a step function with a few markers, which are staggered from one line to the next."""
    axes.step(x, y, where="post", **style | {"marker": None})
    n_earlier_steps = len(axes.lines) // 2  # Each has one artist for its line and one for its markers.
    first = 1 + n_earlier_steps % 3
    # The marker at the end also shows a curve that has only one point.
    marker_x = np.append(np.geomspace(x[0], x[-1], 16)[first::3], x[-1]).clip(x[0])
    rows = np.searchsorted(x, marker_x, side="right") - 1
    axes.plot(marker_x, y[rows], **style)[0].set_linestyle("")


def _band_style(line_style: dict[str, Any]) -> dict[str, Any]:
    return {"color": line_style["color"], "alpha": 0.15, "linewidth": 0}


def _line_styles(scores: ExperimentScores) -> LineStyles:
    """Give each of the best configurations its colour, dashes and marker, which it keeps in every plot."""
    configurations = list(scores.runs_by_configuration)
    if len(configurations) > MAX_CONFIGURATIONS:
        ranks = mean_ranks(rank_problems(scores), configurations).by_configuration
        configurations = sorted(configurations, key=lambda name: ranks[name])[:MAX_CONFIGURATIONS]
    palette = matplotlib.colormaps["tab10" if len(configurations) <= 10 else "tab20"]
    return {
        name: {
            "color": palette(index),
            "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
            "marker": MARKERS[index % len(MARKERS)],
            "markersize": 3.5,
        }
        for index, name in enumerate(configurations)
    }
