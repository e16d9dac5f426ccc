"""asem explain"""

import sys
from pathlib import Path

import click

from asem_cli.cli import console, options


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@options.as_json
def explain(folder: Path, as_json: bool) -> None:
    """Say which variable matters, what each limit costs, what came second, and how sure that is.

    It makes no call. For experiments by hand, give the problem file in place of a solve folder.
    """
    from asem_cli.analysis.explanation import explanation
    from asem_cli.library.study import open_study
    from asem_cli.reports.exports import to_json
    from asem_cli.reports.render import to_text
    from asem_cli.reports.solve.explanation import best_line, explained
    from asem_cli.reports.table import Report

    study = open_study(folder, console.say)
    found = explanation(study)
    report = explained(study, found, is_whole=False)
    if as_json:
        console.say("\n".join(report.notes))
        console.show(to_json(found.stored()))
    else:
        console.show(
            to_text(Report(best_line(study), report.tables, report.notes), sys.stdout.encoding or "utf-8")
        )
