"""Input decks. Each keeps its encoding, its line ends and its own single braces."""

import re
import traceback
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, TemplateSyntaxError, meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from asem_cli.engine.errors import InputError, unknown
from asem_cli.files.text import find_encoding
from asem_cli.model.kinds import spell

# Jinja makes all line ends alike. In a deck that mixes them, this stands in for each carriage return.
RETURN = "\U0010fffd"
KEPT_GLOBALS = ("range", "namespace", "dict")


class Deck:
    def __init__(self, path: Path, shown: str, names: Collection[str]) -> None:
        raw = path.read_bytes()
        self._shown, self._encoding = shown, find_encoding(raw)
        self._errors = "surrogateescape" if self._encoding in ("utf-8", "cp1252") else "surrogatepass"
        try:
            text = raw.decode(self._encoding, self._errors)
        except UnicodeError:
            raise InputError(f"{shown}: not a text file") from None
        endings: Any = set(re.findall(r"\r\n|\r|\n", text))
        environment = ImmutableSandboxedEnvironment(
            undefined=StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence=min(endings) if len(endings) == 1 else "\n",
            finalize=lambda value: spell(value) if isinstance(value, bool) else value,
            # A shell's ${#list} opens no comment.
            comment_start_string="{#" if "#}" in text and "${#" not in text else "{#" + RETURN * 2,
        )
        environment.globals = {name: environment.globals[name] for name in KEPT_GLOBALS}
        try:
            tree = environment.parse(text.replace("\r", RETURN) if len(endings) > 1 else text)
            self.used: set[str] = meta.find_undeclared_variables(tree)
            self._template = environment.from_string(tree)
        except TemplateSyntaxError as error:
            hint = "to keep a deck's own {{ or {%, put it between {% raw %} and {% endraw %}"
            raise InputError(f"{shown}, line {error.lineno}: {error.message} ({hint})") from None
        for node in tree.find_all(nodes.Name):
            if node.name in self.used and node.name not in names:
                raise InputError(f"{shown}, line {node.lineno}: {unknown('variable', node.name, names)}")
            if node.name in names and node.name in KEPT_GLOBALS:
                self.used.add(node.name)

    def render(self, values: Mapping[str, Any]) -> bytes:
        try:
            return self._template.render(values).replace(RETURN, "\r").encode(self._encoding, self._errors)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == "<template>"]
            raise InputError(f"{self._shown}{lines[-1] if lines else ''}: {error}") from None
