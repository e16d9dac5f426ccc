"""What `asem solve` shows as it goes, and at its end."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from asem_cli.cli import console
from asem_cli.engine.result import Result, Status
from asem_cli.problems.problem_file import ProblemFile
from asem_cli.reports.render import one_line
from asem_cli.solving.journal import Entry
from asem_cli.solving.solve import Solver

SHOWN_FAILURES = 5
LOG_SECONDS = 1.0


@contextmanager
def watch(solver: Solver, definition: ProblemFile) -> Iterator[Callable[[Entry], None]]:
    """A live line on a terminal. Elsewhere, a line for a new best, at most once a second."""
    with ExitStack() as stack:
        line = stack.enter_context(console.live_line()) if sys.stderr.isatty() else None
        task = line.add_task("first evaluation") if line else None
        logged, logged_at, failures = "", -math.inf, 0

        def on_evaluation(entry: Entry) -> None:
            nonlocal logged, logged_at, failures
            count, objective, violation = solver.progress()
            if entry.cause and failures < SHOWN_FAILURES:
                failures += 1
                console.say(f"evaluation {count} failed: {entry.cause}")
            best = (
                f"best {objective:.10g}"
                if violation == 0
                else f"nothing feasible, least violation {violation:.4g}"
            )
            budget = f" of {definition.max_evaluations}" if definition.max_evaluations else ""
            text = f"evaluation {count}{budget}: {best}"
            if line:
                line.update(task, description=text)
            elif best != logged and violation < math.inf and time.monotonic() - logged_at > LOG_SECONDS:
                logged, logged_at = best, time.monotonic()
                console.say(text)

        yield on_evaluation


def summary(result: Result, definition: ProblemFile) -> str:
    lines = [one_line(definition.title)] if definition.title else []
    if result.status is not Status.FAILED:
        # Every digit: a rounded design may violate an active constraint.
        design = {one_line(name): one_line(str(value)) for name, value in definition.design(result.x).items()}
        width = max(map(len, design))
        lines += [f"  {name:{width}} = {value}" for name, value in design.items()]
        lines.append(f"Objective: {result.fun:.10g}")
        lines += [f"Violation: {result.maxcv:.4g}"] if result.maxcv else []
    lines.append(f"Stopped after {result.nfev} evaluations ({result.status}). {result.message}")
    return "\n".join(lines) + "\n"
