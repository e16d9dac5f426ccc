"""One call of a user's command: its folder, its decks, its arguments, and what it gave."""

import os
import shlex
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from asem_cli.model.arguments import SEED, Arguments
from asem_cli.model.goal import Outcome
from asem_cli.model.last_line import first_line_differs, read_last_line
from asem_cli.model.problem_file import IGNORED_WORDS, Design, ProblemFile
from asem_cli.model.program import find_program, run_program
from asem_cli.model.readers import SHOWN_CHARACTERS, tail
from asem_cli.model.sources import is_code
from asem_cli.model.templates import Deck

# In the call's own folder. NOMAD's black boxes may write their result beside the input, under that name.
STDOUT, STDERR, POINT, OUTPUT = "asem.stdout", "asem.stderr", "point.txt", "point.txt.output"
# Someone else ended the call, which says nothing of its point. A shell reports 128 more than the signal.
STOPS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGKILL") if hasattr(signal, name)
]
INTERRUPTED = {status for each in STOPS for status in (-each, 128 + each)}
# File times are this coarse at worst.
TICK_NANOSECONDS = 2 * 10**9
NOMAD_WARNING = (
    "The first line of the command's output would do as its result, and so would the last. "
    "asem reads the last line, where NOMAD reads the first."
)


class Command:
    def __init__(self, definition: ProblemFile, folder: Path, decks: dict[str, Deck]) -> None:
        self._definition, self._folder, self._decks = definition, folder, decks
        # What each call's folder gets a copy of, by its name there.
        self._copies = {_inside(name): folder / name for name in definition.files} if decks else {}
        program, *words = definition.command or []
        if "{" not in program:
            is_deck = os.path.normpath(program) in decks
            program = f"./{program}" if is_deck else _literal(find_program(program, folder))
        self._arguments = Arguments([program, *map(self._anchored, words)], definition.variables)

    def arguments(self, design: Design, seed: int, private: Path) -> list[str]:
        places = {"input": private / POINT, "output": private / OUTPUT, "python": sys.executable}
        return self._arguments.fill({SEED: seed, **design, **places})

    def __call__(self, design: Design, seed: int, private: Path) -> Outcome:
        """`private` is an empty folder.

        The program runs there if it has decks, or else beside the problem.
        """
        definition, folder = self._definition, private if self._decks else self._folder
        arguments = self.arguments(design, seed, private)
        shown = f"`{shlex.join(arguments)}`"
        for is_last_turn in (False, True):
            self._prepare({SEED: seed, **design}, design, private)
            before = {
                each.file: _aged(folder / each.file) for each in definition.results.values() if each.file
            }
            try:
                status = run_program(
                    arguments, folder, private / STDOUT, private / STDERR, definition.timeout
                )
            except OSError as error:
                return Outcome(cause=f"{shown} could not be started: {error.strerror}")
            if is_last_turn or status not in INTERRUPTED:
                break
        if status is None:
            return Outcome(
                cause=f"{shown} was stopped at the timeout of {definition.timeout:g} s", timed_out=True
            )
        ended = f"{shown} ended with exit status {status}"
        if status:
            return Outcome(cause=f"{ended}; {_printed(private)}")
        if definition.results:
            return self._read_by_name(folder, private, before, shown)
        if "output" in self._arguments.used() and not (private / OUTPUT).is_file():
            return Outcome(cause=f"{ended} without writing {{output}}; {_printed(private)}")
        try:
            return self._read_by_position(private / (OUTPUT if (private / OUTPUT).is_file() else STDOUT))
        except ValueError as error:
            return Outcome(cause=f"{ended} and {error}; {_printed(private)}")

    def _anchored(self, word: str) -> str:
        """From a folder of its own, a call must still find the files that its command names."""
        option, equals, name = word.partition("=") if word.startswith("-") else ("", "", word)
        path, inside = self._folder / name, os.path.normpath(name)
        is_own = inside in self._decks or inside in self._definition.result_files() or inside == "."
        is_copied = any(Path(inside).is_relative_to(each) for each in self._copies)
        if not self._decks or is_own or is_copied or not os.path.exists(path):  # noqa: PTH110  (any word will do)
            return word
        if inside == _inside(name) and path.is_file() and not is_code(path):
            self._copies[inside] = path  # it may be one that the program writes
            return word
        return option + equals + _literal(str(path))

    def _prepare(self, values: dict[str, Any], design: Design, private: Path) -> None:
        if "input" in self._arguments.used():
            words = (str(int(each) if isinstance(each, bool) else each) for each in design.values())
            (private / POINT).write_text(" ".join(words) + "\n", encoding="utf-8")
        for name in [*self._copies, *self._decks] if self._decks else []:
            (private / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._copies.items():
            if source.is_dir():
                shutil.copytree(source, private / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, private / name)
        for name, deck in self._decks.items():
            (private / name).unlink(missing_ok=True)
            (private / name).write_bytes(deck.render(values))
            shutil.copymode(self._folder / name, private / name)

    def _read_by_name(self, folder: Path, private: Path, before: dict[str, Any], shown: str) -> Outcome:
        results, causes = {}, []
        for name, reader in self._definition.results.items():
            path = folder / reader.file if reader.file else private / STDOUT
            try:
                if reader.file and _written(path) in (None, before[reader.file]):
                    raise ValueError(f"the call did not write {reader.file}; {_printed(private)}")
                results[name] = reader.read(path)
            except (OSError, ValueError) as error:
                causes.append(f"{shown} gave no result {name}: {error}")
        return Outcome(results=results, cause=causes[0] if causes else None)

    def _read_by_position(self, path: Path) -> Outcome:
        definition = self._definition
        wanted = [word not in IGNORED_WORDS for word in definition.output_words()]
        values = read_last_line(path, wanted)
        is_black_box = definition.outputs is not None or "input" in self._arguments.used()
        warning = NOMAD_WARNING if is_black_box and first_line_differs(path, wanted, values) else None
        return Outcome(*definition.split_outputs(values), warning=warning)


def _inside(name: str) -> str:
    """A file from outside the problem's folder is copied under its last name."""
    path = Path(os.path.normpath(name))
    return path.name if path.is_absolute() or ".." in path.parts else str(path)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _written(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_mtime_ns
    return None


def _aged(path: Path) -> int | None:
    """When a file was written, made early enough that writing it again must show."""
    written = _written(path)
    if written is not None and abs(time.time_ns() - written) < TICK_NANOSECONDS:
        os.utime(path, ns=(written, written - 2 * TICK_NANOSECONDS))
    return _written(path)


def _printed(private: Path) -> str:
    texts = {
        "stdout": tail(private / STDOUT, SHOWN_CHARACTERS),
        "stderr": tail(private / STDERR, SHOWN_CHARACTERS),
    }
    return ", ".join(f"{name}: {text!r}" for name, text in texts.items() if text) or "it printed nothing"
