"""Solve one case in a new folder, and print its commands and faults."""

import sys
from pathlib import Path

import click

from benchmarks.suites.truth.checks import find_faults
from benchmarks.suites.truth.features import Case
from benchmarks.suites.truth.problems import generate
from benchmarks.suites.truth.runs import run


@click.command()
@click.argument("case", type=Case.parse)
@click.argument("folder", type=click.Path(path_type=Path))
def main(case: Case, folder: Path) -> None:
    """Solve CASE, such as real+known+fidelities-0, in FOLDER."""
    made = run(generate(case), folder.absolute())
    for command in made.commands:
        print(f"{command.purpose}: exit status {command.status}, {len(command.evaluations)} evaluations")
    faults = find_faults(made)
    for fault in faults:
        print(fault)
    sys.exit(any(fault.is_certain for fault in faults))


if __name__ == "__main__":
    main()
