"""This module defines `asem status`, which says how far a search is, even while it runs."""

import json
import time
from pathlib import Path
from typing import Any

import click

from asem_cli.cli import console

MAX_SHOWN_VARIABLES = 12
UNCONFIRMED_STATUSES = ("running", "interrupted", "unconfirmed")


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print the status as one JSON object.")
def status(folder: Path, as_json: bool) -> None:
    """Show the progress of a search, even while it runs.

    DIR is the folder that `asem solve` writes.

    \b
    Example:
      asem status asem-results/problem
    """
    summary = _read_status(folder)
    console.show(json.dumps(summary) + "\n" if as_json else _format_status(summary))


def _read_status(folder: Path) -> dict[str, Any]:
    """Return what `--json` prints.

    The journal is read only if no small file has the answer, since it and its modules are slow to load.
    """
    from asem_cli.files.folder import is_folder_locked, read_json, read_manifest
    from asem_cli.study.store.format import FORMAT, RESULT_FILE, VERSION
    from asem_cli.study.store.progress import PROGRESS_FILE

    manifest = read_manifest(folder, FORMAT, VERSION)
    is_running = is_folder_locked(folder)
    path = folder / (PROGRESS_FILE if is_running else RESULT_FILE)
    stored = read_json(path)
    # The earlier formats hold a noisy result without its errors.
    lacks_errors = stored.get("repeats") and "errors" not in stored
    if not stored or lacks_errors:
        stored = _status_from_journal(folder)
    elif stored.get("is_stochastic") and "x" in stored:
        stored |= _measured_figures(folder, stored["x"])
    expected_end, front, stops = stored.get("ends"), stored.get("front"), manifest.get("stops")
    summary = {
        "status": "running" if is_running else stored.get("status", "interrupted"),
        "nfev": stored.get("nfev", 0),
        "max_evaluations": stops[0] if stops else None,
        "nfail": stored.get("nfail", 0),
        "running": stored.get("running", 0),
        **{key: stored.get(key) for key in ("x", "fun", "maxcv")},
        "front_size": stored.get("front_size") if front is None else len(front),
        "seconds_left": None if expected_end is None else max(expected_end - time.time(), 0.0),
    }
    if stored.get("cost"):
        summary["cost"] = stored["cost"]
    if stored.get("chances"):
        summary["chances"] = stored["chances"]
    if repeats := stored.get("repeats"):
        summary |= {"stderr": stored.get("stderr"), "repeats": repeats, "errors": stored.get("errors", {})}
    return summary


def _measured_figures(folder: Path, design: dict[str, Any]) -> dict[str, Any]:
    """Return the figures, with their errors, of the design that a running stochastic search now favours."""
    from asem_cli.display.formats import to_json
    from asem_cli.study.store.study import read_study

    study = read_study(folder)
    measured = study.estimator_at(study.formulation.fill_inactive_values(design))
    # The search's own value has no error, so it is not shown in place of a measurement.
    return dict(json.loads(to_json(measured.as_result()))) if measured else {"fun": None}


def _status_from_journal(folder: Path) -> dict[str, Any]:
    """Return the best design so far and the counts of evaluations, as result.json would hold them."""
    from asem_cli.display.formats import to_json
    from asem_cli.study.store.study import read_study

    study = read_study(folder)
    search_entries = study.view.budgeted_entries
    counts = {"nfev": len(search_entries), "nfail": len(study.view.budgeted_failure_causes())}
    cost = sum(entry.cost for entry in search_entries) if study.formulation.context_space.fidelities else None
    return dict(json.loads(to_json(study.outcome() | counts | {"cost": cost})))


def _format_status(summary: dict[str, Any]) -> str:
    """Return the summary as labelled lines."""
    from asem_cli.files.text import format_count
    from asem_cli.study.reports.estimates import format_estimate
    from asem_cli.study.store.progress import describe_evaluations_done

    done = describe_evaluations_done(summary["nfev"], summary.get("cost"), summary["max_evaluations"])
    lines = {"Status": summary["status"], "Evaluations": f"{done}, {summary['nfail']} failed"}
    if summary["status"] == "running":
        lines["Evaluations"] += f", {summary['running']} running"
    caveat = ", not confirmed" if summary["status"] in UNCONFIRMED_STATUSES else ""
    if summary["front_size"] is not None:
        lines["Front"] = format_count(summary["front_size"], "design")
        if "repeats" in summary:
            lines["Front"] += caveat
    elif summary["fun"] is not None:
        error = summary.get("stderr")
        lines["Best"] = format_estimate(summary["fun"], error) if error else f"{summary['fun']:.10g}"
        if "repeats" in summary:
            lines["Best"] += f" ({format_count(summary['repeats'], 'replication')}{caveat})"
        if summary["maxcv"]:
            lines["Best"] += f", which violates a constraint by {summary['maxcv']:.4g}"
        values = [
            f"{name} = {json.dumps(value, ensure_ascii=False)[:60]}" for name, value in summary["x"].items()
        ]
        lines["Design"] = ", ".join(values[:MAX_SHOWN_VARIABLES])
        if len(values) > MAX_SHOWN_VARIABLES:
            lines["Design"] += ", …"
    if summary["seconds_left"] is not None:
        lines["Time left"] = f"about {console.format_duration(summary['seconds_left'])}"
    labelled = [*lines.items(), *(("Chance", _format_chance(row)) for row in summary.get("chances", ()))]
    return "".join(f"{name + ':':13}{console.replace_unprintable(text)}\n" for name, text in labelled)


def _format_chance(row: dict[str, Any]) -> str:
    from asem_cli.study.reports.estimates import describe_real_draws, format_probability

    estimate, low, high = (format_probability(row[key]) for key in ("estimate", "low", "high"))
    draws = f"; {describe_real_draws(row)} real draws" if "draws" in row else ""
    return f"{row['text']} = {estimate} (from {low} to {high}{draws})"
