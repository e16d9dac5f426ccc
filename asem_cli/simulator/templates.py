"""Input decks. Each keeps its encoding, its line ends and its own single braces."""

import io
import re
import traceback
from collections.abc import Collection, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, TemplateSyntaxError, meta, nodes, pass_context
from jinja2.runtime import Macro
from jinja2.sandbox import ImmutableSandboxedEnvironment

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.files.text import find_encoding, spell
from asem_cli.formulas.names import find_column

# Jinja makes all line ends alike. In a deck that mixes them, one of these stands in for each carriage return.
# They count as white space, as it does, within a tag.
RETURNS = "\x1c\x1d\x1e\x1f"
# Stands in for a # after a brace that opens no comment.
HASH = "\U0010fffd"
OWN_HASH = re.compile(r"""(?<=\$\{)#|(?<=\{)#(?=s?include\w*\s*["(<$]|(calc|codeStream|eval)\s*["{#])""")
KEPT_GLOBALS = ("range", "namespace", "dict")
# These hold for a deck as it is written, and as it is rendered.
MAX_DECK_BYTES, MAX_DECK_LINES, MAX_LOOP_TURNS = 200_000_000, 5_000_000, 2_000_000
MAX_INTEGER_BITS = 10_000


class _BoundedEnvironment(ImmutableSandboxedEnvironment):
    """This sandbox also bounds the work of one rendering, which no `timeout` covers."""

    intercepted_binops = frozenset(("*", "**"))
    turns = 0

    def counted(self, items: Any) -> Any:
        """Charge a loop before it begins, so that too much work is refused at once."""
        items = items if isinstance(items, Sized) else list(items)
        self._charge(len(items))
        return items

    def call(self, context: Any, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        self._charge(isinstance(function, Macro))
        return super().call(context, function, *arguments, **keywords)

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        if operator == "**" and isinstance(left, int) and isinstance(right, int):
            if right * (left.bit_length() - 1) > MAX_INTEGER_BITS:
                raise OverflowError(f"{left} ** {right} is too large")
        elif operator == "*" and (isinstance(left, str | list) or isinstance(right, str | list)):
            items, count = (left, right) if isinstance(left, str | list) else (right, left)
            _refuse_past_limits(len(items) * count if isinstance(count, int) else 0, 0)
        return super().call_binop(context, operator, left, right)

    def _charge(self, turns: int) -> None:
        self.turns += turns
        if self.turns > MAX_LOOP_TURNS:
            raise OverflowError(f"its loops take more than the limit of {MAX_LOOP_TURNS:,} turns")


def _refuse_past_limits(size: int, lines: int) -> None:
    if size > MAX_DECK_BYTES or lines > MAX_DECK_LINES:
        raise OverflowError(
            f"it is past the limit of {MAX_DECK_BYTES // 10**6} MB or {MAX_DECK_LINES:,} lines"
        )


class Deck:
    def __init__(self, path: Path, shown: str, names: Collection[str]) -> None:
        with path.open("rb") as file:
            raw = file.read(MAX_DECK_BYTES + 1)
        try:
            _refuse_past_limits(len(raw), raw.count(b"\n"))
        except OverflowError as error:
            raise InputError(f"{shown}: {error}; keep its fixed part in a file of its own") from None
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
        _refuse_doubtful_comments(text, shown)
        environment = self._environment = _BoundedEnvironment(
            undefined=StrictUndefined,
            keep_trailing_newline=True,
            newline_sequence=min(endings) if len(endings) == 1 else "\n",
            finalize=_printed,
        )
        environment.globals = {name: environment.globals[name] for name in KEPT_GLOBALS}
        try:
            tree = environment.parse(text.replace("\r", self._return) if len(endings) > 1 else text)
            self.used: set[str] = meta.find_undeclared_variables(tree)
            for loop in list(tree.find_all(nodes.For)):
                loop.iter = nodes.Filter(loop.iter, "counted", [], [], None, None, lineno=loop.lineno)
            # Jinja would apply a plain filter to a constant list once, when it compiles the deck.
            environment.filters["counted"] = pass_context(lambda _, items: environment.counted(items))
            self._template = environment.from_string(tree.set_environment(environment))  # type: ignore[arg-type]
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
        self._environment.turns, rendered, size, lines = 0, io.StringIO(newline=""), 0, 0
        try:
            for piece in self._template.generate({name: _for_deck(each) for name, each in values.items()}):
                size, lines = size + rendered.write(piece), lines + piece.count("\n")
                _refuse_past_limits(size, lines)
            text = rendered.getvalue().replace(self._return, "\r").replace(HASH, "#")
            return text.encode(self._encoding, self._errors)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            places = [f", line {frame.lineno}" for frame in frames if frame.filename == "<template>"]
            raise InputError(f"{self._shown}{places[-1] if places else ''}: {error}") from None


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
    """A shell's ${#list} opens no comment. Nor does OpenFOAM's {#include, or a {# that nothing closes."""
    text = OWN_HASH.sub(HASH, text)
    closed, mark, rest = text.rpartition("#}")
    return closed + mark + rest.replace("{#", "{" + HASH)


def _refuse_doubtful_comments(text: str, shown: str) -> None:
    """A comment that begins with no space and spans lines may be the deck's own text."""
    for found in re.finditer(r"(?s)\{%-?\s*raw\b.*?endraw\s*-?%\}|\{#(.*?)#\}", text):
        if re.match(r"\w", found[1] or "") and "\n" in found[1]:
            first, last = (text.count("\n", 0, place) + 1 for place in found.span())
            raise InputError(
                f"{shown}, lines {first} to {last}: "
                f"all from {found[0].split()[0][:30]} to #}} would be dropped "
                "as a comment. If it is one, put a space after {#. If not, put a space between { and #"
            )
