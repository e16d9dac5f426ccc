"""This module defines `asem run`, which runs benchmark experiments. `asem sweep` shares its `run_plans`."""

import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import click

from asem_cli.cli import console, options
from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    from asem_cli.runner.plan import ExperimentPlan


@click.command()
@click.argument("configs", nargs=-1, required=True, metavar="CONFIG...")
@options.out
@options.jobs
@options.scheduler
@options.fresh
def run(
    configs: tuple[str, ...], out: Path | None, jobs: int | None, scheduler: str | None, fresh: bool
) -> None:
    """Run benchmark experiments and print their tables.

    CONFIG is a YAML file, or the name of a shipped config such as table3. With several configs, each gets a
    folder of its name under DIR. Runs that the folder already holds are not repeated.

    \b
    Examples:
      asem run table3
      asem run configs/table3.yaml --jobs 2 --out mine
    """
    from asem_cli.files.shipped import find_config
    from asem_cli.runner.plan import read_plan

    plans: dict[Path, ExperimentPlan] = {}
    for config in dict.fromkeys(configs):
        plan = read_plan(find_config(config))
        folder = out if out and len(configs) == 1 else (out or options.DEFAULT_OUT) / plan.name
        if plans.setdefault(folder, plan) is not plan:
            raise InputError(f"{config}: another config is also named {plan.name!r}; run them one at a time")
    if not out:
        plans = {_unclaimed_folder(folder, plan): plan for folder, plan in plans.items()}
    run_plans(plans, jobs, scheduler, fresh)


def _unclaimed_folder(default_folder: Path, plan: "ExperimentPlan") -> Path:
    """Return the default folder, or a numbered one if another config of the same name has results there."""
    from asem_cli.runner.store import find_conflicting_config

    other_config = find_conflicting_config(default_folder, plan)
    if not other_config:
        return default_folder
    numbered = (default_folder.with_name(f"{default_folder.name}-{number}") for number in count(2))
    folder = next(candidate for candidate in numbered if not find_conflicting_config(candidate, plan))
    console.say(f"{default_folder} holds the results of {other_config}, so these go to {folder}.")
    return folder


def run_plans(
    plans: "dict[Path, ExperimentPlan]",
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    *,
    with_verdict: bool = False,
) -> None:
    """Complete each plan in its folder and report it. Exit with 1 if a run failed."""
    from asem_cli.display.render import to_text
    from asem_cli.files.folder import lock_output_folder
    from asem_cli.runner.reports.writer import ExperimentReportWriter
    from asem_cli.runner.runner import ExperimentRunner
    from asem_cli.runner.store import FORMAT, VERSION, ResultStore, find_conflicting_config

    n_failures = 0
    with ExitStack() as stack:
        with console.divert_stdout():
            runner = stack.enter_context(ExperimentRunner(console, list(plans.values()), jobs, scheduler))
        for folder in plans:
            stack.enter_context(lock_output_folder(folder, FORMAT, VERSION))
        for index, (folder, plan) in enumerate(plans.items()):
            if previous_config := find_conflicting_config(folder, plan):
                consequence = "Their runs are kept, and their table replaced."
                console.say(f"{folder} holds the results of {previous_config}. {consequence}")
            results = runner.run_missing(plan, ResultStore(folder, plan, fresh))
            reporter = ExperimentReportWriter(results, folder, with_verdict=with_verdict)
            reporter.write()
            if timing_note := reporter.describe_solver_overhead():
                console.say(timing_note)
            console.say(f"{plan.name}: written to {folder}")
            separator = "\n" if index > 0 else ""
            console.show(separator + to_text(reporter.report, console.stdout_encoding()))
            n_failures += sum(record.failed for record in results.records)
    if n_failures:
        console.say(f"{n_failures} of the runs failed. The same command tries them again.")
        sys.exit(1)
