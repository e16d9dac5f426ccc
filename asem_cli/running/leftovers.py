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
        self._writes = Counter(outputs)
        # The files that every evaluation with a value has written.
        self._always: frozenset[str] | None = None
        # Those without which an evaluation has failed, and those that it wrote only in their absence.
        self._needed, self._hidden = set[str](), set[str]()

    @property
    def names(self) -> frozenset[str]:
        """A file that the model does not mention may be another program's, so it takes more evidence."""
        regular = (name for name in self._always or () if self._writes[name] > 1 and not self._is_log(name))
        return frozenset({*self._mentioned, *regular} - self._exempt - self.caches)

    def prepared(self, call: Call) -> Call:
        names = self.names
        return replace(call, leftovers=names, without=names & self._hidden) if names else call

    def note(self, outcome: Outcome, written: Collection[str]) -> None:
        self.add(written)
        if not outcome.cause and self._problem.definition.command:
            self._always = frozenset(written if self._always is None else self._always.intersection(written))

    def add(self, written: Collection[str]) -> None:
        text = self._problem.reach.text
        self._writes.update(written)
        self._mentioned.update(name for name in written if Path(name).name in text and not self._is_log(name))

    def forget(self, name: str) -> None:
        """Take back a file that has turned out to be the user's input."""
        self._mentioned.discard(name)
        self._needed.discard(name)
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
        if first.cause or not (stale := self.read_by(first) - call.without):
            return answer
        remark = f"read {min(stale)}, which it had not written. If that is an input, list it under `files`"
        if stale & self._needed:
            return replace(answer, outcome=Outcome(cause=f"the evaluation {remark}", files=first.files))
        if isinstance(answer.folder, Path):
            shutil.rmtree(answer.folder, ignore_errors=True)
        answer = evaluate(replace(call, leftovers=self.names, without=stale | call.without))
        second = answer.outcome
        if second.cause:
            self._needed |= stale
            return replace(answer, outcome=replace(second, cause=f"{second.cause}. At first it {remark}"))
        differing = needed_outputs(self._problem, first).intersection(differing_outputs(first, second))
        if not differing or (self._problem.definition.noisy and self._writes[min(stale)] == 1):
            self.caches |= stale
        else:
            self._hidden |= stale
        return answer
