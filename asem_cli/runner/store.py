"""This module reads and writes a result folder, and decides which stored runs can be reused.

The manifest holds the config and the ids of its runs. The records file has a line for each finished run,
and may keep runs of earlier configs. The environment file says what code and inputs computed them.
"""

import json
import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import MANIFEST, read_manifest, write_json
from asem_cli.files.json_lines import json_line_appender, read_json_lines, write_json_lines
from asem_cli.runner.code_version import code_version, installed_version, library_versions
from asem_cli.runner.hypervolume import with_hypervolumes
from asem_cli.runner.input_tracking import RunInputTracker
from asem_cli.runner.runs.run import RunRecord

if TYPE_CHECKING:
    from asem_cli.runner.plan import ExperimentPlan

FORMAT, VERSION = "asem results", 1
RECORDS_FILE = "records.jsonl"
# This file holds all that differs between machines and days, so that the other files can be committed.
ENVIRONMENT_FILE = "environment.json"


@dataclass(frozen=True)
class ExperimentResults:
    """The results hold an experiment's records, in the order of its plan, and parts of its config."""

    title: str
    layout: str
    tolerance: float
    # These are the parameters to which the grid gives more than one value.
    grid_axes: list[str]
    n_planned: int
    records: list[RunRecord]


def read_results(folder: Path) -> ExperimentResults:
    manifest = read_manifest(folder, FORMAT, VERSION)
    records = map(_drop_fields_set, read_json_lines(folder / RECORDS_FILE, RunRecord))
    try:
        return assemble_results(manifest, records)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None


def _drop_fields_set(record: RunRecord) -> RunRecord:
    """Clear pydantic's set of the fields that were given, which takes a third of a record's memory."""
    record.model_fields_set.clear()
    return record


def assemble_results(manifest: dict[str, Any], records: Iterable[RunRecord]) -> ExperimentResults:
    """Collect the latest record of each run that the manifest lists."""
    config = manifest["config"]
    latest = {record.id: record for record in records}
    # Two labels may share one run. Earlier manifests list the labels by solver, and not by run.
    names_by_run, labels = dict(manifest.get("solver_keys", {})), dict(manifest.get("labels", {}))
    planned = [(run_id, name) for run_id in manifest["runs"] for name in names_by_run.get(run_id, [None])]
    finished = [_with_label(latest[run_id], name, labels) for run_id, name in planned if run_id in latest]
    return ExperimentResults(
        title=str(config.get("title") or manifest["name"]),
        layout=str(config["table"]),
        tolerance=float(config["tolerance"]),
        grid_axes=[name for name, values in dict(config.get("grid", {})).items() if len(values) > 1],
        n_planned=len(planned),
        records=with_hypervolumes(finished),
    )


def _with_label(record: RunRecord, name: str | None, labels: dict[str, str]) -> RunRecord:
    name = name or record.solver
    label = labels.get(name, name)
    return record if label == record.solver else record.model_copy(update={"solver_label": label})


def make_manifest(plan: "ExperimentPlan") -> dict[str, Any]:
    manifest: dict[str, Any] = {"format": FORMAT, "version": VERSION, "name": plan.name}
    manifest["config"] = plan.config.model_dump(exclude_none=True)
    labelled = [run.id for run in plan.runs if plan.display_names[run.id] != [run.solver.name]]
    if labelled:
        manifest["solver_keys"] = {run_id: plan.display_names[run_id] for run_id in labelled}
    manifest["runs"] = [run.id for run in plan.runs]
    return manifest


def read_environment(folder: Path) -> dict[str, Any]:
    """Return the content of the environment file, or nothing if it is missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / ENVIRONMENT_FILE).read_bytes()))
    return {}


def find_conflicting_config(folder: Path, plan: "ExperimentPlan") -> Path | None:
    """Return the config whose results the folder holds, if that is another file and still exists."""
    stored = Path(str(read_environment(folder).get("config", "")))
    return stored if stored.is_file() and stored != Path(plan.source).resolve() else None


class ResultStore:
    """A store writes a result folder that this command has locked.

    Opening it drops the stored runs that failed, or whose code or inputs have changed. With `fresh` it drops
    all runs of the plan too. So `records` holds only what may be reused, and what has been added since.
    """

    def __init__(self, folder: Path, plan: "ExperimentPlan", fresh: bool) -> None:
        self._folder = folder
        self._manifest = make_manifest(plan)
        stored = {record.id: record for record in read_json_lines(folder / RECORDS_FILE, RunRecord)}
        stored_environment = read_environment(folder)
        solvers = {run.solver for run in plan.runs}
        stored_versions = dict(stored_environment.get("code") or {})
        code_versions = stored_versions | {solver.name: code_version(solver) for solver in solvers}
        self.input_tracker = RunInputTracker(plan.user_code, stored_environment.get("written") or {})
        self._stored_input_digests = dict(stored_environment.get("inputs") or {})
        stale_ids = {run.id for run in plan.runs} if fresh else set()
        for run_id, digest in self.input_tracker.digests().items():
            if self._stored_input_digests.get(run_id) != digest:
                stale_ids.add(run_id)

        def is_reusable(record: RunRecord) -> bool:
            has_same_code = stored_versions.get(record.solver, "") == code_versions.get(record.solver, "")
            return has_same_code and not record.failed and record.id not in stale_ids

        self.records = {run_id: record for run_id, record in stored.items() if is_reusable(record)}
        # The environment is written last, so that no crash can leave an old record under the new version.
        write_json(folder / MANIFEST, self._manifest)
        if len(self.records) < len(stored):
            self.rewrite_in_plan_order()
        seconds = dict(stored_environment.get("seconds") or {})
        self._seconds = {run_id: duration for run_id, duration in seconds.items() if run_id in self.records}
        self._environment = {
            "asem": installed_version("asem-cli"),
            "code": code_versions,
            "libraries": library_versions(solvers),
            "config": str(Path(plan.source).resolve()),
            "platform": platform.platform(),
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
        }
        self.write_environment()

    def write_environment(self) -> None:
        """Write the environment file, with the runs' times, inputs and outputs as they are known so far."""
        written = {name: sorted(files) for name, files in self.input_tracker.written_files.items() if files}
        volatile = {
            "seconds": self._seconds,
            "inputs": self._stored_input_digests | self.input_tracker.digests(),
            "written": written,
        }
        write_json(self._folder / ENVIRONMENT_FILE, self._environment | volatile)

    @contextmanager
    def appending(self) -> Iterator[Callable[[RunRecord], None]]:
        """Yield a function that stores a record at once, so that an interruption loses no finished run."""
        with json_line_appender(self._folder / RECORDS_FILE) as append:

            def add(record: RunRecord) -> None:
                append(record)
                self.records[record.id] = record
                self._seconds[record.id] = float(f"{record.seconds:.3g}")
                if self.input_tracker.record_finished_run(record.id, record.written):
                    self.write_environment()

            try:
                yield add
            finally:
                # The runs' times are in no record, and an interruption would lose them.
                self.write_environment()

    def rewrite_in_plan_order(self) -> None:
        """Put the records in the plan's order, so that the file does not depend on which ended first."""
        position = {run_id: index for index, run_id in enumerate(self._manifest["runs"])}
        ordered = sorted(
            self.records.values(), key=lambda record: (position.get(record.id, len(position)), record.id)
        )
        write_json_lines(self._folder / RECORDS_FILE, ordered)

    def results(self) -> ExperimentResults:
        return assemble_results(self._manifest, self.records.values())
