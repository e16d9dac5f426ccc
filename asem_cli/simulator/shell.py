"""A command as a shell reads it: where its operators are."""

import re
import shutil

from asem_cli.system import system

OPERATOR = re.compile(r"&&|\|\||\d?>>?|[<|&;`]|\$\(")
ASSIGNMENT = re.compile(r"\s*([A-Za-z_]\w*=)")
EXPANSION = re.compile(r"\$[A-Za-z_]\w*|(?<!\S)~/|(?<!\S)[\w./-]*\*\.\w+")


def unquoted(text: str) -> str:
    """With all that is quoted or escaped blanked out."""
    return system.QUOTED.sub("_", text)


def find_operator(text: str) -> str | None:
    """The first thing in a command that only a shell could carry out."""
    if assignment := ASSIGNMENT.match(text):
        return assignment[1]
    found = OPERATOR.search(unquoted(text))
    return found[0] if found else None


def find_doubtful(text: str) -> str | None:
    """The first thing that a shell would treat otherwise, though a program may well take it as it is."""
    plain = unquoted(text)
    if found := EXPANSION.search(plain):
        return found[0]
    firsts: list[str] = re.findall(r"\n\s*(\S+)", plain.strip())
    return next((word for word in firsts if word.startswith("./") or shutil.which(word)), None)
