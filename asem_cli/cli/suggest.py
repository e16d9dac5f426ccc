"""This module defines `asem suggest`, which proposes the next experiments to run by hand."""

from pathlib import Path

import click

from asem_cli.cli import console
from asem_cli.library.suggest import MAX_BATCH_SIZE


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--count",
    "-n",
    type=click.IntRange(1, MAX_BATCH_SIZE),
    default=1,
    metavar="N",
    help="Suggest N designs. The default is one.",
)
@click.option("--append", is_flag=True, help="Also add the designs to the `known` file, as planned rows.")
def suggest(file: Path, count: int, append: bool) -> None:
    """Print the next designs to try by hand, as CSV.

    The problem needs no simulator. Its `known` file, CSV or .xlsx, holds the outputs of the experiments so
    far, and need not exist yet.

    \b
    Example:
      asem suggest reaction.yaml --count 4 --append
    """
    from asem_cli.display.formats import to_csv
    from asem_cli.display.render import to_text
    from asem_cli.files.text import format_count
    from asem_cli.study.problem.preflight import preflight_notices
    from asem_cli.study.problem.user_problem import read_problem
    from asem_cli.study.reports.batch import batch_report
    from asem_cli.study.running.manual_experiments import ManualExperiments

    problem = read_problem(file, needs_simulator=False)
    for notice in preflight_notices(problem):
        console.warn(notice)
    experiments = ManualExperiments(problem, console.say)
    known_file = problem.definition.known
    batch = experiments.suggest_designs(count)
    designs, notes = batch.designs, []
    if len(designs) < count:
        new_designs = format_count(len(designs) - batch.n_replications, "design")
        notes.append(f"{new_designs} left that {known_file or 'the problem'} lacks.")
    if append:
        experiments.append(designs)
        rows = format_count(len(designs), "row")
        notes.append(f"{rows} added to {known_file}. Fill in their outputs, or the word `failed`.")
    console.export(to_csv(*experiments.as_sheet_rows(designs)))
    report = batch_report(experiments.study(), batch, experiments.predict(designs), notes)
    console.say("\n" + to_text(report).rstrip())
