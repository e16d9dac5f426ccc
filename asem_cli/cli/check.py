"""This module defines `asem check`, which recomputes experiments and compares them with stored results."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from asem_cli.cli import console, options
from asem_cli.engine.core.errors import InputError

if TYPE_CHECKING:
    from asem_cli.runner.gate.finding import GateFinding

DEFAULT_CONFIGS = ("table2", "table3", "table4", "table5")


@click.command()
@click.argument("configs", nargs=-1, metavar="[CONFIG...]")
@click.option(
    "--baseline",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Compare with the runs in DIR/NAME. The default is the baseline that comes with asem.",
)
@options.jobs
def check(configs: tuple[str, ...], baseline: Path | None, jobs: int | None) -> None:
    """Compare recomputed tables with the paper and the baseline.

    With no CONFIG, the paper's Tables 2 to 5 are recomputed. No stored run is reused, and no file is written.
    The exit status is 1 if there is a difference that is not listed as known.

    \b
    Examples:
      asem check
      asem check table3
    """
    from asem_cli.files.shipped import BASELINES_DIR, find_config, shipped_configs
    from asem_cli.runner.gate import run_gate
    from asem_cli.runner.plan import read_plan
    from asem_cli.runner.runner import ExperimentRunner
    from asem_cli.runner.store import read_results

    paths = [find_config(name) for name in configs] or [shipped_configs()[name] for name in DEFAULT_CONFIGS]
    plans = [read_plan(path) for path in paths]
    baselines = []
    for plan in plans:
        try:
            baselines.append(read_results((baseline or BASELINES_DIR) / plan.name))
        except InputError as error:
            remedy = f"store one with `asem run CONFIG --out DIR/{plan.name}`, and pass --baseline DIR"
            raise InputError(f"{plan.name} has no baseline ({error}); {remedy}") from None
    n_failures = 0
    with ExperimentRunner(console, plans, jobs) as runner:
        for plan, baseline_results in zip(plans, baselines, strict=True):
            results = runner.run_without_store(plan)
            for layer, findings in run_gate(plan.name, results, baseline_results).items():
                n_failures += _show_findings(f"{plan.name}, {layer}", findings)
    if n_failures:
        remedy = "If the change is meant, renew the baseline: see 'The gate' in docs/results.md."
        console.show(f"{n_failures} checks failed. {remedy}\n")
        sys.exit(1)
    console.show("All checks hold.\n")


def _show_findings(title: str, findings: "Sequence[GateFinding]") -> int:
    """Show a verdict and each finding that failed or is notable. Return how many failed."""
    n_failed = sum(not finding.passed for finding in findings)
    verdict = f"{n_failed} of {len(findings)} checks FAILED" if n_failed else f"{len(findings)} checks hold"
    console.show(f"{title}: {verdict}\n")
    for passed, text, notable in findings:
        if notable or not passed:
            console.show(f"  {'ok  ' if passed else 'FAIL'} {text}\n")
    return n_failed
