"""asem report"""

from pathlib import Path

import click

from asem_cli.cli import console
from asem_cli.engine.errors import InputError


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option(
    "--format",
    "form",
    type=click.Choice(["markdown", "latex", "csv", "json", "html"], case_sensitive=False),
    default="markdown",
    show_default=True,
)
def report(folder: Path, form: str) -> None:
    """Redraw the report of a result folder, without running anything.

    It is printed, and also saved in the folder.
    """
    from asem_cli.experiments.store import FORMAT, VERSION, read_results
    from asem_cli.files.folder import claim
    from asem_cli.reports.folder import FILES, Reporter

    reporter = None
    read_results(folder)  # before the lock, which would create a missing folder
    try:
        with claim(folder, FORMAT, VERSION):
            reporter = Reporter(read_results(folder))
            reporter.write(folder, form)
        console.say(f"Written to {folder / FILES[form]}")
    except (InputError, OSError) as error:
        console.say(f"Not saved: {error}")
    console.export((reporter or Reporter(read_results(folder))).render(form))
