"""Passwords and tokens that a model is given, and their masking in all that we store or show."""

import mmap
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from asem_cli.simulator.mentions import is_code, source_text

MASK = "***"
SECRET_WORD = (
    r"(?:pass(?:word|wd|phrase)|secret|token|credentials?|(?:api|access|private|licen[cs]e)[-_]?key"
    r"|(?<![a-z])(?:pass|auth)|[-_;]pwd)"
)
# Such as SECRET_KEY, OPENAI_KEY or DB_PASSWORD_PROD, and not PASSWORD_FILE.
SECRET_NAME = (
    rf"(?:{SECRET_WORD}|(?<!sort)(?<!-)[-_]key|_pat)(?:[-_](?!file|path|dir|sock|limit|count)[a-z\d]+)?"
)
SECRET_VARIABLE = re.compile(f"{SECRET_NAME}$", re.IGNORECASE)
# A value with a brace or a dollar sign is filled in later, and one with a bracket is code.
VALUE = r"""(?:"([^"${\n]+)"|'([^'{\n]+)'|([^\s"'${(&;|<>]+)(?![^\s"'&;|<>]))"""
WRITTEN_SECRETS = (
    re.compile(rf"""{SECRET_NAME}["']?[ \t]*[=:][ \t]*{VALUE}""", re.IGNORECASE),
    re.compile(
        rf"(?:(?<!\S)--?[\w-]*{SECRET_NAME}|\bBearer|Authorization: *(?:Basic|token))\s+(?!-){VALUE}", re.I
    ),
    re.compile(r"://[^/\s:@]*:([^/\s@${]+)@"),
    re.compile(r"""(?<!\S)(?:-u|--user)[ =]["']?[\w.@-]+:([^\s"'${]+)"""),
)
# Masking a shorter value, such as 1 or "on", would garble every message.
SHORTEST_SECRET, SHORTEST_NUMERIC_SECRET, SHORTEST_FRAGMENT = 4, 6, 4


def secrets_in_text(text: str) -> set[str]:
    """Find the values that a command, a script or a file of settings gives as passwords or tokens."""
    found = (
        each for pattern in WRITTEN_SECRETS for match in pattern.finditer(text) for each in match.groups()
    )
    return set(filter(_is_maskable, found))


def secrets_in_file(path: Path) -> set[str]:
    """Find those in its text. A file such as token.txt holds nothing else."""
    text = source_text(path)
    is_one = SECRET_VARIABLE.search(path.stem) and len(text.split()) == 1 and not is_code(path)
    return set(filter(_is_maskable, text.split())) if is_one else secrets_in_text(text)


def secrets_in_environment() -> set[str]:
    named = {value for name, value in os.environ.items() if SECRET_VARIABLE.search(name)}
    return set(filter(_is_maskable, named)) | secrets_in_text("\n".join(os.environ.values()))


def _is_maskable(value: str | None) -> bool:
    if value is None or value.lower() in ("true", "false", "none", "null", "bearer", "basic", "token"):
        return False
    return len(value) >= (SHORTEST_NUMERIC_SECRET if value.isdecimal() else SHORTEST_SECRET)


class Secrets:
    """This masks some secret values, as a continuous-integration service does in its logs."""

    def __init__(self, values: Iterable[str]) -> None:
        # A message may show one as Python's literal, or a line of it alone.
        forms = (form for each in values for form in (each, repr(each)[1:-1], *each.splitlines()))
        self._values = sorted(set(filter(_is_maskable, forms)), key=lambda each: (-len(each), each))

    def masked(self, text: str) -> str:
        for value in self._values:
            text = text.replace(value, MASK)
        # A quotation of a program's output may begin or end in the middle of one.
        for value in self._values:
            for length in range(min(len(value) - 1, len(text)), SHORTEST_FRAGMENT - 1, -1):
                head, tail = value[:length], value[-length:]
                text = text.replace(f"'{tail}", f"'{MASK}").replace(f'"{tail}', f'"{MASK}')
                text = text.replace(f"{head}'", f"{MASK}'").replace(f"{head} — ", f"{MASK} — ")
        return text

    def mask_file(self, path: Path) -> None:
        """Overwrite each in place, so that a large file is not loaded and a binary one keeps its layout."""
        if not self._values:
            return
        with suppress(OSError, ValueError), path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
            for value in map(os.fsencode, self._values):
                start = content.find(value, 0)
                while start >= 0:
                    content[start : start + len(value)] = b"*" * len(value)
                    start = content.find(value, start + len(value))
