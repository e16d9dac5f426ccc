"""A command as a shell reads it: where its operators are, and how a value stays text in it."""

import re
import shlex
import shutil

OPERATOR = re.compile(r"&&|\|\||\d?>>?|[<|&;`]|\$\(")
ASSIGNMENT = re.compile(r"\s*([A-Za-z_]\w*=)")
EXPANSION = re.compile(r"\$[A-Za-z_]\w*|(?<!\S)~/|(?<!\S)[\w./-]*\*\.\w+")
# Such a value means the same wherever it stands.
HARMLESS = re.compile(r"[\w@%+=:,./-]+", re.ASCII)


def unquoted(text: str) -> str:
    """With all that is quoted or escaped blanked out."""
    return re.sub(r"""\\.|'[^']*'|"(\\.|[^"\\])*\"""", "_", text, flags=re.DOTALL)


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


class Script:
    """Built from the left.

    A value that a shell could misread goes in through a variable, and is never parsed.
    """

    def __init__(self) -> None:
        self._text, self._assignments = "", list[str]()

    def __str__(self) -> str:
        return "".join(self._assignments) + self._text

    def add_text(self, text: str) -> None:
        self._text += text

    def add_value(self, value: str) -> None:
        if HARMLESS.fullmatch(value):
            self._text += value
            return
        name = f"asem_{len(self._assignments) + 1}"
        self._assignments.append(f"{name}={shlex.quote(value)}; ")
        forms = {"'": "'\"${%s}\"'", '"': "${%s}"}
        self._text += forms.get(self._open_quote(), '"${%s}"') % name

    def _open_quote(self) -> str:
        """The quote within which the text ends. Quoting starts afresh inside $(...)."""
        stack = [""]
        for mark in re.findall(r"""\\.|\$\(|[()'"]""", self._text, flags=re.DOTALL):
            if stack[-1] == "'":
                stack = stack[:-1] if mark.endswith("'") else stack
            elif mark == '"' == stack[-1] or (mark == ")" and stack[-1].endswith("(")):
                stack.pop()
            elif mark in ('"', "$(") or (mark in ("'", "(") and stack[-1] != '"'):
                stack.append(mark)
        return stack[-1]
