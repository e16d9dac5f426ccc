"""Records as rows, for CSV, JSON and pandas."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from asem_cli.engine.core.result import Stage
from asem_cli.experiments.running.run import Record, Start
from asem_cli.files.header import as_text
from asem_cli.reports.scores import Scores
from asem_cli.reports.table import number

IDENTITY = ["problem", "n", "m", "solver", "rho", "step", "seed"]
OUTCOME = ["f", "error", "violation", "ne", "ni", "status"]
DETAILS = ["label", "start", "budget", "minimum", "message", "id"]
TO_TARGET = "ne_to_target"
STAGE_COLUMNS = ["id", "label", "solver", "seed", *(item.name for item in fields(Stage))]


def describe_start(start: Start) -> str:
    if isinstance(start, dict):
        return "in [{}, {}]".format(*map(number, start["range"]))
    if isinstance(start, list):
        return f"({', '.join(map(number, start))})"
    return "default" if start is None else number(start)


def run_columns(records: Sequence[Record]) -> list[str]:
    settings = dict.fromkeys(key for record in records for key in _settings(record))
    return list(
        dict.fromkeys(
            [
                *IDENTITY,
                *OUTCOME,
                *DETAILS,
                *settings,
                TO_TARGET,
                *["answer"] * any(each.answer for each in records),
            ]
        )
    )


def run_rows(scores: Scores) -> Iterator[dict[str, Any]]:
    """One row for each run, all with the same keys."""
    blank = dict.fromkeys(run_columns(scores.results.records))
    for record in scores.results.records:
        evaluations = scores.to_target(record)
        row = blank | _run_row(record) | {TO_TARGET: int(evaluations) if evaluations < math.inf else None}
        yield row | ({"answer": record.answer} if "answer" in blank else {})


def runs_csv(scores: Scores) -> str:
    return to_csv(run_columns(scores.results.records), (row.values() for row in run_rows(scores)))


def stages_csv(records: Sequence[Record]) -> str:
    rows = (
        [record.id, record.label, record.solver, record.seed, *vars(stage).values()]
        for record in records
        for stage in record.stages
    )
    return to_csv(STAGE_COLUMNS, rows)


def runs_json(scores: Scores) -> str:
    runs = [
        row | {"x": record.x, "stages": [asdict(stage) for stage in record.stages]}
        for row, record in zip(run_rows(scores), scores.results.records, strict=True)
    ]
    return to_json({"title": scores.results.title, "runs": runs})


def to_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def to_json(content: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(content), allow_nan=False) + "\n"


def _run_row(record: Record) -> dict[str, Any]:
    row = {name: getattr(record, name, None) for name in (*IDENTITY, *OUTCOME, *DETAILS)}
    start = record.start if isinstance(record.start, float) else describe_start(record.start)
    return row | {"start": start} | _settings(record)


def _settings(record: Record) -> dict[str, Any]:
    options = {name: value for name, value in record.options.items() if isinstance(value, int | float)}
    return options | record.parameters


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return as_text(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def _finite(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
