"""The evaluations that confirm a result, and the doubts that are left without them."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from asem_cli.analysis.chances import doubts_of
from asem_cli.engine.core.failures import LEAST_DOUBTFUL_OPTIMUM, StandIns
from asem_cli.engine.core.result import ALL_THE_SAME, MESSAGES, NO_ANSWER, Result, Status
from asem_cli.files.text import counted
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.designs import Values
from asem_cli.problem.user import UserProblem
from asem_cli.running.recheck import differing_outputs, needed_outputs
from asem_cli.simulator.causes import is_transient
from asem_cli.store.entry import Entry
from asem_cli.store.journal import Journal

DRAWS_AT_RANDOM = re.compile(
    r"(?m)^(?!.*sleep).*(\$RANDOM|/dev/u?random|\brandom\.\w+\(|\b(randn?|rnorm|runif)\()"
)
SEEDS_ITS_GENERATOR = re.compile(r"(?i)seed|(default_rng|Random|RandomState|srand)\([^)]")
# Load cases are few, and most designs have them all. A simulator's own time steps are neither.
MOST_LOAD_CASES, SHARE_WITH_ALL_CASES, FEWEST_LENGTHS_OF_A_CURVE = 10, 0.25, 4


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

    def repeats(self, find_leaders: Callable[[], list[Values]]) -> list[Entry]:
        """List the leading designs' rows of `known`, and one evaluation that would show undeclared noise."""
        if not (self._known or self._may_be_noisy):
            return []
        leaders = find_leaders()
        found = self._unevaluated(leaders)
        if self._may_be_noisy and not found and not any(map(self._repeated, self._by_key.values())):
            found = [each for each in self._journal.entries if each.x in leaders and not each.cause][:1]
        return found

    def applied_to(self, result: Result, stopped: Status) -> Result:
        if result.status in NO_ANSWER:
            return result
        self._catch_up()
        if self._has_scatter() and result.status is not Status.NOISY:
            return replace(result, status=Status.NOISY, success=False, message=MESSAGES[Status.NOISY])
        designs = [each.design for each in result.front] or [result.design]
        leaders = list(map(self._goal.held_values, designs))
        doubts = [
            *self._doubts_of_known(leaders),
            *self._doubts_of_failures(stopped),
            *self._doubts_of_lengths(leaders),
            *self._doubts_of_optimum(result),
            *doubts_of(self._goal, result.chances),
        ]
        if not doubts and ALL_THE_SAME not in result.message:
            return result
        message = " ".join([result.message, MESSAGES[Status.UNCONFIRMED], *doubts])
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
        """An evaluation that confirmed a row is a probe, and the row stays with the search."""
        if entry.is_probe or entry.withdrawn:
            return bool(entry.cause and row.cause)
        return not self._problem.definition.noisy or self.agrees(row, entry)

    def _unevaluated(self, leaders: list[Values]) -> list[Entry]:
        self._catch_up()
        chosen, settings = set(leaders), self._goal.settings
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

    def _doubts_of_known(self, leaders: list[Values]) -> Iterator[str]:
        if rows := self._unevaluated(leaders):
            yield (
                f"It rests on {counted(len(rows), 'row')} of `known` that the model has not given. "
                f"Allow {counted(len(rows), 'more evaluation')}, and run it again."
            )

    def _doubts_of_failures(self, stopped: Status) -> Iterator[str]:
        if stopped is Status.EXHAUSTED and (failed := self.retries(is_ending=True)):
            yield (
                f"{counted(len(failed), 'design')} failed for a cause that may have passed. "
                f"Allow {counted(len(failed), 'more evaluation')}, and run it again."
            )

    def _doubts_of_optimum(self, result: Result) -> Iterator[str]:
        is_huge = abs(result.fun) >= LEAST_DOUBTFUL_OPTIMUM and result.status is not Status.TARGET
        if is_huge and result.fun in StandIns(each.objective for each in self._journal.entries):
            yield (
                "Its value is huge and round. If the model gives that for a failure, have it give NaN. "
                "If it is a true cap, make it the `target`."
            )

    def _doubts_of_lengths(self, leaders: list[Values]) -> Iterator[str]:
        """A load case that did not converge may have dropped out of a vector, and its constraint with it."""
        goal, readers = self._goal, self._problem.definition.results
        worked = [each for each in self._journal.entries if not each.cause] if goal.longest else []
        at_best = [each for each in worked if each.x in leaders]
        for name in goal.stated(at_best[0].results).needs if at_best else ():
            if name not in goal.longest or (name in readers and readers[name].size):
                continue
            for entry in at_best:
                alike = [each for each in worked if _same_context(each, entry) and name in each.results]
                count, lengths = (
                    np.size(entry.results.get(name, 0.0)),
                    [np.size(each.results[name]) for each in alike],
                )
                if count < max(lengths, default=0) and not self._varies_by_design(name, alike, lengths):
                    yield (
                        f"{name} has {counted(count, 'element')} at this design, and up to {max(lengths)} "
                        f"at others. Under `results`, give it `size: {max(lengths)}` if it must have "
                        "them all, or else `size: any`."
                    )
                    break

    def _varies_by_design(self, name: str, entries: list[Entry], lengths: list[int]) -> bool:
        """Say whether a vector is a curve with its own time steps, or has an element for each of n parts."""
        nodes = (node for tree in self._goal.trees() for node in tree.walk())
        if any(node.op in ("interp", "trapezoid") and name in node.leaves(RESULT) for node in nodes):
            return True
        counts, longest = Counter(lengths), max(lengths)
        is_rarely_longest = counts[longest] < SHARE_WITH_ALL_CASES * len(lengths)
        if longest > MOST_LOAD_CASES and len(counts) >= FEWEST_LENGTHS_OF_A_CURVE and is_rarely_longest:
            return True
        columns = (
            column for column in zip(*(each.x for each in entries), strict=True) if type(column[0]) is int
        )
        return any(list(column) == lengths for column in columns)


def _same_context(first: Entry, second: Entry) -> bool:
    """A vector's length may follow the scenario or the mesh."""
    return first.setting == second.setting
