"""Noticing the files that a model writes. They are no part of it, and must not stop it from resuming."""

import math
import os
import time
from contextlib import suppress

from asem_cli.model.sources import is_code, source_files
from asem_cli.model.user import UserProblem

LONGEST_PAUSE = 60.0


class WrittenFiles:
    """Those that change while calls run, other than programs and decks."""

    def __init__(self, problem: UserProblem) -> None:
        self._problem, self._next_look = problem, -math.inf
        definition = problem.definition
        self._may_write = bool(definition.command or definition.files) and not problem.decks
        self._before = self._stamps()

    def find(self, *, now: bool = False) -> list[str]:
        began = time.monotonic()
        if began < self._next_look and not now:
            return []
        changed = [name for name, stamp in self._stamps().items() if self._before.get(name) != stamp]
        # A look at a large folder is slow, and must stay a small share of the time.
        self._next_look = began + min(100 * (time.monotonic() - began), LONGEST_PAUSE)
        return [name for name in changed if not is_code(self._problem.folder / name)]

    def _stamps(self) -> dict[str, tuple[int, int]]:
        problem, stamps = self._problem, {}
        for path in source_files(problem.definition, problem.folder) if self._may_write else []:
            with suppress(OSError):
                stamps[os.path.relpath(path, problem.folder)] = path.stat().st_mtime_ns, path.stat().st_size
        return stamps
