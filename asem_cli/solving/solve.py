"""Searching a user's problem, with each evaluation taken from the journal if it is there."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.methods import start_search
from asem_cli.engine.result import Result, Status
from asem_cli.problems.problem_file import ProblemFile
from asem_cli.problems.user import Model
from asem_cli.solving.journal import Entry, Journal


class Solver:
    """A search is a function of its seed and its values, so replaying the journal retraces it."""

    def __init__(self, definition: ProblemFile, journal: Journal) -> None:
        self._definition, self._journal = definition, journal
        target = None if definition.target is None else definition.sign * definition.target
        self._gateway = Gateway(
            definition.space(),
            budget=definition.max_evaluations,
            target=target,
            remember=not definition.noisy,
        )
        self.replayed = 0
        self.failures: list[str] = []

    def run(self, model: Model, on_evaluation: Callable[[Entry], None]) -> None:
        definition, gateway, journal = self._definition, self._gateway, self._journal
        search = start_search(gateway, definition.parameters(), definition.seed)
        finite = (len(entry.constraints) for entry in journal.entries if math.isfinite(entry.objective))
        model.constraint_count = next(finite, None)
        deadline = None
        while not search.done:
            design = definition.design(gateway.pending)
            x = tuple(design.values())
            entry = stored = journal.take(x)
            if entry is None:
                deadline = deadline or time.monotonic() + (definition.time_limit or math.inf)
                if time.monotonic() > deadline:
                    search.stop(Status.TIME_LIMIT)
                    break
                objective, constraints, cause, timed_out = model(design)
                timeout = definition.timeout if timed_out else None
                entry = Entry(x=x, objective=objective, constraints=constraints, cause=cause, timeout=timeout)
                journal.add(entry)
            self.failures += [entry.cause] if entry.cause else []
            search.tell(definition.sign * entry.objective, entry.constraints)
            if stored is None:
                on_evaluation(entry)
            else:
                self.replayed += 1

    def progress(self) -> tuple[int, float, float]:
        """Evaluations so far, with the best point's objective and violation."""
        log = self._gateway.log
        return log.evaluations, self._definition.sign * log.best.f, log.best.violation

    def result(self) -> Result:
        """In the user's own sign."""
        result = self._gateway.result()
        return replace(result, fun=self._definition.sign * result.fun + 0.0)
