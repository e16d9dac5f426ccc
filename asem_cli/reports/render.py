"""A report as terminal text, Markdown, LaTeX or HTML. Users' text stays text in each."""

import base64
import html
import re
import textwrap
from collections.abc import Callable

from tabulate import tabulate

from asem_cli.reports.table import Report, Table
from asem_cli.reports.transliteration import fit_encoding, greek_name

WIDTH = 100
LATEX = {
    **{character: rf"\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "ℝ": r"$\mathbb{R}$",
    "ℤ": r"$\mathbb{Z}$",
    "≠": r"$\neq$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}
LATEX_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
ROWS_PER_PAGE = 50
LATEX_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=15mm]{geometry}
\usepackage{amssymb,booktabs,longtable}
\setlength{\parindent}{0pt}
\begin{document}
\small"""
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; color: #222; }
div { overflow-x: auto; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap; }
.text { text-align: left; }
thead { border-bottom: 2px solid #222; }
tbody tr:nth-child(even) { background: #f2f4f6; }
img { max-width: 100%; }
"""


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text).strip()


def to_text(report: Report, encoding: str = "utf-8") -> str:
    def clean(text: str) -> str:
        return fit_encoding(one_line(text), encoding)

    blocks = [textwrap.fill(clean(report.title), WIDTH)]
    for table in report.tables:
        blocks.append(f"{clean(table.title)}\n{_tabulate(table, clean, 'simple')}".lstrip("\n"))
    blocks.append(
        "\n".join(textwrap.fill(clean(note), WIDTH, subsequent_indent="  ") for note in report.notes)
    )
    return "\n\n".join(filter(None, blocks)) + "\n"


def to_markdown(report: Report, plots: dict[str, str]) -> str:
    """`plots` has a description for each file name."""

    def escape(text: str) -> str:
        return re.sub(r"[\\`*_<>|&$#~]|\](?=[(\[:])", r"\\\g<0>", one_line(text))

    blocks = [f"# {escape(report.title)}"]
    for table in report.tables:
        blocks += [f"## {escape(table.title)}" if table.title else "", _tabulate(table, escape, "pipe")]
    blocks += map(escape, report.notes)
    blocks += [f"![{description}]({name})" for name, description in plots.items()]
    return "\n\n".join(filter(None, blocks)) + "\n"


def to_latex(report: Report) -> str:
    lines = [LATEX_PREAMBLE, rf"\section*{{{_latex(report.title)}}}", *map(_latex_table, report.tables)]
    return "\n".join([*lines, *(_latex(note) + "\n" for note in report.notes), r"\end{document}", ""])


def _latex_table(table: Table) -> str:
    """A longtable fits in no float and needs a second pass, so it is only for more rows than a page takes."""
    header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in [table.header, *table.rows])
    columns = "".join(side[0] for side in _alignment(table))
    kind, repeat = ("longtable", [r"\endhead"]) if len(rows) > ROWS_PER_PAGE else ("tabular", [])
    title = [rf"\subsection*{{{_latex(table.title)}}}"] if table.title else []
    body = [r"\toprule", header, r"\midrule", *repeat, *rows, r"\bottomrule"]
    return "\n".join([*title, rf"\begin{{{kind}}}{{{columns}}}", *body, rf"\end{{{kind}}}", r"\par\medskip"])


def to_html(report: Report, images: dict[str, bytes]) -> str:
    """`images` has a PNG for each description."""

    def row(cells: list[str], tag: str, text_columns: int) -> str:
        kinds = (' class="text"' if index < text_columns else "" for index in range(len(cells)))
        parts = (f"<{tag}{kind}>{html.escape(cell)}</{tag}>" for cell, kind in zip(cells, kinds, strict=True))
        return f"<tr>{''.join(parts)}</tr>"

    title = html.escape(report.title)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>",
    ]
    for table in report.tables:
        lines += [f"<h2>{html.escape(table.title)}</h2>"] if table.title else []
        lines.append(f"<div><table>\n<thead>{row(table.header, 'th', table.text_columns)}</thead>\n<tbody>")
        lines += [*(row(cells, "td", table.text_columns) for cells in table.rows), "</tbody>\n</table></div>"]
    lines += [f"<p>{html.escape(note)}</p>" for note in report.notes]
    for description, png in images.items():
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        lines.append(f'<h2>{description}</h2>\n<img alt="{description}" src="{source}">')
    return "\n".join([*lines, "</html>", ""])


def _alignment(table: Table) -> list[str]:
    return ["left" if index < table.text_columns else "right" for index in range(len(table.header))]


def _tabulate(table: Table, escape: Callable[[str], str], style: str) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in [table.header, *table.rows])
    return tabulate(rows, header, style, disable_numparse=True, colalign=_alignment(table) if rows else None)


def _latex(text: str) -> str:
    def escape(character: str) -> str:
        name = greek_name(character)
        if name and name != "omicron" and (name.islower() or character in LATEX_CAPITALS):
            return rf"$\{name}$"
        return LATEX.get(character, character)

    # An empty group keeps two hyphens from becoming a dash.
    return re.sub("-(?=-)", "-{}", "".join(map(escape, one_line(text))))
