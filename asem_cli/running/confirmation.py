"""The evaluations that confirm a result, and the doubts that are left without them."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from asem_cli.analysis.chances import doubts_of
from asem_cli.engine.core.failures import LEAST_DOUBTFUL_OPTIMUM, StandIns
from asem_cli.engine.core.result import ALL_THE_SAME, MESSAGES, NO_ANSWER, Result, Status
from asem_cli.files.text import counted
from asem_cli.problem.designs import Values
from asem_cli.problem.user import UserProblem
from asem_cli.running.recheck import differing_outputs, needed_outputs
from asem_cli.running.short_vectors import short_vectors
from asem_cli.simulator.causes import is_transient
from asem_cli.store.entry import Entry
from asem_cli.store.journal import Journal

DRAWS_AT_RANDOM = re.compile(
    r"(?m)^(?!.*sleep).*"
    r"(\$RANDOM|/dev/u?random|\brandom\.\w+\(|\brandom import|\.rvs\(|\b(randn?|rnorm|runif)\()"
)
SEEDS_ITS_GENERATOR = re.compile(r"(?i)seed|(default_rng|Random|RandomState|srand)\([^)]")


class Confirmation:
    """This lists the designs to evaluate once more, and ends a result as unconfirmed if a doubt is left."""

    def __init__(self, problem: UserProblem, journal: Journal, known: Sequence[Entry]) -> None:
        self._problem, self._journal, self._goal, self._known = problem, journal, problem.goal, known
        self._by_key: dict[object, list[Entry]] = {}
        self._count_read, self._transient = 0, list[int]()
        self._revision = journal.revision

    def standing_known(self) -> list[Entry]:
        """List the rows of `known` that the journal neither holds nor contradicts."""
        self._catch_up()
        return [
            row
            for row in self._known
            if not any(self._replaces(each, row) for each in self._by_key.get(row.key, ()))
        ]

    def rests_on_superseded(
        self, given: Sequence[Entry], find_incumbents: Callable[[], list[Values]]
    ) -> bool:
        """Say whether, under noise, a leading design's mean still holds one of these rows of `known`."""
        if not (given and self._problem.definition.noisy):
            return False
        standing, incumbents = set(map(id, self.standing_known())), find_incumbents()
        return any(row.x in incumbents and id(row) not in standing for row in given)

    def agrees(self, old: Entry, new: Entry) -> bool:
        if old.cause or new.cause:
            return bool(old.cause and new.cause)
        return not needed_outputs(self._problem, old).intersection(differing_outputs(old, new))

    def overturns(self, old: Entry, new: Entry) -> bool:
        """Say whether an evaluation replaces the row of `known` or the failure that it was to confirm."""
        is_from_known = old.search is None
        return (is_from_known or bool(old.cause)) and not self.agrees(old, new)

    def retries(self, *, is_ending: bool) -> list[Entry]:
        """List the failures that a licence or a network caused, once the model has worked again."""
        self._catch_up()
        entries = self._journal.entries
        if (
            not self._transient
            or self._problem.definition.noisy
            or all(each.cause for each in reversed(entries))
        ):
            return []
        once = (
            n
            for n in self._transient
            if sum(not each.withdrawn for each in self._by_key[entries[n].key]) == 1
        )
        self._transient = [n for n in once if self._problem.allows(entries[n].x, entries[n].setting)]
        return [entries[n] for n in self._transient] if is_ending or not entries[-1].cause else []

    def replications(self, find_incumbents: Callable[[], list[Values]]) -> list[Entry]:
        """List the leading designs' rows of `known`, and one evaluation that would show undeclared noise."""
        if not (self._known or self._may_be_noisy):
            return []
        incumbents = find_incumbents()
        found = self._unevaluated(incumbents)
        if self._may_be_noisy and not found and not any(map(self._repeated, self._by_key.values())):
            found = [each for each in self._journal.entries if each.x in incumbents and not each.cause][:1]
        return found

    def applied_to(self, result: Result, stopped: Status) -> Result:
        if result.status in NO_ANSWER:
            return result
        self._catch_up()
        if self._has_scatter() and result.status is not Status.NOISY:
            return replace(result, status=Status.NOISY, success=False, message=MESSAGES[Status.NOISY])
        designs = [each.design for each in result.front] or [result.design]
        incumbents = list(map(self._goal.held_values, designs))
        reasons = [
            *self._reasons_from_known(incumbents),
            *self._reasons_from_failures(stopped),
            *short_vectors(self._problem, self._journal.entries, incumbents),
            *self._reasons_from_optimum(result),
            *doubts_of(self._goal, result.chances),
        ]
        if not reasons and ALL_THE_SAME not in result.message:
            return result
        message = " ".join([result.message, MESSAGES[Status.UNCONFIRMED], *reasons])
        return replace(result, status=Status.UNCONFIRMED, success=False, message=message)

    def _catch_up(self) -> None:
        entries = self._journal.entries
        if self._revision != self._journal.revision:
            self._by_key, self._transient, self._count_read, self._revision = (
                {},
                [],
                0,
                self._journal.revision,
            )
        for number in range(self._count_read, len(entries)):
            entry = entries[number]
            self._by_key.setdefault(entry.key, []).append(entry)
            if entry.cause and not entry.withdrawn and is_transient(entry.cause):
                self._transient.append(number)
        self._count_read = len(entries)

    def _replaces(self, entry: Entry, row: Entry) -> bool:
        """Say whether an entry of the journal supersedes a row of `known`. One that confirmed it does not."""
        return bool(entry.cause and row.cause) if entry.is_probe or entry.withdrawn else True

    def _unevaluated(self, incumbents: list[Values]) -> list[Entry]:
        self._catch_up()
        chosen, settings = set(incumbents), self._goal.settings
        rows = (
            row
            for row in self._known
            if row.x in chosen and settings.nominal_scenario(row.setting) is not None
        )
        return list(
            {
                row.key: row for row in rows if all(each.withdrawn for each in self._by_key.get(row.key, ()))
            }.values()
        )

    @cached_property
    def _may_be_noisy(self) -> bool:
        """Whether the model draws random numbers with no seed, though `noisy` is not set."""
        definition = self._problem.definition
        text = "" if definition.callables() else self._problem.reach.text
        for function in definition.callables().values():
            with suppress(OSError, TypeError):
                text += inspect.getsource(function)
        return (
            not definition.noisy
            and bool(DRAWS_AT_RANDOM.search(text))
            and not SEEDS_ITS_GENERATOR.search(text)
        )

    @staticmethod
    def _repeated(entries: list[Entry]) -> bool:
        return sum(not each.cause for each in entries) > 1

    def _has_scatter(self) -> bool:
        groups = (
            [each for each in group if not each.cause] for group in self._by_key.values() if len(group) > 1
        )
        return not self._problem.definition.noisy and any(
            not self.agrees(group[0], each) for group in groups for each in group[1:]
        )

    def _reasons_from_known(self, incumbents: list[Values]) -> Iterator[str]:
        if rows := self._unevaluated(incumbents):
            yield (
                f"It rests on {counted(len(rows), 'row')} of `known` that the model has not given. "
                f"Allow {counted(len(rows), 'more evaluation')}, and run it again."
            )

    def _reasons_from_failures(self, stopped: Status) -> Iterator[str]:
        if stopped is Status.EXHAUSTED and (failed := self.retries(is_ending=True)):
            yield (
                f"{counted(len(failed), 'design')} failed for a cause that may have passed. "
                f"Allow {counted(len(failed), 'more evaluation')}, and run it again."
            )

    def _reasons_from_optimum(self, result: Result) -> Iterator[str]:
        target, sign = self._problem.definition.target, self._goal.sign
        if result.status is Status.TARGET and target is not None and sign * result.fun > sign * target:
            yield "A closer estimate falls short of the `target`. Ask for a little more, and run it again."
        is_huge = abs(result.fun) >= LEAST_DOUBTFUL_OPTIMUM and result.status is not Status.TARGET
        if is_huge and result.fun in StandIns(each.objective for each in self._journal.entries):
            yield (
                "Its value is huge and round. If the model gives that for a failure, have it give NaN. "
                "If it is a true cap, make it the `target`."
            )
