"""asem report"""

from pathlib import Path

import click

from asem_cli.cli import console
from asem_cli.engine.core.errors import InputError


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option(
    "--format",
    "form",
    type=click.Choice(["markdown", "latex", "csv", "json", "html", "coco"], case_sensitive=False),
    default="markdown",
    show_default=True,
)
@click.option(
    "--figures",
    type=click.Choice(["pdf", "svg", "png"], case_sensitive=False),
    help="Also write each plot for a paper.",
)
def report(folder: Path, form: str, figures: str | None) -> None:
    """Redraw the report of a result folder or a solve folder, without running anything.

    It is printed, and also saved in the folder. A solve folder, finished or not, gets report.html.
    For experiments by hand, give the problem file.
    The format `coco` writes DIR/coco/SOLVER/ for cocopp.
    """
    from asem_cli.files.folder import format_of
    from asem_cli.store.format import FORMAT

    is_solve = format_of(folder) == FORMAT or (folder.is_file() and folder.suffix in (".yaml", ".yml"))
    if form == "coco" and is_solve:
        raise InputError(
            f"{folder} is a solve folder, and COCO's format is for experiments on COCO's problems"
        )
    if form == "coco":
        console.show(_for_cocopp(folder))
    else:
        console.export((_of_solve if is_solve else _of_experiment)(folder, form, figures))


def _for_cocopp(folder: Path) -> str:
    from asem_cli.experiments.store import FORMAT, VERSION, read_results
    from asem_cli.files.folder import claim
    from asem_cli.files.text import counted
    from asem_cli.reports.coco import is_exportable, write_coco

    results = read_results(folder)
    with claim(folder, FORMAT, VERSION):
        written = write_coco(folder, results)
    if others := sum(not is_exportable(each) for each in results.records):
        console.say(f"Left out: {counted(others, 'run')} that found nothing, had noise or were not on COCO.")
    return "".join(f"{each}\n" for each in written)


def _of_solve(folder: Path, form: str, figures: str | None) -> str:
    from asem_cli.analysis.explanation import explanation
    from asem_cli.library.study import open_study
    from asem_cli.reports.folder import FILES
    from asem_cli.reports.solve.own_page import free_path, signed
    from asem_cli.reports.solve.page import render_study, write_figures

    study = open_study(folder, console.say)
    path = (
        folder / FILES["html"]
        if folder.is_dir()
        else free_path(folder.with_name(f"{folder.stem}-{FILES['html']}"))
    )
    found = explanation(study)
    page = render_study(study, "html", found)
    try:
        # With no lock, since the search may be running. It never writes this file.
        path.write_bytes(signed(page))
        console.say(f"Written to {path}")
        if figures:
            _say_figures(write_figures(path.with_suffix(""), study, found, figures))
    except OSError as error:
        console.say(f"Not saved: {path}: {error.strerror}")
    return signed(page).decode() if form == "html" else render_study(study, form, found)


def _say_figures(paths: list[Path]) -> None:
    console.say(f"Figures: {', '.join(each.name for each in paths[:6])}{', …' * (len(paths) > 6)}")


def _of_experiment(folder: Path, form: str, figures: str | None) -> str:
    from asem_cli.experiments.store import FORMAT, VERSION, read_results
    from asem_cli.files.folder import claim, read_manifest
    from asem_cli.reports.folder import FILES, Reporter

    reporter = None
    read_manifest(folder, FORMAT, VERSION)  # before the lock, which would create a missing folder
    try:
        with claim(folder, FORMAT, VERSION):
            reporter = Reporter(read_results(folder), folder)
            reporter.write(form)
            if figures:
                _say_figures(reporter.write_figures(figures))
        console.say("\n".join(filter(None, [reporter.own_times(), f"Written to {folder / FILES[form]}"])))
    except (InputError, OSError) as error:
        console.say(f"Not saved: {error}")
    return (reporter or Reporter(read_results(folder), folder)).render(form)
