"""asem suggest"""

from pathlib import Path

import click

from asem_cli.cli import console
from asem_cli.library.suggest import MAX_COUNT, predictions


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--count",
    "-n",
    type=click.IntRange(1, MAX_COUNT),
    default=1,
    show_default=True,
    help="Designs in the batch.",
)
@click.option("--append", is_flag=True, help="Also add them to the `known` file, as planned rows.")
def suggest(file: Path, count: int, append: bool) -> None:
    """Print the next designs to try by hand, as CSV.

    The problem needs no model. Its `known` file, CSV or .xlsx, holds the results, and may not exist yet.
    """
    from asem_cli.files.text import counted
    from asem_cli.problem.hazards import remarks
    from asem_cli.problem.user import read_problem
    from asem_cli.reports.exports import to_csv
    from asem_cli.reports.render import to_text
    from asem_cli.reports.solve.batch import LITTLE_TO_GAIN, REPLICATE, batch_report
    from asem_cli.running.by_hand import Notebook

    problem = read_problem(file, needs_model=False)
    for remark in remarks(problem):
        console.warn(remark)
    notebook, sheet = Notebook(problem, console.say), problem.definition.known
    designs, replicates, has_little_to_gain = notebook.next_designs(count)
    notes = [REPLICATE] * replicates + [LITTLE_TO_GAIN] * has_little_to_gain
    if len(designs) < count:
        notes.append(
            f"{counted(len(designs) - replicates, 'design')} left that {sheet or 'the problem'} lacks."
        )
    if append:
        notebook.append(designs)
        notes.append(
            f"{counted(len(designs), 'row')} added to {sheet}. Fill in their results, or the word `failed`."
        )
    console.export(to_csv(*notebook.table(designs)))
    study = notebook.study()
    console.say("\n" + to_text(batch_report(study, designs, *predictions(study, designs), notes)).rstrip())
