"""The words of a command, with their placeholders."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from asem_cli.model.kinds import spell

BUILT_IN_PLACEHOLDERS = ("input", "output", "python")
SEED = "seed"
FORMAT = r"[<>^=]?[-+]?0?\d*(?:\.\d+)?[a-zA-Z%]?"


class Arguments:
    def __init__(self, words: list[str], variables: Iterable[str]) -> None:
        self.words = words
        names = "|".join(map(re.escape, [*variables, SEED]))
        # A doubled brace; a name with a format; or any name, so that a misspelt one is noticed.
        self._pattern = re.compile(rf"\{{\{{|\}}\}}|\{{({names})(?::({FORMAT}))?\}}|\{{([^\W\d]\w*)\}}")

    def used(self) -> set[str]:
        found = (each[1] or each[3] for word in self.words for each in self._pattern.finditer(word))
        return set(filter(None, found))

    def fill(self, values: Mapping[str, Any]) -> list[str]:
        def replace(found: re.Match[str]) -> str:
            if not (name := found[1] or found[3]):
                return found[0][0]
            value = values[name]
            if found[2]:
                return format(value, found[2])
            # argparse takes -4e-05 for a flag, and -0.00004 for a number.
            if isinstance(value, float) and value < 0 and "e" in repr(value):
                return np.format_float_positional(value, trim="0")
            return spell(value)

        return [self._pattern.sub(replace, word) for word in self.words]
