"""A solve folder in each format of `asem report`."""

from collections.abc import Callable
from functools import partial

from asem_cli.reports import render
from asem_cli.reports.exports import to_json
from asem_cli.reports.solve.evaluations import evaluations_csv
from asem_cli.reports.solve.summary import summarise
from asem_cli.store.study import Study


def render_study(study: Study, form: str) -> str:
    if form in ("csv", "json"):
        return evaluations_csv(study) if form == "csv" else to_json(study.outcome())
    report = summarise(study, is_whole=True)
    if form == "html":
        return render.to_html(report, _images(study), notes_first=True)
    return render.to_latex(report) if form == "latex" else render.to_markdown(report, {})


def _images(study: Study) -> dict[str, bytes]:
    from matplotlib.figure import Figure

    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve import fit, front_plots, plots, prices

    painters: dict[str, Callable[[Figure], None]] = {}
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
    return {title: draw(paint) for title, paint in painters.items()}
