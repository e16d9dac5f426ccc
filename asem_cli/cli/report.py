"""This module defines `asem report`, which redraws the report of a study or of a benchmark experiment."""

from pathlib import Path

import click

from asem_cli.cli import console
from asem_cli.engine.core.errors import InputError

MAX_LISTED_FIGURES = 6


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option(
    "--format",
    "form",
    type=click.Choice(["markdown", "latex", "csv", "json", "html", "coco"], case_sensitive=False),
    default="markdown",
    show_default=True,
    help="Write the report in this format.",
)
@click.option(
    "--figures",
    type=click.Choice(["pdf", "svg", "png"], case_sensitive=False),
    help="Also write each plot as a file of this type, for a paper.",
)
def report(folder: Path, form: str, figures: str | None) -> None:
    """Write the report of a result folder or a solve folder.

    Nothing is run. The report is printed, and also saved in the folder. A solve folder, finished or not, gets
    report.html. For experiments by hand, give the problem file in place of DIR. The format `coco` writes
    DIR/coco/SOLVER/ for cocopp.

    \b
    Examples:
      asem report asem-results/table3 --format latex
      asem report asem-results/problem --figures pdf
    """
    from asem_cli.files.folder import folder_format
    from asem_cli.study.store.format import FORMAT

    is_solve = folder_format(folder) == FORMAT or (folder.is_file() and folder.suffix in (".yaml", ".yml"))
    if form == "coco" and is_solve:
        raise InputError(
            f"{folder} is a solve folder, and COCO's format is for experiments on COCO's problems"
        )
    if form == "coco":
        console.show(_export_coco(folder))
    elif is_solve:
        console.export(_report_solve(folder, form, figures))
    else:
        console.export(_report_experiment(folder, form, figures))


def _export_coco(folder: Path) -> str:
    """Write an experiment's runs in COCO's format, and return the paths, one on each line."""
    from asem_cli.files.folder import lock_output_folder
    from asem_cli.files.text import format_count
    from asem_cli.runner.reports.coco_export import is_exportable, write_coco
    from asem_cli.runner.store import FORMAT, VERSION, read_results

    results = read_results(folder)
    with lock_output_folder(folder, FORMAT, VERSION):
        written_paths = write_coco(folder, results)
    if n_skipped := sum(not is_exportable(record) for record in results.records):
        runs = format_count(n_skipped, "run")
        console.say(f"The export leaves out {runs} that found nothing, had noise or were not on COCO.")
    return "".join(f"{path}\n" for path in written_paths)


def _report_solve(folder: Path, output_format: str, figure_format: str | None) -> str:
    """Save a study's report as a page, and return it in `output_format`. `folder` may be a problem file."""
    from asem_cli.library.study import open_study
    from asem_cli.runner.reports.writer import FILE_NAMES
    from asem_cli.study.analysis.explanation import explain_study
    from asem_cli.study.reports.formats import render_study, write_figures
    from asem_cli.study.reports.page_file import safe_page_path, with_digest

    study = open_study(folder, console.say)
    if folder.is_dir():
        path = folder / FILE_NAMES["html"]
    else:
        path = safe_page_path(folder.with_name(f"{folder.stem}-{FILE_NAMES['html']}"))
    analysis = explain_study(study)
    page = render_study(study, "html", analysis)
    try:
        # No lock is taken, since a running search would hold it. A search never writes this file.
        path.write_bytes(with_digest(page))
        console.say(f"Written to {path}")
        if figure_format:
            _announce_figures(write_figures(path.with_suffix(""), study, analysis, figure_format))
    except OSError as error:
        console.say(f"Not saved: {path}: {error.strerror}")
    if output_format == "html":
        return with_digest(page).decode()
    return render_study(study, output_format, analysis)


def _announce_figures(paths: list[Path]) -> None:
    names = ", ".join(path.name for path in paths[:MAX_LISTED_FIGURES])
    console.say(f"Figures: {names}, …" if len(paths) > MAX_LISTED_FIGURES else f"Figures: {names}")


def _report_experiment(folder: Path, output_format: str, figure_format: str | None) -> str:
    """Return an experiment's report, and save it unless the folder is locked or cannot be written."""
    from asem_cli.files.folder import lock_output_folder, read_manifest
    from asem_cli.runner.reports.writer import FILE_NAMES, ExperimentReportWriter
    from asem_cli.runner.store import FORMAT, VERSION, read_results

    reporter = None
    # This refuses a missing folder, which the lock would create.
    read_manifest(folder, FORMAT, VERSION)
    try:
        with lock_output_folder(folder, FORMAT, VERSION):
            reporter = ExperimentReportWriter(read_results(folder), folder)
            reporter.write(output_format)
            if figure_format:
                _announce_figures(reporter.write_figures(figure_format))
        if timing_note := reporter.describe_solver_overhead():
            console.say(timing_note)
        console.say(f"Written to {folder / FILE_NAMES[output_format]}")
        if output_format == "latex":
            for description in reporter.describe_latex_fragments():
                console.say(description)
    except (InputError, OSError) as error:
        console.say(f"Not saved: {error}")
    return (reporter or ExperimentReportWriter(read_results(folder), folder)).render(output_format)
