"""What a solver needs of whichever search chooses its calls."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from asem_cli.engine.core.protocol import Log, Value
from asem_cli.engine.core.result import Result, Status
from asem_cli.engine.core.space import Vector
from asem_cli.problem.designs import Values
from asem_cli.problem.settings import Inputs
from asem_cli.store.entry import Entry


class Planned(NamedTuple):
    # The planner's own, which it gets back with the call's entry. None for a probe.
    ticket: Any
    values: Values
    setting: Inputs


class Planner(Protocol):
    log: Log
    # To retrace the search: the journal's lines that it began with, and the points it has asked for.
    start: int
    asked: int

    @property
    def status(self) -> Status: ...

    @property
    def room(self) -> float:
        """What is left of the budget."""

    def stop(self, status: Status) -> None: ...

    def call_again(self, entries: Sequence[Entry]) -> None: ...

    def end_as_before(self) -> None:
        """A search that had ended by itself makes no call, though other jobs or a new release would go on."""

    def next_call(self, in_time: float) -> Planned | None:
        """`in_time` is about how many more calls the time limit allows."""

    def tell(self, ticket: Any, entry: Entry) -> None: ...

    def seeds_used(self, values: Values) -> set[int | None]: ...

    def is_stand_in(self, entry: Entry) -> bool: ...

    def count_failures(self) -> int: ...

    def best(self) -> tuple[Vector, Value]: ...

    def best_calls(self) -> list[Entry]: ...

    def incumbents(self) -> list[Values]:
        """List the best design so far, or the designs of the front."""

    def result(self) -> Result: ...

    def with_errors(self, result: Result) -> Result: ...
