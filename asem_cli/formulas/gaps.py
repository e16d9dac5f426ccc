"""Points that a measured curve lacks. They are left out of each sum, mean or limit that takes the curve."""

import re
from functools import reduce

import numpy as np

from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import EVERYTHING
from asem_cli.formulas.tree import CONSTANT, Array, FormulaError, Node

# These do not mind where an element stands.
SKIPPING = ("sum", "mean", "min", "max", "std", "median", "norm", "len", "any", "all")


def with_gaps_known(node: Node, *, is_strict: bool) -> Node:
    """Work out a node's gaps from those of its arguments. A reduction comes back without them."""
    lacking = [each for each in node.args if each.gaps is not None]
    if not lacking:
        return node
    if node.op in SKIPPING:
        if is_strict:
            _refuse_unless_measured(node.op, node.args[0])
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
    return node if node.gaps is None else _kept(node, node.gaps)


def refuse_gaps_in_limit(node: Node) -> None:
    """An empty cell must not lift a bound. It is left out only of a misfit, as in abs(level - measured)."""
    if node.gaps is None:
        return
    magnitudes = (each for each in node.walk() if _is_magnitude(each))
    misfits = [part for each in magnitudes for part in each.walk() if _is_sum(part)]
    excused = all_gaps(misfits)
    if excused is None or (node.gaps & ~excused).any():
        raise _refusal(node, excused)


def _refuse_unless_measured(reduction: str, node: Node) -> None:
    """A missing length or price must not make a design lighter or cheaper."""
    is_data = not (node.has_results or node.has_variables)
    if reduction in ("min", "max", "any", "all") and not is_data:
        refuse_gaps_in_limit(node)
    elif not any(map(_is_misfit, node.walk())):
        is_total, is_plain_column = reduction in ("sum", "mean"), bool(re.fullmatch(r"[\w.]+", node.text))
        if node.has_variables or (is_total and not is_data) or (reduction == "sum" and is_plain_column):
            raise _refusal(node)


def _is_misfit(node: Node) -> bool:
    """Say whether a node measures how far something lies from data that have gaps."""
    if node.has_variables:
        return _is_magnitude(node) and any(map(_is_sum, node.walk()))
    # The minus before a term that is all data has been folded into it, which leaves that term no text.
    has_minus = any(each.op == "neg" or (each.op == CONSTANT and not each.text) for each in node.args)
    return _is_magnitude(node) or (_is_sum(node) and has_minus)


def _is_magnitude(node: Node) -> bool:
    is_square = node.op == "*" and node.args[0].key == node.args[1].key
    return node.gaps is not None and (node.op in ("abs", "**", "hypot") or is_square)


def _is_sum(node: Node) -> bool:
    return node.gaps is not None and node.op == "+"


def _kept(node: Node, gaps: Array) -> Node:
    """Mask the missing elements at the leaves, so that a sum of squares is still seen to be one."""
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


def _refusal(node: Node, excused: Array | None = None) -> FormulaError:
    for source in (each for each in node.walk() if each.op == CONSTANT and each.gaps is not None):
        gaps = np.asarray(source.gaps)
        if (gaps := gaps if excused is None else gaps & ~excused).any():
            row, places = int(gaps.argmax()), source.row_places
            place = f" ({places[row]})" if len(places) == gaps.size else ""
            return FormulaError(f"{source.text or 'its data'} has no value in row {row + 1}{place}")
    return FormulaError(f"{node.text or 'its data'} lacks a value")
