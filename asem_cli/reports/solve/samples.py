"""What `asem sample` prints."""

from typing import Any

from asem_cli.files.text import counted
from asem_cli.problem.goal import Goal
from asem_cli.reports.solve.summary import brief, chance_table, fitted_table, percent
from asem_cli.reports.table import Report, Table

MOST_COLUMNS, MOST_ROWS, MOST_CAUSES = 6, 40, 5


def sample_report(goal: Goal, found: dict[str, Any], along: str | None) -> Report:
    calls = found["calls"]
    notes = [
        f"{count} failed like this: {cause}" for cause, count in list(found["failures"].items())[:MOST_CAUSES]
    ]
    if "chances" in found:
        return _of_draws(found["chances"], len(calls) // goal.settings.count, notes)
    kept = sum(each["maxcv"] == 0 for each in calls)
    notes.append(
        f"Of {counted(len(calls), 'design')}, {kept} kept the limits. `asem explain` says what they show."
    )
    return Report("", [_along(goal, calls, along)] if along and calls else [], notes)


def _along(goal: Goal, calls: list[dict[str, Any]], label: str) -> Table:
    index = goal.designs.labels.index(label)
    names = list(dict.fromkeys(name for each in calls for name in each["results"]))[:MOST_COLUMNS]
    rows = [
        [
            brief(goal.held_values(each["x"])[index]),
            *(brief(each["results"].get(name)) for name in names),
            *[brief(each["fun"])] * (goal.objective not in names),
            "fails" if each["failure"] else "breaks a limit" * bool(each["maxcv"]),
        ]
        for each in calls
    ]
    return fitted_table([label, *names, *["objective"] * (goal.objective not in names), ""], rows, MOST_ROWS)


def _of_draws(chances: list[dict[str, Any]], count: int, notes: list[str]) -> Report:
    tables = [*filter(None, [chance_table(chances)])]
    for chance in (each for each in chances if each["limits"]):
        title = f"What loses {chance['text']}" if len(chances) > 1 else "What loses the draws"
        limits = [[text, percent(share)] for text, share in list(chance["limits"].items())[:MOST_CAUSES]]
        inputs = [[name, f"{share:.0%}"] for name, share in list(chance["tolerances"].items())[:MOST_CAUSES]]
        tables += [
            Table(title, ["limit", "draws that break it"], limits),
            Table("", ["tolerance", "share of the losses"], inputs),
        ]
    return Report(
        "", tables, [*notes, f"From {counted(count, 'real draw')} of the best design, with 95% intervals."]
    )
