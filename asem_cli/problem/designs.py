"""Between the search's points and the user's designs: vectors, rows of tables, and conditions."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.space import Space, Vector, make_space
from asem_cli.formulas.names import find_column
from asem_cli.formulas.tree import Array, Node
from asem_cli.problem.kinds import Choice, Real, Rows
from asem_cli.problem.spread import Spread
from asem_cli.problem.variables import Variable

# By name. A variable with a `size` has a list, and a row of a table is its first cell.
Design = dict[str, Any]
# Every element of every variable, in order, as the journal holds them.
Values = tuple[Choice, ...]


class Slot(NamedTuple):
    """One coordinate of the search."""

    label: str
    variable: Variable

    @property
    def kind(self) -> Real:
        return self.variable.kind


class Row(dict[str, Any]):
    """This is a row of a table, as the model gets it. Its columns match as they do in formulas.

    It notes the columns that are read, since only an edit of those changes the model.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.read = set[str]()

    def __getitem__(self, key: str) -> Any:
        column = key if key in self else find_column(str(key), self.keys())
        if column is None:
            raise KeyError(key)
        self.read.add(column)
        return super().__getitem__(column)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self or find_column(str(key), self.keys()) else default

    def __iter__(self) -> Iterator[str]:
        """With this overridden, `**row` and `dict(row)` go through `__getitem__`."""
        return super().__iter__()

    def __getattribute__(self, name: str) -> Any:
        if name in ("values", "items", "pop", "popitem", "setdefault"):
            self.read.update(self.keys())
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return repr(dict(self))


class Designs:
    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.variables, self.slots, self.places = variables, list[Slot](), dict[str, slice]()
        for name, variable in variables.items():
            self.places[name] = slice(len(self.slots), len(self.slots) + len(variable.elements))
            for index, element in enumerate(variable.elements):
                self.slots.append(Slot(f"{name}[{index}]" if variable.size else name, element))

    @property
    def labels(self) -> list[str]:
        return [slot.label for slot in self.slots]

    @cached_property
    def space(self) -> Space:
        parts = [(slot.variable.first, slot.kind.is_integer, *slot.kind.limits) for slot in self.slots]
        start, integer, lower, upper = zip(*parts, strict=True)
        unordered = np.array([slot.kind.is_unordered for slot in self.slots])
        return replace(make_space(start, integer, lower, upper, self.labels), unordered=unordered)

    @property
    def start(self) -> Design:
        """As the variables state it. It may yet break a rule."""
        return self.design(self.values(self.space.start))

    def values(self, point: Vector) -> Values:
        return tuple(slot.kind.decode(each) for slot, each in zip(self.slots, point.tolist(), strict=True))

    def locate(self, values: Sequence[Choice]) -> Vector | None:
        """The point with these values, or None if today's variables do not offer them."""
        place = [slot.kind.encode(value) for slot, value in zip(self.slots, values, strict=True)]
        return None if None in place else np.array(place)

    def offers(self, values: Sequence[Choice]) -> bool:
        return all(
            slot.kind.encode(value) is not None for slot, value in zip(self.slots, values, strict=True)
        )

    def design(self, values: Sequence[Any]) -> Design:
        return {
            name: list(values[place]) if self.variables[name].size else values[place.start]
            for name, place in self.places.items()
        }

    def flatten(self, design: Design) -> Values:
        return tuple(each for name in self.places for each in self._listed(name, design[name]))

    @cached_property
    def spreads(self) -> dict[int, Spread]:
        """Of each slot that has a tolerance."""
        return {index: each.variable.spread for index, each in enumerate(self.slots) if each.variable.spread}

    def as_built(self, values: Sequence[Choice], setting: Mapping[str, Choice]) -> Values:
        """With the actual values of a call's setting in place of the nominal ones."""
        if not setting:
            return tuple(values)
        return tuple(setting.get(slot.label, each) for slot, each in zip(self.slots, values, strict=True))

    def given(self, design: Design, vector: Callable[[list[Any]], Any]) -> dict[str, Any]:
        """As the model gets it. `vector` makes its kind of vector."""
        found = {}
        for name, variable in self.variables.items():
            values, kind = self._listed(name, design[name]), variable.elements[0].kind
            packed = vector if variable.size else next_of
            if isinstance(kind, Rows):
                found[name] = Row({column: packed(kind.cells(values, column)) for column in kind.columns})
            else:
                found[name] = packed(values)
        return found

    def offered(self) -> dict[str, dict[str | None, list[Any]]]:
        """For formulas: the values that each variable lists, by column."""
        return {name: variable.elements[0].kind.listed for name, variable in self.variables.items()}

    def of_values(self, rows: Sequence[Sequence[Choice]]) -> Callable[[Node], Array]:
        """For formulas: a variable in each of these designs, exactly as the model gets it."""

        def leaf(node: Node) -> Array:
            name, column = node.value
            kind = self.slots[self.places[name].start].kind
            cells = [kind.cells(row[self.places[name]], column) for row in rows]
            is_text = any(isinstance(each, str) for row in cells for each in row)
            return np.array(cells, dtype=object if is_text else float)

        return leaf

    def of_points(self, points: Vector) -> Callable[[Node], Array]:
        """For formulas: a variable at each of these points, which may lie between its values."""

        def leaf(node: Node) -> Array:
            name, column = node.value
            place = self.places[name]
            if self.variables[name].has_own_bounds:
                pairs = zip(self.slots[place], points[:, place].T, strict=True)
                return np.column_stack([slot.kind.relaxed(each, column) for slot, each in pairs])
            found: Array = self.slots[place.start].kind.relaxed(points[:, place], column)
            return found

        return leaf

    def is_discrete(self, name: str) -> bool:
        return bool(self.slots[self.places[name].start].kind.is_integer)

    def count_values(self, index: int) -> float:
        space = self.space
        width = space.upper[index] - space.lower[index]
        return float(width + 1) if space.integer[index] or not width else math.inf

    def _listed(self, name: str, value: Any) -> list[Any]:
        return list(value) if self.variables[name].size else [value]


def next_of(values: list[Any]) -> Any:
    return values[0]
