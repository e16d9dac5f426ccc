"""asem status"""

import json
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import click

from asem_cli.cli import console

MAX_VARIABLES = 12


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print it as one JSON object.")
def status(folder: Path, as_json: bool) -> None:
    """Say how far the search in a solve folder is. It may be running."""
    found = _status_of(folder)
    console.show(json.dumps(found) + "\n" if as_json else _in_words(found))


def _status_of(folder: Path) -> dict[str, Any]:
    """The journal is read only if no small file has the answer, since it and its modules are slow to load."""
    from asem_cli.files.folder import is_claimed, read_json, read_manifest
    from asem_cli.store.format import FORMAT, RESULT, VERSION
    from asem_cli.store.progress import PROGRESS

    manifest, is_running = read_manifest(folder, FORMAT, VERSION), is_claimed(folder)
    found = read_json(folder / (PROGRESS if is_running else RESULT)) or _from_journal(folder)
    ends, front = found.get("ends"), found.get("front")
    return {
        "status": "running" if is_running else found.get("status", "interrupted"),
        "nfev": found.get("nfev", 0),
        "max_evaluations": next(iter(manifest.get("stops") or []), None),
        "nfail": found.get("nfail", 0),
        "running": found.get("running", 0),
        **{key: found.get(key) for key in ("x", "fun", "maxcv")},
        "front_size": found.get("front_size") if front is None else len(front),
        "seconds_left": None if ends is None else max(ends - time.time(), 0.0),
        **({"cost": found["cost"]} if found.get("cost") else {}),
    }


def _from_journal(folder: Path) -> dict[str, Any]:
    from asem_cli.reports.exports import to_json
    from asem_cli.store.study import read_study

    study = read_study(folder)
    own = study.evaluations.own
    counts = {"nfev": len(own), "nfail": len(study.evaluations.own_failures())}
    cost = sum(each.cost for each in own) if study.goal.settings.fidelities else None
    return dict(json.loads(to_json(study.outcome() | counts | {"cost": cost})))


def _in_words(found: dict[str, Any]) -> str:
    from asem_cli.files.text import counted
    from asem_cli.store.progress import calls_done

    done = calls_done(found["nfev"], found.get("cost"), found["max_evaluations"])
    lines = {"Status": found["status"], "Calls": f"{done}, {found['nfail']} failed"}
    if found["status"] == "running":
        lines["Calls"] += f", {found['running']} running"
    if found["front_size"] is not None:
        lines["Front"] = counted(found["front_size"], "design")
    elif found["fun"] is not None:
        lines["Best"] = f"{found['fun']:.10g}"
        if found["maxcv"]:
            lines["Best"] += f", which breaks a limit by {found['maxcv']:.4g}"
        values = [
            f"{name} = {json.dumps(each, ensure_ascii=False)[:60]}" for name, each in found["x"].items()
        ]
        lines["Design"] = ", ".join(values[:MAX_VARIABLES]) + ", …" * (len(values) > MAX_VARIABLES)
    if found["seconds_left"] is not None:
        lines["Left"] = f"about {timedelta(seconds=round(min(found['seconds_left'], 1e9)))}"
    return "".join(f"{name + ':':8}{console.printable(text)}\n" for name, text in lines.items())
