"""Each published row and each table as a whole, against what expectations.yaml lists."""

from collections.abc import Iterator
from typing import Any

import yaml

from asem_cli.experiments.running.solvers import PAPER_SOLVER
from asem_cli.experiments.store import Results
from asem_cli.reports.check.finding import Finding
from asem_cli.reports.comparison import Comparison, compare
from asem_cli.reports.published import FOLDER
from asem_cli.reports.scores import geometric_mean
from asem_cli.reports.table import number

# A count this near the edge of its band may fall on either side, by round-off alone.
SLACK = 1.25


def expectations() -> dict[str, Any]:
    return dict(yaml.safe_load((FOLDER / "expectations.yaml").read_text(encoding="utf-8")))


def check_rows(name: str, results: Results) -> Iterator[Finding]:
    if not results.table.startswith("table"):
        return
    known = expectations()
    expected, comparisons = known.get(name) or known[results.table], compare(results)
    listed: dict[str, dict[str, str]] = {}
    for difference in expected.get("differences", []):
        for row in difference["rows"]:
            listed.setdefault(row, {})[difference["in"]] = difference["reason"]
    for each in comparisons:
        yield from _row(each, listed.pop(each.name, {}))
    for row in listed:
        yield Finding(False, f"{row} is listed as differing, but was not run")
    counts = {
        "rows": ("rows compared", len(comparisons)),
        "reached": ("rows reach the minimum", sum(each.reached for each in comparisons)),
        "close": ("rows have NE in its band", sum("ne" not in each.differences() for each in comparisons)),
    }
    for key, (what, count) in counts.items():
        yield Finding(count >= expected[key], f"{count} {what}; the gate is {expected[key]}", notable=True)
    mean, (low, high) = geometric_mean([each.ratio for each in comparisons]), expected["mean_ratio"]
    text = f"NE is {mean:.3f}× the published (geometric mean); the gate is {low} to {high}"
    yield Finding(low <= mean <= high, text, notable=True)


def _row(each: Comparison, listed: dict[str, str]) -> Iterator[Finding]:
    record = each.record
    figures = {
        "minimum": f"f = {number(record.f)} with violation {number(record.violation, 2)} "
        + ("reaches the minimum" if each.reached else "misses the minimum"),
        "ne": f"NE = {record.ne} is {each.ratio:.2f}× the published {each.row['ne']}",
    }
    if record.solver != PAPER_SOLVER:
        del figures["ne"]  # round-off moves these counts too far for any gate but the table's
    for kind, figure in figures.items():
        text = f"{each.name}: {figure}"
        if kind not in listed:
            yield Finding(kind not in each.differences(SLACK), f"{text}, and is not a listed difference")
        elif kind in each.differences(1 / SLACK):
            yield Finding(True, f"{text} (known: {listed[kind]})", notable=True)
        else:
            yield Finding(False, f"{text}, but is still listed as differing")
