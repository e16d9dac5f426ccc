"""This module parses the text of a formula into a tree, whose names are not yet resolved.

Python's parser does the work, and its syntax tree is converted node by node. Any syntax that is not listed
here is refused. Users' names need not be identifiers ("mass-kg", "yield"), so each such name is masked by an
identifier of the same length before parsing, and is read back from the source by its offsets.
"""

import ast
import keyword
import re
import sys
import warnings
from collections.abc import Callable, Collection

from asem_cli.study.formulas.tree import MAX_DEPTH, FormulaError, FormulaNode, constant, negate

MAX_FORMULA_LENGTH = 20_000
MAX_NAME_LENGTH = 100
# A message quotes at most this many characters of a formula.
MAX_QUOTED_LENGTH = 60
# Name resolution replaces this leaf, and also the ops "call" and "column".
UNRESOLVED_NAME = "name"
AST_OPERATORS: dict[type, str] = {
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.In: "in",
}
SYMBOL_ALIASES = {"≤": "<=", "≥": ">=", "≠": "!=", "=<": "<=", "=>": ">=", "−": "-", "×": "*", "\xa0": " "}
OPERATOR_KEYWORDS = {"and", "or", "not", "in", "if", "else"}
# Python's other keywords are ordinary names in a formula.
FORMULA_KEYWORDS = {*OPERATOR_KEYWORDS, "True", "False"}
STRING_LITERAL = r"""("[^"]*"|'[^']*')"""
# This matches what an output may be named, such as "total mass", "mass-kg" or "sag (mm)".
FREE_FORM_NAME = re.compile(r"[^\W\d](?:[\w.°%]|[ /:-](?=[\w%]))*(?: ?[(\[][^()\[\]]*[)\]])?")

Visitor = Callable[[ast.expr], FormulaNode]


def parse(text: str, names: Collection[str] = ()) -> FormulaNode:
    """Return the tree of a formula. Each of `names` is read as one name, whatever its characters are."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(f"it is longer than the limit of {MAX_FORMULA_LENGTH:,} characters")
    text = text.strip()
    if text in names:
        return FormulaNode(UNRESOLVED_NAME, value=text, text=text)
    text = _map_outside_quotes(text.replace("\n", " "), _normalise_symbols)
    try:
        return _FormulaParser(text, names).parse()
    except FormulaError:
        if free_form_names := _find_free_form_names(text):
            return _FormulaParser(text, [*names, *free_form_names]).parse()
        raise


def _find_free_form_names(text: str) -> list[str]:
    """Return the sides of a comparison that are no identifiers, but may be the names of outputs."""
    sides = (side.strip() for side in re.split(r"<=|>=|==|<|>", text))
    return [
        side
        for side in sides
        if len(side) <= MAX_NAME_LENGTH
        and FREE_FORM_NAME.fullmatch(side)
        and not side.isidentifier()
        and OPERATOR_KEYWORDS.isdisjoint(side.split())
    ]


def _map_outside_quotes(text: str, transform: Callable[[str], str]) -> str:
    # The pattern has one group, so the quoted parts get the odd indices.
    parts = re.split(STRING_LITERAL, text)
    return "".join(part if index % 2 else transform(part) for index, part in enumerate(parts))


def _normalise_symbols(text: str) -> str:
    """Replace other spellings of the operators by Python's, such as ≤ by <= and a lone = by ==."""
    for alias, canonical in SYMBOL_ALIASES.items():
        text = text.replace(alias, canonical)
    return re.sub(r"(?<![<>=!])=(?!=)", "==", text)


class _FormulaParser:
    """A parser converts the text of one formula, by way of Python's syntax tree."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        # The offsets in Python's syntax tree count bytes.
        self._source = text.encode(errors="replace")
        # Each name that Python's parser would refuse is masked by an identifier of as many bytes.
        non_identifiers = sorted(
            (name for name in names if not name.isidentifier() and name in text), key=len, reverse=True
        )
        reserved = [word for word in keyword.kwlist if word not in FORMULA_KEYWORDS]
        pattern = re.compile(rf"(?<![\w])({'|'.join(map(re.escape, [*non_identifiers, *reserved]))})(?!\w)")
        self._masked_source = _map_outside_quotes(
            text, lambda part: pattern.sub(lambda match: "x" * len(match[0].encode()), part)
        )

    def parse(self) -> FormulaNode:
        if "#" in re.sub(STRING_LITERAL, "", self._masked_source):
            raise FormulaError("# has no meaning in a formula")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._masked_source, mode="eval")
        except (RecursionError, MemoryError):
            raise FormulaError("it is nested too deeply, or has too many terms") from None
        except (SyntaxError, ValueError) as error:
            offset = error.offset if isinstance(error, SyntaxError) else None
            location = f" near character {offset}" if offset else ""
            raise FormulaError(f"it cannot be read{location}: {getattr(error, 'msg', error)}") from None
        return self._visit(tree.body, 1)

    def _source_segment(self, expr: ast.expr) -> str:
        return self._source[expr.col_offset : expr.end_col_offset].decode(errors="replace")

    def _quote(self, expr: ast.expr) -> str:
        return repr(self._source_segment(expr)[:MAX_QUOTED_LENGTH])

    def _visit(self, expr: ast.expr, depth: int) -> FormulaNode:
        if depth > MAX_DEPTH:
            raise FormulaError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        node = self._convert(expr, lambda child: self._visit(child, depth + 1))
        if (expr.end_col_offset or 0) - expr.col_offset <= MAX_NAME_LENGTH:
            node.text = self._source_segment(expr)
        return node

    def _convert(self, expr: ast.expr, visit: Visitor) -> FormulaNode:
        """Return the node for one expression of Python's. `visit` converts its children."""
        match expr:
            case ast.Constant(value=str() | int() | float() as value):
                if not isinstance(value, str) and abs(value) > sys.float_info.max:
                    raise FormulaError("a number in it is too large")
                return constant(value)
            case ast.Constant(value=complex() as value):
                return FormulaNode("complex", constant(value.real), constant(value.imag))
            case ast.Subscript(slice=ast.Tuple()):
                raise FormulaError(f"{self._quote(expr)}: a vector has one index, and a matrix is flat")
            case ast.Name():
                return FormulaNode(UNRESOLVED_NAME, value=self._source_segment(expr))
            case ast.Attribute(value=table):
                column = self._source_segment(expr).rpartition(".")[2].strip()
                return FormulaNode("column", visit(table), value=column)
            case ast.Subscript(value=table, slice=ast.Constant(value=str() as column)):
                return FormulaNode("column", visit(table), value=column)
            case ast.Subscript(value=vector, slice=ast.Slice(lower=start, upper=stop, step=step)):
                return FormulaNode(
                    "slice", visit(vector), value=tuple(map(_slice_bound, (start, stop, step)))
                )
            case ast.Subscript(value=vector, slice=index):
                return FormulaNode("index", visit(vector), visit(index))
            case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items) | ast.Set(elts=items):
                return FormulaNode("list", *map(visit, items))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return FormulaNode("neg" if isinstance(sign, ast.USub) else "+", visit(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return FormulaNode("not", visit(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return FormulaNode("+", *_flatten_sum(expr, visit))
            case ast.BinOp(op=ast.BitXor()):
                raise FormulaError("write ** for a power, not ^")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in AST_OPERATORS:
                return FormulaNode(AST_OPERATORS[type(op)], visit(left), visit(right))
            case ast.BoolOp(op=op, values=values):
                return FormulaNode(AST_OPERATORS[type(op)], *map(visit, values))
            case ast.Compare(left=left, ops=ops, comparators=comparators):
                sides = [visit(operand) for operand in (left, *comparators)]
                comparisons = list(map(_comparison_node, ops, sides, sides[1:]))
                return comparisons[0] if len(comparisons) == 1 else FormulaNode("and", *comparisons)
            case ast.IfExp(test=condition, body=if_true, orelse=if_false):
                return FormulaNode("where", visit(condition), visit(if_true), visit(if_false))
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                return FormulaNode("call", *map(visit, arguments), value=self._source_segment(function))
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np" | "numpy" | "math"), attr=name), keywords=[]
            ):
                if name in ("min", "max") and len(expr.args) > 1:
                    raise FormulaError(f"NumPy's {name} takes an axis second; write {name}imum")
                return FormulaNode("call", *map(visit, expr.args), value=name)
        raise FormulaError(f"{self._quote(expr)} is not allowed in a formula")


def _flatten_sum(expr: ast.expr, visit: Visitor) -> list[FormulaNode]:
    """Return the signed terms of a chain of + and -, so that a long sum does not count as a deep tree."""
    terms = []
    while isinstance(expr, ast.BinOp) and isinstance(expr.op, ast.Add | ast.Sub):
        terms.append(visit(expr.right) if isinstance(expr.op, ast.Add) else negate(visit(expr.right)))
        expr = expr.left
    return [visit(expr), *reversed(terms)]


def _comparison_node(op: ast.cmpop, left: FormulaNode, right: FormulaNode) -> FormulaNode:
    if isinstance(op, ast.NotIn):
        return FormulaNode("not", FormulaNode("in", left, right))
    if type(op) not in AST_OPERATORS:
        raise FormulaError("write == or != in place of `is`")
    return FormulaNode(AST_OPERATORS[type(op)], left, right)


def _slice_bound(expr: ast.expr | None) -> int | None:
    match expr:
        case None:
            return None
        case ast.Constant(value=int() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as value)):
            return -value
    raise FormulaError("the ends of a slice must be written out as whole numbers; or use v[[1, 2, 3] <= n]")
