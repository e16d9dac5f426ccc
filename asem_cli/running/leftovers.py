"""Keeping an evaluation from using another's files, as when a mesher fails and the old mesh is read."""

import shutil
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from pathlib import Path

from asem_cli.problem.user import UserProblem
from asem_cli.running.recheck import differing_outputs, needed_outputs
from asem_cli.running.worker import Answer, Call, Evaluate
from asem_cli.simulator.outcome import Outcome
from asem_cli.simulator.sources import plain_name
from asem_cli.simulator.workspace import FULLY_OBSERVED_EVALUATIONS


class Leftovers:
    """These are the files that evaluations write, so that none may read one that it has not written.

    One that does is evaluated again without that file. If the outputs are the same, the file is a cache.
    """

    def __init__(
        self, problem: UserProblem, outputs: Collection[str] = (), caches: Collection[str] = ()
    ) -> None:
        definition = problem.definition
        self._problem, self._is_log = problem, cache(problem.reach.is_log)
        self._exempt = {*map(plain_name, (*definition.files, *definition.links)), *definition.result_files()}
        self.caches, self._mentioned = set(caches), set(outputs)
        self._writes = Counter(dict.fromkeys(outputs, 2))
        # The evaluation that first wrote each file, of those that were early enough for that to be certain.
        self._writers, self._count_vetted = dict[str, Call](), 0
        # The files that every evaluation with a value has written.
        self._written_by_all: frozenset[str] | None = None
        # Those without which an evaluation has failed, and those that it wrote only in their absence.
        self._fails_without, self._always_removed = set[str](), set[str]()

    @property
    def names(self) -> frozenset[str]:
        """The files that evaluations write: those that the model mentions, and those that all wrote."""
        regular = (
            name for name in self._written_by_all or () if self._writes[name] > 1 and not self._is_log(name)
        )
        return frozenset({*self._mentioned, *regular} - self._exempt - self.caches)

    @property
    def proven(self) -> list[str]:
        """Those that several evaluations have written, and that are therefore not built once and for all."""
        return [name for name in self.names if self._writes[name] > 1]

    def prepared(self, call: Call) -> Call:
        names = self.names
        return replace(call, leftovers=names, without=names & self._always_removed) if names else call

    def note(self, outcome: Outcome, written: Collection[str]) -> None:
        self.add(written)
        if not outcome.cause and self._problem.definition.command:
            self._written_by_all = frozenset(
                written if self._written_by_all is None else self._written_by_all.intersection(written)
            )

    def add(self, written: Collection[str]) -> None:
        reach = self._problem.reach
        self._writes.update(written)
        self._mentioned.update(name for name in written if reach.has_word(name) and not self._is_log(name))

    def forget(self, name: str) -> None:
        """Take back a file that has turned out to be the user's input."""
        self._mentioned.discard(name)
        self._fails_without.discard(name)
        del self._writes[name]

    def read_by(self, outcome: Outcome) -> frozenset[str]:
        """Find the leftovers that an evaluation has read and not written."""
        unwritten, read = self.names - outcome.files.written, outcome.files.read
        if read is None:
            return frozenset(name for name in unwritten if self._writes[name] > 1)
        return unwritten & read

    def vetted(self, call: Call, answer: Answer, evaluate: Evaluate) -> Answer:
        """Return the answer that the evaluation gives with no leftover to read."""
        first = answer.outcome
        self._count_vetted += 1
        if self._count_vetted <= FULLY_OBSERVED_EVALUATIONS / 2:  # repeats are observed too
            self._writers = dict.fromkeys(first.files.written, replace(call, keep_in=None)) | self._writers
        if first.cause or not (stale := self.read_by(first) - call.without):
            return answer
        remark = f"read {min(stale)}, which it had not written. If that is an input, list it under `files`"
        if stale & self._fails_without:
            return replace(answer, outcome=Outcome(cause=f"the evaluation {remark}", files=first.files))
        again, stale = self._without(stale, call, evaluate)
        second = again.outcome
        is_built_once = bool(second.cause) and self._are_built_once(stale, evaluate)
        answer, dropped = (answer, again) if is_built_once else (again, answer)
        _remove_folder(dropped)
        if is_built_once:
            self.caches |= stale
            return answer
        if second.cause:
            self._fails_without |= stale
            return replace(answer, outcome=replace(second, cause=f"{second.cause}. At first it {remark}"))
        differing = needed_outputs(self._problem, first).intersection(differing_outputs(first, second))
        if not differing or (self._problem.definition.noisy and self._writes[min(stale)] == 1):
            self.caches |= stale
        else:
            self._always_removed |= stale
        return answer

    def _without(
        self, stale: frozenset[str], call: Call, evaluate: Evaluate
    ) -> tuple[Answer, frozenset[str]]:
        """Repeat an evaluation without these files, and without any that it then reads in their place."""
        answer = evaluate(replace(call, leftovers=self.names, without=stale | call.without))
        if answer.outcome.cause or not (more := self.read_by(answer.outcome) - stale - call.without):
            return answer, stale
        _remove_folder(answer)
        return self._without(stale | more, call, evaluate)

    def _are_built_once(self, names: frozenset[str], evaluate: Evaluate) -> bool:
        """Repeat the one evaluation that wrote these files, to see whether it now leaves them alone."""
        if any(self._writes[name] > 1 or name not in self._writers for name in names):
            return False
        outcome = evaluate(replace(self._writers[min(names)], leftovers=self.names)).outcome
        return not outcome.cause and names.isdisjoint(outcome.files.written)


def _remove_folder(answer: Answer) -> None:
    if isinstance(answer.folder, Path):
        shutil.rmtree(answer.folder, ignore_errors=True)
