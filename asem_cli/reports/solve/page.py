"""A solve folder in each format of `asem report`."""

from functools import partial

from asem_cli.reports import render
from asem_cli.reports.exports import to_json
from asem_cli.reports.solve.evaluations import evaluations_csv
from asem_cli.reports.solve.study import Study
from asem_cli.reports.solve.summary import summarise


def render_study(study: Study, form: str) -> str:
    if form in ("csv", "json"):
        return evaluations_csv(study) if form == "csv" else to_json(study.outcome())
    report = summarise(study, is_whole=True)
    if form == "html":
        return render.to_html(report, _images(study), notes_first=True)
    return render.to_latex(report) if form == "latex" else render.to_markdown(report, {})


def _images(study: Study) -> dict[str, bytes]:
    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve import fit, plots

    painters = {
        "Convergence": plots.convergence,
        "The objective against each variable": plots.against_variables,
    }
    painters = painters if study.offered else {}
    if any(entry.began for entry in study.entries):
        painters["The workers' time line"] = plots.time_line
    images = {title: draw(partial(paint, study=study)) for title, paint in painters.items()}
    if curves := fit.curves(study):
        return {"The fit": draw(partial(fit.fitted, found=curves))} | images
    return images
