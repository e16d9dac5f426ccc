"""This module evaluates a design by running the user's command.

It prepares the evaluation's folder, fills in the templates and the arguments, runs the program, and reads the
outputs: by name if the problem has `results`, and otherwise by position from the last line.
"""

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
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.design_space import Design
from asem_cli.study.problem.problem_file import IGNORED_OUTPUT_TYPES
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.simulator.command_template import SEED_PLACEHOLDER, WORKER_PLACEHOLDER
from asem_cli.study.simulator.failure_causes import describe_printed_output, prefix_with_error_line
from asem_cli.study.simulator.file_snapshots import FileChange, FileSnapshot, FileStamp
from asem_cli.study.simulator.last_line import first_line_differs, read_last_line
from asem_cli.study.simulator.outcome import EvaluationOutcome, OutputValue
from asem_cli.study.simulator.path_references import is_code
from asem_cli.study.simulator.program import (
    MAX_OUTPUT_BYTES,
    TerminationReason,
    find_program,
    run_program,
    truncate_log_middle,
)
from asem_cli.study.simulator.readers import AmbiguousOutputError
from asem_cli.study.simulator.source_files import normalise_path, portable_path
from asem_cli.system import system

# These files are in the evaluation's own folder.
STDOUT_FILE, STDERR_FILE = "asem.stdout", "asem.stderr"
# A black box that was written for NOMAD may write its outputs beside its input, under the second name.
POINT_FILE, OUTPUT_FILE = "point.txt", "point.txt.output"
# This placeholder stands for the evaluation's copy of the problem's folder.
HOME_PLACEHOLDER = "asem_home"
AMBIGUOUS_OUTPUT_MESSAGE = (
    "both an earlier line and the last that the command prints could be its outputs. NOMAD reads the "
    "first, and asem the last. Print only one such line, or say under `results` which is meant"
)

# This gives, for each watched file, the byte at which an evaluation's text begins, or None if it wrote none.
TextOffsets = dict[str, int | None]


class EvaluationSetup(NamedTuple):
    """A set-up is all that an evaluation has besides its design. `scratch` is an empty folder."""

    seed: int
    worker: int
    scratch: Path
    inputs: ContextInputs
    # These are the output files of earlier evaluations that this one must not find.
    hidden_files: frozenset[str] = frozenset()


class SimulatorCommand:
    """A simulator command runs a problem's command for one design at a time, and reads its outputs."""

    def __init__(self, problem: UserProblem, folder: Path) -> None:
        """Prepare the command to run in `folder`, unless each evaluation has a private one.

        That folder is the problem's own, or a worker's copy of it.
        """
        definition = self._definition = problem.definition
        self._problem_folder, self._folder = problem.folder, folder
        self._restore_literals = problem.restore_literals
        self._templates = problem.templates
        self._layout = problem.workspace_layout
        self._runs_in_copy = bool(self._layout) or folder != problem.folder
        self._environment = dict(os.environ)
        # Of a file in which all matches are read, it matters whether evaluations append to it or rewrite it.
        readers = definition.results.values()
        read_whole = {portable_path(reader.file) for reader in readers if reader.file and reader.all}
        self._possible_logs = {name for name in read_whole if not problem.reachable_files.is_log(name)}
        self._rewritten_files = set[str]()
        # These are the files to which a shell command redirects its output.
        word_pairs = pairwise(definition.command_words() if definition.shell else ())
        self._logs = [
            word for operator, word in word_pairs if operator in (">", ">>", "&>") and word != os.devnull
        ]
        self._watched = {*definition.output_files(), *self._logs}
        words = definition.template_words()
        if not definition.shell and "{" not in words[0]:
            words[0] = self._resolve_program(words[0])
        self._arguments = definition.argument_template(list(map(self._redirect_paths, words)))

    def run_folder(self, scratch: Path) -> Path:
        """Return the folder of an evaluation's stdout and stderr, which is its private folder if any."""
        return scratch / self._layout.working_folder if self._layout else scratch

    def command_line(self, design: Design, setup: EvaluationSetup) -> str:
        arguments = self._fill_arguments(design, setup)
        return arguments[-1] if self._definition.shell else system.join_command(arguments)

    def __call__(self, design: Design, setup: EvaluationSetup) -> EvaluationOutcome:
        """Run the command for a design, and return its outcome.

        It runs a second time if someone else interrupted it, or to learn whether an output file is a log.
        """
        run_folder = self.run_folder(setup.scratch)
        folder = run_folder if self._layout else self._folder
        streams = [run_folder / STDOUT_FILE, run_folder / STDERR_FILE]
        streams_and_logs = [*streams, *(folder / name for name in self._logs)]
        timeout = self._definition.timeout
        for is_second_attempt in (False, True):
            if is_second_attempt:
                shutil.rmtree(setup.scratch, ignore_errors=True)
            stamps = self._prepare_folder(design, setup)
            before = {name: FileSnapshot(folder / name) for name in self._watched}
            for snapshot in before.values():
                snapshot.backdate()
            try:
                arguments = self._fill_arguments(design, setup)
                status = run_program(arguments, folder, self._environment, streams_and_logs, timeout)
            except OSError as error:
                cause = f"`{self.command_line(design, setup)}` could not be started: {error.strerror}"
                return EvaluationOutcome(cause=cause)
            offsets = self._new_text_offsets(before, is_repeat=is_second_attempt)
            may_be_log = not status and any(offsets[name] for name in self._possible_logs)
            if not (status in system.INTERRUPTED_EXIT_CODES or may_be_log):
                break

        outcome = self._read_outcome(status, folder, run_folder, offsets)
        if outcome.cause:
            stdout = self._stdout_path(folder, run_folder, offsets)
            cause = f"`{self.command_line(design, setup)}` {outcome.cause}"
            if not outcome.timed_out:
                cause = prefix_with_error_line(cause, stdout, run_folder / STDERR_FILE)
            outcome = replace(outcome, cause=cause)
        # Outside a private folder a log is the user's, and is never cut.
        truncates_logs = self._layout and status is TerminationReason.TOO_MUCH_OUTPUT
        for path in streams_and_logs if truncates_logs else streams:
            truncate_log_middle(path)
        if self._layout:
            return replace(outcome, file_accesses=self._layout.file_accesses(run_folder, stamps))
        return outcome

    def _new_text_offsets(self, before: dict[str, FileSnapshot], *, is_repeat: bool) -> TextOffsets:
        """Find where this evaluation's text begins in each watched file, and learn which files are logs.

        A file with its old lines and more may have been written anew. A second run of the design tells,
        since only a log grows again.
        """
        offsets: TextOffsets = {}
        for name, snapshot in before.items():
            change = snapshot.detect_change()
            if name in self._possible_logs and change is FileChange.REWRITTEN:
                self._rewritten_files.add(name)
            if change is FileChange.REWRITTEN or (is_repeat and change is FileChange.APPENDED):
                self._possible_logs.discard(name)
            if change is None:
                snapshot.restore_mtime()
            if change in (None, FileChange.DELETED):
                offsets[name] = None
            else:
                is_appended = change is FileChange.APPENDED and name not in self._rewritten_files
                offsets[name] = snapshot.size if is_appended else 0
        return offsets

    def _stdout_path(self, folder: Path, run_folder: Path, offsets: TextOffsets) -> Path:
        """Return the file of the command's stdout, or if that is empty the last one that it redirected to."""
        stdout = run_folder / STDOUT_FILE
        logs = [folder / name for name in self._logs if offsets[name] is not None]
        return logs[-1] if logs and not stdout.stat().st_size else stdout

    def _read_outcome(
        self, status: int | TerminationReason, folder: Path, run_folder: Path, offsets: TextOffsets
    ) -> EvaluationOutcome:
        """Return the outcome of a finished command. Its cause is worded to follow the command line."""
        stdout = self._stdout_path(folder, run_folder, offsets)
        describe_streams = partial(describe_printed_output, stdout, run_folder / STDERR_FILE)
        if status is TerminationReason.TIMEOUT:
            cause = f"was stopped at the timeout of {self._definition.timeout:g} s"
            return EvaluationOutcome(cause=cause, timed_out=True)
        if status is TerminationReason.TOO_MUCH_OUTPUT:
            cause = f"printed more than the limit of {MAX_OUTPUT_BYTES // 10**6} MB; {describe_streams()}"
            return EvaluationOutcome(cause=cause)
        if status:
            return EvaluationOutcome(cause=f"ended with exit status {status}; {describe_streams()}")
        if self._definition.results:
            return self._read_by_name(folder, run_folder, offsets, describe_streams)
        return self._read_by_position(run_folder)

    def _resolve_program(self, program: str) -> str:
        """Return the command's first word as a path to the program, or to the evaluation's copy of it."""
        if portable_path(program) in self._templates:
            return f"./{program}"
        resolved = find_program(program, self._problem_folder)
        is_copied = self._runs_in_copy and resolved != program and not Path(program).is_absolute()
        return f"./{program.removeprefix('./')}" if is_copied else _escape_braces(resolved)

    def _redirect_paths(self, word: str) -> str:
        """Make each absolute path into the problem's folder lead to the evaluation's copy, if it has one."""
        if not self._runs_in_copy:
            return word
        folder = str(self._problem_folder)

        def redirect(match: re.Match[str]) -> str:
            rest = match[1] or ""
            path = normalise_path(Path(folder + rest))
            if self._layout:
                is_copied = self._layout.should_redirect(path)
            else:
                is_copied = path == self._problem_folder or is_code(path)
            return f"{{{HOME_PLACEHOLDER}}}{rest}" if is_copied else match[0]

        slash = f"[{re.escape(os.sep)}/]"
        folder_pattern = slash.join(map(re.escape, folder.split(os.sep)))  # noqa: PTH206
        path_character = r"[^\s'\";|&<>)]"
        # The folder's name must be followed by the rest of a path, or by nothing that could be part of one.
        path_pattern = rf"(?<![\w./]){folder_pattern}({slash}{path_character}*|(?!{path_character}))"
        return re.sub(path_pattern, redirect, word, flags=system.PATH_REGEX_FLAGS)

    def _placeholder_values(self, design: Design, setup: EvaluationSetup) -> dict[str, Any]:
        design_values = self._definition.design_space.simulator_arguments(design, list)
        built_in = {SEED_PLACEHOLDER: setup.seed, WORKER_PLACEHOLDER: setup.worker}
        return self._restore_literals({**built_in, **self._definition.data, **design_values, **setup.inputs})

    def _fill_arguments(self, design: Design, setup: EvaluationSetup) -> list[str]:
        run_folder = self.run_folder(setup.scratch)
        paths = {
            "input": run_folder / POINT_FILE,
            "output": run_folder / OUTPUT_FILE,
            "python": sys.executable,
            HOME_PLACEHOLDER: run_folder if self._layout else self._folder,
        }
        try:
            return self._arguments.render(self._placeholder_values(design, setup) | paths)
        except ValueError as error:
            raise InputError(f"the command could not be started: {error}") from None

    def _prepare_folder(self, design: Design, setup: EvaluationSetup) -> dict[str, FileStamp | None]:
        """Write an evaluation's input files, and return the stamps of the copies in a private folder."""
        run_folder = self.run_folder(setup.scratch)
        run_folder.mkdir(parents=True, exist_ok=True)
        stamps = self._layout.build(run_folder, setup.hidden_files) if self._layout else {}
        for name, template in self._templates.items():
            (run_folder / name).write_bytes(template.render(self._placeholder_values(design, setup)))
            shutil.copymode(self._folder / name, run_folder / name)
        if "input" in self._arguments.placeholder_names():
            literals = self._restore_literals(design | setup.inputs)
            values = [*self._definition.design_space.flatten(literals), *(literals[n] for n in setup.inputs)]
            words = (str(int(value) if isinstance(value, bool) else value) for value in values)
            (run_folder / POINT_FILE).write_text(" ".join(words) + "\n", encoding="utf-8")
        return stamps

    def _read_by_name(
        self, folder: Path, run_folder: Path, offsets: TextOffsets, describe_streams: Callable[[], str]
    ) -> EvaluationOutcome:
        """Read each named output. A missing one fails the evaluation, but the others are kept."""
        outputs: dict[str, OutputValue] = {}
        causes = []
        for name, reader in self._definition.results.items():
            try:
                if reader.file is None:
                    outputs[name] = reader.read(run_folder / STDOUT_FILE)
                elif (offset := offsets[portable_path(reader.file)]) is None:
                    raise ValueError(f"the evaluation did not write {reader.file}; {describe_streams()}")
                else:
                    outputs[name] = reader.read(folder / reader.file, offset)
            except AmbiguousOutputError as error:
                return EvaluationOutcome(
                    cause=f"gave no output {name}: {error}", fatal_error=f"the output {name}: {error}"
                )
            except (OSError, ValueError) as error:
                causes.append(f"gave no output {name}: {error}")
        return EvaluationOutcome(results=outputs, cause=causes[0] if causes else None)

    def _read_by_position(self, run_folder: Path) -> EvaluationOutcome:
        """Read the objective and the constraints from the last line of the output file, or else of stdout."""
        definition, placeholders = self._definition, self._arguments.placeholder_names()
        path = run_folder / (OUTPUT_FILE if (run_folder / OUTPUT_FILE).is_file() else STDOUT_FILE)
        if "output" in placeholders and path.name != OUTPUT_FILE:
            cause = f"ended with exit status 0 without writing {{output}}; {_describe_streams(run_folder)}"
            return EvaluationOutcome(cause=cause)
        is_used_column = [word not in IGNORED_OUTPUT_TYPES for word in definition.output_types()]
        try:
            values = read_last_line(path, is_used_column)
        except ValueError as error:
            cause = f"ended with exit status 0 and {error}; {_describe_streams(run_folder)}"
            return EvaluationOutcome(cause=cause)
        is_nomad_style = definition.outputs is not None or "input" in placeholders
        if is_nomad_style and first_line_differs(path, is_used_column, values):
            return EvaluationOutcome(cause="gave two lines of outputs", fatal_error=AMBIGUOUS_OUTPUT_MESSAGE)
        return EvaluationOutcome(*definition.split_outputs(values))


def _escape_braces(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _describe_streams(run_folder: Path) -> str:
    return describe_printed_output(run_folder / STDOUT_FILE, run_folder / STDERR_FILE)
