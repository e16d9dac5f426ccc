"""Points that a measured curve lacks. They are left out of each sum, mean or limit that takes the curve."""

from functools import reduce

import numpy as np

from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import EVERYTHING
from asem_cli.formulas.tree import CONSTANT, Array, FormulaError, Node

# These do not mind where an element stands.
SKIPPING = ("sum", "mean", "min", "max", "std", "median", "norm", "len", "any", "all")


def with_gaps_known(node: Node) -> Node:
    """For a node whose arguments know theirs. A reduction comes back without them."""
    lacking = [each for each in node.args if each.gaps is not None]
    if not lacking:
        return node
    if node.op in SKIPPING:
        return node.with_args([without_gaps(node.args[0])])
    if node.op == "interp":
        wanted, *curve = node.args
        if (gaps := all_gaps(curve)) is not None:
            node = node.with_args([wanted, *(_kept(each, gaps) for each in curve)])
        node.gaps = wanted.gaps
    elif node.op in EVERYTHING and EVERYTHING[node.op].is_elementwise:
        node.gaps = all_gaps(lacking)
    elif (
        node.op in ("slice", "index", "kept") and lacking == [node.args[0]] and _are_constants(node.args[1:])
    ):
        chosen = node.with_args([Node(CONSTANT, value=lacking[0].gaps), *node.args[1:]])
        gaps = Evaluation(NotImplemented)(chosen)
        node.gaps = gaps if gaps.any() else None
    else:
        raise _refusal(lacking[0])
    if node.gaps is not None and node.gaps.all():
        raise _refusal(lacking[0])
    return node


def without_gaps(node: Node) -> Node:
    if node.gaps is None:
        return node
    # A length or a price that is missing must not make a design lighter or cheaper.
    is_misfit = any(each.op == "+" and each.gaps is not None for each in node.walk())
    if node.has_variables and not is_misfit:
        raise _refusal(node)
    return _kept(node, node.gaps)


def _kept(node: Node, gaps: Array) -> Node:
    """At the leaves, so that a sum of squares is still seen to be one."""
    if node.op == "interp":
        return node.with_args([_kept(node.args[0], gaps), *node.args[1:]])
    if node.op in EVERYTHING and EVERYTHING[node.op].is_elementwise and node.op != "present":
        return node.with_args(_kept(each, gaps) for each in node.args)
    if node.op == CONSTANT and node.value.size == 1:
        return node
    return Node("present", node, Node(CONSTANT, value=1.0 * ~gaps), text=node.text)


def all_gaps(nodes: list[Node]) -> Array | None:
    found = [each.gaps for each in nodes if each.gaps is not None]
    if len({each.size for each in found}) > 1:
        raise _refusal(nodes[0])
    return reduce(np.logical_or, found) if found else None


def _are_constants(nodes: tuple[Node, ...]) -> bool:
    return all(each.op == CONSTANT for each in nodes)


def _refusal(node: Node) -> FormulaError:
    source = next((each for each in node.walk() if each.op == CONSTANT and each.gaps is not None), node)
    row = 1 if source.gaps is None else int(source.gaps.argmax()) + 1
    return FormulaError(f"{source.text} has no value in row {row}")
