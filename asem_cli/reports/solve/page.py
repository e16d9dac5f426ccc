"""A solve folder in each format of `asem report`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from asem_cli.analysis.explanation import Explanation
from asem_cli.reports import render
from asem_cli.reports.exports import to_json
from asem_cli.reports.solve.evaluations import evaluations_csv
from asem_cli.reports.solve.explanation import explained, shown_results
from asem_cli.reports.solve.summary import summarise
from asem_cli.store.study import Study


def render_study(study: Study, form: str, found: Explanation) -> str:
    if form in ("csv", "json"):
        return evaluations_csv(study) if form == "csv" else to_json(study.outcome())
    report = summarise(study, is_whole=True)
    if found.predictor or found.runners_up:
        review = explained(study, found, is_whole=True)
        report = replace(
            report, tables=[*report.tables, *review.tables], notes=[*report.notes, *review.notes[1:]]
        )
    if form == "html":
        from asem_cli.reports.canvas import draw

        return render.to_html(
            report, {title: draw(paint) for title, paint in _painters(study, found).items()}, notes_first=True
        )
    return render.to_latex(report) if form == "latex" else render.to_markdown(report, {})


def write_figures(stem: Path, study: Study, found: Explanation, form: str) -> list[Path]:
    from asem_cli.reports.canvas import draw

    painters = _painters(study, found).values()
    paths = [stem.with_name(f"{stem.name}-{number + 1}.{form}") for number in range(len(painters))]
    for path, paint in zip(paths, painters, strict=True):
        path.write_bytes(draw(paint, form))
    return paths


def _painters(study: Study, review: Explanation) -> dict[str, Callable[..., None]]:
    from asem_cli.reports.solve import explanation_plots, fit, front_plots, plots, prices

    painters: dict[str, Callable[..., None]] = {}
    names = shown_results(study, review)[: explanation_plots.MOST_RESULTS]
    if trusted := [name for name in names if name in review.influence]:
        painters["Which variable matters"] = partial(
            explanation_plots.influence_bars, found=review, names=trusted
        )
    if names and study.best:
        title = "Each result along each variable, through the best design"
        painters[title] = partial(explanation_plots.through_the_best, found=review, names=names)
    if study.goal.further and (study.offered or study.front):
        painters["The front among all calls"] = partial(front_plots.trade_offs, study=study)
        if study.front:
            painters["The variables along the front"] = partial(front_plots.along_front, study=study)
            painters["Hypervolume against calls"] = partial(front_plots.growth, study=study)
    elif study.offered:
        if curves := fit.curves(study):
            painters["The fit"] = partial(fit.fitted, found=curves)
        painters["Convergence"] = partial(plots.convergence, study=study)
        if found := prices.prices(study):
            painters["What each limit costs"] = partial(prices.against_limits, study=study, found=found)
        painters["The objective against each variable"] = partial(plots.against_variables, study=study)
    if any(entry.began for entry in study.calls):
        painters["The workers' time line"] = partial(plots.time_line, study=study)
    return painters
