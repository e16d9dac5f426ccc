"""Telling an outage from a run of bad points, by calling a point that worked once more."""

import math

from asem_cli.store.entry import Entry

# A run of failures is suspect once chance would give it less often than this.
UNLIKELY = 1e-5
SHORTEST_RUN, LONGEST_RUN = 4, 20


class OutageWatch:
    def __init__(self, entries: list[Entry], witness: Entry | None) -> None:
        self._entries = entries
        # The latest call that worked.
        self.witness = witness
        self._successes = sum(not entry.cause for entry in entries)
        self._failures = sum(bool(entry.cause) and not entry.withdrawn for entry in entries)
        # The numbers of the latest failures. One is cleared when a call that started after it succeeds.
        self.suspects: list[int] = []
        for number, entry in enumerate(entries):
            if not entry.cause:
                self.suspects = []
            elif not entry.withdrawn:
                self.suspects.append(number)
        self._patience = 1

    def note(self, entry: Entry, stored_before: int) -> None:
        """Take in the journal's last entry. `stored_before` is how many there were when its call began."""
        if entry.cause:
            self._failures += 1
            self.suspects.append(len(self._entries) - 1)
            return
        self.witness, self._successes = entry, self._successes + 1
        self.suspects = [number for number in self.suspects if number >= stored_before]
        # A wide region of bad points must not cost a probe every few calls.
        self._patience *= 2 if entry.is_probe else 1

    @property
    def is_suspicious(self) -> bool:
        earlier = self._failures - len(self.suspects)
        rate = (earlier + 0.5) / (earlier + self._successes + 1)
        run = min(max(math.log(UNLIKELY) / math.log(rate), SHORTEST_RUN), LONGEST_RUN)
        return len(self.suspects) >= run * self._patience
