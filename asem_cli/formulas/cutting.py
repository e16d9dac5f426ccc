"""Cutting formulas at their last reduction: into outputs for the search to model, and a known rest.

In sum((interp(...) - measured)**2) the output is the vector within the square. In max(abs(v)) it is v. A part
that names no result is never modelled.
"""

from dataclasses import dataclass, field

from asem_cli.formulas.functions import EVERYTHING
from asem_cli.formulas.limits import pieces
from asem_cli.formulas.tree import CONSTANT, OUTPUT, Node, constant, negative

# A model of what lies within one of these is simpler than one of its value.
SHAPING = ("abs", "min", "max", "minimum", "maximum", "norm", "clip", "where", "hypot")
REDUCTIONS = ("sum", "mean", "prod", "min", "max", "norm", "dot", "std", "list")
INCREASING = ("sqrt", "log", "log10", "log2")


class Outputs:
    def __init__(self) -> None:
        self.parts: list[Node] = []
        self._numbers: dict[str, int] = {}

    def cut(self, node: Node) -> Node:
        """The same formula, of outputs in place of results."""
        if node.op == "len":
            return node.with_args(map(self.cut, node.args))
        if not node.has_results:
            return node
        is_open = node.op in REDUCTIONS or (node.op in EVERYTHING and EVERYTHING[node.op].is_elementwise)
        if is_open and (node.has_variables or _is_linear_in_one(node) or any(map(_is_shaping, node.walk()))):
            return node.with_args(map(self.cut, node.args))
        if node.key not in self._numbers:
            self._numbers[node.key] = len(self.parts)
            self.parts.append(node)
        return Node(OUTPUT, value=self._numbers[node.key])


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
        if node.op == "dot" and node.args[0].key == node.args[1].key:
            node = Node("**", node.args[0], constant(2))
        is_mean, summed = node.op == "mean", node.op in ("sum", "mean")
        node = node.args[0] if summed else node
        while summed and node.op in ("*", "/") and (positive := _positive_constant(node)):
            weight = Node(node.op, weight, positive)
            node = node.args[0] if positive is node.args[1] else node.args[1]
        if (base := _squared(node)) is not None:
            base = base.args[0] if base.op in ("abs", "norm") else base
            weight = Node("/", weight, Node("len", base)) if is_mean else weight
            self.squares.append(Node("*", base, Node("sqrt", weight)))
        elif node.op == "abs":
            weight = Node("/", weight, Node("len", node.args[0])) if is_mean else weight
            self.absolutes.append(Node("*", node.args[0], weight))
        return base is not None or node.op == "abs"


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
    return next((each for each in sides if each.op == CONSTANT and (each.value >= 0).all()), None)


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
