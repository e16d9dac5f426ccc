"""Whether a stored call gives a value for today's goal."""

from collections.abc import Sequence

from asem_cli.problem.goal import Goal
from asem_cli.problem.problem_file import ProblemFile
from asem_cli.store.entry import Entry
from asem_cli.store.journal import Journal


class Verdicts:
    def __init__(self, definition: ProblemFile, goal: Goal, journal: Journal, known: Sequence[Entry]) -> None:
        self._goal, self._search = goal, journal.search
        self._read_by_command = [name for name in definition.results if name not in definition.variables]
        # By the id of each entry, which is kept so that no other gets that id.
        self._known: dict[int, tuple[Entry, bool | None]] = {}
        counts = (len(each.constraints) for each in (*journal.entries, *known) if not each.cause)
        self.constraint_counts = [count for count in [next(counts, None)] if count is not None]

    def __call__(self, entry: Entry) -> bool | None:
        """None if the entry says nothing of today's goal, since it lacks a result that is now needed."""
        if id(entry) not in self._known:
            self._known[id(entry)] = entry, self._judge(entry)
        return self._known[id(entry)][1]

    def _judge(self, entry: Entry) -> bool | None:
        goal = self._goal.at(entry.setting)
        if (entry.results and goal.objective is None) or (entry.setting and not self._goal.has_settings):
            return None
        is_whole = bool(entry.results) and all(name in entry.results for name in self._read_by_command)
        x = goal.designs.as_built(entry.x, entry.setting)
        if (not entry.cause or is_whole) and goal.gives_value(x, entry):
            if not self.constraint_counts:
                self.constraint_counts.append(len(entry.constraints))
            return len(entry.constraints) == self.constraint_counts[0] or None
        lacks_a_result = any(name not in entry.results for name in goal.reading(entry.results).needs)
        is_foreign = entry.search not in (None, self._search)
        return None if lacks_a_result and is_foreign and (entry.results or not entry.cause) else False
