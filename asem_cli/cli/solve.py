"""This module defines `asem solve`, which searches a user's problem, or with `--try` evaluates it once."""

import sys
from pathlib import Path

import click

from asem_cli.cli import console, options


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@click.option(
    "--try", "is_trial", is_flag=True, help="Make one evaluation and show its outputs, without storing it."
)
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="With --try, set a variable, an input or an entry of `data`. Or choose a stored design: `best`, "
    "`call:N` for evaluation N, or N for a row of the Pareto front.",
)
@options.out
@options.evaluation_jobs
@options.evaluation_scheduler
@options.as_json
@click.option("--retry-failed", is_flag=True, help="Evaluate the designs that failed again.")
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
    """Optimise your own function or simulator.

    The problem file runs the code that it names. Every evaluation is stored as it ends, so the same command
    resumes an interrupted search.

    \b
    Examples:
      asem solve problem.yaml --try
      asem solve problem.yaml --jobs 4
      asem solve problem.yaml --try --at best
    """
    from asem_cli.cli.at_option import apply_data_overrides, request_from_at_options
    from asem_cli.cli.solve_display import progress_display, show_result
    from asem_cli.cli.trial import run_trial_evaluation
    from asem_cli.engine.core.result import STATUSES_WITHOUT_ANSWER, Status
    from asem_cli.library.solve_folder import SolveCallbacks, solve_into_folder
    from asem_cli.study.problem.user_problem import read_problem

    problem = read_problem(file)
    folder = out or options.DEFAULT_OUT / file.stem
    if at and not is_trial:
        raise click.UsageError("--at goes with --try")
    if is_trial:
        problem, at_options = apply_data_overrides(problem, at)
        request = request_from_at_options(problem, at_options, folder)
        has_succeeded = run_trial_evaluation(problem, request, folder, out, scheduler, as_json)
        sys.exit(0 if has_succeeded else 1)
    with progress_display(problem.definition.max_evaluations) as on_progress:
        callbacks = SolveCallbacks(console.say, console.warn, on_progress)
        result = solve_into_folder(problem, folder, jobs, scheduler, fresh, retry_failed, callbacks)
    show_result(result, file, folder, as_json)
    if result.status in (*STATUSES_WITHOUT_ANSWER, Status.NOISY, Status.UNCONFIRMED):
        sys.exit(1)
