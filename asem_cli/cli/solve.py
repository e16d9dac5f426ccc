"""asem solve"""

import sys
from pathlib import Path

import click

from asem_cli.cli import console, options


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--try", "is_trial", is_flag=True, help="Make one call, and show what it gave. It is not stored."
)
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="For --try: a variable, an input or an entry of `data`. Also `best`, or a call's or a row's number.",
)
@options.out
@options.calls_at_a_time
@options.scheduler_for_calls
@options.as_json
@click.option("--retry-failed", is_flag=True, help="Call the points of stored failures again.")
@click.option("--fresh", is_flag=True, help="Start again. The earlier journal is kept.")
def solve(
    file: Path,
    is_trial: bool,
    at: tuple[str, ...],
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    retry_failed: bool,
    fresh: bool,
) -> None:
    """Minimise your own function or simulator.

    The problem file runs the code that it names. Every evaluation is stored as it ends, and the same
    command carries on from there.
    """
    from asem_cli.cli.chosen import chosen_call, with_data
    from asem_cli.cli.solve_display import show_result, watch
    from asem_cli.cli.trial import try_once
    from asem_cli.engine.core.result import NO_ANSWER, Status
    from asem_cli.library.solve_folder import Display, solve_into
    from asem_cli.problem.user import read_problem

    problem, folder = read_problem(file), out or options.DEFAULT_OUT / file.stem
    if at and not is_trial:
        raise click.UsageError("--at goes with --try")
    if is_trial:
        problem, choices = with_data(problem, at)
        call = chosen_call(problem, choices, folder)
        sys.exit(0 if try_once(problem, call, folder, out, scheduler, as_json) else 1)
    with watch(problem.definition.max_evaluations) as on_progress:
        display = Display(console.say, console.warn, on_progress)
        result = solve_into(problem, folder, jobs, scheduler, fresh, retry_failed, display)
    show_result(result, file, folder, as_json)
    if result.status in (*NO_ANSWER, Status.NOISY, Status.UNCONFIRMED):
        sys.exit(1)
