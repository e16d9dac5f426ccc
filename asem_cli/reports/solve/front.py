"""A front as a table and as front.csv. Its rows count from 1, in the order of the first objective."""

from typing import Any

import numpy as np

from asem_cli.engine.core.pareto import spread
from asem_cli.engine.core.space import Vector
from asem_cli.files.text import spell
from asem_cli.problem.known import own_column
from asem_cli.reports.exports import to_csv
from asem_cli.reports.solve.cells import design_cells, result_cells
from asem_cli.reports.table import MISSING, Table, number
from asem_cli.store.study import Study

SHOWN_ROWS, SCREEN_COLUMNS, PAGE_COLUMNS = 10, 8, 40


def objectives_of(study: Study) -> Vector:
    """A row for each design of the front, in the user's signs."""
    found = [list(each["objectives"].values()) for each in study.front]
    return np.array(found, dtype=float).reshape(-1, len(study.goal.objectives))


def shown_rows(study: Study) -> list[int]:
    """From 0. The short table has these, and the plots number them."""
    signs = [each.sign for each in study.goal.objectives]
    return spread(objectives_of(study) * signs, SHOWN_ROWS) if study.front else []


def balanced_row(study: Study) -> int:
    return [each["design"] for each in study.front].index(study.outcome()["x"])


def front_table(study: Study, *, is_whole: bool) -> Table:
    goal, rows, chosen = study.goal, [], balanced_row(study)
    names = [each.text if len(each.text) <= 24 else f"{each.text[:23]}…" for each in goal.objectives]
    labels = study.labels[: (PAGE_COLUMNS if is_whole else SCREEN_COLUMNS) - len(names)]
    for row in shown_rows(study):
        design = study.front[row]
        values = goal.shown_values(goal.held_values(design["design"]))[: len(labels)]
        objectives = (number(each, 5) for each in design["objectives"].values())
        rows.append([f"{row + 1}{' balanced' * (row == chosen)}", *objectives, *map(_short, values)])
    return Table("", ["row", *names, *labels], rows)


def front_csv(study: Study) -> str:
    """It has the columns that `known` reads."""
    goal, results = study.goal, [result_cells(each["results"]) for each in study.front]
    found = list(dict.fromkeys(name for each in results for name in each))
    columns = {name: own_column(name, study.labels) for name in found}
    # An objective has no column yet if it is written out as a formula, or differs between scenarios.
    unnamed = {
        own_column(f"objective_{place}", [*study.labels, *columns.values()]): each.text
        for place, each in enumerate(goal.objectives, 1)
        if each.text not in study.labels and not (results and all(each.text in cells for cells in results))
    }
    first, last = (own_column(name, [*study.labels, *columns.values()]) for name in ("row", "repeats"))
    rows = (
        [
            place,
            *design_cells(goal, goal.held_values(each["design"])),
            *map(each["objectives"].get, unnamed.values()),
            *map(cells.get, found),
            *[each["repeats"]] * study.is_noisy,
        ]
        for place, (each, cells) in enumerate(zip(study.front, results, strict=True), 1)
    )
    return to_csv([first, *study.labels, *unnamed, *columns.values(), *[last] * study.is_noisy], rows)


def _short(value: Any) -> str:
    return MISSING if value is None else number(value, 5) if isinstance(value, float) else spell(value)[:20]
