"""A method's parameters as a dataclass whose fields carry their meaning and valid range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Self

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown

Setting = float | int | bool | str


@dataclass(frozen=True)
class Rule:
    """What a parameter means and may be. `interval` is written as in mathematics: "(0, 1]"."""

    meaning: str
    kind: type
    interval: str = "(-inf, inf)"
    choices: tuple[str, ...] = ()

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.interval[1:-1].split(",")
        return float(low), float(high)

    def check(self, name: str, value: Any) -> Setting:
        """Return the value as the right type, or say why it will not do."""
        if self.kind is str:
            if self.choices and value not in self.choices:
                raise InputError(unknown(f"value of {name}", value, self.choices))
            return str(value)
        if self.kind is bool:
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be true or false, not {value!r}")
            return bool(value)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} must be a number, not {value!r}")
        number: Any = value
        low, high = self.ends
        above = number >= low if self.interval[0] == "[" else number > low
        below = number <= high if self.interval[-1] == "]" else number < high
        if not (above and below):
            raise InputError(f"{name} must be in {self.interval}, not {number}")
        if self.kind is int and number != math.floor(number):
            raise InputError(f"{name} must be a whole number, not {number}")
        return int(number) if self.kind is int else float(number)


def parameter(
    default: Setting | None, meaning: str, interval: str = "", choices: tuple[str, ...] = ()
) -> Any:
    """A default of None makes a switch that the method sets for itself, unless it is given."""
    rule = Rule(meaning, bool if default is None else type(default), interval or Rule.interval, choices)
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True)
class Parameters:
    def __post_init__(self) -> None:
        for name, rule in self.rules().items():
            if getattr(self, name) is not None or getattr(type(self), name) is not None:
                object.__setattr__(self, name, rule.check(name, getattr(self, name)))

    @classmethod
    def rules(cls) -> dict[str, Rule]:
        return {item.name: item.metadata["rule"] for item in fields(cls)}

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        for name in options:
            if name not in cls.rules():
                raise InputError(unknown("option", name, cls.rules()))
        return cls(**options)
