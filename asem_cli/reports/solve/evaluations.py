"""The files that every solve leaves beside its journal."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from asem_cli.engine.result import Result, Status
from asem_cli.files.folder import write_file
from asem_cli.model.goal import Goal
from asem_cli.model.kinds import Choice, spell
from asem_cli.model.known import own_column
from asem_cli.reports.exports import to_csv, to_json
from asem_cli.reports.solve.study import Study

FIELDS = ("fun", "nfev", "nit", "maxcv", "success", "status", "message", "nfail", "failures", "results")
MAX_ELEMENTS = 1_000


def result_json(result: Result, stopped: Status | None = None) -> str:
    """`stopped` is why the search stopped, which a status such as "infeasible" hides."""
    fields: tuple[str, ...] = (*FIELDS, "stderr", "repeats") if result.repeats else FIELDS
    fields = (*fields, "uncertainty") if result.uncertainty else fields
    content = {"x": result.design} | {key: getattr(result, key) for key in fields}
    return to_json(content | {"stopped": stopped} if stopped else content)


def write_evaluations(folder: Path, study: Study) -> None:
    write_file(folder / "evaluations.csv", evaluations_csv(study))
    write_convergence(folder, study)


def write_convergence(folder: Path, study: Study) -> None:
    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve.plots import convergence

    write_file(folder / "convergence.png", draw(lambda figure: convergence(figure, study)))


def evaluations_csv(study: Study) -> str:
    count = max((len(entry.constraints) for entry in study.entries), default=0)
    found = [_cells(study.goal.with_formulas(entry.x, entry.results)) for entry in study.entries]
    results = list(dict.fromkeys(name for each in found for name in each))
    result_columns = [own_column(name, study.labels) for name in results]
    own = [
        "evaluation",
        "objective",
        "violation",
        *(f"constraint_{index + 1}" for index in range(count)),
        "failure",
    ]
    first, *rest = (own_column(name, [*study.labels, *result_columns]) for name in own)
    rows = (
        [
            number + 1,
            *design_cells(study.goal, entry.x),
            study.objective(number),
            rank.violation if rank.f < math.inf and rank.violation < math.inf else None,
            *(entry.constraints + (None,) * count)[:count],
            entry.cause,
            *map(cells.get, results),
        ]
        for number, (entry, rank, cells) in enumerate(zip(study.entries, study.ranks, found, strict=True))
    )
    return to_csv([first, *study.labels, *rest, *result_columns], rows)


def design_cells(goal: Goal, values: Sequence[Choice]) -> list[Any]:
    """Empty for a variable that is switched off."""
    return [spell(value) if isinstance(value, bool) else value for value in goal.shown_values(values)]


def _cells(results: dict[str, Any]) -> dict[str, Any]:
    """A column for each element of a vector. A long one would make the file too large to open."""
    cells = {}
    for name, value in results.items():
        if not isinstance(value, np.ndarray):
            cells[name] = value
        elif len(value) <= MAX_ELEMENTS:
            cells |= {f"{name}[{index}]": each for index, each in enumerate(value.tolist())}
        elif value.dtype != object:
            cells |= {f"min({name})": float(value.min()), f"max({name})": float(value.max())}
    return cells
