"""Interleaving the moves of a method by priority."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from asem_cli.engine.core.protocol import Fork, Steps, Ticket

# It gives a request's ticket, or else its answer, which is known.
Admit = Callable[[Any], object]


class Task:
    """One move. It resumes only when a worker is free, so that it sees all that has come in by then."""

    __slots__ = ("_awaited", "_steps", "has_ended", "returned")

    def __init__(self, steps: Steps[Any]) -> None:
        self._steps = steps
        self._awaited: Ticket | Group | None = None
        self.has_ended = False
        self.returned: Any = None

    def advance(self, admit: Admit) -> Ticket | None:
        """Run to the next point that nobody has asked for. None if the move has ended, or must wait."""
        awaited = self._awaited
        reply: Any = None
        while True:
            if isinstance(awaited, Ticket):
                if (reply := awaited.value) is None:
                    return None
            elif awaited is not None:
                ticket = awaited.advance(admit)
                if ticket is not None or awaited.running:
                    return ticket
                reply = awaited.returned
            try:
                request = self._steps.send(reply)
            except StopIteration as end:
                self.has_ended, self.returned = True, end.value
                return None
            if isinstance(request, Fork):
                awaited = self._awaited = Group(request)
            elif isinstance(found := admit(request), Ticket):
                awaited = self._awaited = found
                if not found.is_claimed:
                    found.is_claimed = True
                    return found
            else:
                awaited, reply = None, found

    def cancel(self) -> None:
        """End the move, once it has seen a value that is already there."""
        if isinstance(self._awaited, Group):
            self._awaited.cancel()
        elif self._awaited is not None and self._awaited.value is not None:
            with suppress(StopIteration):
                self._steps.send(self._awaited.value)
        self._steps.close()


class Group:
    """A group runs the moves of one fork. A move's number is its place in the supply, None included."""

    def __init__(self, fork: Fork) -> None:
        self._fork, self._unstarted = fork, enumerate(fork.moves)
        self.running: dict[int, Task] = {}
        self.returned: dict[int, Any] = {}

    def advance(self, admit: Admit) -> Ticket | None:
        if self._fork.until and self._fork.until():
            self.cancel()
            return None
        aside = next(self._fork.aside) if self._fork.aside else None
        if aside and (ticket := Task(aside).advance(admit)):
            return ticket
        turns = sorted(self.running, key=self._fork.rank)[::-1] if len(self.running) > 1 else [*self.running]
        while (number := turns.pop() if turns else self._start()) is not None:
            task = self.running[number]
            if (ticket := task.advance(admit)) is not None:
                return ticket
            if task.has_ended:
                self.returned[number] = self.running.pop(number).returned
                if self._fork.is_race and task.returned:
                    self.cancel()
                    break
        return None

    def cancel(self) -> None:
        for task in self.running.values():
            task.cancel()
        self.running.clear()

    def _start(self) -> int | None:
        number, move = next(self._unstarted, (0, None))
        if move is None:
            return None
        self.running[number] = Task(move)
        return number
