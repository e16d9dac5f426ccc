"""Giving each name in a formula its meaning."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import unknown
from asem_cli.files.fields import SWITCHES
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import EVERYTHING, FUNCTIONS, OTHER_NAMES, TAKE_COMPLEX
from asem_cli.formulas.gaps import with_gaps_known
from asem_cli.formulas.parsing import LONGEST_NAME, LOOSE_NAME, NAME, parse
from asem_cli.formulas.tree import (
    CHANCE,
    COMPARISONS,
    CONSTANT,
    EACH,
    MAX_DEPTH,
    RESULT,
    VARIABLE,
    FormulaError,
    Node,
    constant,
)

CONSTANTS = {"pi": math.pi, "true": True, "false": False}
# A complex result is stored as two, under its name with these endings.
COMPLEX_PARTS = (".real", ".imag")
NEEDS = {EACH: "`scenarios`", CHANCE: "a variable with a `tolerance`, or an `uncertain` input"}


class UnknownName(FormulaError):
    def __init__(self, name: str, known: Collection[str]) -> None:
        super().__init__(unknown("name", name, known))
        self.name = name


@dataclass
class Scope:
    """A result goes before a variable of the same name, and a formula before both."""

    # For each variable, the values that it offers in each column. Its own are under None, if they are listed.
    variables: Mapping[str, Mapping[str | None, list[Any]]]
    # A number, a list, or lists by column.
    data: Mapping[str, Any]
    formulas: Mapping[str, str]
    results: Collection[str]
    # Until a function has been called, any other name may be one of its results.
    is_open: bool = False
    # Which of `each` and `chance` the problem gives a meaning.
    spanning: Collection[str] = ()
    # Whether a formula in doubt is refused. One that a folder has stored must open as it is.
    is_strict: bool = False
    row_places: Mapping[str, Sequence[str]] = field(default_factory=dict)
    _resolved: dict[str, Node] = field(default_factory=dict)
    _under_way: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [*self.results, *self.formulas, *self.variables, *self.data]

    def read(self, text: str) -> Node:
        return self._resolve(parse(text, self.names))

    def read_objective(self, text: str) -> Node:
        """Text that is no formula, and holds no known word, may be what a function calls its result."""
        try:
            node = self.read(text)
        except FormulaError:
            words = set(re.findall(r"[^\W\d]\w*", text))
            if (
                not self.is_open
                or len(text) > LONGEST_NAME
                or words & {*self.names, *FUNCTIONS}
                or "__" in text
            ):
                raise
            return Node(RESULT, value=text, text=text)
        self._refuse_text(node)
        if node.is_complex or node.is_ragged:
            remedy = "abs, real or imag" if node.is_complex else "sum, mean or max"
            raise FormulaError(f"an objective is one real number; use {remedy}")
        return node

    def formula(self, name: str) -> Node:
        if name in self._under_way:
            raise FormulaError(f"it goes round in a circle: {' → '.join([*self._under_way, name])}")
        if len(self._under_way) > MAX_DEPTH // 2:
            raise FormulaError(f"more than {MAX_DEPTH // 2} formulas use one another in a chain")
        if name not in self._resolved:
            self._under_way.append(name)
            try:
                self._resolved[name] = self.read(self.formulas[name])
            except RecursionError:
                raise FormulaError("with the formulas that it uses, it is too deep") from None
            finally:
                self._under_way.pop()
        return self._resolved[name]

    def _resolve(self, node: Node) -> Node:
        if node.op == NAME:
            return self._named(node.value)
        if node.op == CONSTANT:
            return node
        if node.text in self.results:
            return Node(RESULT, value=node.text, text=node.text)
        if node.op == "call" and node.value in NEEDS:
            return self._spanning(node)
        try:
            node = self._column(node) if node.op == "column" else self._applied(node)
        except _NoSuchPart:
            # As in "v(out)" or "stress.max".
            if self.is_open and LOOSE_NAME.fullmatch(node.text) and not self._is_slip(node):
                return Node(RESULT, value=node.text, text=node.text)
            raise
        return folded(node)

    def _spanning(self, node: Node) -> Node:
        op = node.value
        if op not in self.spanning:
            raise FormulaError(f"{op} needs {NEEDS[op]}")
        if len(node.args) != 1:
            raise FormulaError(
                f"{op} takes 1 argument, not {len(node.args)}" + "; use `and`" * (op == CHANCE)
            )
        inner = self._resolve(node.args[0])
        if any(each.op == CHANCE for each in inner.walk()):
            raise FormulaError(f"a chance covers all draws and scenarios, so it cannot stand within {op}")
        if op == EACH and inner.is_ragged:
            raise FormulaError(f"{node.text or op} takes what a changing mask has chosen; use `where`")
        found = Node(op, inner, text=node.text)
        found.is_truth = op == EACH and inner.is_truth
        return found

    def _is_slip(self, node: Node) -> bool:
        """Whether it works on a name that is known here, and so can hardly be the name of a result."""
        is_misspelt = (
            node.op == "call"
            and "did you mean" in unknown("", node.value, FUNCTIONS)
            and " (" not in node.text
        )
        return is_misspelt or any(each.op == NAME and each.value in self.names for each in node.walk())

    def _named(self, name: str) -> Node:
        may_be_result = name in self.results or self.is_open
        if name in self.formulas and not (self._under_way[-1:] == [name] and may_be_result):
            return self.formula(name)
        if name in self.results:
            return Node(RESULT, value=name, text=name)
        if all(name + part in self.results for part in COMPLEX_PARTS):
            return Node("complex", *(self._named(name + part) for part in COMPLEX_PARTS), text=name)
        if name in self.variables:
            return self._variable(name, None, name)
        if name in self.data:
            values = self.data[name]
            if isinstance(values, Mapping) and len(values) > 1:
                raise FormulaError(
                    f"{name} has several columns; choose one, as in {name}.{next(iter(values))}"
                )
            cells = next(iter(values.values())) if isinstance(values, Mapping) else values
            return _data(name, cells, self.row_places.get(name, ()))
        if name in CONSTANTS:
            return constant(CONSTANTS[name])
        if self.is_open and (name.isidentifier() or not self._holds_known_name(name)):
            return Node(RESULT, value=name, text=name)
        raise UnknownName(name, self.names)

    def _variable(self, name: str, column: str | None, text: str) -> Node:
        node, offered = Node(VARIABLE, value=(name, column), text=text), self.variables[name].get(column, [])
        if None in offered:
            raise FormulaError(f"{text} has no value in row {offered.index(None) + 1}")
        node.is_truth = bool(offered) and all(isinstance(each, bool) for each in offered)
        return node

    def _holds_known_name(self, text: str) -> bool:
        return all(word in self.names for word in text.split())

    def _column(self, node: Node) -> Node:
        table, wanted = node.args[0], node.value
        if table.op in ("index", "slice"):  # pipe[0].price is pipe.price[0]
            whole = Node("column", table.args[0], value=wanted)
            return self._applied(table.with_args([whole, *table.args[1:]]))
        name = str(table.value) if table.op == NAME else ""
        columns = self.variables.get(name) or self.data.get(name)
        names = [each for each in columns if each] if isinstance(columns, Mapping) else []
        if not names:
            cause = f"{table.text} is no table, so it has no column {wanted!r}"
            raise _NoSuchPart(cause if not name or name in self.names else unknown("name", name, self.names))
        column = find_column(wanted, names)
        if column is None:
            raise FormulaError(f"{name}: {unknown('column', wanted, names)}")
        if name in self.variables:
            return self._variable(name, column, node.text)
        return _data(node.text, self.data[name][column], self.row_places.get(name, ()))

    def _applied(self, node: Node) -> Node:
        op = _function(node) if node.op == "call" else node.op
        args = list(map(self._resolve, node.args))
        conditions = {"where": 1, **dict.fromkeys(("and", "or", "not", "any", "all"), len(args))}.get(op, 0)
        args[:conditions] = map(self._as_condition, args[:conditions])
        if op in ("==", "!=", "in"):
            args = [_like(*args), _like(*reversed(args))]
            self._check_labels(*args)
            self._check_labels(*reversed(args))
        if op == "index":
            op, args = _indexing(*args)
        if op in EVERYTHING and not EVERYTHING[op].takes_text:
            for each in args:
                self._refuse_text(each)
        if op not in TAKE_COMPLEX and any(each.is_complex for each in args):
            raise FormulaError(f"{node.text or op} takes no complex number; use abs, real, imag or angle")
        if op == "index" and any(each.is_ragged for each in args):
            raise FormulaError(f"{node.text or 'it'} indexes what a changing mask has chosen; use `where`")
        applied = with_gaps_known(
            Node(op, *args, value=node.value if op == "slice" else None, text=node.text),
            is_strict=self.is_strict,
        )
        applied.is_truth = _gives_truths(op, args)
        return applied

    def _cells(self, node: Node) -> list[Any]:
        """Return the listed values that a node may have, if it is a variable or a constant with labels."""
        if node.op in ("index", "slice", "mask", "kept"):
            return self._cells(node.args[0])
        if node.op == "where":
            return [cell for each in node.args[1:] for cell in self._cells(each)]
        if node.op == VARIABLE:
            return self.variables[node.value[0]].get(node.value[1], [])
        return node.value.ravel().tolist() if node.op == CONSTANT and node.value.dtype == object else []

    def _as_condition(self, node: Node) -> Node:
        """Read words such as yes and no by their meaning. Python would take any text for true."""
        labels = [each for each in self._cells(node) if isinstance(each, str)]
        others = [each for each in labels if each.lower() not in SWITCHES]
        if others and self.is_strict:
            raise FormulaError(
                f"{node.text} holds {others[0]!r}, which is neither true nor false; compare it with =="
            )
        if others or not labels:
            return node
        false_words = [each for each in dict.fromkeys(labels) if not SWITCHES[each.lower()]]
        truth = Node("not", Node("in", node, constant([*false_words, "", False])), text=node.text)
        truth.is_truth = True
        return folded(truth)

    def _refuse_text(self, node: Node) -> None:
        """Most often a cell with its unit in it, such as 6.5 EUR."""
        while node.op in ("index", "slice", "mask", "kept"):
            node = node.args[0]
        cells = self._cells(node) if node.op != "where" else []
        if cells and all(isinstance(each, str) for each in cells):
            raise FormulaError(
                f"it calculates with a label: {node.text} holds {cells[0]!r}, which is not a number"
            )

    def _check_labels(self, side: Node, labels: Node) -> None:
        """A misspelt label would only never be equal."""
        while side.op in ("index", "slice"):
            side = side.args[0]
        if side.op != VARIABLE or labels.op != CONSTANT:
            return
        name, column = side.value
        offered = self.variables[name].get(column, [])
        for label in labels.value.ravel().tolist():
            is_text_wanted = bool(offered) and all(isinstance(each, str) for each in offered)
            if (isinstance(label, str) or is_text_wanted) and label not in offered:
                raise FormulaError(f"{side.text}: {unknown('label', label, map(str, offered))}")


class _NoSuchPart(FormulaError):
    """An unknown function, or a column of what is no table."""


def folded(node: Node) -> Node:
    """A constant in its place, if it is one."""
    if node.has_results or node.has_variables or node.op == CONSTANT:
        return node
    found = Node(CONSTANT, value=Evaluation(NotImplemented)(node), text=node.text)
    found.is_truth, found.gaps = node.is_truth, node.gaps
    found.row_places = next((each.row_places for each in node.args if each.row_places), ())
    return found


def find_column(wanted: str, names: Collection[str]) -> str | None:
    """In any letter case, with _ for a space, and with or without its unit."""

    def plain(name: str) -> str:
        return name.casefold().replace("_", "").replace(" ", "")

    for spell in (str, plain, lambda name: plain(name.replace("[", "(").partition("(")[0])):
        if (
            len(
                found := [
                    name for name in names if spell(name) == (wanted if spell is str else plain(wanted))
                ]
            )
            == 1
        ):
            return found[0]
    return None


def _like(side: Node, other: Node) -> Node:
    """Compared with a boolean, the text "true" is one too."""
    words = side.value.ravel().tolist() if side.op == CONSTANT and other.is_truth else []
    are_switches = words and all(str(each).lower() in SWITCHES for each in words)
    return constant([SWITCHES[str(each).lower()] for each in words]) if are_switches else side


def _function(node: Node) -> str:
    name, count = OTHER_NAMES.get(node.value, node.value), len(node.args)
    name = {"min": "minimum", "max": "maximum"}.get(name, name) if count > 1 else name
    if name not in FUNCTIONS:
        raise _NoSuchPart(unknown("function", name, FUNCTIONS))
    if not FUNCTIONS[name].fewest <= count <= FUNCTIONS[name].most:
        raise FormulaError(f"{name} takes {FUNCTIONS[name].fewest} argument(s), not {count}")
    return str(name)


def _indexing(vector: Node, index: Node) -> tuple[str, list[Node]]:
    if vector.op == "index" and vector.args[1].number is not None:
        raise FormulaError(f"{vector.text} is one number, and has no elements; a matrix is flat")
    if not index.is_truth:
        return "index", [vector, index]
    is_fixed = index.op == CONSTANT and index.value.size > 1 and not vector.is_ragged
    return "kept" if is_fixed else "mask", [vector, index]


def _gives_truths(op: str, args: list[Node]) -> bool:
    if op in (*COMPARISONS, "not", "any", "all"):
        return True
    kept = dict.fromkeys(("index", "slice", "mask", "kept"), args[:1]) | {"where": args[1:]}
    passing = ("and", "or", "list", "sort", "minimum", "maximum", "*")
    return all(each.is_truth for each in kept.get(op, args)) and op in (*kept, *passing)


def _data(text: str, values: Any, row_places: Sequence[str]) -> Node:
    cells = values if isinstance(values, list) else [values]
    if None in cells and not any(isinstance(each, int | float) for each in cells):
        raise FormulaError(f"{text} has no value in row {cells.index(None) + 1}")
    node = constant([math.nan if each is None else each for each in cells])
    node.text, node.gaps = text, np.array([[each is None for each in cells]]) if None in cells else None
    node.row_places = row_places
    return node
