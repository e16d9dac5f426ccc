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
from asem_cli.simulator.arguments import SEED, WORKER, Arguments
from asem_cli.simulator.causes import led_by_complaint, printed
from asem_cli.simulator.last_line import first_line_differs, read_last_line
from asem_cli.simulator.layout import Use
from asem_cli.simulator.outcome import Measured, Outcome
from asem_cli.simulator.program import find_program, run_program
from asem_cli.simulator.sources import normal, plain_name
from asem_cli.simulator.stale import Before
from asem_cli.system import system

# In the call's own folder. NOMAD's black boxes may write their result beside the input, under that name.
STDOUT, STDERR, POINT, OUTPUT = "asem.stdout", "asem.stderr", "point.txt", "point.txt.output"
# A placeholder for the copy of the problem's folder.
HOME = "asem_home"
NOMAD_WARNING = (
    "The first line of the command's output would do as its result, and so would the last. "
    "asem reads the last line, where NOMAD reads the first."
)


class Turn(NamedTuple):
    """What a call has besides its design. `scratch` is an empty folder."""

    seed: int
    worker: int
    scratch: Path
    inputs: Inputs


class Command:
    def __init__(self, problem: UserProblem) -> None:
        definition = self._definition = problem.definition
        self._folder, self._decks, self._layout = problem.folder, problem.decks, problem.layout
        # The copies that every good call so far has written.
        self._outputs: set[str] | None = None
        readers = definition.results.values()
        self._read_whole = {plain_name(each.file) for each in readers if each.file and each.all}
        redirected = pairwise(definition.command_words() if definition.shell else ())
        self._logs = [word for sign, word in redirected if sign in (">", ">>", "&>") and word != os.devnull]
        self._watched = {*definition.result_files(), *self._logs}
        words = definition.command_template()
        if not definition.shell and "{" not in words[0]:
            words[0] = self._program(words[0])
        self._arguments = Arguments(
            list(map(self._redirected, words)), definition.received, in_shell=definition.shell
        )

    def home(self, scratch: Path) -> Path:
        """Where a call's stdout and stderr are, and with a folder of its own, where it runs."""
        return scratch / self._layout.home if self._layout else scratch

    def shown(self, design: Design, turn: Turn) -> str:
        arguments = self._filled(design, turn)
        return arguments[-1] if self._definition.shell else system.join_command(arguments)

    def __call__(self, design: Design, turn: Turn) -> Outcome:
        home, timeout = self.home(turn.scratch), self._definition.timeout
        folder, shown = home if self._layout else self._folder, f"`{self.shown(design, turn)}`"
        for is_second_turn in (False, True):
            if is_second_turn:
                shutil.rmtree(turn.scratch, ignore_errors=True)
            self._prepare(design, turn)
            before = {
                name: Before(folder / name, is_marked=name in self._read_whole) for name in self._watched
            }
            try:
                status = run_program(
                    self._filled(design, turn), folder, home / STDOUT, home / STDERR, timeout
                )
            except OSError as error:
                return Outcome(cause=f"{shown} could not be started: {error.strerror}")
            finally:
                starts = {name: each.start_of_new_text() for name, each in before.items()}
            if status not in system.INTERRUPTED:
                break
        if status is None:
            return Outcome(cause=f"{shown} was stopped at the timeout of {timeout:g} s", timed_out=True)
        # What the command sends to a file of its own is not in its stdout.
        logs = [folder / name for name in self._logs if starts[name] is not None]
        output = logs[-1] if logs and not (home / STDOUT).stat().st_size else home / STDOUT
        said = partial(printed, output, home / STDERR)
        if status:
            outcome = Outcome(cause=f"ended with exit status {status}; {said()}")
        elif self._definition.results:
            outcome = self._read_by_name(folder, home, starts, said)
        else:
            outcome = self._read_by_position(home)
        if outcome.cause:
            cause = led_by_complaint(f"{shown} {outcome.cause}", output, home / STDERR)
            return replace(outcome, cause=cause)
        return (
            self._unless_stale(outcome, self._layout.use_of_copies(home), shown) if self._layout else outcome
        )

    def _unless_stale(self, outcome: Outcome, use: Use, shown: str) -> Outcome:
        """If a mesher fails and the script goes on, the solver finds the mesh of the last run by hand."""
        listed = set(map(plain_name, self._definition.files))
        if stale := sorted((self._outputs or set()) & use.read - use.written - listed):
            return Outcome(
                cause=f"{shown} read {stale[0]} as a run by hand left it, though other calls write it anew. "
                "If it is an input, list it under `files`"
            )
        self._outputs = use.written if self._outputs is None else self._outputs & use.written
        return replace(outcome, overwritten=use.overwritten)

    def _program(self, program: str) -> str:
        if plain_name(program) in self._decks:
            return f"./{program}"
        found = find_program(program, self._folder)
        is_copied = self._layout and found != program and not Path(program).is_absolute()
        return f"./{program.removeprefix('./')}" if is_copied else _literal(found)

    def _redirected(self, word: str) -> str:
        """An absolute path into the case must lead to the call's copy of it."""
        layout, folder = self._layout, str(self._folder)

        def redirect(found: re.Match[str]) -> str:
            assert layout is not None
            rest = found[1] or ""
            return f"{{{HOME}}}{rest}" if layout.stands_for(normal(Path(folder + rest))) else found[0]

        slash = f"[{re.escape(os.sep)}/]"
        spelt = slash.join(map(re.escape, folder.split(os.sep)))  # noqa: PTH206
        path = rf"(?<![\w./]){spelt}({slash}[^\s'\";|&<>)]*|(?![^\s'\";|&<>)]))"
        return re.sub(path, redirect, word, flags=system.PATH_FLAGS) if layout else word

    def _values(self, design: Design, turn: Turn) -> dict[str, Any]:
        return {
            SEED: turn.seed,
            WORKER: turn.worker,
            **self._definition.data,
            **self._definition.designs.given(design, list),
            **turn.inputs,
        }

    def _filled(self, design: Design, turn: Turn) -> list[str]:
        home = self.home(turn.scratch)
        places = {"input": home / POINT, "output": home / OUTPUT, "python": sys.executable, HOME: home}
        try:
            return self._arguments.fill(self._values(design, turn) | places)
        except ValueError as error:
            raise InputError(f"the command could not be started: {error}") from None

    def _prepare(self, design: Design, turn: Turn) -> None:
        home = self.home(turn.scratch)
        home.mkdir(parents=True, exist_ok=True)
        if self._layout:
            self._layout.build(home)
        for name, deck in self._decks.items():
            (home / name).write_bytes(deck.render(self._values(design, turn)))
            shutil.copymode(self._folder / name, home / name)
        if "input" in self._arguments.used():
            values = (*self._definition.designs.flatten(design), *turn.inputs.values())
            words = (str(int(each) if isinstance(each, bool) else each) for each in values)
            (home / POINT).write_text(" ".join(words) + "\n", encoding="utf-8")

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
        warning = NOMAD_WARNING if is_black_box and first_line_differs(path, wanted, values) else None
        return Outcome(*definition.split_outputs(values), warning=warning)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _printed(home: Path) -> str:
    return printed(home / STDOUT, home / STDERR)
