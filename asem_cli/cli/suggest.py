"""asem suggest"""

from pathlib import Path

import click

from asem_cli.cli import console


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--count", "-n", type=click.IntRange(1, 1000), default=1, show_default=True, help="Designs in the batch."
)
def suggest(file: Path, count: int) -> None:
    """Print the next designs to try by hand, as CSV.

    The problem needs no model. Its `known` file holds the results so far, and may not exist yet.
    """
    from asem_cli.files.text import counted
    from asem_cli.problem.doubts import doubts
    from asem_cli.problem.user import read_problem
    from asem_cli.reports.exports import to_csv
    from asem_cli.reports.solve.cells import design_cells
    from asem_cli.running.by_hand import next_designs, wanted_columns

    problem = read_problem(file, needs_model=False)
    for warning in doubts(problem):
        console.warn(warning)
    designs, wanted = next_designs(problem, count, console.say), wanted_columns(problem)
    if len(designs) < count:
        console.say(
            f"{counted(len(designs), 'design')} left that "
            f"{problem.definition.known or 'the problem'} does not hold."
        )
    rows = ([*design_cells(problem.goal, each), *[None] * len(wanted)] for each in designs)
    console.export(to_csv([*problem.goal.designs.labels, *wanted], rows))
