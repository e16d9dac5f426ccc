"""This module says why an evaluation failed, in the simulator's own words, and classifies such causes.

A cause is a message. For a command it has the form "error line — `command` what happened", where the error
line may be absent. The patterns that classify it are our own heuristics.
"""

import re
from pathlib import Path

from asem_cli.study.simulator.readers import EXCERPT_LENGTH, read_tail

SEARCHED_CHARACTERS, MAX_ERROR_LINE_LENGTH = 20_000, 160
# This matches a report of an error, but not "no error", "0 error" or a residual such as "error = 0.01".
ERROR_PATTERN = (
    r"(?<!no )(?<!\b0 )\berr(or)?\b(?!\s*[=:]\s*[-+]?\d*\.\d)|\w+(Error|Exception)\b|\bfatal\b"
    r"|\b(received|caught) signal\b|\bforrtl: severe\b"
)
# These lines say where a program died and never why, though they may well hold the word "error". They are
# the headings and the frames of the backtraces of gfortran, Intel Fortran, glibc, gdb, Java and Rust.
BACKTRACE_PATTERN = (
    r"(?i)\s*(backtrace for this error:|error termination\. backtrace:|(stack )?(backtrace|trace):?"
    r"|could not print backtrace.*|note: run with `RUST_BACKTRACE.*|image +pc +routine +line +source"
    r"|#\d+ +(0x[\da-f]+|\S+::|\?).*|\S+ +[\da-f]{8,16} +\S+ +\S+ +\S+|.*\[0x[\da-f]+\]|\s+at \S+)\s*"
)
FAILURE_WORD_PATTERN = (
    r"\b(fail|abort|diverg|singular|invalid|cannot|can't|could not|unable|denied|not found|no such)"
)
# An integer after one of these words is an error code. Any other number may differ from point to point.
ERROR_CODE_PREFIX = (
    r"(?:(?i:\b(?:i?err(?:or|no)?|code|status|signal|fatal|fail\w*|flag|info|abort\w*|stop))|\b[A-Z]{4,})"
)
NUMBER_PATTERN = r"(?<![\w.])[-+]?\d[\d.e+-]*"
# These errors lie in how the problem is set up, so no other point would avoid them.
SETUP_ERROR_PATTERNS = (
    r"could not be started|exit status (12[67]|9009)\b",
    r"(?i:licen[cs]e|permission denied|no such file|command not found|is not recognized as)",
    r"\b(Name|Import|ModuleNotFound|Attribute|Syntax|Indentation|Type|FileNotFound)Error\b",
    r"gave no number for \S+; it gave (?!.*\bnan\b)",
    r"returned named|must return a dict|must return \d+ numbers|has masked elements",
    # The command succeeded and printed numbers, but not where they were sought.
    r"^`.*gave [1-9]\d* values on its last line.*stdout: '.*\d",
    r"^`.*gave no \w+ .*(no match|no JSON|no column).*\d",
)
# These errors pass with time, so the same design may well work later.
TRANSIENT_ERROR_PATTERN = (
    r"(?i)licen[cs](e|ing)|flexlm|lmgrd|connection|network is|temporar|try again|resource busy|no space left"
    r"|quota exceeded|stale file handle|too many (requests|open files)|service unavailable|database is locked"
)


def describe_printed_output(stdout: Path, stderr: Path) -> str:
    """Quote the ends of stdout and stderr. `stdout` may be a log to which the command redirects it."""
    stdout_label = "stdout" if stdout.suffix == ".stdout" else stdout.name
    tails = {stdout_label: read_tail(stdout, EXCERPT_LENGTH), "stderr": read_tail(stderr, EXCERPT_LENGTH)}
    return ", ".join(f"{name}: {text!r}" for name, text in tails.items() if text) or "it printed nothing"


def prefix_with_error_line(cause: str, stdout: Path, stderr: Path) -> str:
    """Put before a cause the printed line that best explains it, since the simulator knows what went wrong.

    That is the last line that reports an error, or else the last with a word of failure, or else the last of
    stderr. Each search tries stderr before stdout, and passes over a backtrace.
    """
    stderr_lines, stdout_lines = (_last_lines_first(path) for path in (stderr, stdout))
    for pattern in (ERROR_PATTERN, FAILURE_WORD_PATTERN):
        for line in (*stderr_lines, *stdout_lines):
            if re.search(pattern, line, re.IGNORECASE):
                return _prefix_cause(line, cause)
    return _prefix_cause(stderr_lines[0], cause) if stderr_lines else cause


def failure_signature(cause: str) -> str:
    """Return what failures of one kind have in common: the cause without its command and its numbers.

    Those differ from point to point. Error codes and the exit status are kept.
    """
    error_line, has_error_line, rest = cause.partition(" — `")
    if has_error_line:
        exit_status = re.search(r"` ended with( exit status -?\d+)", rest)
        cause = error_line + (exit_status[1] if exit_status else "")
    code_or_number = rf"({ERROR_CODE_PREFIX}[ :=#(]*-?\d+(?![.\de]))|^`.*?` |{NUMBER_PATTERN}"
    return re.sub(code_or_number, lambda match: match[1] or "", cause, flags=re.DOTALL)


def is_setup_error(cause: str) -> bool:
    return any(re.search(pattern, cause, re.DOTALL) for pattern in SETUP_ERROR_PATTERNS)


def is_transient(cause: str) -> bool:
    """Return whether a failure may pass with time. The command is ignored: it may name a licence server."""
    return re.search(TRANSIENT_ERROR_PATTERN, re.sub(r"`.*` ", "", cause)) is not None


def _last_lines_first(path: Path) -> list[str]:
    lines = read_tail(path, SEARCHED_CHARACTERS).splitlines()[::-1]
    return [line for line in lines if line.strip() and not re.fullmatch(BACKTRACE_PATTERN, line)]


def _prefix_cause(line: str, cause: str) -> str:
    return f"{' '.join(line.split())[:MAX_ERROR_LINE_LENGTH]} — {cause}"
