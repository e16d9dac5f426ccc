"""A variable of each kind: how a problem states it, and which values it may take."""

import random
from dataclasses import dataclass
from typing import Any

from benchmarks.suites.truth.model import AREA, STIFFNESS, Values, number


@dataclass(frozen=True)
class Variable:
    kind: str
    name: str
    statement: Values
    # The same as `model.number`, in the language of formulas.
    formula: str
    # Every value, or the bounds of a continuous variable.
    levels: list[Any]
    is_continuous: bool = False
    takes_tolerance: bool = False

    @property
    def extent(self) -> tuple[float, float]:
        numbers = [number(self.kind, level) for level in self.levels]
        return min(numbers), max(numbers)

    @property
    def position(self) -> str:
        """The formula gives the variable's entry of `model.positions`."""
        low, high = self.extent
        return f"({self.formula} - {low}) / {high - low}"

    def draw(self, rng: random.Random) -> Any:
        if not self.is_continuous:
            return rng.choice(self.levels)
        at = rng.uniform(*self.extent)
        return round(10**at if self.kind == "log" else at, 3)

    def allows(self, value: Any) -> bool:
        if self.is_continuous:
            return isinstance(value, float) and self.levels[0] <= value <= self.levels[1]
        # In Python, True == 1 == 1.0.
        is_typed = self.takes_tolerance or type(value) is type(self.levels[0])
        return is_typed and value in self.levels

    def cells(self, value: Any) -> Values:
        """Return the columns that a value has in a table."""
        if self.kind == "vector":
            return {f"{self.name}[{i}]": value and value[i] for i in range(2)}
        return {self.name: value}

    def read(self, row: Values) -> Any:
        values = [row[column] for column in self.cells(None)]
        return values if self.kind == "vector" and values[0] is not None else values[0]


_ALL = [
    Variable("real", "width", {"bounds": [0.5, 3.0]}, "width", [0.5, 3.0], True, True),
    Variable("log", "rate", {"bounds": [1.0, 1e3], "log": True}, "log10(rate)", [1.0, 1e3], True, True),
    Variable("integer", "turns", {"type": "integer", "bounds": [-1, 2]}, "turns", [-1, 0, 1, 2]),
    Variable("step", "gap", {"bounds": [0.2, 0.5], "step": 0.1}, "gap", [0.2, 0.3, 0.4, 0.5], False, True),
    Variable("values", "wire", {"values": [0.05, 0.08, 0.12]}, "wire", [0.05, 0.08, 0.12], False, True),
    Variable(
        "choices",
        "steel",
        {"choices": list(STIFFNESS)},
        '(1 if steel == "mild" else 3 if steel == "alloy" else 2)',
        list(STIFFNESS),
    ),
    Variable("boolean", "shielded", {"type": "boolean"}, "(1 if shielded else 0)", [False, True]),
    Variable(
        "vector",
        "ribs",
        {"type": "integer", "bounds": [0, 1], "size": 2},
        "dot(ribs, [1, 2])",
        [[0, 0], [1, 0], [0, 1], [1, 1]],
    ),
    Variable(
        "table",
        "pipe",
        {"table": [{"name": name, "area": area} for name, area in AREA.items()]},
        "pipe.area",
        list(AREA),
    ),
    Variable(
        "series", "part", {"series": "E3", "bounds": [10, 100]}, "log10(part)", [10, 22, 47, 100], False, True
    ),
]
VARIABLES = {variable.kind: variable for variable in _ALL}
