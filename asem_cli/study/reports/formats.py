"""This module renders a study in each format of `asem report`, and chooses its plots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from asem_cli.display import render
from asem_cli.display.formats import to_json
from asem_cli.study.analysis.explanation import Explanation
from asem_cli.study.reports.evaluations import evaluations_csv
from asem_cli.study.reports.explanation import explanation_report, outputs_in_display_order
from asem_cli.study.reports.summary import summary_report
from asem_cli.study.store.study import Study


def render_study(study: Study, output_format: str, analysis: Explanation) -> str:
    """Return the evaluations as CSV, the result as JSON, or the whole report as HTML, LaTeX or Markdown."""
    if output_format == "csv":
        return evaluations_csv(study)
    if output_format == "json":
        return to_json(study.outcome())
    report = summary_report(study, is_full_report=True)
    if analysis.predictor or analysis.runners_up:
        explanation = explanation_report(study, analysis, is_full_report=True)
        # The explanation's first note only counts the evaluations.
        notes = [*report.notes, *explanation.notes[1:]]
        report = replace(report, tables=[*report.tables, *explanation.tables], notes=notes)
    if output_format == "html":
        from asem_cli.display.figures import render_figure

        images = {title: render_figure(plot) for title, plot in _plot_functions(study, analysis).items()}
        return render.to_html(report, images, notes_first=True)
    return render.to_latex(report) if output_format == "latex" else render.to_markdown(report, {})


def write_figures(stem: Path, study: Study, analysis: Explanation, figure_format: str) -> list[Path]:
    """Write each of the report's plots to a numbered file, STEM-N.FORMAT, and return the paths."""
    from asem_cli.display.figures import render_figure

    paths = []
    for number, plot in enumerate(_plot_functions(study, analysis).values(), 1):
        path = stem.with_name(f"{stem.name}-{number}.{figure_format}")
        path.write_bytes(render_figure(plot, figure_format))
        paths.append(path)
    return paths


def _plot_functions(study: Study, analysis: Explanation) -> dict[str, Callable[..., None]]:
    """Return, by title, a function that draws on a figure for each plot that this study has the data for."""
    from asem_cli.study.reports.constraint_plots import constraint_trade_offs, plot_constraint_trade_offs
    from asem_cli.study.reports.explanation_plots import MAX_OUTPUTS, plot_sensitivity, plot_slices
    from asem_cli.study.reports.fit_plots import fitted_curves, plot_fit
    from asem_cli.study.reports.front_plots import (
        plot_hypervolume,
        plot_pareto_front,
        plot_variables_along_front,
    )
    from asem_cli.study.reports.plots import (
        plot_convergence,
        plot_objective_by_variable,
        plot_worker_timeline,
    )
    from asem_cli.study.reports.replication_plots import plot_estimates, plot_estimates_by_variable

    plots: dict[str, Callable[..., None]] = {}
    names = outputs_in_display_order(study, analysis)[:MAX_OUTPUTS]
    if trusted := [name for name in names if name in analysis.influence]:
        plots["Total-effect Sobol indices"] = partial(plot_sensitivity, analysis=analysis, names=trusted)
    if names and study.best:
        title = "Each output along each variable, through the best design"
        plots[title] = partial(plot_slices, analysis=analysis, names=names)
    if study.is_stochastic:
        if curves := fitted_curves(study):
            plots["The fit, in one replication"] = partial(plot_fit, curves=curves)
        if study.best:
            plots["The designs that were tried"] = partial(plot_estimates, study=study)
        if study.front:
            plots["The variables along the front"] = partial(plot_variables_along_front, study=study)
        elif study.best:
            plots["The objective against each variable"] = partial(plot_estimates_by_variable, study=study)
    elif study.formulation.further_objectives and (study.allowed_indices or study.front):
        plots["The front among all evaluations"] = partial(plot_pareto_front, study=study)
        if study.front:
            plots["The variables along the front"] = partial(plot_variables_along_front, study=study)
            plots["Hypervolume against evaluations"] = partial(plot_hypervolume, study=study)
    elif study.allowed_indices:
        if curves := fitted_curves(study):
            plots["The fit"] = partial(plot_fit, curves=curves)
        plots["Convergence"] = partial(plot_convergence, study=study)
        if trade_offs := constraint_trade_offs(study):
            title = "What each constraint costs"
            plots[title] = partial(plot_constraint_trade_offs, study=study, trade_offs=trade_offs)
        plots["The objective against each variable"] = partial(plot_objective_by_variable, study=study)
    if any(entry.began for entry in study.evaluations):
        plots["The workers' time line"] = partial(plot_worker_timeline, study=study)
    return plots
