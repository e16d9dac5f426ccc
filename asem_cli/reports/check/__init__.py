"""The regression gate: facts of the paper, its published rows, and our own baseline."""

from collections.abc import Iterator

from asem_cli.experiments.store import Results
from asem_cli.reports.check.baseline import check_baseline
from asem_cli.reports.check.facts import check_facts
from asem_cli.reports.check.finding import Finding
from asem_cli.reports.check.rows import check_rows


def check(name: str, results: Results, baseline: Results) -> dict[str, list[Finding]]:
    """The findings of each layer that applies."""
    layers: dict[str, Iterator[Finding]] = {
        "facts": check_facts(results),
        "published": check_rows(name, results),
        "baseline": check_baseline(results, baseline),
    }
    return {layer: found for layer, findings in layers.items() if (found := list(findings))}
