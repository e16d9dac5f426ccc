"""The files that every solve leaves beside its journal."""

import math
from pathlib import Path
from typing import Any

from asem_cli.engine.core.result import Result, Status
from asem_cli.files.folder import write_file
from asem_cli.files.text import spell
from asem_cli.problem.known import actual_column, own_column
from asem_cli.reports.exports import to_csv, to_json
from asem_cli.reports.solve.cells import design_cells, result_cells
from asem_cli.reports.solve.front import front_csv
from asem_cli.store.entry import Entry
from asem_cli.store.format import EVALUATIONS, FRONT
from asem_cli.store.study import Study

FIELDS = ("fun", "nfev", "nit", "maxcv", "success", "status", "message", "nfail", "failures", "results")


def result_json(result: Result, stopped: Status | None = None, *, has_front: bool = False) -> str:
    """`stopped` is why the search stopped, which a status such as "infeasible" hides."""
    fields: tuple[str, ...] = (*FIELDS, "stderr", "repeats") if result.repeats else FIELDS
    fields += tuple(key for key in ("uncertainty", "scenarios", "chances", "cost") if getattr(result, key))
    fields = (*fields, "front") if has_front else fields
    content = {"x": result.design} | {key: getattr(result, key) for key in fields}
    return to_json(content | {"stopped": stopped} if stopped else content)


def write_evaluations(folder: Path, study: Study) -> None:
    write_file(folder / EVALUATIONS, evaluations_csv(study))
    if study.goal.further:
        write_file(folder / FRONT, front_csv(study))
    else:
        (folder / FRONT).unlink(missing_ok=True)
    write_convergence(folder, study)


def write_convergence(folder: Path, study: Study) -> None:
    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve.front_plots import growth
    from asem_cli.reports.solve.plots import convergence

    paint = growth if study.goal.further else convergence
    write_file(folder / "convergence.png", draw(lambda figure: paint(figure, study)))


def evaluations_csv(study: Study) -> str:
    return to_csv(*evaluations_table(study))


def evaluations_table(study: Study) -> tuple[list[str], list[list[Any]]]:
    """A row for each call, judged in its own setting."""
    goal, calls = study.goal_of_a_call, [*study.calls, *_rows_of_known(study)]
    ratings = list(map(study.evaluations.rating, calls))
    count = max((len(entry.constraints) for entry in calls), default=0)
    found = [result_cells(each.goal.with_formulas(each.x, each.entry.results)) for each in ratings]
    results = list(dict.fromkeys(name for each in found for name in each))
    inputs = list(dict.fromkeys(name for each in calls for name in each.setting))
    given = [*study.labels, *(actual_column(name) if name in study.labels else name for name in inputs)]
    result_columns = [own_column(name, given) for name in results]
    own = [
        "evaluation",
        "objective",
        *(f"objective_{place + 2}" for place in range(len(goal.further))),
        "violation",
        *(f"constraint_{index + 1}" for index in range(count)),
        "failure",
    ]
    first, *rest = (own_column(name, [*given, *result_columns]) for name in own)
    is_unseen = [each.spans_calls for each in goal.stated().objectives] or [False]
    rows = [
        [
            number + 1 if number < len(study.calls) else None,
            *design_cells(goal, entry.x),
            *(spell(each) if isinstance(each, bool) else each for each in map(entry.setting.get, inputs)),
            *(None if unseen else each for each, unseen in zip(rating.objectives, is_unseen, strict=True)),
            rating.violation if rating.rank.f < math.inf and rating.rank.violation < math.inf else None,
            *(entry.constraints + (None,) * count)[:count],
            study.failure(entry),
            *map(cells.get, results),
        ]
        for number, (entry, rating, cells) in enumerate(zip(calls, ratings, found, strict=True))
    ]
    return [first, *given, *rest, *result_columns], rows


def _rows_of_known(study: Study) -> list[Entry]:
    """If this very table is the `known` file, the rows that the journal lacks must not be lost."""
    made = {each.key for each in study.calls if not each.withdrawn} if study.lists_known else set()
    return [each for each in study.known if study.lists_known and (study.is_noisy or each.key not in made)]
