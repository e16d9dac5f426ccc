"""A line of `subject_to` as excesses: at most 0 where it holds, and growing with its violation."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from asem_cli.formulas.gaps import all_gaps, refuse_gaps_in_limit, without_gaps
from asem_cli.formulas.names import Scope, folded
from asem_cli.formulas.tree import (
    COMPARISONS,
    CONSTANT,
    ORDERINGS,
    RESULT,
    VARIABLE,
    FormulaError,
    Node,
    constant,
    difference,
    negative,
)

BAND = re.compile(r"(.*?)(?<![<>!=])==?(.*?)(?:\+-|±|\+/-)(.*)")
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
# Unless the user gives a tolerance, an equality may be missed by this share of its sides.
EQUALITY_SHARE = 1e-6
# A share of the sides by which a sum may differ from the same sum in another order.
ROUND_OFF = 1e-14
LOGIC = ("and", "or", "not", "any", "all")


@dataclass(frozen=True)
class Limit:
    text: str
    condition: Node
    # Each may be a vector.
    inequalities: list[Node]
    equalities: list[Node]

    @property
    def is_rule(self) -> bool:
        """It names no result, so it can be kept with no call."""
        return not self.condition.has_results

    @property
    def subject(self) -> Node | None:
        """The side whose value is worth showing."""
        first = self.condition.args[0] if self.condition.op == "and" else self.condition
        if first.op not in (*ORDERINGS, "=="):
            return None
        return max(first.args, key=lambda side: (side.has_results, side.has_variables))

    def as_range(self) -> tuple[str, float, float] | None:
        """A result's name and its lowest and highest value, if the line says no more than that."""
        subject, low, high = self.subject, -math.inf, math.inf
        links = self.condition.args if self.condition.op == "and" else (self.condition,)
        for link in links:
            ends = [each.number for each in link.args if each.number is not None]
            if not subject or not _is_name(subject) or len(ends) != 1 or link.op not in (*ORDERINGS, "=="):
                return None
            if subject.key not in (each.key for each in link.args):
                return None
            is_upper = link.op.startswith("<") == (link.args[0].key == subject.key)
            end = (
                ends[0]
                if link.op.endswith("=")
                else math.nextafter(ends[0], -math.inf if is_upper else math.inf)
            )
            low = max(low, end) if link.op == "==" or not is_upper else low
            high = min(high, end) if link.op == "==" or is_upper else high
        return (subject.text, low, high) if subject else None


def read_limit(text: str, scope: Scope, tolerance: float | None) -> Limit:
    """`tolerance` is for an equality that stands within `or` and the like."""
    return as_limit(text, _band(text, scope) or scope.read(text), scope, tolerance)


def as_limit(text: str, condition: Node, scope: Scope, tolerance: float | None) -> Limit:
    if not is_condition(condition, scope):
        raise FormulaError(f"{text!r} compares nothing; write a limit such as mass <= 2.5 or a + b == 1")
    if scope.is_strict:
        refuse_gaps_in_limit(condition)
    condition = without_gaps(condition)
    limit = Limit(text, condition, [], [])
    waiting = [condition]
    while waiting:
        node = waiting.pop(0)
        if node.op in ("and", "all"):
            waiting[:0] = node.args
        elif node.is_ragged:
            limit.inequalities.append(Node("worst", _Excess(scope, tolerance)(node)))
        elif node.op == "==" and not _is_of_labels(node, scope):
            limit.equalities.append(difference(*sorted(node.args, key=lambda side: side.op == CONSTANT)))
        else:
            limit.inequalities.append(excess := _Excess(scope, tolerance)(node))
            excess.text = node.text or _comparison_text(node)
    if (ends := limit.as_range()) and ends[1] > ends[2]:
        raise FormulaError(f"no value meets {text!r}")
    return limit


def _comparison_text(node: Node) -> str:
    """Of one link of a chain."""
    sides = [each.text or ("" if each.number is None else f"{each.number:g}") for each in node.args]
    return f" {node.op} ".join(sides) if node.op in COMPARISONS and all(sides) else ""


def excesses_of(limit: Limit, tolerance: float | None) -> Iterator[tuple[Node, Node]]:
    """Each smooth excess, and the difference whose known terms are its size. An equality has two."""
    for part in (part for each in limit.inequalities for part in smooth_parts(each)):
        yield part, part
    for each in limit.equalities:
        for side in (each, negative(each)):
            yield difference(side, allowance(each, tolerance)), each


def allowance(miss: Node, tolerance: float | None) -> Node:
    """By how much an equality may be missed. `miss` is the difference of its sides."""
    if tolerance is not None:
        return constant(tolerance)
    share = Node("*", size_of_sides(miss), constant(EQUALITY_SHARE))
    if not miss.has_results:
        # Designs are exact, so 5000001 is not 5000000.
        round_off = Node("*", _sum_of_sizes(miss), constant(ROUND_OFF))
        share = Node("+", Node("minimum", share, constant(EQUALITY_SHARE)), round_off)
    return folded(share)


def size_of_sides(miss: Node) -> Node:
    """The constant that it names, or else all its terms. A lone term that must be 0 gets 1."""
    terms = [each for each in _terms(miss) if each.op != CONSTANT or each.value.any()]
    fixed = [each for each in terms if each.op == CONSTANT]
    if not fixed:
        return _sum_of_sizes(miss) if len(terms) > 1 else constant(1.0)
    size = Node("+", *(Node("abs", each) for each in fixed))
    return folded(Node("where", size, size, Node("max", size)))


def _terms(node: Node) -> list[Node]:
    return [term for each in node.args for term in _terms(each)] if node.op in ("+", "neg") else [node]


def _sum_of_sizes(node: Node) -> Node:
    return Node("+", *(Node("abs", each) for each in _terms(node)))


def is_condition(node: Node, scope: Scope) -> bool:
    if node.op == VARIABLE:
        offered = scope.variables[node.value[0]].get(node.value[1], [])
        return bool(offered) and set(offered) <= {0, 1}
    if node.op in ("where", "index", "kept", "mask"):
        return is_condition(node.args[1 if node.op == "where" else 0], scope)
    return node.op in (*COMPARISONS, *LOGIC, CONSTANT)


def smooth_parts(excess: Node) -> list[Node]:
    """Excesses whose largest is this one.

    `max(abs(v)) - 3` has a kink, where `v - 3` and `-v - 3` have none.
    """
    if excess.op != "+" or len(excess.args) != 2:
        return [excess]
    first, second = excess.args
    # Without its reduction a side is a vector, which fits the other side only if that is one number.
    has_reduction = any(each.op in ("max", "min") for each in excess.walk())
    if has_reduction and not any(map(_is_one_number, excess.args)):
        return [excess]
    return [Node("+", one, other) for one in pieces(first) for other in pieces(second)]


def known_terms(excess: Node) -> list[Node]:
    """Those of a sum that name no result. Together they are the limit itself."""
    if not excess.has_results:
        return [excess]
    terms = [term for each in excess.args for term in known_terms(each)] if excess.op in ("+", "neg") else []
    return list(map(negative, terms)) if excess.op == "neg" else terms


def pieces(node: Node) -> list[Node]:
    """Vectors whose largest element is the largest of this one."""
    inner = node.args[0] if node.args else node
    if node.reduces_ragged or inner.is_complex or (node.op == "neg" and inner.reduces_ragged):
        return [node]
    if node.op in ("max", "maximum"):
        return [piece for each in node.args for piece in pieces(each)]
    if node.op == "abs":
        return [inner, negative(inner)]
    if node.op == "neg" and inner.op in ("min", "minimum"):
        return [piece for each in inner.args for piece in pieces(negative(each))]
    if node.op in ("*", "/") and (node.args[1].number or 0) > 0:
        return [node.with_args([piece, node.args[1]]) for piece in pieces(inner)]
    return [node]


def _is_name(node: Node) -> bool:
    """A function's mass-kg looks like a difference until it has been called."""
    is_hyphenated = (
        node.op in ("+", "/")
        and " " not in node.text
        and all(each.args or each.op == RESULT for each in node.walk())
    )
    return bool(node.text) and (node.op == RESULT or is_hyphenated)


def _is_one_number(node: Node) -> bool:
    return all(each.args or each.number is not None for each in node.walk()) and node.op != "list"


def _band(text: str, scope: Scope) -> Node | None:
    """NAME == 1000 +- 5, or +- 1%."""
    if not (found := BAND.fullmatch(text)):
        return None
    if found[1].count("(") > found[1].count(")"):
        raise FormulaError("a band with +- is a whole line; within brackets, write it as 19 <= gain <= 21")
    subject, centre, width = scope.read(found[1]), scope.read(found[2]), scope.read(found[3].rstrip("% "))
    stated_width = width
    if width.op == CONSTANT and (width.value.dtype == object or (width.value < 0).any()):
        raise FormulaError(f"the tolerance {found[3].strip()} is negative")
    if centre.number is not None and width.number is not None:
        reach = width.number * (abs(centre.number) / 100 if text.rstrip().endswith("%") else 1)
        low, high = constant(centre.number - reach), constant(centre.number + reach)
    else:
        if text.rstrip().endswith("%"):
            width = Node("*", width, Node("/", Node("abs", centre), constant(100)))
        low, high = difference(centre, width), Node("+", centre, width)
    if low.key == high.key:
        band = Node("==", subject, centre)
    else:
        band = Node("and", Node("<=", low, subject), Node("<=", subject, high))
    if band.is_complex:
        raise FormulaError("a band takes no complex number; use abs, real, imag or angle")
    band.gaps = all_gaps([subject, centre, width])
    # A band about a measured curve is a misfit, unless its width is what has the gap.
    return without_gaps(band) if all_gaps([stated_width]) is None else band


def _is_of_labels(node: Node, scope: Scope) -> bool:
    def is_label(side: Node) -> bool:
        while side.op in ("index", "slice"):
            side = side.args[0]
        if side.op == VARIABLE:
            return any(
                isinstance(each, str) for each in scope.variables[side.value[0]].get(side.value[1], [])
            )
        return side.op == CONSTANT and side.value.dtype == object

    return any(map(is_label, node.args))


class _Excess:
    def __init__(self, scope: Scope, tolerance: float | None) -> None:
        self._scope, self._tolerance = scope, tolerance

    def __call__(self, node: Node, *, holds: bool = True) -> Node:
        """Of the condition, or of its opposite."""
        op = node.op if holds else OPPOSITES.get(node.op, node.op)
        if op == "not":
            return self(node.args[0], holds=not holds)
        if op in ("and", "or", "all", "any"):
            needs_all = (op in ("and", "all")) == holds
            parts = [self(each, holds=holds) for each in node.args]
            if op in ("and", "or"):
                return Node("maximum" if needs_all else "either", *parts)
            if not node.reduces_ragged:
                return Node("max" if needs_all else "any of", *parts)
        if op == "where":
            return Node(op, node.args[0], *(self(each, holds=holds) for each in node.args[1:]))
        if op in ORDERINGS:
            small, large = node.args if op.startswith("<") else reversed(node.args)
            return difference(small, large if op.endswith("=") else Node("below", large))
        if op == "==" and not _is_of_labels(node, self._scope):
            miss = difference(*node.args)
            return difference(Node("abs", miss), allowance(miss, self._tolerance))
        # It holds or not, with nothing between.
        return Node("where", node, constant(-1.0 if holds else 1.0), constant(1.0 if holds else -1.0))
