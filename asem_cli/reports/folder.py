"""The report files of a result folder."""

import hashlib
from functools import cached_property, partial
from pathlib import Path

from asem_cli.experiments.store import RECORDS, Results
from asem_cli.files.folder import MANIFEST, write_file
from asem_cli.reports import exports, render
from asem_cli.reports.layouts import build_report
from asem_cli.reports.scores import Scores

FILES = {
    "markdown": "table.md",
    "csv": "runs.csv",
    "latex": "table.tex",
    "json": "runs.json",
    "html": "report.html",
}
ALWAYS = ("markdown", "csv")
# By the name of the function in `plots` that draws it.
PLOTS = {
    "convergence": "Convergence",
    "stages": "Best f against iteration, with the stages marked",
    "heat_map": "Heat map of the grid",
    "data_profiles": "Data profiles",
}
# What the plots in the folder were drawn from. Drawing takes longer than all else in a rerun.
STAMP = ".drawn"


class Reporter:
    def __init__(self, results: Results, *, with_verdict: bool = False) -> None:
        self._results = results
        self.report = build_report(results, with_verdict=with_verdict)
        wanted = {
            "convergence": True,
            "stages": results.table == "table4",
            "heat_map": len(results.axes) == 2,
            "data_profiles": results.table == "targets" and all(record.budget for record in results.records),
        }
        self._plots = [name for name in PLOTS if wanted[name] and results.records]

    def render(self, form: str) -> str:
        records = self._results.records
        if form == "markdown":
            return render.to_markdown(self.report, {f"{name}.png": PLOTS[name] for name in self._plots})
        if form == "html":
            return render.to_html(self.report, {PLOTS[name]: png for name, png in self._images.items()})
        if form == "latex":
            return render.to_latex(self.report)
        return exports.runs_csv(records) if form == "csv" else exports.runs_json(self._results.title, records)

    def write(self, folder: Path, *forms: str) -> None:
        """Write the usual files and `forms`, and renew any other form that the folder already has."""
        for form, name in FILES.items():
            if form in (*ALWAYS, *forms) or (folder / name).exists():
                write_file(folder / name, self.render(form))
        write_file(folder / "stages.csv", exports.stages_csv(self._results.records))
        inputs = [folder / MANIFEST, folder / RECORDS, *sorted(Path(__file__).parent.glob("*.py"))]
        stamp = hashlib.sha256(b"".join(path.read_bytes() for path in inputs if path.exists())).digest()
        outputs = [folder / STAMP, *(folder / f"{name}.png" for name in self._plots)]
        if all(path.exists() for path in outputs) and (folder / STAMP).read_bytes() == stamp:
            return
        for name in PLOTS:
            if name in self._plots:
                write_file(folder / f"{name}.png", self._images[name])
            else:
                (folder / f"{name}.png").unlink(missing_ok=True)
        write_file(folder / STAMP, stamp)

    @cached_property
    def _images(self) -> dict[str, bytes]:
        from asem_cli.reports import plots
        from asem_cli.reports.canvas import draw

        scores = Scores(self._results)
        return {name: draw(partial(getattr(plots, name), scores=scores)) for name in self._plots}
