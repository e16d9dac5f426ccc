"""The files that every solve leaves beside its journal."""

import math
from pathlib import Path

from asem_cli.engine.result import Result, Status
from asem_cli.files.folder import write_file
from asem_cli.model.kinds import spell
from asem_cli.model.known import own_column
from asem_cli.reports.exports import to_csv, to_json
from asem_cli.reports.solve.study import Study

FIELDS = ("fun", "nfev", "nit", "maxcv", "success", "status", "message", "nfail", "failures", "results")


def result_json(result: Result, stopped: Status | None = None) -> str:
    """`stopped` is why the search stopped, which a status such as "infeasible" hides."""
    fields = (*FIELDS, "stderr", "repeats") if result.repeats else FIELDS
    content = {"x": result.design} | {key: getattr(result, key) for key in fields}
    return to_json(content | {"stopped": stopped} if stopped else content)


def write_evaluations(folder: Path, study: Study) -> None:
    from asem_cli.reports.canvas import draw
    from asem_cli.reports.solve.plots import convergence

    write_file(folder / "evaluations.csv", evaluations_csv(study))
    write_file(folder / "convergence.png", draw(lambda figure: convergence(figure, study)))


def evaluations_csv(study: Study) -> str:
    count = max((len(entry.constraints) for entry in study.entries), default=0)
    results = list(dict.fromkeys(name for entry in study.entries for name in entry.results))
    result_columns = [own_column(name, study.names) for name in results]
    own = [
        "evaluation",
        "objective",
        "violation",
        *(f"constraint_{index + 1}" for index in range(count)),
        "failure",
    ]
    first, *rest = (own_column(name, [*study.names, *result_columns]) for name in own)
    rows = (
        [
            number + 1,
            *(spell(value) if isinstance(value, bool) else value for value in entry.x),
            study.objective(number),
            violation if violation < math.inf else None,
            *(entry.constraints + (None,) * count)[:count],
            entry.cause,
            *map(entry.results.get, results),
        ]
        for number, (entry, (violation, *_)) in enumerate(zip(study.entries, study.ranks, strict=True))
    )
    return to_csv([first, *study.names, *rest, *result_columns], rows)
