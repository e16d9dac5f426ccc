"""The kinds of variable. Each stands between the user's values and one coordinate of the search."""

import math
from collections.abc import Sequence
from decimal import Decimal

from asem_cli.engine.space import INTEGER_HORIZON

Choice = bool | int | float | str


class Real:
    is_integer = is_unordered = False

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

    def _place(self, value: float) -> float:
        return float(value)


class Integer(Real):
    is_integer = True

    def decode(self, coordinate: float) -> Choice:
        return int(coordinate)


class Logarithmic(Real):
    def __init__(self, low: float, high: float) -> None:
        super().__init__(math.log10(low), math.log10(high))
        self._low, self._high = low, high

    def decode(self, coordinate: float) -> Choice:
        # The last digits are the logarithm's round-off, and would turn 4700 into 4699.999999999999.
        return min(max(float(f"{10**coordinate:.13g}"), self._low), self._high)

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
        self._high = high

    def decode(self, coordinate: float) -> Choice:
        value: float = self._type(self._low + int(coordinate) * self._step)
        return min(value, self._high)

    def _place(self, value: float) -> float:
        count = float((Decimal(repr(value)) - self._low) / self._step)
        return float(round(count)) if abs(count - round(count)) < 1e-6 else count


class Catalogue(Real):
    is_integer = True

    def __init__(self, values: Sequence[Choice]) -> None:
        super().__init__(0.0, len(values) - 1.0)
        self.values = list(values)
        # Python takes True for 1, and a model may not.
        self._places = {(isinstance(each, bool), each): float(place) for place, each in enumerate(values)}

    def decode(self, coordinate: float) -> Choice:
        return self.values[int(coordinate)]

    def encode(self, value: Choice) -> float | None:
        return self._places.get((isinstance(value, bool), value))


class Boolean(Catalogue):
    def __init__(self) -> None:
        super().__init__([False, True])


class Labels(Catalogue):
    is_unordered = True


def spell(value: Choice) -> str:
    """A value as a command, a deck or a report shows it."""
    return str(value).lower() if isinstance(value, bool) else str(value)
