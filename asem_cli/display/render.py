"""This module renders a report as terminal text, Markdown, LaTeX or HTML.

Titles, cells and notes may hold a user's text, so each format escapes them and none is read as markup.
"""

import base64
import re
import textwrap
from collections.abc import Callable
from functools import partial

from tabulate import tabulate

from asem_cli.display.latex import escape_latex
from asem_cli.display.latex_table import PACKAGES, latex_floats
from asem_cli.display.table import Report, Table, one_line

TEXT_WIDTH = 100
MIN_TEXT_WIDTH = TEXT_WIDTH * 3 // 4
LATEX_PREAMBLE = rf"""\documentclass[twocolumn]{{article}}
\usepackage[T1]{{fontenc}}
\usepackage{{{PACKAGES}}}
\begin{{document}}
\raggedright\setlength{{\parskip}}{{\medskipamount}}"""


def to_text(report: Report, encoding: str = "utf-8") -> str:
    """Render a report for a terminal. Characters that its encoding lacks become backslash escapes."""

    def clean(text: str) -> str:
        # The stream would do the same, but only after the columns were aligned.
        return one_line(text).encode(encoding, "backslashreplace").decode(encoding)

    blocks = [_wrap(clean(report.title))]
    for table in report.tables:
        blocks.append(f"{clean(table.title)}\n{_tabulate(table, clean, 'simple')}".lstrip("\n"))
    blocks.append("\n".join(_wrap(clean(note)) for note in report.notes))
    return "\n\n".join(filter(None, blocks)) + "\n"


def _wrap(text: str) -> str:
    """Wrap text in lines of about equal length, so that no word is left alone on the last.

    An asem command stays on one line, from which it can be copied.
    """
    # NUL stands for a space at which no line may break.
    text = re.sub(r"`asem [^`]*`", lambda command: command[0].replace(" ", "\0"), text)
    wrap = partial(
        textwrap.wrap, text, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    n_lines = len(wrap(width=TEXT_WIDTH))
    narrowest_first = (wrap(width=width) for width in range(MIN_TEXT_WIDTH, TEXT_WIDTH + 1))
    balanced = next(lines for lines in narrowest_first if len(lines) <= n_lines)
    return "\n".join(balanced).replace("\0", " ")


def to_markdown(report: Report, plots: dict[str, str]) -> str:
    """Render a report as Markdown. `plots` maps the file name of each image to its description."""

    def escape(text: str) -> str:
        # The last two patterns would begin a link, and the definition of one.
        return re.sub(r"[\\`*_<>|&$#~]|\](?=[(\[])|(?<!\w)\[(?=.*\]:)", r"\\\g<0>", one_line(text))

    blocks = [f"# {escape(report.title)}"]
    for table in report.tables:
        if table.title:
            blocks.append(f"## {escape(table.title)}")
        blocks.append(_tabulate(table, escape, "pipe"))
    blocks += map(escape, report.notes)
    blocks += [f"![{description}]({name})" for name, description in plots.items()]
    return "\n\n".join(filter(None, blocks)) + "\n"


def to_latex(report: Report) -> str:
    """Render a report as a whole LaTeX document."""
    title = rf"\section*{{{_escape_latex_line(report.title)}}}"
    notes = (_escape_latex_line(note) + "\n" for note in report.notes)
    tables = latex_floats(report.tables, report.title)
    return "\n".join([LATEX_PREAMBLE, title, *notes, tables, r"\end{document}", ""])


def to_html(report: Report, images: dict[str, bytes], *, notes_first: bool = False) -> str:
    """Render a report as a self-contained page. `images` maps the description of each image to its PNG."""
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader(__package__), autoescape=True, trim_blocks=True)
    encoded = {description: base64.b64encode(png).decode() for description, png in images.items()}
    template = environment.get_template("report.html")
    return template.render(report=report, images=encoded, notes_first=notes_first) + "\n"


def _alignment(table: Table) -> list[str]:
    return ["left" if index < table.text_columns else "right" for index in range(len(table.header))]


def _tabulate(table: Table, escape: Callable[[str], str], style: str) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in [table.header, *table.rows])
    return tabulate(rows, header, style, disable_numparse=True, colalign=_alignment(table) if rows else None)


def _escape_latex_line(text: str) -> str:
    return escape_latex(one_line(text))
