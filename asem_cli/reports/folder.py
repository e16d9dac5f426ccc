"""The report files of a result folder."""

import hashlib
import re
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from asem_cli.experiments.store import RECORDS, Results, read_environment
from asem_cli.files.folder import MANIFEST, write_file
from asem_cli.reports import exports, render
from asem_cli.reports.layouts import build_report
from asem_cli.reports.profiles import profiles_csv, work_of
from asem_cli.reports.scores import Scores
from asem_cli.reports.table import Report, number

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
    "performance_profiles": "Performance profiles",
    "data_profiles": "Data profiles",
}
# What the plots in the folder were drawn from. Drawing takes longer than all else in a rerun.
STAMP = ".drawn"
PROFILES, MOST_FIGURES, MOST_TIMED = "profiles.csv", 100, 20


class Reporter:
    def __init__(self, results: Results, folder: Path, *, with_verdict: bool = False) -> None:
        self._results, self._scores, self._folder = results, Scores(results), folder
        self.report = build_report(self._scores, with_verdict=with_verdict)
        self._has_profiles = results.table == "profiles" and bool(len(work_of(self._scores).sizes))
        has_targets = results.table == "targets" and all(record.budget for record in results.records)
        wanted = {
            "convergence": True,
            "stages": results.table == "table4",
            "heat_map": len(results.axes) == 2,
            "performance_profiles": self._has_profiles,
            "data_profiles": has_targets or self._has_profiles,
        }
        self._plots = [name for name in PLOTS if wanted[name] and results.records]

    def render(self, form: str) -> str:
        if form == "markdown":
            return render.to_markdown(self.report, {f"{name}.png": PLOTS[name] for name in self._plots})
        if form == "html":
            report = replace(self.report, notes=[*self.report.notes, *filter(None, [self.own_times()])])
            return render.to_html(report, {PLOTS[name]: png for name, png in self._images.items()})
        if form == "latex":
            return render.to_latex(self.report)
        return exports.runs_csv(self._scores) if form == "csv" else exports.runs_json(self._scores)

    def own_times(self) -> str | None:
        """It differs from one machine and day to the next, so it is in no table."""
        seconds, parts = read_environment(self._folder).get("seconds") or {}, []
        for name, runs in self._scores.settings.items():
            if timed := [each for each in runs if each.id in seconds and each.ne]:
                each_call = sum(seconds[each.id] for each in timed) / sum(each.ne for each in timed)
                parts.append(
                    f"{name} {number(1e3 * each_call, 2) if each_call < 0.1 else round(1e3 * each_call)} ms"
                )
        return f"Own time for each evaluation: {', '.join(parts[:MOST_TIMED])}." if parts else None

    def write_figures(self, form: str) -> list[Path]:
        """For a paper: a file for each panel."""
        from asem_cli.reports import plots
        from asem_cli.reports.canvas import draw

        written = list[Path]()
        for name in self._plots:
            plot = getattr(plots, name)(self._scores)
            for panel in plot.panels[:MOST_FIGURES]:
                path = (
                    self._folder
                    / f"{name}-{re.sub(r'[^A-Za-z0-9-]+', '_', panel.name)[:60].strip('_')}.{form}"
                )
                written.append(path.with_stem(f"{path.stem}-{len(written)}") if path in written else path)
                write_file(written[-1], draw(partial(plot.for_paper, panel), form))
        return written

    def write(self, *forms: str) -> None:
        """Write the usual files and `forms`, and renew any other form that the folder already has."""
        folder = self._folder
        for form, name in FILES.items():
            if form in (*ALWAYS, *forms) or (folder / name).exists():
                write_file(folder / name, self.render(form))
        if (folder / FILES["latex"]).exists():
            write_fragments(folder, self.report)
        if self._has_profiles:
            write_file(folder / PROFILES, profiles_csv(work_of(self._scores)))
        else:
            (folder / PROFILES).unlink(missing_ok=True)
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

        return {name: draw(getattr(plots, name)(self._scores).for_screen) for name in self._plots}


def write_fragments(folder: Path, report: Report) -> None:
    """Each table alone, as table-1.tex and so on."""
    for stale in (
        each for each in folder.glob("table-*.tex") if each.stem.removeprefix("table-").isdecimal()
    ):
        stale.unlink()
    for count, table in enumerate(report.tables, 1):
        needs = (
            f"% {render.one_line(table.title or report.title)}\n% Needs amssymb, booktabs and longtable.\n"
        )
        write_file(folder / f"table-{count}.tex", needs + render.latex_fragment(table))
