"""What `asem solve` shows as it goes, and at its end."""

import math
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

from asem_cli.cli import console
from asem_cli.engine.result import Result
from asem_cli.model.causes import failure_kind
from asem_cli.reports.render import to_text
from asem_cli.reports.solve.evaluations import result_json
from asem_cli.reports.solve.study import read_study
from asem_cli.reports.solve.summary import summarise
from asem_cli.solving.journal import CALLS
from asem_cli.solving.kept import BEST, kept_folders
from asem_cli.solving.solver import Progress

SHOWN_FAILURES = 5
LOG_SECONDS = 1.0


@contextmanager
def watch(budget: int | None) -> Iterator[Callable[[Progress], None]]:
    """A live line on a terminal.

    Elsewhere, a line for a new best, at most once a second, and now and then.
    """
    with ExitStack() as stack:
        line = stack.enter_context(console.live_line()) if sys.stderr.isatty() else None
        task = line.add_task("starting") if line else None
        logged, logged_at, kinds = (math.inf, math.inf), -math.inf, set[str]()

        def on_progress(progress: Progress) -> None:
            nonlocal logged, logged_at
            cause = progress.entry and progress.entry.cause
            if cause and len(kinds) < SHOWN_FAILURES and failure_kind(cause) not in kinds:
                kinds.add(failure_kind(cause))
                console.say(f"evaluation {progress.done} failed: {cause}")
            best = progress.violation, abs(progress.best)
            pause = LOG_SECONDS if best != logged else console.LOG_SECONDS
            if line:
                line.update(task, description=_describe(progress, budget))
            elif progress.entry and time.monotonic() - logged_at > pause:
                logged, logged_at = best, time.monotonic()
                console.say(_describe(progress, budget))

        yield on_progress


def _describe(progress: Progress, budget: int | None) -> str:
    parts = [f"{progress.running} running", f"{progress.done}{f' of {budget}' if budget else ''} done"]
    parts.append(f"{progress.failed} failed")
    if progress.violation < math.inf:
        nearest = f"least violation {progress.violation:.4g}"
        parts.append(nearest if progress.violation else f"best {progress.best:.10g}")
    if progress.seconds_left is not None:
        parts.append(f"{timedelta(seconds=round(min(progress.seconds_left, 1e9)))} left")
    return ", ".join(parts)


def show_result(result: Result, file: Path, folder: Path, as_json: bool) -> None:
    for cause, count in list(result.failures.items())[:SHOWN_FAILURES]:
        console.say(f"{count} failed like this: {cause}")
    study = read_study(folder)
    if kept := kept_folders(folder / CALLS, BEST):
        console.say(f"The files of the best call are in {kept[max(kept)]}")
    elif (folder / CALLS).is_dir() and not math.isnan(result.fun):
        again = shlex.join(["asem", "solve", str(file), "--try", "--at", "best", "--out", str(folder)])
        console.say(f"The files of the best call were not kept. To make them: {again}")
    report = summarise(study, is_whole=False)
    console.show(result_json(result) if as_json else to_text(report, sys.stdout.encoding or "utf-8"))
