"""Input decks. Each keeps its encoding, its line ends and its own single braces."""

import re
import traceback
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, TemplateSyntaxError, meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.files.text import find_encoding, spell
from asem_cli.formulas.names import find_column

# Jinja makes all line ends alike. In a deck that mixes them, one of these stands in for each carriage return.
# They count as white space, as it does, within a tag.
RETURNS = "\x1c\x1d\x1e\x1f"
# Stands in for a # after a brace that opens no comment.
HASH = "\U0010fffd"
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
        self.text = text
        self._return = next((each for each in RETURNS if each not in text), "\r")
        text = _hide_false_comments(text)
        self.warnings = [f"{shown}, {each}" for each in _doubtful_comments(text)]
        environment = ImmutableSandboxedEnvironment(
            undefined=StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence=min(endings) if len(endings) == 1 else "\n",
            finalize=_printed,
        )
        environment.globals = {name: environment.globals[name] for name in KEPT_GLOBALS}
        try:
            tree = environment.parse(text.replace("\r", self._return) if len(endings) > 1 else text)
            self.used: set[str] = meta.find_undeclared_variables(tree)
            self._template = environment.from_string(tree)
        except TemplateSyntaxError as error:
            hint = "to keep a deck's own {{ or {%, put it between {% raw %} and {% endraw %}"
            raise InputError(f"{shown}, line {error.lineno}: {error.message} ({hint})") from None
        # A name that is set in a branch counts as undeclared, though every branch may set it.
        known = {*names, *(node.name for node in tree.find_all(nodes.Name) if node.ctx == "store")}
        for node in tree.find_all(nodes.Name):
            if node.name in self.used and node.name not in known:
                raise InputError(f"{shown}, line {node.lineno}: {unknown('variable', node.name, names)}")
            if node.name in names and node.name in KEPT_GLOBALS:
                self.used.add(node.name)

    def render(self, values: Mapping[str, Any]) -> bytes:
        try:
            text = (
                self._template.render({name: _for_deck(each) for name, each in values.items()})
                .replace(self._return, "\r")
                .replace(HASH, "#")
            )
            return text.encode(self._encoding, self._errors)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == "<template>"]
            raise InputError(f"{self._shown}{lines[-1] if lines else ''}: {error}") from None


class Columns:
    """Rows of a table, as a deck sees them: by column, by number, or one after another."""

    def __init__(self, columns: dict[str, Any]) -> None:
        self._columns, self._first = columns, next(iter(columns.values()))

    def __getitem__(self, key: str | int | slice) -> Any:
        if isinstance(key, str):
            return self._columns[find_column(key, self._columns) or key]
        return Columns({name: cells[key] for name, cells in self._columns.items()})

    def __len__(self) -> int:
        return len(self._first)

    def __iter__(self) -> Iterator[Any]:
        return (self[row] for row in range(len(self)))

    def __eq__(self, other: object) -> bool:
        return bool(self._first == other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return str(_printed(self._first))


def _for_deck(value: Any) -> Any:
    return Columns(value) if isinstance(value, dict) else value


def _printed(value: Any) -> Any:
    """A list is printed as its elements, with spaces between."""
    if isinstance(value, list):
        return " ".join(map(spell, value))
    return spell(value) if isinstance(value, bool) else value


def _hide_false_comments(text: str) -> str:
    """A shell's ${#list} opens no comment, and nor does a {# that nothing closes."""
    text = text.replace("${#", "${" + HASH)
    closed, mark, rest = text.rpartition("#}")
    return closed + mark + rest.replace("{#", "{" + HASH)


def _doubtful_comments(text: str) -> Iterator[str]:
    """Those that look like the deck's own syntax, as OpenFOAM's {#include does."""
    for found in re.finditer(r"(?s)\{%-?\s*raw\b.*?endraw\s*-?%\}|\{#(.*?)#\}", text):
        inside = found[1] or ""
        if inside.startswith("include") or (re.match(r"\w", inside) and "\n" in inside):
            first, last = (text.count("\n", 0, place) + 1 for place in found.span())
            yield (
                f"lines {first} to {last}: "
                f"all from {found[0].split()[0][:30]} to #}} is dropped as a comment; "
                "if it is the deck's own text, put a space between { and #"
            )
