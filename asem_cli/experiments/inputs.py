"""What a user's problem or solver reads, which decides whether a run is reused."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.simulator.file_state import Change
from asem_cli.simulator.file_watch import FileWatch
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.sources import fingerprints, name_from
from asem_cli.store.manifest import environment_digests, large_folders


@dataclass(frozen=True, eq=False)
class UserCode:
    """This is a problem or a solver of the user's own."""

    name: str
    folder: Path
    find_reach: Callable[[], Reach]
    is_problem: bool = True


@dataclass
class SolverSetup:
    """This presents a solver's file as a model, so that its inputs are found in the same way."""

    file: Path
    parameters: list[str]
    templates: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    links: list[str] = field(default_factory=list)
    known: str | None = None

    def command_words(self) -> list[str]:
        return []

    def callables(self) -> dict[str, Callable[..., Any]]:
        return {}

    def function_files(self) -> dict[str, Path]:
        return {"solver": self.file}

    def result_files(self) -> set[str]:
        return set()

    def texts_given(self) -> list[str]:
        return self.parameters


class RunInputs:
    """This gives each run a digest of all that its problem and its solver can read, and do not write."""

    def __init__(self, code_of_runs: Mapping[str, list[UserCode]], written: Mapping[str, list[str]]) -> None:
        self._code_of_runs = code_of_runs
        self.written = defaultdict(set, {name: set(files) for name, files in written.items()})
        self._watches, self._at_start = dict[UserCode, FileWatch](), dict[UserCode, dict[str, str]]()
        for code in {each for codes in code_of_runs.values() for each in codes}:
            reach = code.find_reach()
            self._watches[code] = FileWatch(code.folder, reach, code.find_reach)
            inputs = (
                path for path in reach.files() if name_from(code.folder, path) not in self.written[code.name]
            )
            self._at_start[code] = (
                fingerprints(inputs, code.folder)
                | environment_digests(reach)
                | large_folders(reach, code.folder)
            )
        # For each file that has changed: the number of runs that had ended at each change, and its kind.
        self._changes = defaultdict[tuple[UserCode, str], list[tuple[int, Change]]](list)
        self._count_ended, self._reported = Counter[UserCode](), set[str]()

    def digests(self) -> dict[str, str]:
        of_code = {
            code: json.dumps(
                {name: each for name, each in found.items() if name not in self.written[code.name]}
            )
            for code, found in self._at_start.items()
        }
        return {
            run: hashlib.sha256("".join(map(of_code.__getitem__, codes)).encode()).hexdigest()[:16]
            for run, codes in self._code_of_runs.items()
        }

    def outputs_of(self, run: str) -> list[str]:
        """List the files that a run's problem is known to write."""
        return sorted(
            name
            for code in self._code_of_runs.get(run, ())
            if code.is_problem
            for name in self.written[code.name]
        )

    def note(self, run: str, reported: Collection[str]) -> bool:
        """Look at the files after a run that wrote the `reported` ones. Return whether an output is new."""
        count = sum(map(len, self.written.values()))
        for code in self._code_of_runs.get(run, ()):
            self._count_ended[code] += 1
            if code.is_problem:
                self._reported.update(str(code.folder / name) for name in reported)
            self._look(code, is_forced=self._count_ended[code] <= 2)
        return sum(map(len, self.written.values())) > count

    def refuse_mixed_runs(self, workers: int) -> None:
        """Raise an InputError if not all runs have had the same model. None of them is then reused."""
        for code in self._count_ended:
            self._look(code, is_forced=True)
        for (code, name), changes in self._changes.items():
            if str(code.folder / name) in self._reported:
                continue
            is_rewritten = any(change is Change.REWRITTEN for _, change in changes)
            if code.is_problem and workers > 1 and is_rewritten and len(changes) > 1:
                cause = "was written by runs side by side, outside their copies of the folder. Use --jobs 1"
            elif name not in self.written[code.name] and (
                changes[0][0] > workers or (code.is_problem and changes[0][1] is not Change.CREATED)
            ):
                cause = "changed while the experiment ran. The same command makes the runs again"
            else:
                continue
            self._at_start[code]["mixed"] = name
            raise InputError(f"{code.folder / name} {cause}")

    def _look(self, code: UserCode, *, is_forced: bool) -> None:
        watch = self._watches[code]
        for name, change in (watch.look(is_forced=is_forced) or {}).items():
            self._changes[code, name].append((self._count_ended[code], change))
        for (owner, name), changes in self._changes.items():
            if owner is code and name not in self.written[code.name]:
                is_there_at_once = changes[0] == (1, Change.CREATED)
                is_reported = str(code.folder / name) in self._reported
                # A user may save a file twice, but hardly during each of the first two runs.
                is_routine = [ended for ended, _ in changes[:2]] == [1, 2]
                if is_reported or is_there_at_once or is_routine or watch.reach.is_log(name):
                    self.written[code.name].add(name)
