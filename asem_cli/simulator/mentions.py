"""The words of a script or a deck that may be paths, and the modules that a Python file imports."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from asem_cli.files.text import open_text
from asem_cli.system import system

SCRIPTS = (".py", ".sh", ".bash", ".pl", ".r", ".jl", ".m", ".js", ".rb", ".tcl", ".awk", ".jar")
SCRIPTS_OF_WINDOWS = (".bat", ".cmd", ".ps1", ".vbs")
# How a compiled program begins on Linux, Windows and macOS.
BINARIES = (b"\x7fELF", b"MZ\x90\0", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
# These name files without reading them.
PROSE = (".log", ".out", ".md", ".rst", ".html", ".csv", ".tsv", ".jsonl")
MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
# The files that these programs read without being told to.
DEFAULT_INPUTS = {"make": MAKEFILES, "gmake": MAKEFILES, "snakemake": ("Snakefile",)}
# A string constant with an ending. The sources that a compiler names there are not read as the program runs.
IN_BINARY = re.compile(rb"\0([\w.-][\w./-]*\.(?![cfho]\0|[ch]pp\0|cc\0|f\d\d\0|rs\0|go\0)\w{1,4})(?=\0)")
MAX_SCANNED_CHARACTERS, MAX_SETTINGS_BYTES = 1_000_000, 100_000
COMMENT = re.compile(r"(?m)^[ \t]*(#(?![ \t]*include)|//|% |\* |\*\*|! |::|@?(?i:rem) ).*|[ \t]# .*")
# What a shell, Jinja or a format fills in. It may stand for any name.
FILLED_IN = re.compile(r"\$\{[^}\n]*\}|\$\w+|\{\{.*?\}\}|\{[\w:.]*\}|%[\d.]*[sdfg]")
IN_BATCH_FILE = re.compile(r"%\w+%|%%?~?[a-z]*\w")


class Mention(NamedTuple):
    """`text` may hold a * for a part that is computed."""

    text: str
    # A plain word in a message is no folder, though one of that name exists.
    may_be_folder: bool


def is_binary(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) in BINARIES
    return False


def is_code(path: Path) -> bool:
    """Whether a file is a program, which a model does not write."""
    with suppress(OSError), path.open("rb") as file:
        return (
            path.suffix.lower() in (*SCRIPTS, *SCRIPTS_OF_WINDOWS) or file.read(2) == b"#!" or is_binary(path)
        )
    return False


def mentions_in_file(path: Path) -> set[Mention]:
    if path.suffix.lower() in PROSE:
        return set()
    if path.suffix == ".py":
        return mentions_in_strings(_strings(syntax_tree(path)))
    try:
        if is_binary(path):
            with path.open("rb") as binary:
                names = IN_BINARY.findall(binary.read(MAX_SCANNED_CHARACTERS))
            return {Mention(name.decode(), False) for name in names}
        with open_text(path) as file:
            text = file.read(MAX_SCANNED_CHARACTERS)
    except OSError:
        return set()
    if "\0" in text:
        return set()
    if path.suffix.lower() in SCRIPTS_OF_WINDOWS:
        text = IN_BATCH_FILE.sub("*", text.replace("%~dp0", "./"))
    if path.name in MAKEFILES:
        # An object file stands for its source, by an implicit rule.
        text = re.sub(r"(?<=\w)\.o\b", ".*", text)
    return mentions_in_text(COMMENT.sub("", text), is_script=is_code(path) or system.is_executable(path))


def source_text(path: Path) -> str:
    """Return the head of a script, a deck or a small file of settings, and nothing of a file of data."""
    with suppress(OSError), open_text(path) as file:
        if is_code(path) or (path.suffix.lower() not in PROSE and path.stat().st_size < MAX_SETTINGS_BYTES):
            return file.read(MAX_SCANNED_CHARACTERS)
    return ""


def is_database(name: str) -> bool:
    """Say whether a file is named as a database, which has its own locks and must not be copied."""
    return re.search(r"\.(db|sqlite3?|duckdb)(-journal|-wal|-shm)?$", name) is not None


def is_appended_to(name: str, text: str) -> bool:
    """Say whether these scripts append to a file and never empty it, or else it is named as a log."""
    variables = re.findall(rf"(\w+) *=[^=\n]*\b{re.escape(name)}", text) if name in text else []
    target = "|".join([re.escape(name), *(rf"\b{each}\b" for each in variables)])
    in_shell = rf"""\s*["']?[^\s;|&>]*(?:{target})"""
    if re.search(rf"(?<!>)>(?!>){in_shell}", text):
        return False
    appending = rf"""(?:>>|tee -a){in_shell}|(?:{target})[^\n]*["']a[bt+]?["']"""
    return re.search(appending, text) is not None or (
        name.endswith(".log") and not re.search("""["']w["']""", text)
    )


def mentions_in_text(text: str, *, is_script: bool) -> set[Mention]:
    text = FILLED_IN.sub("*", text)
    quoted = re.findall(r"""(?=(["'])([^"'\n]{1,200})\1)""", text)
    found = {Mention(each, True) for _, each in quoted}
    found |= {Mention(word, "/" in word) for word in _words(text)}
    if is_script:
        without_messages = re.sub(r"\b(echo|printf)\b[^;|&>\n(`]*", "", text)
        found |= {Mention(word, True) for word in _words(without_messages)}
        found |= {Mention(name, False) for word, _ in set(found) for name in DEFAULT_INPUTS.get(word, ())}
    return found


def mentions_in_strings(strings: Iterable[str]) -> set[Mention]:
    found = set()
    for string in strings:
        # A bare ending, such as ".csv", is joined to a name elsewhere.
        text = FILLED_IN.sub("*", f"*{string}" if re.fullmatch(r"\.\w{2,4}", string) else string)
        found |= {Mention(text, True), Mention(string, True)} if len(text) < 200 else set()
        found |= {Mention(word, "/" in word) for word in _words(text)}
    return found


def module_files(name: str, root: Path) -> Iterator[Path]:
    """Every file below a root that importing this dotted name could run."""
    package = root
    for part in filter(None, name.split(".")):
        yield package / f"{part}.py"
        package /= part
        yield package / "__init__.py"


def imported(path: Path, roots: Iterable[Path]) -> Iterator[Path]:
    """Every place where an import in this file could be found."""
    for level, name in _imports(_source(path)):
        for base in path.parents[level - 1 : level] if level else roots:
            yield from module_files(name, base)


@lru_cache(maxsize=1024)
def _imports(source: bytes) -> set[tuple[int, str]]:
    """Each with its number of leading dots. They are kept, since a search asks several times."""
    found = set()
    for node in ast.walk(_parsed(source)):
        if isinstance(node, ast.Import):
            found |= {(0, alias.name) for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {(node.level, f"{node.module or ''}.{alias.name}") for alias in node.names}
    return found


def _words(text: str) -> set[str]:
    return set(system.PATH_WORD.findall(system.with_slashes(text)))


def syntax_tree(path: Path) -> ast.AST:
    return _parsed(_source(path))


def _source(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""  # running it will say what is wrong


def _parsed(source: bytes) -> ast.AST:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return ast.Pass()  # likewise


def _strings(tree: ast.AST) -> Iterator[str]:
    nodes = list(ast.walk(tree))
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(str(each.value) if isinstance(each, ast.Constant) else "*" for each in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
            yield node.value
