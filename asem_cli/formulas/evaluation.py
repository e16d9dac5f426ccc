"""Working a tree out, for many points at once."""

from collections.abc import Callable

import numpy as np

from asem_cli.formulas.functions import EVERYTHING
from asem_cli.formulas.tree import CONSTANT, Array, FormulaError, Node


class Evaluation:
    """`leaf` gives the value of a variable, a result or an output. A part that recurs is worked out once."""

    def __init__(self, leaf: Callable[[Node], Array]) -> None:
        self._leaf, self._known = leaf, dict[str, Array]()

    def __call__(self, node: Node) -> Array:
        with np.errstate(all="ignore"):
            return self._value(node)

    def all(self, nodes: list[Node]) -> list[Array]:
        with np.errstate(all="ignore"):
            return list(map(self._value, nodes))

    def _value(self, node: Node) -> Array:
        if node.op == CONSTANT:
            value: Array = node.value
            return value
        if (known := self._known.get(node.key)) is None:
            known = _apply(node, list(map(self._value, node.args))) if node.args else self._leaf(node)
            self._known[node.key] = known
        return known


def _apply(node: Node, arguments: list[Array]) -> Array:
    function = EVERYTHING.get(node.op)
    if function and not function.takes_text and any(each.dtype == object for each in arguments):
        raise FormulaError(
            f"{_shown(node)} calculates with a label, which can only be compared by == or `in`"
        )
    try:
        value = function.apply(*arguments) if function else arguments[0][:, slice(*node.value)]
    except FormulaError:
        raise
    except (ValueError, TypeError, OverflowError):
        lengths = " and ".join(dict.fromkeys(str(each.shape[1]) for each in arguments))
        raise FormulaError(f"{_shown(node)} cannot be worked out for {lengths} elements") from None
    if not value.shape[1]:
        raise FormulaError(f"{_shown(node)} has no elements")
    return value


def _shown(node: Node) -> str:
    return node.text or "a part of it"
