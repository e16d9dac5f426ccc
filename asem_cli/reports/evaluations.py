"""The evaluations of `asem solve` as a CSV file and a plot."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from asem_cli.files.folder import write_file
from asem_cli.reports.canvas import draw, logarithmic, panels
from asem_cli.reports.exports import to_csv
from asem_cli.solving.journal import Entry

MAX_DOTS = 5_000


def write_evaluations(folder: Path, names: list[str], entries: Sequence[Entry], maximize: bool) -> None:
    count = max((len(entry.constraints) for entry in entries), default=0)
    own = ["objective", "violation", *(f"constraint_{index + 1}" for index in range(count)), "failure"]

    def distinct(column: str) -> str:
        return distinct(f"{column}_") if column in names else column

    rows = (
        [
            index,
            *entry.x,
            entry.objective,
            entry.violation,
            *(entry.constraints or [None] * count),
            entry.cause,
        ]
        for index, entry in enumerate(entries, 1)
    )
    write_file(
        folder / "evaluations.csv", to_csv([distinct("evaluation"), *names, *map(distinct, own)], rows)
    )
    write_file(folder / "convergence.png", draw(lambda figure: _paint(figure, entries, maximize)))


def _paint(figure: Figure, entries: Sequence[Entry], maximize: bool) -> None:
    (axes,) = panels(figure, 1)
    finite = [(index, entry) for index, entry in enumerate(entries, 1) if abs(entry.objective) < 1e300]
    best: list[tuple[int, float]] = []
    for index, entry in finite:
        if entry.violation == 0 and (not best or (entry.objective > best[-1][1]) == maximize):
            best.append((index, entry.objective))
    dots = finite[:: len(finite) // MAX_DOTS + 1]
    for label, feasible, colour in (("feasible", True, "C0"), ("infeasible", False, "silver")):
        if points := [
            (index, entry.objective) for index, entry in dots if (entry.violation == 0) == feasible
        ]:
            axes.plot(*zip(*points, strict=True), ".", color=colour, markersize=3, label=label)
    if best:
        counts, values = zip(*best, (len(entries), best[-1][1]), strict=True)
        axes.step(counts, values, where="post", color="C1", label="best so far")
        low, high = min(values), max(values)
        if low > 0 and high > 100 * low:
            logarithmic(axes, "y")
        elif not math.isclose(low, high):
            # Far-off bad points would flatten the line.
            axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    if finite:
        axes.legend()
    axes.set(xlabel="evaluation", ylabel="objective")
    axes.grid()
