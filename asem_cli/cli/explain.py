"""This module defines `asem explain`, which prints the analysis of a study."""

from pathlib import Path

import click

from asem_cli.cli import console, options


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@options.as_json
def explain(folder: Path, as_json: bool) -> None:
    """Explain the best design by its sensitivities and shadow prices.

    The tables say which variables matter, what each constraint costs, which designs came next, and how well
    the surrogate predicts. No evaluation is made. DIR is a solve folder, or for experiments by hand the
    problem file.

    \b
    Example:
      asem explain asem-results/problem
    """
    from asem_cli.display.formats import to_json
    from asem_cli.display.render import to_text
    from asem_cli.display.table import Report
    from asem_cli.library.study import open_study
    from asem_cli.study.analysis.explanation import explain_study
    from asem_cli.study.reports.explanation import best_design_line, explanation_report

    study = open_study(folder, console.say)
    analysis = explain_study(study)
    report = explanation_report(study, analysis, is_full_report=False)
    if as_json:
        console.say("\n".join(report.notes))
        console.show(to_json(analysis.to_json_dict()))
    else:
        titled_report = Report(best_design_line(study), report.tables, report.notes)
        console.show(to_text(titled_report, console.stdout_encoding()))
