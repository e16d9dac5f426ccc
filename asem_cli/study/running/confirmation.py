"""This module chooses the evaluations that confirm a result, and says why a result is still unconfirmed.

Three things call for another evaluation: a row of the `known` file that the result rests on, a failure whose
cause may have passed, and source code that looks random though the problem does not say `noisy`.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from asem_cli.engine.core.evaluator import OUT_OF_RESOURCES
from asem_cli.engine.core.result import ALL_TIED_MESSAGE, MESSAGES, STATUSES_WITHOUT_ANSWER, Result, Status
from asem_cli.engine.core.sentinels import MIN_AMBIGUOUS_OPTIMUM, SentinelDetector
from asem_cli.files.text import format_count
from asem_cli.study.analysis.probabilities import has_chance_constraints, interval_doubts
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.recheck import N_REPLICATIONS, differing_outputs, means_differ, needed_outputs
from asem_cli.study.running.short_vectors import describe_short_vectors
from asem_cli.study.simulator.failure_causes import is_transient
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.journal import Journal
from asem_cli.study.store.journal_view import JournalView

# This finds a random draw in source code. A line that only sleeps for a random time does not count.
RANDOM_DRAW_PATTERN = re.compile(
    r"(?m)^(?!.*sleep).*"
    r"(\$RANDOM|/dev/u?random|\brandom\.\w+\(|\brandom import|\.rvs\(|\b(randn?|rnorm|runif)\()"
)
SEEDING_PATTERN = re.compile(r"(?i)seed|(default_rng|Random|RandomState|srand)\([^)]")


class ResultConfirmation:
    """This class lists the evaluations to repeat, and marks a result that they have not confirmed."""

    def __init__(self, problem: UserProblem, journal: Journal, known: Sequence[JournalEntry]) -> None:
        self._problem, self._journal, self._known = problem, journal, known
        self._formulation = problem.formulation
        self._by_key: dict[object, list[JournalEntry]] = {}
        self._n_indexed = 0
        # These are the indices of the entries that failed for a cause that may pass.
        self._transient_failures: list[int] = []
        self._revision = journal.revision
        # These are the rows of `known` that `valid_known_rows` last listed.
        self._valid_rows_by_key: dict[object, list[JournalEntry]] = {}

    def valid_known_rows(self) -> list[JournalEntry]:
        """List the rows of `known` that the journal neither holds nor contradicts."""
        self._index_new_entries()
        rows = [row for row in self._known if not self._is_superseded(row)]
        self._valid_rows_by_key = {}
        for row in rows:
            self._valid_rows_by_key.setdefault(row.key, []).append(row)
        return rows

    def overturns_known_row(self, entry: JournalEntry) -> bool:
        """Return whether the latest entry supersedes a row of `known` that a noisy search has learnt from."""
        if not self._formulation.is_noisy:
            return False
        self._index_new_entries()
        return any(map(self._is_superseded, self._valid_rows_by_key.get(entry.key, ())))

    def agrees(self, old: JournalEntry, new: JournalEntry) -> bool:
        """Return whether two entries both failed, or have the same value for each output that is needed."""
        if old.cause or new.cause:
            return bool(old.cause and new.cause)
        return not needed_outputs(self._problem, old).intersection(differing_outputs(old, new))

    def contradicts(self, old: JournalEntry, new: JournalEntry) -> bool:
        """Return whether an evaluation replaces the row of `known` or the failure that it was to confirm."""
        is_from_known = old.search is None
        return (is_from_known or bool(old.cause)) and not self.agrees(old, new)

    def pending_retries(self, *, is_ending: bool) -> list[JournalEntry]:
        """List the transient failures, as of a licence or a network, that are due for their one retry.

        They are due after a success, or when the search is ending, but never if nothing has worked.
        """
        self._index_new_entries()
        entries = self._journal.entries
        if not self._transient_failures or self._problem.definition.noisy:
            return []
        if all(entry.cause for entry in reversed(entries)):
            return []
        self._transient_failures = [i for i in self._transient_failures if self._can_retry(entries[i])]
        if entries[-1].cause and not is_ending:
            return []
        return [entries[index] for index in self._transient_failures]

    def _can_retry(self, failure: JournalEntry) -> bool:
        n_attempts = sum(not entry.withdrawn for entry in self._by_key[failure.key])
        return n_attempts == 1 and self._problem.can_evaluate(failure.x, failure.setting)

    def pending_replications(self, find_incumbents: Callable[[], list[DesignValues]]) -> list[JournalEntry]:
        """List the incumbents' unconfirmed rows of `known`, or else one entry to test for noise."""
        if not (self._may_rest_on_known or self._may_be_noisy):
            return []
        incumbents = find_incumbents()
        if rows := self._unconfirmed_known_rows(incumbents):
            return rows
        if not self._may_be_noisy or any(map(self._is_replicated, self._by_key.values())):
            return []
        return [entry for entry in self._journal.entries if entry.x in incumbents and not entry.cause][:1]

    def apply_to(self, result: Result, stopped: Status, view: JournalView) -> Result:
        """Return the result, marked as noisy or as unconfirmed if there is a reason to."""
        if result.status in STATUSES_WITHOUT_ANSWER:
            return result
        self._index_new_entries()
        if self._has_undeclared_noise() and result.status is not Status.NOISY:
            return replace(result, status=Status.NOISY, success=False, message=MESSAGES[Status.NOISY])
        designs = [front_design.design for front_design in result.front] or [result.design]
        incumbents = list(map(self._formulation.fill_inactive_values, designs))
        reasons = [
            *self._reasons_from_known(incumbents),
            *self._reasons_from_failures(stopped),
            *describe_short_vectors(self._problem, self._journal.entries, incumbents),
            *self._reasons_from_optimum(result),
        ]
        if not self._formulation.is_stochastic:
            all_rows = [each.get("chances", []) for each in result.front] or [result.chances]
            for x, rows in zip(incumbents, all_rows, strict=True):
                reasons += [each for each in interval_doubts(view, x, rows) if each not in reasons]
        if not reasons and ALL_TIED_MESSAGE not in result.message:
            # A design that is shown to meet its chance constraints is a success, as a replicated one is.
            is_shown = has_chance_constraints(self._formulation) and not self._formulation.is_stochastic
            return replace(result, success=True) if is_shown and result.status in OUT_OF_RESOURCES else result
        verdict = [] if result.status is Status.UNCONFIRMED else [MESSAGES[Status.UNCONFIRMED]]
        message = " ".join([result.message, *verdict, *reasons])
        return replace(result, status=Status.UNCONFIRMED, success=False, message=message)

    def _index_new_entries(self) -> None:
        """Index the entries that are new since the last call, or all of them after a revision."""
        entries = self._journal.entries
        if self._revision != self._journal.revision:
            self._revision = self._journal.revision
            self._by_key, self._transient_failures, self._n_indexed = {}, [], 0
        for index in range(self._n_indexed, len(entries)):
            entry = entries[index]
            self._by_key.setdefault(entry.key, []).append(entry)
            if entry.cause and not entry.withdrawn and is_transient(entry.cause):
                self._transient_failures.append(index)
        self._n_indexed = len(entries)

    def _is_superseded(self, row: JournalEntry) -> bool:
        """Return whether the journal supersedes a row of `known`. An entry that confirmed it does not."""
        entries = self._by_key.get(row.key, [])
        if row.cause and any(entry.cause for entry in entries):
            return True
        ordinary = [entry for entry in entries if not (entry.is_probe or entry.withdrawn)]
        if not self._formulation.is_noisy:
            return bool(ordinary)
        # Under noise a row is one more replication, unless it is a copy of an entry or far from them all.
        successes = [entry for entry in ordinary if not entry.cause]
        is_copy = any(self.agrees(row, entry) for entry in successes)
        return is_copy or self._is_outlier(row, successes)

    def _is_outlier(self, row: JournalEntry, replications: list[JournalEntry]) -> bool:
        """Return whether a row of `known` lies too far from its design's replications to be one of them.

        It is tested each time that their number has doubled, so no later replication reverses the verdict.
        """
        count = N_REPLICATIONS
        while count <= len(replications) and not row.cause:
            if any(
                means_differ(name, [row], replications[:count]) for name in needed_outputs(self._problem, row)
            ):
                return True
            count *= 2
        return False

    @property
    def _may_rest_on_known(self) -> bool:
        """A stochastic problem's result rests on its own fresh replications alone."""
        return bool(self._known) and not self._formulation.is_stochastic

    def _unconfirmed_known_rows(self, incumbents: list[DesignValues]) -> list[JournalEntry]:
        """List the incumbents' nominal rows of `known` that the journal has no evaluation for, once each."""
        if not self._may_rest_on_known:
            return []
        self._index_new_entries()
        designs, context_space = set(incumbents), self._formulation.context_space
        unconfirmed = {
            row.key: row
            for row in self._known
            if row.x in designs and context_space.nominal_scenario(row.setting) is not None
            if all(entry.withdrawn for entry in self._by_key.get(row.key, ()))
        }
        return list(unconfirmed.values())

    @cached_property
    def _may_be_noisy(self) -> bool:
        """Return whether the simulator seems to draw unseeded random numbers, though it is not `noisy`."""
        definition = self._problem.definition
        if definition.noisy:
            return False
        text = "" if definition.callables() else self._problem.reachable_files.source_text
        for function in definition.callables().values():
            with suppress(OSError, TypeError):
                text += inspect.getsource(function)
        return bool(RANDOM_DRAW_PATTERN.search(text)) and not SEEDING_PATTERN.search(text)

    @staticmethod
    def _is_replicated(entries: list[JournalEntry]) -> bool:
        return sum(not entry.cause for entry in entries) > 1

    def _has_undeclared_noise(self) -> bool:
        """Return whether two successful evaluations of one design disagree, though `noisy` is not set."""
        if self._problem.definition.noisy:
            return False
        repeated = (group for group in self._by_key.values() if len(group) > 1)
        successes = ([entry for entry in group if not entry.cause] for group in repeated)
        return any(not self.agrees(group[0], entry) for group in successes for entry in group[1:])

    def _reasons_from_known(self, incumbents: list[DesignValues]) -> Iterator[str]:
        if rows := self._unconfirmed_known_rows(incumbents):
            yield (
                f"It rests on {format_count(len(rows), 'row')} of `known` that no evaluation has confirmed. "
                f"Allow {format_count(len(rows), 'more evaluation')}, and run it again."
            )

    def _reasons_from_failures(self, stopped: Status) -> Iterator[str]:
        if stopped is Status.EXHAUSTED and (failed := self.pending_retries(is_ending=True)):
            yield (
                f"{format_count(len(failed), 'design')} failed for a cause that may have passed. "
                f"Allow {format_count(len(failed), 'more evaluation')}, and run it again."
            )

    def _reasons_from_optimum(self, result: Result) -> Iterator[str]:
        """Yield a reason if the optimum misses the target after all, or may be a sentinel value."""
        target, sign = self._problem.definition.target, self._formulation.sign
        if result.status is Status.TARGET and target is not None and sign * result.fun > sign * target:
            yield "A closer estimate falls short of the `target`. Ask for a little more, and run it again."
        is_huge = abs(result.fun) >= MIN_AMBIGUOUS_OPTIMUM and result.status is not Status.TARGET
        if is_huge and result.fun in SentinelDetector(entry.objective for entry in self._journal.entries):
            yield (
                "Its value is huge and round. If the simulator gives that for a failure, have it give NaN. "
                "If it is a true cap, make it the `target`."
            )
