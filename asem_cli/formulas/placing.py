"""A formula in a setting: its inputs become constants, and its results are those of that setting's call."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from asem_cli.formulas.limits import Limit
from asem_cli.formulas.names import folded
from asem_cli.formulas.tree import CHANCE, EACH, RESULT, TO_NUMBER, VARIABLE, FormulaError, Node, constant


class Placement(NamedTuple):
    inputs: Mapping[str, Any]
    # It ends the name of each result, and tells one scenario's from another's.
    suffix: str = ""


def chance_name(number: int) -> str:
    """Among the results of a design, the estimate of a chance."""
    return f"chance no. {number + 1}"


class Placing:
    def __init__(self, scenarios: Sequence[Placement], chances: Sequence[str]) -> None:
        """`each` runs over the scenarios. `chances` are the keys of their nodes, in order."""
        self._scenarios, self._chances = scenarios, list(chances)
        self._spanning: dict[str, Node] = {}

    def __call__(self, node: Node, placement: Placement) -> Node:
        if node.op == VARIABLE and node.value[0] in placement.inputs:
            found = constant(placement.inputs[node.value[0]])
            found.text = node.text
            return found
        if node.op == RESULT:
            return Node(RESULT, value=node.value + placement.suffix, text=node.text)
        if node.op == CHANCE:
            return Node(RESULT, value=chance_name(self._chances.index(node.key)), text=node.text)
        if node.op == EACH or (node.op in ("sum", "mean") and node.args[0].op == EACH):
            if node.key not in self._spanning:
                self._spanning[node.key] = _folded(self._over_scenarios(node))
            return self._spanning[node.key]
        return _folded(node.with_args(self(each, placement) for each in node.args)) if node.args else node

    def limit(self, limit: Limit, placement: Placement) -> Limit:
        inequalities, equalities = (
            [self(node, placement) for node in nodes] for nodes in (limit.inequalities, limit.equalities)
        )
        return Limit(limit.text, self(limit.condition, placement), inequalities, equalities)

    def _over_scenarios(self, node: Node) -> Node:
        """A sum is written out term by term, so that a sum of squares is still seen to be one."""
        (inner,) = node.args if node.op == EACH else node.args[0].args
        parts = [self(inner, each) for each in self._scenarios]
        is_one_number = inner.op in TO_NUMBER
        if node.op == "sum":
            return Node("+", *(each if is_one_number else Node("sum", each) for each in parts), is_join=True)
        if node.op == "mean" and is_one_number:
            return Node("/", Node("+", *parts, is_join=True), constant(len(parts)), text=node.text)
        vector = Node("list", *parts, text=node.text, is_join=True)
        return vector if node.op == EACH else node.with_args([vector])


def _folded(node: Node) -> Node:
    """A part that has no value in this setting may lie in a branch that is not taken."""
    with suppress(FormulaError):
        return folded(node)
    return node
