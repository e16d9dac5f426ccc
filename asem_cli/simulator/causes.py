"""Why a call failed: in the simulator's own words, and sorted into kinds."""

import re
from pathlib import Path

from asem_cli.simulator.readers import SHOWN_CHARACTERS, tail

SEARCHED_CHARACTERS, LONGEST_COMPLAINT = 20_000, 160
ERROR = r"(?<!no )(?<!\b0 )\berr(or)?\b(?!\s*[=:]\s*[-+]?\d*\.\d)|\w+(Error|Exception)\b|\bfatal\b"
TROUBLE = r"\b(fail|abort|diverg|singular|invalid|cannot|can't|could not|unable|denied|not found|no such)"
# A whole number after one of these tells causes apart. Any other may differ from point to point.
CODE = r"(?:(?i:\b(?:i?err(?:or|no)?|code|status|signal|fatal|fail\w*|flag|info|abort\w*|stop))|\b[A-Z]{4,})"
NUMBER = r"(?<![\w.])[-+]?\d[\d.e+-]*"
# Of the set-up, which no point can mend.
SETUP_FAULTS = (
    r"could not be started|exit status (12[67]|9009)\b",
    r"(?i:licen[cs]e|permission denied|no such file|command not found|is not recognized as)",
    r"\b(Name|Import|ModuleNotFound|Attribute|Syntax|Indentation|Type|FileNotFound)Error\b",
    r"gave no number for \S+; it gave (?!.*\bnan\b)",
    r"returned named results|must return a dict|must return \d+ numbers|has masked elements",
    # It ended well, and printed numbers with no complaint, but not where they were sought.
    r"^`.*gave [1-9]\d* values on its last line.*stdout: '.*\d",
    r"^`.*gave no result .*(no match|no JSON|no column).*\d",
)
# Of the moment, so that the same design may well work later.
TRANSIENT = (
    r"(?i)licen[cs](e|ing)|flexlm|lmgrd|connection|network is|temporar|try again|resource busy|no space left"
    r"|quota exceeded|stale file handle|too many (requests|open files)|service unavailable|database is locked"
)


def printed(stdout: Path, stderr: Path) -> str:
    source = "stdout" if stdout.suffix == ".stdout" else stdout.name
    texts = {source: tail(stdout, SHOWN_CHARACTERS), "stderr": tail(stderr, SHOWN_CHARACTERS)}
    return ", ".join(f"{name}: {text!r}" for name, text in texts.items() if text) or "it printed nothing"


def led_by_complaint(cause: str, stdout: Path, stderr: Path) -> str:
    """The simulator knows best what went wrong, so its words go first."""
    errors, output = (tail(path, SEARCHED_CHARACTERS).splitlines()[::-1] for path in (stderr, stdout))
    for pattern in (ERROR, TROUBLE):
        for line in (*errors, *output):
            if re.search(pattern, line, re.IGNORECASE):
                return _led(line, cause)
    return _led(errors[0], cause) if errors else cause


def failure_kind(cause: str) -> str:
    """Without the command and the numbers, which differ from point to point."""
    complaint, has_complaint, rest = cause.partition(" — `")
    if has_complaint:
        cause = complaint + "".join(re.findall(r"` ended with( exit status -?\d+)", rest)[:1])
    code_or_number = rf"({CODE}[ :=#(]*-?\d+(?![.\de]))|^`.*?` |{NUMBER}"
    return re.sub(code_or_number, lambda found: found[1] or "", cause, flags=re.DOTALL)


def is_setup_fault(cause: str) -> bool:
    return any(re.search(pattern, cause, re.DOTALL) for pattern in SETUP_FAULTS)


def is_transient(cause: str) -> bool:
    """The command's own words do not count, since they may name a licence server."""
    return re.search(TRANSIENT, re.sub(r"`.*` ", "", cause)) is not None


def _led(line: str, cause: str) -> str:
    return f"{' '.join(line.split())[:LONGEST_COMPLAINT]} — {cause}"
