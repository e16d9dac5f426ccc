"""What `asem solve` shows as it goes, and at its end."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path

from asem_cli.cli import console
from asem_cli.engine.core.result import Result
from asem_cli.files.text import counted
from asem_cli.reports.render import to_text
from asem_cli.reports.solve.evaluations import result_json
from asem_cli.reports.solve.summary import summarise
from asem_cli.simulator.causes import failure_kind
from asem_cli.store.format import CALLS
from asem_cli.store.kept import BEST, kept_folders
from asem_cli.store.progress import Progress, calls_done
from asem_cli.store.study import read_study
from asem_cli.system import system

SHOWN_FAILURES = 5
# A log gets a line each second at first, and then after this share of the time so far.
LOG_SECONDS, LOG_SHARE = 1.0, 0.05


@contextmanager
def watch(budget: int | None) -> Iterator[Callable[[Progress], None]]:
    """A live line on a terminal, and elsewhere lines at a steady pace."""
    with ExitStack() as stack:
        line = stack.enter_context(console.live_line()) if sys.stderr.isatty() else None
        task = line.add_task("starting") if line else None
        began, logged_at, kinds = time.monotonic(), -math.inf, set[str]()

        def on_progress(progress: Progress) -> None:
            nonlocal logged_at
            cause = progress.entry and progress.entry.cause
            if cause and len(kinds) < SHOWN_FAILURES and failure_kind(cause) not in kinds:
                kinds.add(failure_kind(cause))
                console.say(f"evaluation {progress.done} failed: {cause}")
            now = time.monotonic()
            pause = min(max(LOG_SECONDS, LOG_SHARE * (now - began)), console.LOG_SECONDS)
            if line:
                line.update(task, description=_describe(progress, budget))
            # As a call starts. When one has just ended, its worker is free only for an instant.
            elif not progress.entry and progress.done and now - logged_at > pause:
                logged_at = now
                console.say(_describe(progress, budget))

        yield on_progress


def _describe(progress: Progress, budget: int | None) -> str:
    parts = [f"{progress.running} running", calls_done(progress.done, progress.cost, budget)]
    parts.append(f"{progress.failed} failed")
    if progress.front_size:
        parts.append(f"a front of {counted(progress.front_size, 'design')}")
    elif progress.violation < math.inf:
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
        again = system.join_command(
            ["asem", "solve", str(file), "--try", "--at", "best", "--out", str(folder)]
        )
        which = "balanced design" if result.front else "best call"
        console.say(f"The files of the {which} were not kept. To make them: {again}")
    if as_json:
        console.show(result_json(result, has_front=bool(study.goal.further)))
    else:
        console.show(to_text(summarise(study, is_whole=False), sys.stdout.encoding or "utf-8"))
