"""This module writes the report files of a result folder: its tables, exports and plots.

Matplotlib is slow to import, so `plots` is imported only when something is drawn.
"""

import hashlib
import re
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from asem_cli.display import render
from asem_cli.display.formats import to_csv
from asem_cli.display.latex_table import PACKAGES, latex_floats
from asem_cli.display.table import Report, format_number, one_line
from asem_cli.files.folder import MANIFEST, write_atomically
from asem_cli.files.shipped import PACKAGE_DIR
from asem_cli.runner.reports import exports
from asem_cli.runner.reports.layouts import build_report
from asem_cli.runner.reports.profiles import ProfileCosts, compute_profile_costs, profiles_csv
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.store import RECORDS_FILE, ExperimentResults, read_environment

if TYPE_CHECKING:
    from asem_cli.runner.reports.plots import BenchmarkPlot

FILE_NAMES = {
    "markdown": "table.md",
    "csv": "runs.csv",
    "latex": "table.tex",
    "json": "runs.json",
    "html": "report.html",
}
FRAGMENT_NAME = "table-{}.tex"
DEFAULT_FORMATS = ("markdown", "csv")
# Each key is the name of the plot's file.
PLOT_TITLES = {
    "convergence": "Convergence",
    "stages": "Best f against iteration, with the stages marked",
    "heat_map": "Heat map of the grid",
    "performance_profiles": "Performance profiles",
    "data_profiles": "Data profiles",
}
# This file holds a digest of what the plots were drawn from, since drawing takes most of a rerun's time.
PLOT_DIGEST_FILE = ".drawn"
PROFILES_FILE = "profiles.csv"
# Only the layout `profiles` has these files.
PROFILES_LAYOUT_FILES = (PROFILES_FILE, "ranks.csv", "comparisons.csv")
MAX_FIGURES_PER_PLOT = 100
MAX_SLUG_LENGTH = 60
MAX_TIMED_CONFIGURATIONS = 20


class ExperimentReportWriter:
    """The writer builds an experiment's report, and renders it and its plots in each format."""

    def __init__(self, results: ExperimentResults, folder: Path, *, with_verdict: bool = False) -> None:
        self._results, self._scores, self._folder = results, ExperimentScores(results), folder
        self.report = build_report(self._scores, with_verdict=with_verdict)
        self._has_profiles = results.layout == "profiles" and len(self._profile_costs.dimensions) > 0
        has_targets = results.layout == "targets" and all(record.budget for record in results.records)
        wanted = {
            "convergence": True,
            "stages": results.layout == "table4",
            "heat_map": len(results.grid_axes) == 2,
            "performance_profiles": self._has_profiles,
            "data_profiles": has_targets or self._has_profiles,
        }
        self._plots = [name for name in PLOT_TITLES if wanted[name] and results.records]

    def render(self, file_format: str) -> str:
        """Return the text of the report in one of the formats of `FILE_NAMES`."""
        if file_format == "markdown":
            return render.to_markdown(self.report, {f"{name}.png": PLOT_TITLES[name] for name in self._plots})
        if file_format == "html":
            report = self.report
            if overhead := self.describe_solver_overhead():
                report = replace(report, notes=[*report.notes, overhead])
            return render.to_html(report, {PLOT_TITLES[name]: png for name, png in self._images.items()})
        if file_format == "latex":
            return render.to_latex(self.report)
        return exports.runs_csv(self._scores) if file_format == "csv" else exports.runs_json(self._scores)

    def describe_solver_overhead(self) -> str | None:
        """Describe each configuration's own time per evaluation, or return None if no time is stored.

        The time differs between machines and days, so it is in no table.
        """
        seconds = read_environment(self._folder).get("seconds") or {}
        parts, n_timed, n_runs = [], 0, len(self._results.records)
        for name, runs in self._scores.runs_by_configuration.items():
            if timed := [run for run in runs if run.id in seconds and run.ne]:
                n_timed += len(timed)
                milliseconds = 1e3 * (sum(seconds[run.id] for run in timed) / sum(run.ne for run in timed))
                shown = format_number(milliseconds, 2) if milliseconds < 100 else round(milliseconds)
                parts.append(f"{name} {shown} ms")
        if not parts:
            return None
        source = f", from {n_timed:,} of {n_runs:,} runs" if n_timed < n_runs else ""
        return f"Own time for each evaluation{source}: {', '.join(parts[:MAX_TIMED_CONFIGURATIONS])}."

    def describe_latex_fragments(self) -> list[str]:
        """Say which table each LaTeX fragment holds."""
        return [
            f"{FRAGMENT_NAME.format(index)}: {one_line(table.title or self.report.title)}"
            for index, table in enumerate(self.report.tables, 1)
        ]

    def write_figures(self, file_format: str) -> list[Path]:
        """Write each panel to a file of its own, sized for a paper, and return the paths."""
        from asem_cli.display.figures import render_figure

        written = list[Path]()
        for name in self._plots:
            plot = self._plot(name)
            for panel in plot.panels[:MAX_FIGURES_PER_PLOT]:
                path = self._folder / f"{name}-{_slug(panel.name)}.{file_format}"
                if path in written:
                    path = path.with_stem(f"{path.stem}-{len(written)}")
                write_atomically(path, render_figure(partial(plot.draw_for_paper, panel), file_format))
                written.append(path)
        return written

    def write(self, *file_formats: str) -> None:
        """Write the default formats and the given ones, and renew any other that the folder already has."""
        folder = self._folder
        for file_format, name in FILE_NAMES.items():
            if file_format in (*DEFAULT_FORMATS, *file_formats) or (folder / name).exists():
                write_atomically(folder / name, self.render(file_format))
        if (folder / FILE_NAMES["latex"]).exists():
            write_latex_fragments(folder, self.report)
        texts = self._profiles_layout_texts() if self._has_profiles else {}
        for name in PROFILES_LAYOUT_FILES:
            if name in texts:
                write_atomically(folder / name, texts[name])
            else:
                (folder / name).unlink(missing_ok=True)
        write_atomically(folder / "stages.csv", exports.stages_csv(self._results.records))
        self._write_plots()

    def _profiles_layout_texts(self) -> dict[str, str]:
        """Return the profiles and the statistics as CSV, by the names of their files."""
        texts = {PROFILES_FILE: profiles_csv(self._profile_costs)}
        for name, rows in exports.statistics_rows(self._scores).items():
            if rows:
                texts[f"{name}.csv"] = to_csv(list(rows[0]), (row.values() for row in rows))
        return texts

    def _write_plots(self) -> None:
        """Draw the plots and remove those that no longer apply, unless the folder's are up to date."""
        folder = self._folder
        plotting_code = sorted([*Path(__file__).parent.glob("*.py"), PACKAGE_DIR / "display" / "figures.py"])
        inputs = [folder / MANIFEST, folder / RECORDS_FILE, *plotting_code]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs if path.exists())).digest()
        outputs = [folder / PLOT_DIGEST_FILE, *(folder / f"{name}.png" for name in self._plots)]
        if all(path.exists() for path in outputs) and (folder / PLOT_DIGEST_FILE).read_bytes() == digest:
            return
        for name in PLOT_TITLES:
            if name in self._plots:
                write_atomically(folder / f"{name}.png", self._images[name])
            else:
                (folder / f"{name}.png").unlink(missing_ok=True)
        write_atomically(folder / PLOT_DIGEST_FILE, digest)

    @cached_property
    def _profile_costs(self) -> ProfileCosts:
        return compute_profile_costs(self._scores)

    @cached_property
    def _images(self) -> dict[str, bytes]:
        """Return each plot as a PNG, by its name."""
        from asem_cli.display.figures import render_figure

        return {name: render_figure(self._plot(name).draw_for_screen) for name in self._plots}

    def _plot(self, name: str) -> "BenchmarkPlot":
        from asem_cli.runner.reports import paper_plots, plots

        if name == "performance_profiles":
            return plots.performance_profiles(self._scores, self._profile_costs)
        if name == "data_profiles" and self._has_profiles:
            return plots.data_profiles(self._scores, self._profile_costs)
        builders = {
            "convergence": paper_plots.convergence,
            "stages": paper_plots.stages,
            "heat_map": paper_plots.heat_map,
            "data_profiles": plots.runtime_distributions,
        }
        return builders[name](self._scores)


def write_latex_fragments(folder: Path, report: Report) -> None:
    """Write each table alone, as table-1.tex and so on, in place of any earlier ones."""
    for path in folder.glob("table-*.tex"):
        if path.stem.removeprefix("table-").isdecimal():
            path.unlink()
    for index, table in enumerate(report.tables, 1):
        label = f"tab:{_slug(folder.resolve().name)}-{index}"
        header = f"% {one_line(table.title or report.title)}\n% Needs \\usepackage{{{PACKAGES}}}.\n"
        floats = latex_floats([table], report.title, label, report.legend(table))
        write_atomically(folder / FRAGMENT_NAME.format(index), header + floats)


def _slug(name: str) -> str:
    """Shorten a name to characters that are safe in a file's name and in a LaTeX label."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", name)[:MAX_SLUG_LENGTH].strip("_")
