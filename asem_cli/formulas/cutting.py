"""Cutting formulas at their last reduction: into outputs for the search to model, and a known rest.

In sum((interp(...) - measured)**2) the output is the vector within the square. In max(abs(v)) it is v. A part
that names no result is never modelled.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

from asem_cli.formulas.functions import EVERYTHING
from asem_cli.formulas.limits import pieces
from asem_cli.formulas.names import folded
from asem_cli.formulas.tree import CHANCE, OUTPUT, RESULT, Node, constant, negative

# A model of what lies within one of these is simpler than one of its value.
SHAPING = (
    *("abs", "min", "max", "minimum", "maximum", "norm", "clip", "where", "hypot"),
    *("either", "any of", "stacked"),
)
# The value of these changes with the length of a vector. That of the others rests on its extremes.
SUMMING = ("sum", "mean", "prod", "norm", "dot", "std", "len")
REDUCTIONS = (*SUMMING, "min", "max", "any of", "list")
INCREASING = ("sqrt", "log", "log10", "log2")


class Outputs:
    def __init__(self, vectors: Collection[str] = ()) -> None:
        """`vectors` are the results whose length may change from call to call."""
        self.parts: list[Node] = []
        self._vectors, self._numbers = vectors, dict[str, int]()

    def cut(self, node: Node) -> Node:
        """The same formula, of outputs in place of results."""
        if not node.has_results or node.op == CHANCE:
            return node
        if node.is_complex or node.spans_calls or self._is_worth_opening(node):
            return node.with_args(map(self.cut, node.args))
        return self.whole(node)

    def whole(self, node: Node) -> Node:
        """As one output."""
        if node.key not in self._numbers:
            self._numbers[node.key] = len(self.parts)
            self.parts.append(node)
        return Node(OUTPUT, value=self._numbers[node.key])

    def has_vector(self, node: Node) -> bool:
        return any(name in self._vectors for name in node.leaves(RESULT))

    def _is_worth_opening(self, node: Node) -> bool:
        if node.reduces_ragged or (node.op in SUMMING and self.has_vector(node)):
            return False
        is_open = node.op in REDUCTIONS or (node.op in EVERYTHING and EVERYTHING[node.op].is_elementwise)
        return is_open and (
            node.has_variables or _is_linear_in_one(node) or any(map(_is_shaping, node.walk()))
        )


@dataclass
class Shape:
    """Σ rest + Σ squares² + Σ |absolutes| + max(worst), which rises with the objective."""

    rest: list[Node] = field(default_factory=list)
    squares: list[Node] = field(default_factory=list)
    absolutes: list[Node] = field(default_factory=list)
    worst: list[Node] = field(default_factory=list)

    def add(self, node: Node, weight: float) -> None:
        factor, node = _factored(node)
        weight *= factor
        if node.op == "+":
            for term in node.args:
                self.add(term, weight)
        elif weight > 0 and self._add_summed(node, constant(weight)):
            return
        elif not self.worst and node.op in (("max", "maximum") if weight > 0 else ("min", "minimum")):
            found = pieces(node if weight > 0 else negative(node))
            self.worst = [Node("*", each, constant(abs(weight))) for each in found]
        else:
            self.rest.append(Node("*", node, constant(weight)))

    def _add_summed(self, node: Node, weight: Node) -> bool:
        """Return whether it is a sum of squares or of absolute values."""
        if node.reduces_ragged:
            return False
        is_dot = node.op == "dot" and node.args[0].key == node.args[1].key
        inner = node.args[0] if is_dot or node.op in ("sum", "mean") else node
        weight = Node("/", weight, Node("len", inner)) if node.op == "mean" else weight
        if roots := [inner] if is_dot else _roots(inner, is_summed=inner is not node):
            scaled = [Node("*", each, Node("sqrt", weight)) for each in roots]
            self.squares.append(scaled[0] if len(scaled) == 1 else Node("stacked", *scaled))
            return True
        while inner.op in ("*", "/") and (positive := _positive_constant(inner)):
            weight = Node(inner.op, weight, positive)
            inner = inner.args[0] if positive is inner.args[1] else inner.args[1]
        if is_absolute := inner.op == "abs" and not inner.args[0].is_complex:
            self.absolutes.append(Node("*", inner.args[0], weight))
        return is_absolute


def _roots(node: Node, *, is_summed: bool) -> list[Node]:
    """Parts whose squares add up to the node, element by element. None if there are no such."""
    if node.op == "+":
        found = [_roots(each, is_summed=True) for each in node.args]
        return [root for roots in found for root in roots] if all(found) else []
    if node.op in ("*", "/") and (positive := _positive_constant(node)):
        other = node.args[0] if positive is node.args[1] else node.args[1]
        return [Node(node.op, each, Node("sqrt", positive)) for each in _roots(other, is_summed=True)]
    if node.op == "where" and node.args[2].number == 0:
        chosen = _roots(node.args[1], is_summed=True)
        return [node.with_args([node.args[0], each, node.args[2]]) for each in chosen]
    if (base := _squared(node)) is None:
        return []
    if base.op == "abs" or (base.op == "norm" and not is_summed and not base.reduces_ragged):
        base = base.args[0]
    if base.is_complex:
        return [Node("real", base), Node("imag", base)]
    return list(base.args) if base.op == "hypot" else [base]


def shape_of(objective: Node, sign: float) -> Shape:
    """Of sign × objective."""
    while True:
        factor, objective = _factored(objective)
        sign *= 1 if factor > 0 else -1
        is_root = objective.op == "**" and 0 < (objective.args[1].number or 0) < 1
        if objective.op not in INCREASING and not is_root:
            break
        objective = objective.args[0]
    shape = Shape()
    shape.add(Node("**", objective, constant(2)) if objective.op == "norm" else objective, sign)
    return shape


def _factored(node: Node) -> tuple[float, Node]:
    """A constant factor, and what it multiplies."""
    factor = 1.0
    while True:
        if node.op == "neg":
            factor, node = -factor, node.args[0]
        elif node.op in ("*", "/") and (number := node.args[1].number):
            factor, node = factor * number if node.op == "*" else factor / number, node.args[0]
        elif node.op == "*" and (number := node.args[0].number):
            factor, node = factor * number, node.args[1]
        else:
            return factor, node


def _positive_constant(node: Node) -> Node | None:
    sides = node.args[::-1] if node.op == "*" else node.args[1:]
    known = (
        each for each in sides if not each.has_results and not each.has_variables and not each.is_complex
    )
    return next((each for each in known if (folded(each).value >= 0).all()), None)


def _squared(node: Node) -> Node | None:
    is_square = node.op == "**" and node.args[1].number == 2
    is_product = node.op == "*" and node.args[0].key == node.args[1].key
    return node.args[0] if is_square or is_product else None


def _is_shaping(node: Node) -> bool:
    return node.has_results and (node.op in SHAPING or _squared(node) is not None)


def _is_linear_in_one(node: Node) -> bool:
    """Such as 25 - stress. The stress itself may be simple in a logarithm, and serves other limits too."""
    is_linear = node.op in ("+", "neg", "*") or (node.op == "/" and node.args[0].has_results)
    return is_linear and sum(each.has_results for each in node.args) == 1
