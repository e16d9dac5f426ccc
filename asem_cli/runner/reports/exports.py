"""This module flattens records into rows, for CSV, JSON and pandas."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from asem_cli.display.formats import to_csv, to_json
from asem_cli.display.table import format_number
from asem_cli.engine.core.result import Stage
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.reports.statistics import ExperimentStatistics
from asem_cli.runner.runs.run import RunRecord, StartSpec

IDENTITY_COLUMNS = ["problem", "n", "m", "solver", "rho", "step", "seed"]
OUTCOME_COLUMNS = ["f", "error", "violation", "ne", "ni", "status"]
DETAIL_COLUMNS = ["label", "start", "budget", "minimum", "message", "id"]
RUNTIME_COLUMN = "ne_to_target"
STAGE_COLUMNS = ["id", "label", "solver", "seed", *(item.name for item in fields(Stage))]


def describe_start(start: StartSpec) -> str:
    if isinstance(start, dict):
        return "in [{}, {}]".format(*map(format_number, start["range"]))
    if isinstance(start, list):
        return f"({', '.join(map(format_number, start))})"
    return "default" if start is None else format_number(start)


def run_columns(records: Sequence[RunRecord]) -> list[str]:
    """Return the columns of runs.csv: the fixed ones, and one for each option or parameter of any run."""
    columns = [*IDENTITY_COLUMNS, *OUTCOME_COLUMNS, *DETAIL_COLUMNS]
    columns.extend(key for record in records for key in _options_and_parameters(record))
    columns.append(RUNTIME_COLUMN)
    if any(record.is_estimated for record in records):
        columns.append("answer")
    if any(record.solver_label for record in records):
        columns.append("solver_label")
    return list(dict.fromkeys(columns))


def run_rows(scores: ExperimentScores) -> Iterator[dict[str, Any]]:
    """Yield a row for each run. All rows have the same keys, with None where one does not apply."""
    blank = dict.fromkeys(run_columns(scores.results.records))
    for record in scores.results.records:
        row = blank | _run_row(record)
        evaluations = scores.evaluations_to_target(record)
        row[RUNTIME_COLUMN] = int(evaluations) if evaluations < math.inf else None
        if "answer" in blank:
            row["answer"] = record.answer
        yield row


def runs_csv(scores: ExperimentScores) -> str:
    return to_csv(run_columns(scores.results.records), (row.values() for row in run_rows(scores)))


def stages_csv(records: Sequence[RunRecord]) -> str:
    rows = (
        [record.id, record.label, record.solver, record.seed, *vars(stage).values()]
        for record in records
        for stage in record.stages
    )
    return to_csv(STAGE_COLUMNS, rows)


def runs_json(scores: ExperimentScores) -> str:
    runs = [
        row | {"x": record.x, "stages": [asdict(stage) for stage in record.stages]}
        for row, record in zip(run_rows(scores), scores.results.records, strict=True)
    ]
    return to_json({"title": scores.results.title, "runs": runs, **statistics_rows(scores)})


def statistics_rows(scores: ExperimentScores) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of each table of statistics, by its key in the JSON and the name of its CSV file."""
    statistics = ExperimentStatistics(scores)
    return {"ranks": statistics.rank_rows(), "comparisons": statistics.comparison_rows()}


def _run_row(record: RunRecord) -> dict[str, Any]:
    columns = (*IDENTITY_COLUMNS, *OUTCOME_COLUMNS, *DETAIL_COLUMNS)
    # The columns `rho` and `step` are no fields of a record, and are filled from its parameters.
    row = {name: getattr(record, name, None) for name in columns}
    if record.maximize and record.minimum is not None:
        row["minimum"] = -record.minimum
    if record.solver_label:
        row["solver_label"] = record.solver_label
    start = record.start if isinstance(record.start, float) else describe_start(record.start)
    return row | {"start": start} | _options_and_parameters(record)


def _options_and_parameters(record: RunRecord) -> dict[str, Any]:
    options = {name: value for name, value in record.options.items() if isinstance(value, int | float)}
    return options | record.parameters
