"""The files that every solve leaves beside its journal."""

import math
from pathlib import Path

from asem_cli.engine.core.result import Result, Status
from asem_cli.files.folder import write_file
from asem_cli.problem.known import own_column
from asem_cli.reports.exports import to_csv, to_json
from asem_cli.reports.solve.cells import design_cells, result_cells
from asem_cli.reports.solve.front import FRONT_CSV, front_csv
from asem_cli.store.study import Study

FIELDS = ("fun", "nfev", "nit", "maxcv", "success", "status", "message", "nfail", "failures", "results")


def result_json(result: Result, stopped: Status | None = None, *, has_front: bool = False) -> str:
    """`stopped` is why the search stopped, which a status such as "infeasible" hides."""
    fields: tuple[str, ...] = (*FIELDS, "stderr", "repeats") if result.repeats else FIELDS
    fields = (*fields, "uncertainty") if result.uncertainty else fields
    fields = (*fields, "front") if has_front else fields
    content = {"x": result.design} | {key: getattr(result, key) for key in fields}
    return to_json(content | {"stopped": stopped} if stopped else content)


def write_evaluations(folder: Path, study: Study) -> None:
    write_file(folder / "evaluations.csv", evaluations_csv(study))
    if study.goal.further:
        write_file(folder / FRONT_CSV, front_csv(study))
    else:
        (folder / FRONT_CSV).unlink(missing_ok=True)
    write_convergence(folder, study)


def write_convergence(folder: Path, study: Study) -> None:
    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve.front_plots import growth
    from asem_cli.reports.solve.plots import convergence

    paint = growth if study.goal.further else convergence
    write_file(folder / "convergence.png", draw(lambda figure: paint(figure, study)))


def evaluations_csv(study: Study) -> str:
    count = max((len(entry.constraints) for entry in study.entries), default=0)
    found = [result_cells(study.goal.with_formulas(entry.x, entry.results)) for entry in study.entries]
    results = list(dict.fromkeys(name for each in found for name in each))
    result_columns = [own_column(name, study.labels) for name in results]
    own = [
        "evaluation",
        "objective",
        *(f"objective_{place + 2}" for place in range(len(study.goal.further))),
        "violation",
        *(f"constraint_{index + 1}" for index in range(count)),
        "failure",
    ]
    first, *rest = (own_column(name, [*study.labels, *result_columns]) for name in own)
    rows = (
        [
            number + 1,
            *design_cells(study.goal, entry.x),
            *study.objectives(number),
            study.violation(number) if rank.f < math.inf and rank.violation < math.inf else None,
            *(entry.constraints + (None,) * count)[:count],
            entry.cause,
            *map(cells.get, results),
        ]
        for number, (entry, rank, cells) in enumerate(zip(study.entries, study.ranks, found, strict=True))
    )
    return to_csv([first, *study.labels, *rest, *result_columns], rows)
