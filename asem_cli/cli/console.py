"""This module writes results to stdout, and messages and progress to stderr.

Control codes go only to a terminal. The benchmark runner is given this module itself as its display.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from datetime import timedelta
from typing import Any

LOG_INTERVAL_SECONDS = 30
# A wild estimate of the time left would overflow a `timedelta`.
MAX_SHOWN_SECONDS = 1e9


def show(text: str) -> None:
    """Write a result to stdout, in the terminal's encoding."""
    sys.stdout.write(text)
    sys.stdout.flush()


def stdout_encoding() -> str:
    return sys.stdout.encoding or "utf-8"


def export(text: str) -> None:
    """Write a document to stdout, in UTF-8 whatever the terminal's encoding is."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def format_duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, MAX_SHOWN_SECONDS))))


def replace_unprintable(text: str) -> str:
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def say(message: str) -> None:
    """Write a message to stderr, with a space for each control character."""
    print(replace_unprintable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"Warning: {message}")


@contextmanager
def progress(
    name: str, done: int, total: int, noun: str = "runs", describe_running: Callable[[], str] = lambda: ""
) -> Iterator[Callable[[], None]]:
    """Show a bar on a terminal, or else a line now and then. Yield a function that counts one more done.

    Both end with the text of `describe_running`, and go on while nothing finishes.
    """
    if sys.stderr.isatty():
        from rich import progress as columns
        from rich.text import Text

        class RunningColumn(columns.ProgressColumn):
            def render(self, task: columns.Task) -> Text:
                return Text(replace_unprintable(describe_running()))

        count_columns = columns.MofNCompleteColumn(), f"{noun},", columns.TimeRemainingColumn(), "left"
        with live_progress_line(columns.BarColumn(), *count_columns, RunningColumn()) as bar:
            task = bar.add_task(name, total=total, completed=done)
            yield lambda: bar.advance(task)
        return
    has_ended = threading.Event()

    def advance() -> None:
        nonlocal done
        done += 1

    def log_until_ended() -> None:
        while not has_ended.wait(LOG_INTERVAL_SECONDS):
            say(f"{name}: {done} of {total} {noun} done {describe_running()}".rstrip())

    threading.Thread(target=log_until_ended, daemon=True).start()
    try:
        yield advance
    finally:
        has_ended.set()


def live_progress_line(*columns: Any) -> Any:
    """Return a `rich` progress display that starts with its task's description, and vanishes at its end."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    text = TextColumn("{task.description}", markup=False)
    return Progress(text, *columns, console=Console(stderr=True), transient=True, speed_estimate_period=600)


@contextmanager
def divert_stdout() -> Iterator[None]:
    """Send what a user's code prints, from Python or from C, to stderr."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)
