"""This module defines `asem sweep`, which builds an experiment's config from flags, and runs it."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from asem_cli.cli import options
from asem_cli.cli.run import run_plans
from asem_cli.engine.core.errors import InputError
from asem_cli.files.document import Document, KeyPath

DEFAULT_SIZES = ["2", "4", "8"]
FLAG_BY_KEY = {
    "dim": "--dim",
    "variables": "--dim",
    "problems": "--problem",
    "solvers": "--solver",
    "seeds": "--seeds",
    "max_evaluations": "--max-evaluations",
}


@dataclass
class FlagDocument(Document):
    """A flag document is a config that was given as flags. Its errors name the flag, and not the key."""

    # These parameters of the grid came from a flag of their own name, and the others from --set.
    named_parameters: Collection[str] = ()

    def error(self, key_path: KeyPath, cause: str) -> InputError:
        if key_path[:1] == ("grid",):
            flag = next((f"--{key}" for key in key_path if key in self.named_parameters), "--set")
        else:
            flags = (FLAG_BY_KEY[str(key)] for key in reversed(key_path) if key in FLAG_BY_KEY)
            flag = next(flags, self.source)
        return InputError(f"{flag}: {cause}")


@click.command()
@click.option(
    "--rho",
    multiple=True,
    metavar="V1,V2",
    help="Try these factors by which each stage shrinks the real step.",
)
@click.option("--step", multiple=True, metavar="V1,V2", help="Try these sizes of the first real step.")
@click.option(
    "--set",
    "others",
    multiple=True,
    metavar="NAME=V1,V2",
    help="Try these values of any parameter that `asem list` shows.",
)
@click.option(
    "--problem",
    multiple=True,
    metavar="NAME",
    help="Run on this test problem or problem file. The default is fc.",
)
@click.option(
    "--dim",
    multiple=True,
    metavar="D1,D2",
    help="Use these sizes. At size D, fc has D real and D integer variables. The default is 2,4,8.",
)
@click.option(
    "--solver",
    multiple=True,
    metavar="S1,S2",
    help="Run these solvers, each a name or FILE.py:NAME. The default is asem.",
)
@click.option("--seeds", multiple=True, metavar="S1,S2", help="Use these seeds, or a range such as 0..9.")
@click.option("--max-evaluations", metavar="N", help="Give each run a budget of N evaluations.")
@options.out
@options.jobs
@options.scheduler
@options.fresh
def sweep(out: Path | None, jobs: int | None, scheduler: str | None, fresh: bool, **flags: Any) -> None:
    """Run a parameter sweep and name the best configuration.

    A configuration is a solver with one value for each of its parameters. Every combination of the given
    values is run on every problem.

    \b
    Examples:
      asem sweep --rho 0.7,0.8,0.9
      asem sweep --set kappa=1,2 --dim 2,4
    """
    from asem_cli.runner.plan import make_plan

    grid = {name: _split_commas(flags[name]) for name in ("rho", "step") if flags[name]}
    named_parameters = list(grid)
    for assignment in flags["others"]:
        name, equals, values = assignment.partition("=")
        if not equals:
            raise InputError(f"--set: expected NAME=V1,V2, found {assignment!r}")
        grid.setdefault(name.strip(), []).extend(_split_commas([values]))
    names: list[str] = []
    for argument in flags["problem"] or ["fc"]:
        is_file = bool(Path(argument).suffix)
        names += [argument] if is_file else _split_commas([argument])
    config = {
        "title": f"Sweep of {', '.join(grid)}" if grid else "Sweep",
        "problems": [_problem_entry(name, _split_commas(flags["dim"])) for name in names],
        "grid": grid,
        "solvers": _split_commas(flags["solver"]),
        "seeds": _split_commas(flags["seeds"]),
        "max_evaluations": flags["max_evaluations"],
    }
    given = {key: value for key, value in config.items() if value}
    document = FlagDocument("sweep", given, named_parameters=named_parameters)
    plan = make_plan("sweep", document, Path())
    run_plans({out or options.DEFAULT_OUT / plan.name: plan}, jobs, scheduler, fresh, with_verdict=True)


def _split_commas(texts: Any) -> list[str]:
    return [value.strip() for text in texts for value in text.strip(", ").split(",")]


def _problem_entry(name: str, sizes: list[str]) -> dict[str, Any]:
    """Return a config's entry for a problem. Without sizes, a family gets the defaults if it allows them."""
    from asem_cli.runner.problems.families import find_family

    try:
        family = find_family(name)
    except InputError:
        # The name is that of a problem file, or one that the config's own validation will refuse.
        return {"name": name, "dim": sizes} if sizes else {"name": name}
    if not sizes and all(family.sizes.allows(int(size), int(size)) for size in DEFAULT_SIZES):
        sizes = DEFAULT_SIZES
    size_key = "variables" if "variables" in family.options else "dim"
    return {"name": name, size_key: sizes} if sizes else {"name": name}
