"""The words of a command, with their placeholders."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from asem_cli.model.kinds import spell
from asem_cli.model.shell import Script

BUILT_IN_PLACEHOLDERS = ("input", "output", "python")
# What a command or a deck knows of its call. A variable of the same name goes first.
SEED, WORKER = "seed", "worker"
FORMAT = r"[<>^=]?[-+]?0?\d*(?:\.\d+)?[a-zA-Z%]?"


class Arguments:
    def __init__(self, words: list[str], variables: Iterable[str], *, in_shell: bool = False) -> None:
        """For a shell, the one word is the whole command."""
        self._words, self._in_shell = words, in_shell
        names = "|".join(map(re.escape, [*variables, SEED, WORKER]))
        # Any other name is matched too, so that a misspelt one is noticed. But ${HOME} is the shell's.
        other = r"(?<!\$)\{([^\W\d]\w*)\}" if in_shell else r"\{([^\W\d]\w*)\}"
        self._pattern = re.compile(rf"\{{\{{|\}}\}}|\{{({names})(?::({FORMAT}))?\}}|{other}")

    def used(self) -> set[str]:
        found = (each[1] or each[3] for word in self._words for each in self._pattern.finditer(word))
        return set(filter(None, found))

    def blanked(self, text: str) -> str:
        """Without its placeholders, whose formats may look like a shell's operators."""
        return self._pattern.sub("_", text)

    def fill(self, values: Mapping[str, Any]) -> list[str]:
        if not self._in_shell:
            return ["".join(text for text, _ in self._pieces(word, values)) for word in self._words]
        script = Script()
        for text, is_value in self._pieces(self._words[0], values):
            (script.add_value if is_value else script.add_text)(text)
        return ["sh", "-c", str(script)]

    def _pieces(self, word: str, values: Mapping[str, Any]) -> Iterator[tuple[str, bool]]:
        """Each piece of the filled word, and whether it is a value."""
        end = 0
        for found in self._pattern.finditer(word):
            yield word[end : found.start()], False
            name, end = found[1] or found[3], found.end()
            yield (_spelt(values[name], found[2]), True) if name else (found[0][0], False)
        yield word[end:], False


def _spelt(value: Any, form: str | None) -> str:
    if form:
        return format(value, form)
    # argparse takes -4e-05 for a flag, and -0.00004 for a number.
    if isinstance(value, float) and value < 0 and "e" in repr(value):
        return np.format_float_positional(value, trim="0")
    return spell(value)
