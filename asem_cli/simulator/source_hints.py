"""What a model's text shows before any call: the names that it returns, and the columns that it reads."""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from asem_cli.simulator.mentions import syntax_tree

MAX_BYTES = 1_000_000


def written_keys(files: Iterable[Path]) -> set[str]:
    """The keys of every dict that these Python files write out, any of which may be a result."""
    return _keys(node for path in files for node in ast.walk(syntax_tree(path)))


def returned_keys(files: Iterable[Path], name: str) -> set[str]:
    """Only those of the dict that this function returns. One of a helper, say, holds no results."""
    nodes = (node for path in files for node in ast.walk(syntax_tree(path)))
    functions = {each.name: each for each in nodes if isinstance(each, ast.FunctionDef)}
    parts, waiting = list[ast.AST](), [name]
    while waiting:
        if function := functions.pop(waiting.pop(), None):
            parts += (found := _returned_parts(function))
            waiting += [getattr(each.func, "id", "") for each in found if isinstance(each, ast.Call)]
    return _keys(parts)


def _returned_parts(function: ast.FunctionDef) -> list[ast.AST]:
    """What it returns, and whatever fills a name in that."""
    helpers = (
        each for each in ast.walk(function) if isinstance(each, ast.FunctionDef) and each is not function
    )
    inner = {node for helper in helpers for node in ast.walk(helper)}
    body = [node for node in ast.walk(function) if node not in inner]
    parts = [part for node in body if isinstance(node, ast.Return) for part in _merged(node.value)]
    names = {each.id for each in parts if isinstance(each, ast.Name)}
    return parts + [part for node in body if _filled_name(node) in names for part in _merged(node)]


def _merged(node: ast.AST | None) -> list[ast.AST]:
    """The node, and those whose keys go into it. A dict that is only one of its values is not among them."""
    inner: list[ast.expr | None] = []
    match node:
        case None:
            return []
        case ast.Dict(keys=keys, values=values):
            inner += [each for key, each in zip(keys, values, strict=True) if key is None]
        case ast.BinOp(op=ast.BitOr(), left=first, right=second) | ast.IfExp(body=first, orelse=second):
            inner += [first, second]
        case ast.Call(func=ast.Name(id="dict") | ast.Attribute(attr="Series" | "update"), args=arguments):
            inner += arguments
        case ast.Assign(targets=[ast.Name()]) | ast.AnnAssign() | ast.AugAssign():
            inner += [node.value]
    return [node, *(part for each in inner for part in _merged(each))]


def _filled_name(node: ast.AST) -> str | None:
    match node:
        case ast.Assign(targets=[target]) | ast.AnnAssign(target=target) | ast.AugAssign(target=target):
            return getattr(target.value if isinstance(target, ast.Subscript) else target, "id", None)
        case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="update")):
            return name
    return None


def _keys(nodes: Iterable[ast.AST]) -> set[str]:
    """But for those that only echo a variable."""
    pairs: list[tuple[object, ast.expr]] = []
    for node in nodes:
        match node:
            case ast.Dict(keys=keys, values=values):
                pairs += [(getattr(key, "value", None), each) for key, each in zip(keys, values, strict=True)]
            case ast.Call(func=ast.Name(id="dict") | ast.Attribute(attr="update"), keywords=keywords):
                pairs += [(each.arg, each.value) for each in keywords]
            case ast.Assign(targets=[ast.Subscript(slice=ast.Constant(value=key))], value=value):
                pairs.append((key, value))
    # A dict within a dict describes a variable, and is no result.
    pairs = [
        (key, value)
        for key, value in pairs
        if not isinstance(value, ast.Dict | ast.Name) or getattr(value, "id", key) != key
    ]
    return {key for key, _ in pairs if isinstance(key, str)}


def columns_read(columns: Iterable[str], texts: Iterable[str]) -> list[str]:
    """Those that stand in these texts as `.name` or in quotes."""
    whole = "\n".join(texts)
    # A unit after the name may be left out, and _ may stand for a space.
    words = {name: re.findall(r"\w+", re.split(r"[(\[]", name)[0]) for name in columns}
    return [
        name
        for name, parts in words.items()
        if re.search(rf"""(?i)[."']{"[ _-]?".join(parts)}(?!\w)""", whole)
    ]


def text_of(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return file.read(MAX_BYTES).decode(errors="replace")
    return ""
