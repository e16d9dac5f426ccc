"""asem run"""

import sys
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import click

from asem_cli.cli import console, options
from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    from asem_cli.experiments.plan import Plan


@click.command()
@click.argument("configs", nargs=-1, required=True, metavar="CONFIG...")
@options.out
@options.jobs
@options.scheduler
@options.fresh
def run(
    configs: tuple[str, ...], out: Path | None, jobs: int | None, scheduler: str | None, fresh: bool
) -> None:
    """Run experiments and print their tables.

    CONFIG is a YAML file, or the name of a shipped one such as table3. With several, each gets a folder of
    its name under DIR. Runs that the folder already holds are not repeated.
    """
    from asem_cli.experiments.plan import read_plan
    from asem_cli.files.shipped import find_config

    plans: dict[Path, Plan] = {}
    for config in dict.fromkeys(configs):
        plan = read_plan(find_config(config))
        folder = out if out and len(configs) == 1 else (out or options.DEFAULT_OUT) / plan.name
        if plans.setdefault(folder, plan) is not plan:
            raise InputError(f"{config}: another config is also named {plan.name!r}; run them one at a time")
    run_plans(
        plans if out else {_own_folder(*each): each[1] for each in plans.items()}, jobs, scheduler, fresh
    )


def _own_folder(usual: Path, plan: "Plan") -> Path:
    """Two configs of one name both keep their results."""
    from asem_cli.experiments.store import other_config

    folders = (usual.with_name(f"{usual.name}-{number}") if number > 1 else usual for number in count(1))
    folder = next(each for each in folders if not other_config(each, plan))
    if folder != usual:
        console.say(f"{usual} holds the results of {other_config(usual, plan)}, so these go to {folder}.")
    return folder


def run_plans(
    plans: "dict[Path, Plan]",
    jobs: int | None,
    scheduler: str | None,
    fresh: bool,
    *,
    with_verdict: bool = False,
) -> None:
    """Complete each plan in its folder and report it. Exit with 1 if a run failed."""
    from asem_cli.experiments.runner import Runner
    from asem_cli.experiments.store import FORMAT, VERSION, Store, other_config
    from asem_cli.files.folder import claim
    from asem_cli.reports.folder import Reporter
    from asem_cli.reports.render import to_text

    failures = 0
    with ExitStack() as stack:
        with console.divert_stdout():
            runner = stack.enter_context(Runner(console, list(plans.values()), jobs, scheduler))
        for folder in plans:
            stack.enter_context(claim(folder, FORMAT, VERSION))
        for index, (folder, plan) in enumerate(plans.items()):
            if other := other_config(folder, plan):
                console.say(
                    f"{folder} holds the results of {other}. Their runs are kept, and their table replaced."
                )
            results = runner.complete(plan, Store(folder, plan, fresh))
            reporter = Reporter(results, folder, with_verdict=with_verdict)
            reporter.write()
            if times := reporter.own_times():
                console.say(times)
            console.say(f"{plan.name}: written to {folder}")
            console.show("\n" * (index > 0) + to_text(reporter.report, sys.stdout.encoding or "utf-8"))
            failures += sum(record.failed for record in results.records)
    if failures:
        console.say(f"{failures} of the runs failed. The same command tries them again.")
        sys.exit(1)
