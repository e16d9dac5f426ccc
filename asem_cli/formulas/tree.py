"""A formula as a tree.

Every value in one is an array with a row for each point and a column for each element. A number has one
column.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
MAX_DEPTH, MAX_NODES = 60, 100_000
# The leaves, once names are resolved. An output is a part that the search models.
CONSTANT, VARIABLE, RESULT, OUTPUT = "constant", "variable", "result", "output"
# These two span several calls: a value in every scenario, and the share of draws in which a condition holds.
EACH, CHANCE = "each", "chance"
ORDERINGS = ("<", "<=", ">", ">=")
COMPARISONS = (*ORDERINGS, "==", "!=", "in")
# Each gives one number, however many it gets.
TO_NUMBER = (
    *("sum", "mean", "prod", "min", "max", "std", "median", "any", "all", "argmin", "argmax"),
    *("norm", "len", "dot", "trapezoid", "worst", "any of", CHANCE),
)
TO_REAL = ("real", "imag", "abs", "angle", "norm", "len")


class FormulaError(ValueError):
    pass


class Undefined(FormulaError):
    """A part has no value, which does no harm where a condition guards it."""


class UndefinedHere(Undefined):
    """At other designs it may have one."""


class Node:
    """`op` is an operator, a function's name or a kind of leaf. `text` is how a short one was written."""

    def __init__(
        self, op: str, *args: "Node", value: Any = None, text: str = "", is_join: bool = False
    ) -> None:
        """A join has one formula for each of many scenarios, and counts only as long as one of them."""
        self._is_join = is_join
        self.op, self.args, self.value, self.text = op, args, value, text
        self.depth: int = 1 + max((each.depth for each in args), default=0)
        self.size: int = 1 + (max if is_join else sum)(each.size for each in args)
        if self.depth > 2 * MAX_DEPTH or self.size > MAX_NODES:
            raise FormulaError("with the formulas that it uses, it is too deep or too long")
        self.has_results: bool = op in (RESULT, OUTPUT, CHANCE) or any(each.has_results for each in args)
        self.has_variables: bool = op in (VARIABLE, EACH) or any(each.has_variables for each in args)
        # No one call gives its value.
        self.spans_calls: bool = (op in (EACH, CHANCE) and self.has_results) or any(
            each.spans_calls for each in args
        )
        # Its length may change with the design, since a mask chooses its elements.
        self.is_ragged: bool = op == "mask" or (op not in TO_NUMBER and any(each.is_ragged for each in args))
        self.is_complex: bool = (
            op == "complex"
            or (op == CONSTANT and value.dtype.kind == "c")
            or (op not in TO_REAL and any(each.is_complex for each in args))
        )
        # Reading a formula sets these two: whether it holds truths, and which elements its data lack.
        self.is_truth = False
        self.gaps: Array | None = None
        # Of data with gaps: where each element stands in its file, in words.
        self.row_places: Sequence[str] = ()
        content = repr(value.tolist() if isinstance(value, np.ndarray) else value)
        # Equal for equal trees, however they were written.
        digest = hashlib.sha256(f"{op}{content}{[each.key for each in args]}".encode())
        self.key: str = digest.hexdigest()[:24]

    def with_args(self, args: Iterable["Node"]) -> "Node":
        return Node(self.op, *args, value=self.value, text=self.text, is_join=self._is_join)

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += reversed(node.args)

    @property
    def reduces_ragged(self) -> bool:
        return not self.is_ragged and any(each.is_ragged for each in self.args)

    def leaves(self, kind: str) -> list[Any]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == kind))

    @property
    def number(self) -> float | None:
        """Its value, if it is one constant number."""
        is_number = self.op == CONSTANT and self.value.size == 1 and self.value.dtype.kind == "f"
        return float(self.value.item()) if is_number else None


def as_row(values: Any) -> Array:
    """Numbers as floats. If any is text, all stay what they are."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return values.reshape(1, -1)
    listed = list(values) if isinstance(values, list | tuple | np.ndarray) else [values]
    return np.array([listed], dtype=object if any(isinstance(each, str) for each in listed) else float)


def constant(values: Any) -> Node:
    node = Node(CONSTANT, value=as_row(values))
    node.is_truth = all(isinstance(each, bool) for each in (values if isinstance(values, list) else [values]))
    return node


def negative(node: Node) -> Node:
    return node.args[0] if node.op == "neg" else Node("neg", node)


def difference(first: Node, second: Node) -> Node:
    return Node("+", first, negative(second))
