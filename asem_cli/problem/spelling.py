"""Listed values reach the model as they were written, where their type alone would lose that."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from asem_cli.files.document import Quoted
from asem_cli.files.fields import SWITCHES
from asem_cli.problem.kinds import parse_choice

# A variable or an input, and the column if it is a table.
Source = tuple[str, str | None]
# Among labels, 1.10 may be a version.
TRAILING_ZERO = re.compile(r"\d+\.\d+0")


class SwitchText(str):
    """This is a word such as `no` or `FALSE`, which prints as it is and has the truth value that it means."""

    def __bool__(self) -> bool:
        return SWITCHES[self.lower()]

    def __float__(self) -> float:
        return float(bool(self))

    def __eq__(self, other: object) -> bool:
        return bool(self) == other if isinstance(other, int) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __mul__(self, factor: Any) -> Any:
        return bool(self) * factor

    __rmul__, __hash__ = __mul__, str.__hash__


class WrittenNumber(float):
    """This is a number that prints as it was written."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text


class Spelling:
    """This maps the values of a design and its context to those that the model is given."""

    def __init__(self, stated: Mapping[str, Any], *, is_for_text: bool) -> None:
        """`stated` is the problem as it was read. `is_for_text` is true of a command with its decks."""
        written = defaultdict[Source, list[str]](list)
        for source, text, is_label in _written_cells(stated):
            if is_label or not TRAILING_ZERO.fullmatch(text):
                written[source].append(text)
        self._given: dict[tuple[Source, str], Any] = {}
        for source, texts in written.items():
            are_switches = all(text.lower() in SWITCHES for text in texts)
            for text in set(texts):
                value = parse_choice(text)
                keeps_text = is_for_text if isinstance(value, bool) else are_switches
                if keeps_text:
                    self._given[source, repr(value)] = SwitchText(text)
                elif is_for_text and TRAILING_ZERO.fullmatch(text):
                    self._given[source, repr(value)] = WrittenNumber(text)

    def __call__(self, values: dict[str, Any]) -> dict[str, Any]:
        if not self._given:
            return values
        return {name: self._respelt(name, None, value) for name, value in values.items()}

    def _respelt(self, name: str, column: str | None, value: Any) -> Any:
        if isinstance(value, dict):
            return type(value)({key: self._respelt(name, key, cell) for key, cell in value.items()})
        if isinstance(value, list):
            return [self._respelt(name, column, each) for each in value]
        return self._given.get(((name, column), repr(value)), value)


def _written_cells(stated: Mapping[str, Any]) -> Iterator[tuple[Source, str, bool]]:
    """Yield each listed value that has no quotes, with its source and whether it stands among labels."""
    for name, variable in stated["variables"].items():
        for key in ("values", "choices", "table"):
            yield from (
                ((name, column), text, key == "choices") for column, text in _cells(variable.get(key))
            )
    for name, value in (stated.get("data") or {}).items():
        yield from (((name, column), text, False) for column, text in _cells(value))
    for key in ("scenarios", "fidelities"):
        yield from (((str(name), None), text, False) for name, text in _cells(stated.get(key)))


def _cells(value: Any, column: str | None = None) -> Iterator[tuple[str | None, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _cells(each, key)
    elif isinstance(value, list):
        for each in value:
            yield from _cells(each, column)
    elif isinstance(value, str) and not isinstance(value, Quoted):
        yield column, value
