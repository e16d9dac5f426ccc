"""What a model's text shows before any call: the names that it returns, and the columns that it reads."""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from asem_cli.model.mentions import syntax_tree

MAX_BYTES = 1_000_000


def returned_names(files: Iterable[Path]) -> set[str]:
    """The keys of every dict that these Python files write out, but for those that only echo a variable."""
    pairs: list[tuple[object, ast.expr]] = []
    for path in files:
        for node in ast.walk(syntax_tree(path)):
            match node:
                case ast.Dict(keys=keys, values=values):
                    pairs += [
                        (getattr(key, "value", None), each) for key, each in zip(keys, values, strict=True)
                    ]
                case ast.Call(func=ast.Name(id="dict"), keywords=keywords):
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
