"""The kinds of variable. Each stands between the user's values and one coordinate of the search."""

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from asem_cli.engine.core.space import INTEGER_HORIZON, Vector
from asem_cli.files.document import Quoted
from asem_cli.files.fields import CODE, DECIMAL, parse_integer, parse_text
from asem_cli.formulas.tree import Array, as_row

Choice = bool | int | float | str
# A column of a table with more different texts than this is only its rows' names.
MAX_TEXTS = 30


def parse_choice(value: Any) -> Choice:
    """Return a number or a boolean if it is written as one, without quotes. Anything else is text."""
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = parse_text(value)
    if text.lower() in ("true", "false") and not isinstance(value, Quoted):
        return text.lower() == "true"
    if isinstance(value, Quoted) or not DECIMAL.fullmatch(text) or math.isinf(float(text)):
        return text
    return parse_integer(text) if text.lstrip("+-").replace("_", "").isdigit() else float(text)


def with_codes_quoted(cells: Any) -> Any:
    """A number such as 0012 is a code, and so is every whole number that is listed with it."""
    if not isinstance(cells, list) or not any(
        isinstance(each, str) and CODE.fullmatch(each) for each in cells
    ):
        return cells
    return [Quoted(each) if isinstance(each, str) and each.isdecimal() else each for each in cells]


class Real:
    is_integer = is_unordered = False
    # The coordinate at which its value is 0.
    zero = 0.0

    def __init__(self, low: float, high: float) -> None:
        # In the search's coordinates.
        self.limits = low, high

    @property
    def middle(self) -> float:
        low, high = self.limits
        if self.is_integer:
            low, high = (
                rounded(end) if math.isfinite(end) else end
                for rounded, end in ((math.ceil, low), (math.floor, high))
            )
        # A bound such as 1e308 stands for none, and its middle is no place to start.
        middle = low / 2 + high / 2 if max(-low, high) < INTEGER_HORIZON else min(max(0.0, low), high)
        return float(math.floor(middle) if self.is_integer and math.isfinite(middle) else middle)

    def decode(self, coordinate: float) -> Choice:
        """The value that the user's code receives."""
        return coordinate

    def encode(self, value: Choice) -> float | None:
        """The coordinate of a value, or None if the variable cannot take it."""
        if isinstance(value, str | bool) or not math.isfinite(value):
            return None
        coordinate = self._place(value)
        is_valid = self.limits[0] <= coordinate <= self.limits[1]
        return coordinate if is_valid and (coordinate.is_integer() or not self.is_integer) else None

    def nearest(self, value: Choice) -> float | None:
        """Like `encode`, but a number may lie between its values, or beyond its bounds."""
        if (coordinate := self.encode(value)) is not None or isinstance(value, str | bool):
            return coordinate
        return place if math.isfinite(value) and math.isfinite(place := self._place(value)) else None

    @property
    def listed(self) -> dict[str | None, list[Any]]:
        """The values that it lists: its own under None, and those of each column."""
        return {}

    def cells(self, values: Sequence[Choice], column: str | None) -> list[Any]:
        """What these values stand for in a column."""
        return list(values)

    def relaxed(self, coordinates: Vector, column: str | None) -> Array:
        """Like `decode`, for many coordinates, which may lie between its values."""
        return coordinates

    def numbers(self, columns: Sequence[str] | None) -> Vector | None:
        """For a catalogue of numbers: a row for each value, with these columns or else all."""
        return None

    def _place(self, value: float) -> float:
        return float(value)


class Integer(Real):
    is_integer = True

    def decode(self, coordinate: float) -> Choice:
        return int(coordinate)


class Logarithmic(Real):
    zero = math.nan

    def __init__(self, low: float, high: float) -> None:
        super().__init__(math.log10(low), math.log10(high))
        self._low, self._high = low, high

    def decode(self, coordinate: float) -> Choice:
        # The last digits are the logarithm's round-off, and would turn 4700 into 4699.999999999999.
        return min(max(float(f"{10**coordinate:.13g}"), self._low), self._high)

    def relaxed(self, coordinates: Vector, column: str | None) -> Array:
        return 10**coordinates

    def _place(self, value: float) -> float:
        return math.log10(value) if value > 0 else math.nan


class Stepped(Real):
    """lower + k·step, computed in decimals so that 0.35 is not 0.35000000000000003."""

    is_integer = True

    def __init__(self, low: float, high: float, step: float, *, is_whole: bool) -> None:
        self._low, self._step, self._type = (
            Decimal(repr(low)),
            Decimal(repr(step)),
            int if is_whole else float,
        )
        # A step such as 1/3 is rounded, and must still reach the upper bound.
        count = (Decimal(repr(high)) - self._low) / self._step + Decimal("1e-9")
        super().__init__(0.0, float(math.floor(count)) if high < math.inf else high)
        self._high, self.zero = high, -low / step

    def decode(self, coordinate: float) -> Choice:
        value: float = self._type(self._low + int(coordinate) * self._step)
        return min(value, self._high)

    def relaxed(self, coordinates: Vector, column: str | None) -> Array:
        values = float(self._low) + coordinates * float(self._step)
        decimals = -min(int(each.as_tuple().exponent) for each in (self._low, self._step))
        return np.where(coordinates % 1 == 0, values.round(min(decimals, 15)), values)

    def _place(self, value: float) -> float:
        count = float((Decimal(repr(value)) - self._low) / self._step)
        return float(round(count)) if abs(count - round(count)) < 1e-6 else count


class Catalogue(Real):
    is_integer = True

    def __init__(self, values: Sequence[Choice]) -> None:
        super().__init__(0.0, len(values) - 1.0)
        self.values = list(values)
        self._arrays: dict[str | None, Array] = {}
        # Python takes True for 1, and a model may not.
        self._places = {(isinstance(each, bool), each): float(place) for place, each in enumerate(values)}

    def decode(self, coordinate: float) -> Choice:
        return self.values[int(coordinate)]

    def encode(self, value: Choice) -> float | None:
        return self._places.get((isinstance(value, bool), value))

    @property
    def listed(self) -> dict[str | None, list[Any]]:
        return {None: self.values}

    def relaxed(self, coordinates: Vector, column: str | None) -> Array:
        if column not in self._arrays:
            self._arrays[column] = as_row(self.listed[column])[0]
        values = self._arrays[column]
        if values.dtype == object:
            found: Array = values[np.rint(coordinates).astype(int).clip(0, len(values) - 1)]
            return found
        return np.interp(coordinates, np.arange(len(values)), values)

    def numbers(self, columns: Sequence[str] | None) -> Vector | None:
        is_numeric = not self.is_unordered and all(map(_is_number, self.values))
        return np.array(self.values, dtype=float)[:, None] if is_numeric else None

    def _place(self, value: float) -> float:
        """Within a catalogue of numbers that is in their order."""
        if self.is_unordered or isinstance(self, Rows) or not all(map(_is_number, self.values)):
            return math.nan
        order = np.argsort(values := np.array(self.values, dtype=float))
        is_sorted = (abs(np.diff(order)) == 1).all()
        return float(np.interp(value, values[order], order, math.nan, math.nan)) if is_sorted else math.nan


class Boolean(Catalogue):
    def __init__(self) -> None:
        super().__init__([False, True])


class Labels(Catalogue):
    is_unordered = True


class Rows(Catalogue):
    """The rows of a table, each known by its first cell.

    They are put in order of size, so that alike ones are near.
    """

    def __init__(self, columns: dict[str, list[Any]]) -> None:
        self._numeric = [
            name for name, cells in columns.items() if all(map(_is_number, cells)) and len(set(cells)) > 1
        ]
        self.is_unordered = not self._numeric
        names = next(iter(columns.values()))
        order = _by_size([columns[name] for name in self._numeric]) if self._numeric else range(len(names))
        self.columns = {name: [cells[row] for row in order] for name, cells in columns.items()}
        super().__init__([names[row] for row in order])

    @property
    def listed(self) -> dict[str | None, list[Any]]:
        listed: dict[str | None, list[Any]] = {None: self.values}
        listed.update(self.columns.items())
        return listed

    def cells(self, values: Sequence[Choice], column: str | None) -> list[Any]:
        if column is None:
            return list(values)
        # A stored call may have a row that is gone.
        places = map(self.encode, values)
        return [math.nan if place is None else self.columns[column][int(place)] for place in places]

    def numbers(self, columns: Sequence[str] | None) -> Vector | None:
        read = [name for name in self._numeric if name in (columns or ())]
        found = [self.columns[name] for name in read or self._numeric]
        if not found:
            return None
        # Text that the model reads may matter as much. Its rows' names do only if it reads no number.
        for place, (name, cells) in enumerate(self.columns.items()):
            is_text = name in (columns or ()) and name not in self._numeric and (place or not read)
            if is_text and 1 < len(set(cells)) <= MAX_TEXTS:
                found += [[cell == text for cell in cells] for text in dict.fromkeys(cells)]
        return np.array(found, dtype=float).T


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _by_size(columns: list[list[float]]) -> list[int]:
    """By their ranks in all columns together. A column that falls as the first rises counts backwards."""
    ranks = np.array([np.searchsorted(np.sort(each), each) for each in columns], dtype=float)
    ranks -= ranks.mean(axis=1, keepdims=True)
    signs = np.where(ranks @ ranks[0] < 0, -1, 1)
    order: list[int] = np.lexsort((ranks[0], signs @ ranks)).tolist()
    return order
