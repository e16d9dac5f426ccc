"""From a formula's text to its tree, through Python's parser. Names are not looked up here."""

import ast
import keyword
import re
import sys
import warnings
from collections.abc import Collection
from typing import Any

from asem_cli.formulas.tree import MAX_DEPTH, FormulaError, Node, constant, negative

MAX_CHARACTERS, LONGEST_NAME = 20_000, 100
NAME = "name"
OPERATORS: dict[type, str] = {
    **{
        ast.Mult: "*",
        ast.Div: "/",
        ast.Pow: "**",
        ast.Mod: "%",
        ast.FloorDiv: "//",
        ast.And: "and",
        ast.Or: "or",
    },
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=", ast.In: "in"},
}
SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!=", "=<": "<=", "=>": ">=", "−": "-", "×": "*", "\xa0": " "}
OWN_WORDS = ("and", "or", "not", "in", "if", "else", "True", "False")
QUOTED = r"""("[^"]*"|'[^']*')"""
# What a result may be called, such as "total mass", "mass-kg" or "sag (mm)".
LOOSE_NAME = re.compile(r"[^\W\d](?:[\w.°%]|[ /:-](?=[\w%]))*(?: ?[(\[][^()\[\]]*[)\]])?")


def parse(text: str, names: Collection[str] = ()) -> Node:
    """Each of `names` is one name wherever it stands, whatever it holds."""
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(f"it is longer than the limit of {MAX_CHARACTERS:,} characters")
    text = text.strip()
    if text in names:
        return Node(NAME, value=text, text=text)
    text = _outside_quotes(text.replace("\n", " "), _respelt)
    try:
        return _Builder(text, names).build()
    except FormulaError:
        if loose := _with_loose_names(text):
            return _Builder(text, [*names, *loose]).build()
        raise


def _with_loose_names(text: str) -> list[str]:
    """The sides of a comparison that are no formula, but may be what a function calls a result."""
    sides = (side.strip() for side in re.split(r"<=|>=|==|<|>", text))
    loose = [side for side in sides if len(side) <= LONGEST_NAME and LOOSE_NAME.fullmatch(side)]
    return [side for side in loose if not side.isidentifier() and not set(side.split()) & {*OWN_WORDS[:-2]}]


def _outside_quotes(text: str, change: Any) -> str:
    parts = re.split(QUOTED, text)
    return "".join(part if place % 2 else change(part) for place, part in enumerate(parts))


def _respelt(text: str) -> str:
    for spelling, usual in SPELLINGS.items():
        text = text.replace(spelling, usual)
    return re.sub(r"(?<![<>=!])=(?!=)", "==", text)


class _Builder:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._source = text.encode(errors="replace")
        # Python's parser sees a plain word of the same length in place of each name that it would not take.
        odd = sorted(
            (name for name in names if not name.isidentifier() and name in text), key=len, reverse=True
        )
        reserved = [word for word in keyword.kwlist if word not in OWN_WORDS]
        pattern = re.compile(rf"(?<![\w])({'|'.join(map(re.escape, [*odd, *reserved]))})(?!\w)")
        self._masked = _outside_quotes(
            text, lambda part: pattern.sub(lambda found: "x" * len(found[0].encode()), part)
        )

    def build(self) -> Node:
        if "#" in re.sub(QUOTED, "", self._masked):
            raise FormulaError("# has no meaning in a formula")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._masked, mode="eval")
        except (RecursionError, MemoryError):
            raise FormulaError("it is nested too deeply, or has too many terms") from None
        except (SyntaxError, ValueError) as error:
            near = (
                f" near character {error.offset}" if isinstance(error, SyntaxError) and error.offset else ""
            )
            raise FormulaError(f"it cannot be read{near}: {getattr(error, 'msg', error)}") from None
        return self._node(tree.body, 1)

    def _text(self, part: ast.expr) -> str:
        return self._source[part.col_offset : part.end_col_offset].decode(errors="replace")

    def _node(self, part: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise FormulaError(f"it is nested deeper than the limit of {MAX_DEPTH} levels")
        node = self._convert(part, lambda inner: self._node(inner, depth + 1))
        if (part.end_col_offset or 0) - part.col_offset <= LONGEST_NAME:
            node.text = self._text(part)
        return node

    def _convert(self, part: ast.expr, inner: Any) -> Node:
        match part:
            case ast.Constant(value=str() | int() | float() as value):
                if not isinstance(value, str) and abs(value) > sys.float_info.max:
                    raise FormulaError("a number in it is too large")
                return constant(value)
            case ast.Constant(value=complex() as value):
                return Node("complex", constant(value.real), constant(value.imag))
            case ast.Subscript(slice=ast.Tuple()):
                raise FormulaError(f"{self._text(part)[:60]!r}: a vector has one index, and a matrix is flat")
            case ast.Name():
                return Node(NAME, value=self._text(part))
            case ast.Attribute(value=table):
                return Node("column", inner(table), value=self._text(part).rpartition(".")[2].strip())
            case ast.Subscript(value=table, slice=ast.Constant(value=str() as column)):
                return Node("column", inner(table), value=column)
            case ast.Subscript(value=vector, slice=ast.Slice(lower=first, upper=last, step=step)):
                return Node("slice", inner(vector), value=tuple(map(_whole, (first, last, step))))
            case ast.Subscript(value=vector, slice=index):
                return Node("index", inner(vector), inner(index))
            case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items) | ast.Set(elts=items):
                return Node("list", *map(inner, items))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return Node("neg" if isinstance(sign, ast.USub) else "+", inner(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return Node("not", inner(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return Node("+", *_terms(part, inner))
            case ast.BinOp(op=ast.BitXor()):
                raise FormulaError("write ** for a power, not ^")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return Node(OPERATORS[type(op)], inner(left), inner(right))
            case ast.BoolOp(op=op, values=values):
                return Node(OPERATORS[type(op)], *map(inner, values))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [inner(each) for each in (left, *others)]
                links = list(map(_compared, ops, sides, sides[1:]))
                return links[0] if len(links) == 1 else Node("and", *links)
            case ast.IfExp(test=condition, body=chosen, orelse=other):
                return Node("where", inner(condition), inner(chosen), inner(other))
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                return Node("call", *map(inner, arguments), value=self._text(function))
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np" | "numpy" | "math"), attr=name), keywords=[]
            ):
                if name in ("min", "max") and len(part.args) > 1:
                    raise FormulaError(f"NumPy's {name} takes an axis second; write {name}imum")
                return Node("call", *map(inner, part.args), value=name)
        raise FormulaError(f"{self._text(part)[:60]!r} is not allowed in a formula")


def _terms(part: ast.expr, inner: Any) -> list[Node]:
    """Side by side, since a long sum is no deep formula."""
    terms = []
    while isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add | ast.Sub):
        terms.append(inner(part.right) if isinstance(part.op, ast.Add) else negative(inner(part.right)))
        part = part.left
    return [inner(part), *reversed(terms)]


def _compared(op: ast.cmpop, left: Node, right: Node) -> Node:
    if isinstance(op, ast.NotIn):
        return Node("not", Node("in", left, right))
    if type(op) not in OPERATORS:
        raise FormulaError("write == or != in place of `is`")
    return Node(OPERATORS[type(op)], left, right)


def _whole(part: ast.expr | None) -> int | None:
    match part:
        case None:
            return None
        case ast.Constant(value=int() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as value)):
            return -value
    raise FormulaError("the ends of a slice must be whole numbers, written out")
