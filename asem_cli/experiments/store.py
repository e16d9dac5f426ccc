"""A result folder: the manifest, the records, and the code that computed them."""

import json
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asem_cli.engine.core.errors import InputError
from asem_cli.experiments.code_version import code_version, installed, libraries
from asem_cli.experiments.fronts import with_hypervolumes
from asem_cli.experiments.inputs import RunInputs
from asem_cli.experiments.running.run import Record
from asem_cli.files.folder import MANIFEST, read_manifest, write_json
from asem_cli.files.line_log import append_lines, read_lines, write_lines

if TYPE_CHECKING:
    from asem_cli.experiments.plan import Plan

FORMAT, VERSION = "asem results", 1
RECORDS = "records.jsonl"
# Holds all that differs between machines and days, so that the other files can be committed.
ENVIRONMENT = "environment.json"


@dataclass(frozen=True)
class Results:
    """The records of an experiment, in the order of its plan."""

    title: str
    table: str
    tolerance: float
    axes: list[str]
    planned: int
    records: list[Record]
    # Of the solvers that have one.
    labels: dict[str, str] = field(default_factory=dict)


def read_results(folder: Path) -> Results:
    manifest = read_manifest(folder, FORMAT, VERSION)
    try:
        return gather(manifest, map(_slimmed, read_lines(folder / RECORDS, Record)))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None


def _slimmed(record: Record) -> Record:
    """Pydantic's note of which fields were given is a third of a record's memory."""
    record.model_fields_set.clear()
    return record


def gather(manifest: dict[str, Any], records: Iterable[Record]) -> Results:
    config, latest = manifest["config"], {record.id: record for record in records}
    return Results(
        title=str(config.get("title") or manifest["name"]),
        table=str(config["table"]),
        tolerance=float(config["tolerance"]),
        axes=[name for name, values in dict(config.get("grid", {})).items() if len(values) > 1],
        planned=len(manifest["runs"]),
        records=with_hypervolumes([latest[identity] for identity in manifest["runs"] if identity in latest]),
        labels=dict(manifest.get("labels", {})),
    )


def describe(plan: "Plan") -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": plan.name,
        "config": plan.config.model_dump(exclude_none=True),
        **({"labels": plan.config.labels} if plan.config.labels else {}),
        "runs": [run.id for run in plan.runs],
    }


def read_environment(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / ENVIRONMENT).read_bytes()))
    return {}


def other_config(folder: Path, plan: "Plan") -> Path | None:
    """Another config file, which still exists, if the folder holds that one's results."""
    stored = Path(str(read_environment(folder).get("config", "")))
    return stored if stored.is_file() and stored != Path(plan.source).resolve() else None


class Store:
    """A folder that this command has locked. `records` holds only what may be reused, and what is new."""

    def __init__(self, folder: Path, plan: "Plan", fresh: bool) -> None:
        self._folder, self._manifest = folder, describe(plan)
        stored = {record.id: record for record in read_lines(folder / RECORDS, Record)}
        old_code = dict(read_environment(folder).get("code") or {})
        code = old_code | {solver.name: code_version(solver) for solver in {run.solver for run in plan.runs}}
        self.inputs = RunInputs(plan.user_code, read_environment(folder).get("written") or {})
        self._old_inputs = dict(read_environment(folder).get("inputs") or {})
        redone = {run.id for run in plan.runs} if fresh else set()
        redone |= {
            run for run, digest in self.inputs.digests().items() if self._old_inputs.get(run) != digest
        }
        self.records = {
            identity: record
            for identity, record in stored.items()
            if not record.failed
            and identity not in redone
            and old_code.get(record.solver, "") == code.get(record.solver, "")
        }
        # In this order, no crash can leave an old record under the new code's name.
        write_json(folder / MANIFEST, self._manifest)
        if len(self.records) < len(stored):
            self.rewrite()
        seconds = dict(read_environment(folder).get("seconds") or {})
        self._seconds = {identity: each for identity, each in seconds.items() if identity in self.records}
        self._environment = {
            "asem": installed("asem-cli"),
            "code": code,
            "libraries": libraries({run.solver for run in plan.runs}),
            "config": str(Path(plan.source).resolve()),
            "platform": platform.platform(),
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        self.write_environment()

    def write_environment(self) -> None:
        written = {name: sorted(files) for name, files in self.inputs.written.items() if files}
        changing = {
            "seconds": self._seconds,
            "inputs": self._old_inputs | self.inputs.digests(),
            "written": written,
        }
        write_json(self._folder / ENVIRONMENT, self._environment | changing)

    @contextmanager
    def appending(self) -> Iterator[Callable[[Record], None]]:
        with append_lines(self._folder / RECORDS) as append:

            def add(record: Record) -> None:
                append(record)
                self.records[record.id], self._seconds[record.id] = record, float(f"{record.seconds:.3g}")
                if self.inputs.note(record.id, record.written):
                    self.write_environment()

            yield add

    def rewrite(self) -> None:
        """Put the records in the plan's order, so that the file does not depend on which ended first."""
        place = {identity: index for index, identity in enumerate(self._manifest["runs"])}
        ordered = sorted(
            self.records.values(), key=lambda record: (place.get(record.id, len(place)), record.id)
        )
        write_lines(self._folder / RECORDS, ordered)

    def results(self) -> Results:
        return gather(self._manifest, self.records.values())
