"""The words of a command, with their placeholders."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import unknown
from asem_cli.files.text import spell
from asem_cli.formulas.names import find_column
from asem_cli.system import system

BUILT_IN_PLACEHOLDERS = ("input", "output", "python")
# What a command or a deck knows of its call. A variable of the same name goes first.
SEED, WORKER = "seed", "worker"
FORMAT = r"[<>^=]?[-+]?0?\d*(?:\.\d+)?[a-zA-Z%]?"


class Arguments:
    def __init__(
        self,
        words: list[str],
        variables: Iterable[str],
        *,
        in_shell: bool = False,
        unquoted: Collection[str] = (),
    ) -> None:
        """For a shell, the one word is the whole command. An `unquoted` word is dropped if it is empty."""
        self._words, self._in_shell, self._unquoted = words, in_shell, unquoted
        names = "|".join(map(re.escape, [*variables, SEED, WORKER]))
        # Any other name is matched too, so that a misspelt one is noticed. But ${HOME} is the shell's.
        other = (r"(?<!\$)" if in_shell else "") + r"\{(?P<other>[^\W\d]\w*)\}"
        own = rf"\{{(?P<name>{names})(?P<path>(?:\.\w+|\[-?\d+\])*)(?::(?P<form>{FORMAT}))?\}}"
        self._pattern = re.compile(rf"\{{\{{|\}}\}}|{own}|{other}")

    def used(self) -> set[str]:
        found = (
            each["name"] or each["other"] for word in self._words for each in self._pattern.finditer(word)
        )
        return set(filter(None, found))

    def blanked(self, text: str) -> str:
        """Without its placeholders, whose formats may look like a shell's operators."""
        return self._pattern.sub(lambda found: found[0][0] if found[0] in ("{{", "}}") else "_", text)

    def fill(self, values: Mapping[str, Any]) -> list[str]:
        """A vector that stands alone becomes an argument for each element.

        Within a word, commas part them.
        """
        if self._in_shell:
            return [*system.SHELL, self._script(self._words[0], values)]
        filled: list[str] = []
        for word in self._words:
            if (found := self._pattern.fullmatch(word)) and found["name"]:
                texts = _texts(found, values)
            else:
                texts = [self._pattern.sub(lambda each: ",".join(_texts(each, values)), word)]
            filled += [text for text in texts if len(text) or word not in self._unquoted]
        system.refuse_arguments(filled or [""])
        return filled

    def _script(self, text: str, values: Mapping[str, Any]) -> str:
        script, end = system.Script(), 0
        for found in self._pattern.finditer(text):
            script.add_text(text[end : found.start()])
            end = found.end()
            is_alone = (
                not text[found.start() - 1 : found.start()].strip() and text[end : end + 1] in " \n;|&<>)"
            )
            for place, each in enumerate(_texts(found, values)):
                script.add_text("" if not place else " " if is_alone else ",")
                is_value = (found["name"] or found["other"]) and len(each)
                (script.add_value if is_value else script.add_text)(each)
        script.add_text(text[end:])
        return str(script)


def _texts(found: re.Match[str], values: Mapping[str, Any]) -> list[str]:
    if not (name := found["name"] or found["other"]):
        return [found[0][0]]
    value, path = values[name], found["path"] or ""
    columns, indices = re.findall(r"\.(\w+)", path), re.findall(r"\[(-?\d+)\]", path)
    if isinstance(value, dict):  # a row of a table, which is known by its first cell
        column = find_column(columns[0], value) if columns else next(iter(value))
        if column is None:
            raise LookupError(f"{found[0]}: {unknown('column', columns[0], value)}")
        value, columns = value[column], columns[1:]
    for index in map(int, indices):
        if not isinstance(value, list) or not -len(value) <= index < len(value):
            raise LookupError(f"{found[0]}: {name} has no such element; they count from 0")
        value = value[index]
    if columns:
        raise LookupError(f"{found[0]}: {name} has no such column")
    return [_spelt(each, found["form"]) for each in (value if isinstance(value, list) else [value])]


def _spelt(value: Any, form: str | None) -> str:
    if form:
        return format(value, form)
    # argparse takes -4e-05 for a flag, and -0.00004 for a number.
    if isinstance(value, float) and value < 0 and "e" in repr(value):
        return np.format_float_positional(value, trim="0")
    return spell(value)
