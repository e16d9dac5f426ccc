"""One call of a user's command: its folder, its decks, its arguments, and what it gave."""

import os
import re
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.problem.designs import Design
from asem_cli.problem.problem_file import IGNORED_WORDS
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.arguments import SEED, WORKER
from asem_cli.simulator.causes import led_by_complaint, printed
from asem_cli.simulator.file_state import Change, FileState, Stamp
from asem_cli.simulator.last_line import first_line_differs, read_last_line
from asem_cli.simulator.mentions import is_code
from asem_cli.simulator.outcome import Measured, Outcome
from asem_cli.simulator.program import MAX_OUTPUT_BYTES, Ending, find_program, keep_head_and_tail, run_program
from asem_cli.simulator.readers import Ambiguous
from asem_cli.simulator.sources import normal, plain_name
from asem_cli.system import system

# In the call's own folder. NOMAD's black boxes may write their result beside the input, under that name.
STDOUT, STDERR, POINT, OUTPUT = "asem.stdout", "asem.stderr", "point.txt", "point.txt.output"
# A placeholder for the copy of the problem's folder.
HOME = "asem_home"
TWO_RESULTS = (
    "an earlier line of the command's output would do as its result, and so would the last. NOMAD reads the "
    "first, and asem the last. Print only one such line, or say under `results` which is meant"
)


class Turn(NamedTuple):
    """What a call has besides its design. `scratch` is an empty folder."""

    seed: int
    worker: int
    scratch: Path
    inputs: Inputs
    # The outputs of earlier evaluations that this one must not find.
    without: frozenset[str] = frozenset()


class Command:
    """This runs a problem's command for one design, and reads what it gave."""

    def __init__(self, problem: UserProblem, folder: Path) -> None:
        """`folder` is where it runs if it has no private one: the problem's own, or a worker's copy."""
        definition = self._definition = problem.definition
        self._original, self._folder, self._spelling = problem.folder, folder, problem.spelling
        self._decks, self._layout, self._environment = problem.decks, problem.layout, dict(os.environ)
        # Of the result files that are read whole: those that may be logs or not, and those that are not.
        read_whole = {plain_name(each.file) for each in definition.results.values() if each.file and each.all}
        self._of_unknown_kind = {name for name in read_whole if not problem.reach.is_log(name)}
        self._written_anew = set[str]()
        redirected = pairwise(definition.command_words() if definition.shell else ())
        self._logs = [word for sign, word in redirected if sign in (">", ">>", "&>") and word != os.devnull]
        self._watched = {*definition.result_files(), *self._logs}
        words = definition.command_template()
        if not definition.shell and "{" not in words[0]:
            words[0] = self._program(words[0])
        self._arguments = definition.arguments(list(map(self._redirected, words)))

    def home(self, scratch: Path) -> Path:
        """Where a call's stdout and stderr are, and with a folder of its own, where it runs."""
        return scratch / self._layout.home if self._layout else scratch

    def shown(self, design: Design, turn: Turn) -> str:
        arguments = self._filled(design, turn)
        return arguments[-1] if self._definition.shell else system.join_command(arguments)

    def __call__(self, design: Design, turn: Turn) -> Outcome:
        home = self.home(turn.scratch)
        folder = home if self._layout else self._folder
        streams, logs = [home / STDOUT, home / STDERR], [folder / name for name in self._logs]
        for is_second_turn in (False, True):
            if is_second_turn:
                shutil.rmtree(turn.scratch, ignore_errors=True)
            stamps = self._prepare(design, turn)
            before = {name: FileState(folder / name) for name in self._watched}
            for state in before.values():
                state.backdate()
            try:
                status = run_program(
                    self._filled(design, turn),
                    folder,
                    self._environment,
                    [*streams, *logs],
                    self._definition.timeout,
                )
            except OSError as error:
                return Outcome(cause=f"`{self.shown(design, turn)}` could not be started: {error.strerror}")
            starts = self._starts_of_new_text(before, is_repeat=is_second_turn)
            may_be_log = not status and any(starts[name] for name in self._of_unknown_kind)
            if not (status in system.INTERRUPTED or may_be_log):
                break
        outcome = self._outcome(status, folder, home, starts)
        if outcome.cause:
            output = self._output(folder, home, starts)
            cause = f"`{self.shown(design, turn)}` {outcome.cause}"
            outcome = replace(
                outcome, cause=cause if outcome.timed_out else led_by_complaint(cause, output, home / STDERR)
            )
        # In the problem's own folder, a log is the user's.
        for path in [*streams, *logs] if self._layout and status is Ending.TOO_MUCH_OUTPUT else streams:
            keep_head_and_tail(path)
        return replace(outcome, files=self._layout.use_of_copies(home, stamps)) if self._layout else outcome

    def _starts_of_new_text(self, before: dict[str, FileState], *, is_repeat: bool) -> dict[str, int | None]:
        """For each file, find the byte at which this evaluation's text begins, or None if it wrote none.

        A file with its old lines and more may have been written anew. A second run of the design tells,
        since only a log grows again.
        """
        starts: dict[str, int | None] = {}
        for name, state in before.items():
            change = state.change()
            if name in self._of_unknown_kind and change is Change.REWRITTEN:
                self._written_anew.add(name)
            if change is Change.REWRITTEN or (is_repeat and change is Change.APPENDED):
                self._of_unknown_kind.discard(name)
            if change is None:
                state.restore_time()
            is_appended = change is Change.APPENDED and name not in self._written_anew
            starts[name] = None if change in (None, Change.DELETED) else state.size if is_appended else 0
        return starts

    def _output(self, folder: Path, home: Path, starts: dict[str, int | None]) -> Path:
        """What the command sends to a file of its own is not in its stdout."""
        logs = [folder / name for name in self._logs if starts[name] is not None]
        return logs[-1] if logs and not (home / STDOUT).stat().st_size else home / STDOUT

    def _outcome(
        self, status: int | Ending, folder: Path, home: Path, starts: dict[str, int | None]
    ) -> Outcome:
        said = partial(printed, self._output(folder, home, starts), home / STDERR)
        if status is Ending.TIMEOUT:
            return Outcome(
                cause=f"was stopped at the timeout of {self._definition.timeout:g} s", timed_out=True
            )
        if status is Ending.TOO_MUCH_OUTPUT:
            return Outcome(cause=f"printed more than the limit of {MAX_OUTPUT_BYTES // 10**6} MB; {said()}")
        if status:
            return Outcome(cause=f"ended with exit status {status}; {said()}")
        if self._definition.results:
            return self._read_by_name(folder, home, starts, said)
        return self._read_by_position(home)

    def _program(self, program: str) -> str:
        if plain_name(program) in self._decks:
            return f"./{program}"
        found = find_program(program, self._original)
        is_copied = (
            (self._layout or self._folder != self._original)
            and found != program
            and not Path(program).is_absolute()
        )
        return f"./{program.removeprefix('./')}" if is_copied else _literal(found)

    def _redirected(self, word: str) -> str:
        """An absolute path into the case must lead to the call's copy of it."""
        layout, folder = self._layout, str(self._original)

        def redirect(found: re.Match[str]) -> str:
            rest = found[1] or ""
            path = normal(Path(folder + rest))
            stands_for = layout.stands_for(path) if layout else path == self._original or is_code(path)
            return f"{{{HOME}}}{rest}" if stands_for else found[0]

        slash = f"[{re.escape(os.sep)}/]"
        spelt = slash.join(map(re.escape, folder.split(os.sep)))  # noqa: PTH206
        path = rf"(?<![\w./]){spelt}({slash}[^\s'\";|&<>)]*|(?![^\s'\";|&<>)]))"
        return (
            re.sub(path, redirect, word, flags=system.PATH_FLAGS)
            if layout or self._folder != self._original
            else word
        )

    def _values(self, design: Design, turn: Turn) -> dict[str, Any]:
        given = self._definition.designs.given(design, list)
        return self._spelling(
            {SEED: turn.seed, WORKER: turn.worker, **self._definition.data, **given, **turn.inputs}
        )

    def _filled(self, design: Design, turn: Turn) -> list[str]:
        home = self.home(turn.scratch)
        places = {"input": home / POINT, "output": home / OUTPUT, "python": sys.executable}
        places[HOME] = home if self._layout else self._folder
        try:
            return self._arguments.fill(self._values(design, turn) | places)
        except ValueError as error:
            raise InputError(f"the command could not be started: {error}") from None

    def _prepare(self, design: Design, turn: Turn) -> dict[str, Stamp | None]:
        """Return the stamps of the copies in a private folder."""
        home = self.home(turn.scratch)
        home.mkdir(parents=True, exist_ok=True)
        stamps = self._layout.build(home, turn.without) if self._layout else {}
        for name, deck in self._decks.items():
            (home / name).write_bytes(deck.render(self._values(design, turn)))
            shutil.copymode(self._folder / name, home / name)
        if "input" in self._arguments.used():
            spelt = self._spelling(design | turn.inputs)
            values = (*self._definition.designs.flatten(spelt), *(spelt[name] for name in turn.inputs))
            words = (str(int(each) if isinstance(each, bool) else each) for each in values)
            (home / POINT).write_text(" ".join(words) + "\n", encoding="utf-8")
        return stamps

    def _read_by_name(
        self, folder: Path, home: Path, starts: dict[str, int | None], said: Callable[[], str]
    ) -> Outcome:
        results, causes = dict[str, Measured](), []
        for name, reader in self._definition.results.items():
            try:
                if reader.file is None:
                    results[name] = reader.read(home / STDOUT)
                elif (start := starts[plain_name(reader.file)]) is None:
                    raise ValueError(f"the call did not write {reader.file}; {said()}")
                else:
                    results[name] = reader.read(folder / reader.file, start)
            except Ambiguous as error:
                return Outcome(cause=f"gave no result {name}: {error}", refusal=f"the result {name}: {error}")
            except (OSError, ValueError) as error:
                causes.append(f"gave no result {name}: {error}")
        return Outcome(results=results, cause=causes[0] if causes else None)

    def _read_by_position(self, home: Path) -> Outcome:
        definition, used = self._definition, self._arguments.used()
        path = home / (OUTPUT if (home / OUTPUT).is_file() else STDOUT)
        if "output" in used and path.name != OUTPUT:
            return Outcome(cause=f"ended with exit status 0 without writing {{output}}; {_printed(home)}")
        wanted = [word not in IGNORED_WORDS for word in definition.output_words()]
        try:
            values = read_last_line(path, wanted)
        except ValueError as error:
            return Outcome(cause=f"ended with exit status 0 and {error}; {_printed(home)}")
        is_black_box = definition.outputs is not None or "input" in used
        if is_black_box and first_line_differs(path, wanted, values):
            return Outcome(cause="gave two results", refusal=TWO_RESULTS)
        return Outcome(*definition.split_outputs(values))


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _printed(home: Path) -> str:
    return printed(home / STDOUT, home / STDERR)
