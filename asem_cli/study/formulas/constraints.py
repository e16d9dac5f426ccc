"""This module lowers a condition, such as a line of `subject_to`, to constraints in standard form.

An inequality becomes a constraint value g, which is at most 0 where it holds and grows with its violation. An
equality becomes a residual h, the difference of its sides. A conjunction at the top is split into separate
constraints, and other logic is lowered as follows:

    a <= b      a - b
    a == b      |a - b| - tolerance
    p and q     max(g(p), g(q))
    p or q      min(g(p), g(q))
    not p       g of the opposite condition, by De Morgan's laws
    each(p)     each(g(p))
    otherwise   -1 where the condition holds, and 1 where it does not
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from asem_cli.study.formulas.missing_data import (
    combined_missing_mask,
    drop_missing,
    reject_missing_in_constraint,
)
from asem_cli.study.formulas.name_resolution import FormulaScope, fold_constants
from asem_cli.study.formulas.tree import (
    COMPARISON_OPS,
    CONSTANT,
    EACH_SCENARIO,
    INEQUALITY_OPS,
    LOGICAL_OPS,
    SIMULATOR_OUTPUT,
    VARIABLE,
    FormulaError,
    FormulaNode,
    constant,
    negate,
    subtract,
)

# This matches `side == centre +- width`, with a group for each of the three.
TOLERANCE_BAND = re.compile(r"(.*?)(?<![<>!=])==?(.*?)(?:\+-|±|\+/-)(.*)")
NEGATED_COMPARISONS = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
# Unless the user gives a tolerance, an equality may be missed by this fraction of its scale.
EQUALITY_RTOL = 1e-6
# A sum in another order may differ by this fraction of the magnitudes of its terms.
ROUND_OFF_RTOL = 1e-14


@dataclass(frozen=True)
class FormulaConstraint:
    """A constraint is a condition as the user stated it, together with its standard form."""

    text: str
    condition: FormulaNode
    # These are the constraint values g ≤ 0 and the residuals h = 0. Each may be a vector.
    inequalities: list[FormulaNode]
    equalities: list[FormulaNode]

    @property
    def is_a_priori(self) -> bool:
        """Return whether the constraint names no output, so that it can be checked before an evaluation."""
        return not self.condition.depends_on_outputs

    @property
    def constrained_side(self) -> FormulaNode | None:
        """Return the side of the first comparison whose value is worth showing, or None if there is none."""
        first = self.condition.args[0] if self.condition.op == "and" else self.condition
        if first.op not in (*INEQUALITY_OPS, "=="):
            return None
        return max(first.args, key=lambda side: (side.depends_on_outputs, side.depends_on_variables))

    def as_output_range(self) -> tuple[str, float, float] | None:
        """Return (name, low, high) if the constraint only bounds one output by numbers, and otherwise None.

        Both bounds are inclusive. The range enters stored search ids, so it must not change.
        """
        side = self.constrained_side
        if side is None or not _may_be_output_name(side):
            return None
        low, high = -math.inf, math.inf
        comparisons = self.condition.args if self.condition.op == "and" else (self.condition,)
        for comparison in comparisons:
            numbers = [arg.scalar_value for arg in comparison.args if arg.scalar_value is not None]
            has_side = any(arg.digest == side.digest for arg in comparison.args)
            if comparison.op not in (*INEQUALITY_OPS, "==") or len(numbers) != 1 or not has_side:
                return None
            (bound,) = numbers
            is_side_first = comparison.args[0].digest == side.digest
            is_strict = comparison.op in ("<", ">")
            if comparison.op == "==":
                low, high = max(low, bound), min(high, bound)
            elif comparison.op.startswith("<") == is_side_first:
                high = min(high, math.nextafter(bound, -math.inf) if is_strict else bound)
            else:
                low = max(low, math.nextafter(bound, math.inf) if is_strict else bound)
        return side.text, low, high


def compile_constraint(text: str, scope: FormulaScope, tolerance: float | None) -> FormulaConstraint:
    """Compile the text of a constraint, which may be a tolerance band, and lower it."""
    condition = _parse_tolerance_band(text, scope) or scope.compile(text)
    return lower_constraint(text, condition, scope, tolerance)


def lower_constraint(
    text: str, condition: FormulaNode, scope: FormulaScope, tolerance: float | None
) -> FormulaConstraint:
    """Return a condition with its inequalities and equalities.

    `tolerance` is the user's equality tolerance, or None for the default. It is needed here only for an
    equality within `or` and the like, which becomes part of an inequality.
    """
    if not is_condition(condition, scope):
        raise FormulaError(f"{text!r} compares nothing; write a constraint such as mass <= 2.5 or a + b == 1")
    if scope.is_strict:
        reject_missing_in_constraint(condition)
    condition = drop_missing(condition)
    constraint = FormulaConstraint(text, condition, [], [])
    lower = _ConditionLowering(scope, tolerance)
    queue = [condition]
    while queue:
        node = queue.pop(0)
        if node.op in ("and", "all"):
            queue[:0] = node.args
        elif node.is_ragged:
            # The search needs a fixed number of constraint values.
            constraint.inequalities.append(FormulaNode("worst", lower(node)))
        elif node.op == "==" and not _compares_labels(node, scope):
            constant_last = sorted(node.args, key=lambda side: side.op == CONSTANT)
            constraint.equalities.append(subtract(*constant_last))
        else:
            constraint_value = lower(node)
            constraint_value.text = node.text or _comparison_text(node)
            constraint.inequalities.append(constraint_value)
    if output_range := constraint.as_output_range():
        _, low, high = output_range
        if low > high:
            raise FormulaError(f"no value meets {text!r}")
    return constraint


def as_chance_condition(node: FormulaNode) -> FormulaNode:
    """Return the operand of a `chance` as a condition. A bare output, or an element, holds unless it is 0."""
    operand = node.args[0] if node.op == "index" else node
    if operand.op != SIMULATOR_OUTPUT:
        return node
    return FormulaNode("!=", node, constant(0.0), text=node.text)


def _comparison_text(node: FormulaNode) -> str:
    """Return a text for one link of a chain such as 1 < a < 2, which has no source text of its own."""
    sides = [arg.text or ("" if arg.scalar_value is None else f"{arg.scalar_value:g}") for arg in node.args]
    return f" {node.op} ".join(sides) if node.op in COMPARISON_OPS and all(sides) else ""


def smooth_constraint_values(
    constraint: FormulaConstraint, tolerance: float | None
) -> Iterator[tuple[FormulaNode, FormulaNode]]:
    """Yield each smooth piece g ≤ 0 of a constraint, with the difference of sides that sets its scale."""
    for constraint_value in constraint.inequalities:
        for piece in split_into_smooth_pieces(constraint_value):
            yield piece, piece
    for residual in constraint.equalities:
        for side in equality_sides(residual, tolerance):
            yield side, residual


def equality_sides(residual: FormulaNode, tolerance: float | None) -> list[FormulaNode]:
    """List the two constraint values of an equality, h - tolerance and -h - tolerance."""
    return [subtract(side, equality_tolerance(residual, tolerance)) for side in (residual, negate(residual))]


def equality_tolerance(residual: FormulaNode, tolerance: float | None) -> FormulaNode:
    """Return by how much the residual of an equality may differ from 0. None asks for the default."""
    if tolerance is not None:
        return constant(tolerance)
    scaled_tolerance = FormulaNode("*", equality_scale(residual), constant(EQUALITY_RTOL))
    if not residual.depends_on_outputs:
        # Designs are exact, so 5000001 must not pass for 5000000. Only round-off may grow with the scale.
        round_off = FormulaNode("*", _sum_of_magnitudes(residual), constant(ROUND_OFF_RTOL))
        capped_tolerance = FormulaNode("minimum", scaled_tolerance, constant(EQUALITY_RTOL))
        scaled_tolerance = FormulaNode("+", capped_tolerance, round_off)
    return fold_constants(scaled_tolerance)


def equality_scale(residual: FormulaNode) -> FormulaNode:
    """Return the magnitude to which the default tolerance of an equality is relative.

    That is the sum of the magnitudes of its non-zero constant terms, or of all its terms if there are no
    such. A lone term that must be 0 has the scale 1.
    """
    terms = [term for term in _additive_terms(residual) if term.op != CONSTANT or term.value.any()]
    constants = [term for term in terms if term.op == CONSTANT]
    if not constants:
        return _sum_of_magnitudes(residual) if len(terms) > 1 else constant(1.0)
    scale = FormulaNode("+", *(FormulaNode("abs", term) for term in constants))
    # An element whose constant is 0 takes the largest scale of the vector.
    return fold_constants(FormulaNode("where", scale, scale, FormulaNode("max", scale)))


def _additive_terms(node: FormulaNode) -> list[FormulaNode]:
    """Return the terms of a nested sum, without their signs."""
    return [term for arg in node.args for term in _additive_terms(arg)] if node.op in ("+", "neg") else [node]


def _sum_of_magnitudes(node: FormulaNode) -> FormulaNode:
    return FormulaNode("+", *(FormulaNode("abs", term) for term in _additive_terms(node)))


def is_condition(node: FormulaNode, scope: FormulaScope) -> bool:
    """Return whether a node may stand as a condition. A constant may, since it can be a folded comparison."""
    if node.op == VARIABLE:
        domain = scope.listed_values(node)
        return bool(domain) and set(domain) <= {0, 1}
    if node.op == "where":
        return is_condition(node.args[1], scope)
    if node.op in ("index", "kept", "mask"):
        return is_condition(node.args[0], scope)
    return node.op in (*COMPARISON_OPS, *LOGICAL_OPS, CONSTANT)


def split_into_smooth_pieces(constraint_value: FormulaNode) -> list[FormulaNode]:
    """Return constraint values that have fewer kinks than this one, and the same maximum.

    For example, `max(abs(v)) - 3` becomes `v - 3` and `-v - 3`.
    """
    if constraint_value.op != "+" or len(constraint_value.args) != 2:
        return [constraint_value]
    first, second = constraint_value.args
    # Without its reduction a side is a vector, which fits the other side only if that is one number.
    has_reduction = any(subtree.op in ("max", "min") for subtree in constraint_value.walk())
    if has_reduction and not any(map(_is_scalar_constant, constraint_value.args)):
        return [constraint_value]
    return [
        FormulaNode("+", first_piece, second_piece)
        for first_piece in max_operands(first)
        for second_piece in max_operands(second)
    ]


def output_free_terms(constraint_value: FormulaNode) -> list[FormulaNode]:
    """Return the signed terms of a sum that name no output. Together they are the constraint's threshold."""
    if not constraint_value.depends_on_outputs:
        return [constraint_value]
    if constraint_value.op not in ("+", "neg"):
        return []
    terms = [term for arg in constraint_value.args for term in output_free_terms(arg)]
    return list(map(negate, terms)) if constraint_value.op == "neg" else terms


def max_operands(node: FormulaNode) -> list[FormulaNode]:
    """Return vectors whose largest element equals the node's, with `max`, `-min` and `abs` unfolded."""
    operand = node.args[0] if node.args else node
    if node.reduces_ragged or operand.is_complex or (node.op == "neg" and operand.reduces_ragged):
        return [node]
    if node.op in ("max", "maximum"):
        return [piece for arg in node.args for piece in max_operands(arg)]
    if node.op == "abs":
        return [operand, negate(operand)]
    if node.op == "neg" and operand.op in ("min", "minimum"):
        return [piece for arg in operand.args for piece in max_operands(negate(arg))]
    if node.op in ("*", "/") and (node.args[1].scalar_value or 0) > 0:
        return [node.with_args([piece, node.args[1]]) for piece in max_operands(operand)]
    return [node]


def _may_be_output_name(node: FormulaNode) -> bool:
    """Return whether a node is an output, or may turn out to be one.

    A Python function's output "mass-kg" looks like a difference until the function has been evaluated.
    """
    is_hyphenated = (
        node.op in ("+", "/")
        and " " not in node.text
        and all(subtree.args or subtree.op == SIMULATOR_OUTPUT for subtree in node.walk())
    )
    return bool(node.text) and (node.op == SIMULATOR_OUTPUT or is_hyphenated)


def _is_scalar_constant(node: FormulaNode) -> bool:
    has_only_scalar_leaves = all(subtree.args or subtree.scalar_value is not None for subtree in node.walk())
    return has_only_scalar_leaves and node.op != "list"


def _parse_tolerance_band(text: str, scope: FormulaScope) -> FormulaNode | None:
    """Return the condition of a band such as `cutoff == 1000 +- 5` or `+- 1%`, or None for any other text."""
    if not (match := TOLERANCE_BAND.fullmatch(text)):
        return None
    side_text, centre_text, width_text = match.groups()
    if side_text.count("(") > side_text.count(")"):
        raise FormulaError("a band with +- is a whole line; within brackets, write it as 19 <= gain <= 21")
    side = scope.compile(side_text)
    centre = scope.compile(centre_text)
    width = scope.compile(width_text.rstrip("% "))
    if width.op == CONSTANT and width.value.dtype == object:
        raise FormulaError(f"the tolerance {width_text.strip()} is no number")
    if width.op == CONSTANT and (width.value < 0).any():
        raise FormulaError(f"the tolerance {width_text.strip()} is negative")
    is_percentage = text.rstrip().endswith("%")
    half_width = width
    if centre.scalar_value is not None and width.scalar_value is not None:
        offset = width.scalar_value * (abs(centre.scalar_value) / 100 if is_percentage else 1)
        low, high = constant(centre.scalar_value - offset), constant(centre.scalar_value + offset)
    else:
        if is_percentage:
            half_width = FormulaNode("*", width, FormulaNode("/", FormulaNode("abs", centre), constant(100)))
        low, high = subtract(centre, half_width), FormulaNode("+", centre, half_width)
    if low.digest == high.digest:
        band = FormulaNode("==", side, centre)
    else:
        band = FormulaNode("and", FormulaNode("<=", low, side), FormulaNode("<=", side, high))
    if band.is_complex:
        raise FormulaError("a band takes no complex number; use abs, real, imag or angle")
    band.missing_mask = combined_missing_mask([side, centre, half_width])
    # A band about a measured curve bounds a misfit, so it may skip missing points, but not missing widths.
    return drop_missing(band) if width.missing_mask is None else band


def _compares_labels(node: FormulaNode, scope: FormulaScope) -> bool:
    """Return whether a side of a comparison holds labels, which have no difference to take."""

    def is_label(side: FormulaNode) -> bool:
        while side.op in ("index", "slice"):
            side = side.args[0]
        if side.op == VARIABLE:
            return any(isinstance(value, str) for value in scope.listed_values(side))
        return side.op == CONSTANT and side.value.dtype == object

    return any(map(is_label, node.args))


class _ConditionLowering:
    """A lowering turns any condition into one constraint value, by the table at the top of this module."""

    def __init__(self, scope: FormulaScope, tolerance: float | None) -> None:
        self._scope, self._tolerance = scope, tolerance

    def __call__(self, node: FormulaNode, *, holds: bool = True) -> FormulaNode:
        """Return the constraint value of a condition, or of its negation if `holds` is false."""
        op = node.op if holds else NEGATED_COMPARISONS.get(node.op, node.op)
        if op == "not":
            return self(node.args[0], holds=not holds)
        if op in ("and", "or", "all", "any"):
            is_conjunction = (op in ("and", "all")) == holds
            parts = [self(arg, holds=holds) for arg in node.args]
            if op in ("and", "or"):
                return FormulaNode("maximum" if is_conjunction else "either", *parts)
            if not node.reduces_ragged:
                return FormulaNode("max" if is_conjunction else "any of", *parts)
        if op == EACH_SCENARIO:
            return FormulaNode(op, self(node.args[0], holds=holds))
        if op == "where":
            return FormulaNode(op, node.args[0], *(self(arg, holds=holds) for arg in node.args[1:]))
        if op in INEQUALITY_OPS:
            small, large = node.args if op.startswith("<") else reversed(node.args)
            return subtract(small, large if op.endswith("=") else FormulaNode("below", large))
        if op == "==" and not _compares_labels(node, self._scope):
            residual = subtract(*node.args)
            return subtract(FormulaNode("abs", residual), equality_tolerance(residual, self._tolerance))
        # Any other condition is a pass/fail constraint, with no measure of its violation.
        return FormulaNode("where", node, constant(-1.0 if holds else 1.0), constant(1.0 if holds else -1.0))
