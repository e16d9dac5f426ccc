"""This module defines `asem sample`, which makes evaluations for analysis, outside any search."""

import sys
from pathlib import Path

import click

from asem_cli.cli import console, options

DEFAULT_POINTS_ALONG = 9


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--count",
    "-n",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Evaluate N more designs, which are spread over the space.",
)
@click.option(
    "--along",
    metavar="NAME",
    help=f"Vary one variable of the best design, in --count steps, or by default in {DEFAULT_POINTS_ALONG}.",
)
@click.option(
    "--near",
    is_flag=True,
    help="Take small steps around the best design, for its gradients and shadow prices.",
)
@click.option(
    "--draws",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    help="Evaluate the best design at N Monte Carlo draws, and count those that meet the constraints. "
    "For a random simulation, replicate it on N new seeds in all.",
)
@options.out
@options.evaluation_jobs
@options.evaluation_scheduler
@options.as_json
def sample(
    file: Path,
    count: int | None,
    along: str | None,
    near: bool,
    draws: int | None,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Make more evaluations, to explain or to test the best design.

    Choose --count, --along, --near or --draws. The evaluations are stored with those of `asem solve`,
    outside its budget, and later searches use them.

    \b
    Examples:
      asem sample problem.yaml --count 20
      asem sample problem.yaml --near
    """
    from asem_cli.display.formats import to_json
    from asem_cli.display.render import to_text
    from asem_cli.library.sample_folder import SampleRequest, sample_into_folder
    from asem_cli.study.problem.user_problem import read_problem
    from asem_cli.study.reports.samples import replication_report, sample_report
    from asem_cli.study.store.study import read_study

    if bool(draws) + bool(count or along) + near != 1:
        raise click.UsageError("give one of --count N, --along NAME, --near and --draws N")
    problem = read_problem(file)
    folder = out or options.DEFAULT_OUT / file.stem
    request = SampleRequest(
        draws or count or DEFAULT_POINTS_ALONG, along, is_monte_carlo=bool(draws), is_near=near
    )
    summary = sample_into_folder(problem, folder, request, jobs, scheduler, console.say, console.progress)
    if as_json:
        console.show(to_json(summary))
    elif draws and problem.formulation.is_stochastic:
        console.show(to_text(replication_report(read_study(folder), summary), console.stdout_encoding()))
    else:
        console.show(to_text(sample_report(problem.formulation, summary, along), console.stdout_encoding()))
    have_all_failed = 0 < summary["nfail"] == len(summary["calls"])
    sys.exit(1 if have_all_failed else 0)
