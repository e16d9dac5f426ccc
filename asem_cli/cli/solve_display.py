"""This module shows the progress of `asem solve`, and its result."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from asem_cli.cli import console
from asem_cli.display.render import to_text
from asem_cli.engine.core.result import Result
from asem_cli.files.text import format_count
from asem_cli.study.reports.evaluations import result_json
from asem_cli.study.reports.summary import summary_report
from asem_cli.study.simulator.failure_causes import failure_signature
from asem_cli.study.store.format import EVALUATIONS_FOLDER
from asem_cli.study.store.kept_folders import BEST, kept_folders
from asem_cli.study.store.progress import Progress, describe_evaluations_done
from asem_cli.study.store.study import read_study
from asem_cli.system import system

MAX_SHOWN_FAILURES = 5
# The interval between a log's lines starts at a second, and grows as this fraction of the time so far.
MIN_LOG_INTERVAL_SECONDS, LOG_INTERVAL_FRACTION = 1.0, 0.05


@contextmanager
def progress_display(budget: int | None) -> Iterator[Callable[[Progress], None]]:
    """Yield a callback that shows progress: as a live line on a terminal, and elsewhere as a log.

    It also shows the first failure of each kind.
    """
    with ExitStack() as stack:
        line = stack.enter_context(console.live_progress_line()) if sys.stderr.isatty() else None
        task = line.add_task("starting") if line else None
        started_at, logged_at = time.monotonic(), -math.inf
        shown_signatures: set[str] = set()

        def on_progress(progress: Progress) -> None:
            nonlocal logged_at
            cause = progress.entry and progress.entry.cause
            if cause and len(shown_signatures) < MAX_SHOWN_FAILURES:
                signature = failure_signature(cause)
                if signature not in shown_signatures:
                    shown_signatures.add(signature)
                    console.say(f"evaluation {progress.n_done} failed: {cause}")
            now = time.monotonic()
            if line:
                line.update(task, description=_describe_progress(progress, budget))
            # A line is logged as an evaluation starts. As one ends, its worker is idle only for an instant.
            elif not progress.entry and progress.n_done and now - logged_at > _log_interval(now - started_at):
                logged_at = now
                console.say(_describe_progress(progress, budget))

        yield on_progress


def _log_interval(elapsed_seconds: float) -> float:
    interval = max(MIN_LOG_INTERVAL_SECONDS, LOG_INTERVAL_FRACTION * elapsed_seconds)
    return min(interval, console.LOG_INTERVAL_SECONDS)


def _describe_progress(progress: Progress, budget: int | None) -> str:
    """Return one line with the counts of evaluations, the best value so far and the time that is left."""
    done = describe_evaluations_done(progress.n_done, progress.cost, budget)
    parts = [f"{progress.n_running} running", done, f"{progress.n_failed} failed"]
    if progress.front_size:
        parts.append(f"a front of {format_count(progress.front_size, 'design')}")
    elif progress.violation < math.inf:
        violation_text = f"least violation {progress.violation:.4g}"
        best_text = f"about {progress.best:.4g}" if progress.is_stochastic else f"{progress.best:.10g}"
        parts.append(violation_text if progress.violation else f"best {best_text}")
    if progress.seconds_left is not None:
        parts.append(f"{console.format_duration(progress.seconds_left)} left")
    return ", ".join(parts)


def show_result(result: Result, file: Path, folder: Path, as_json: bool) -> None:
    """Print the result, after messages on the failures and on where the best evaluation's files are."""
    for cause, count in list(result.failures.items())[:MAX_SHOWN_FAILURES]:
        console.say(f"{count} failed like this: {cause}")
    study = read_study(folder)
    if best_folders := kept_folders(folder / EVALUATIONS_FOLDER, BEST):
        console.say(f"The files of the best evaluation are in {best_folders[max(best_folders)]}")
    elif (folder / EVALUATIONS_FOLDER).is_dir() and not math.isnan(result.fun):
        command = ["asem", "solve", str(file), "--try", "--at", "best", "--out", str(folder)]
        subject = "balanced design" if result.front else "best evaluation"
        console.say(f"The files of the {subject} were not kept. To make them: {system.join_command(command)}")
    if as_json:
        console.show(result_json(result, has_front=bool(study.formulation.further_objectives)))
    else:
        console.show(to_text(summary_report(study, is_full_report=False), console.stdout_encoding()))
