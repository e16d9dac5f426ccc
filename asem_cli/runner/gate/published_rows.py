"""This layer of the gate compares each run, and each table as a whole, with what the paper published.

We do not match every row, so `published/expectations.yaml` lists the known differences with their reasons.
A difference that is not listed fails the gate, and so does a listed one that has gone.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from asem_cli.display.table import format_number
from asem_cli.runner.gate.finding import GateFinding
from asem_cli.runner.published import PUBLISHED_FOLDER
from asem_cli.runner.reports.paper_comparison import (
    COUNT_NAMES,
    Difference,
    PaperComparison,
    StageComparison,
    compare_stages,
    compare_with_paper,
    has_random_starts,
    where_both_reached,
)
from asem_cli.runner.reports.scores import ExperimentScores, geometric_mean
from asem_cli.runner.runs.solvers import PAPER_SOLVER
from asem_cli.runner.store import ExperimentResults

# Near the edge of its band, a count may fall on either side by round-off alone. So it certainly differs
# only outside the wider band, and possibly does outside the narrower.
WIDER_BAND = 1.25
NARROWER_BAND = 1 / WIDER_BAND


def read_expectations() -> dict[str, Any]:
    return dict(yaml.safe_load((PUBLISHED_FOLDER / "expectations.yaml").read_text(encoding="utf-8")))


def check_published_rows(name: str, results: ExperimentResults) -> Iterator[GateFinding]:
    """Check one of the paper's tables against the expectations for the config's name, or else its layout."""
    if not results.layout.startswith("table") or has_random_starts(results):
        return
    expectations = read_expectations()
    expected = expectations.get(name) or expectations[results.layout]
    comparisons = compare_with_paper(ExperimentScores(results))
    known_differences: dict[str, dict[str, str]] = {}
    for difference in expected.get("differences", []):
        for row in difference["rows"]:
            known_differences.setdefault(row, {}).update(
                dict.fromkeys(difference["in"], difference["reason"])
            )
    for comparison in comparisons:
        yield from _check_row(comparison, known_differences.pop(comparison.name, {}))
        if results.layout == "table4":
            for stage in compare_stages(comparison.record, results.tolerance):
                yield _check_stage(stage, known_differences.pop(f"stage {stage.number}", {}))
    for row in known_differences:
        yield GateFinding(False, f"{row} is listed as differing, but was not run")
    yield from _check_whole_table(comparisons, expected)


def _check_whole_table(comparisons: list[PaperComparison], expected: dict[str, Any]) -> Iterator[GateFinding]:
    """Check how many rows reach the minimum, and the counts of those where the paper does so too."""
    n_reached = sum(comparison.reached_minimum for comparison in comparisons)
    yield _check_at_least(len(comparisons), "rows compared", expected["rows"])
    yield _check_at_least(n_reached, "rows reach the minimum", expected["reached"])
    if max_error := expected.get("max_error"):
        n_precise = sum(abs(comparison.record.error) <= max_error for comparison in comparisons)
        yield _check_at_least(n_precise, f"rows end within {max_error:g} of it", expected["reached"])
    for count in [count for count in COUNT_NAMES if count in expected]:
        covered, name = where_both_reached(comparisons, count), count.upper()
        n_in_band = sum(count not in comparison.differences() for comparison in covered)
        description = f"of the {len(covered)} rows where the paper does too have {name} in its band"
        yield _check_at_least(n_in_band, description, expected[count]["close"])
        mean = geometric_mean([comparison.count_ratios[count] for comparison in covered])
        low, high = expected[count]["mean_ratio"]
        text = f"their {name} is {mean:.3f}× the published (geometric mean); the gate is {low} to {high}"
        yield GateFinding(low <= mean <= high, text, always_shown=True)


def _check_at_least(number: int, description: str, required: int) -> GateFinding:
    return GateFinding(
        number >= required, f"{number} {description}; the gate is {required}", always_shown=True
    )


def _check_stage(stage: StageComparison, known_differences: dict[str, str]) -> GateFinding:
    """Check that a stage of Table 4 differs from the published one in the known ways, and in no other."""
    found, listed = (
        ", ".join(sorted(kinds)) or "nothing" for kinds in (stage.differences(), known_differences)
    )
    text = f"stage {stage.number} differs in {found}"
    certain, possible = stage.differences(WIDER_BAND), stage.differences(NARROWER_BAND)
    if not certain <= set(known_differences) <= possible:
        return GateFinding(False, f"{text}, but is listed as differing in {listed}")
    reasons = "; ".join(dict.fromkeys(known_differences.values()))
    return GateFinding(True, f"{text} (known: {reasons})", always_shown=bool(reasons))


def _check_row(comparison: PaperComparison, known_differences: dict[str, str]) -> Iterator[GateFinding]:
    """Check that a run differs from its row only in the known ways: "minimum", "ne" or "ni" with a reason."""
    record = comparison.record
    outcome = f"f = {format_number(record.f)} with violation {format_number(record.violation, 2)}"
    verb = "reaches" if comparison.reached_minimum else "misses"
    descriptions = {Difference.MINIMUM: f"{outcome} {verb} the minimum"}
    # Round-off moves the NE of other solvers too far for any check but that of the whole table.
    if record.solver == PAPER_SOLVER:
        for count, ratio in comparison.count_ratios.items():
            ours, published = getattr(record, count), comparison.paper_row[count]
            descriptions[count] = f"{count.upper()} = {ours} is {ratio:.2f}× the published {published}"
    for kind, description in descriptions.items():
        text = f"{comparison.name}: {description}"
        if kind not in known_differences:
            agrees = kind not in comparison.differences(WIDER_BAND)
            yield GateFinding(agrees, f"{text}, and is not a listed difference")
        elif kind in comparison.differences(NARROWER_BAND):
            yield GateFinding(True, f"{text} (known: {known_differences[kind]})", always_shown=True)
        else:
            yield GateFinding(False, f"{text}, but is still listed as differing")
