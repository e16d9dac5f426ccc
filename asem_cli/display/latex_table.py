"""This module sets a table as LaTeX floats that fit a two-column paper, or a one-column one.

A narrow table takes one column, and a wide one spans both. One that is too wide or too long for a page is
continued in further floats, since longtable does not work in two columns. Widths are estimated from the
number of characters, and LaTeX scales down a part that is still too wide.
"""

import textwrap
from collections.abc import Iterator
from itertools import product

from asem_cli.display.latex import escape_latex
from asem_cli.display.table import Table, one_line

PACKAGES = "amssymb,booktabs,graphicx"
# These widths are in characters of \footnotesize, in the two-column layout of the class `article`.
# They allow for scaling a table down by about a tenth, which is better than splitting it.
COLUMN_WIDTH, PAGE_WIDTH, GAP_WIDTH = 60, 135, 2
MAX_CELL_WIDTH, MIN_HEADING_WIDTH = 44, 8
# With its header and caption, a part of so many lines fits a page even at 12 points.
MAX_BODY_LINES = 36
# LaTeX holds only 52 floats that wait for a page.
MAX_WAITING_FLOATS = 8
# In a float of the author's own, a part is set with no float or caption around it, and no page break.
DEFINITIONS = r"""\def\asemfit#1{{\centering\footnotesize\setlength{\tabcolsep}{4pt}%
  \resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}\par}}
\ifcsname @captype\endcsname\def\asemfloat#1#2#3{#3}\def\asembreak{}\else
  \def\asemfloat#1#2#3{\begin{#1}[tp]#2\smallskip#3\end{#1}}\def\asembreak{\clearpage}\fi"""
# A cell is a list of its lines.
Cell = list[str]


def latex_floats(tables: list[Table], default_title: str, label: str = "", legend: str = "") -> str:
    """Return the floats of the tables, for a document to \\input.

    `label` marks the first for \\ref, and `legend` stands below each.
    """
    below = (
        rf"\smallskip{{\footnotesize\raggedright {escape_latex(one_line(legend))}\endgraf}}" if legend else ""
    )
    floats: list[str] = []
    for table in tables:
        title = escape_latex(one_line(table.title or default_title))
        for index, (environment, tabular) in enumerate(_parts(table)):
            if index:
                caption = rf"\addtocounter{{table}}{{-1}}\caption{{{title} (continued)}}"
            else:
                caption = rf"\caption{{{title}{'. The best is in bold.' if table.best else ''}}}"
            if label and not floats:
                caption += rf"\label{{{label}}}"
            floats.append(f"\\asemfloat{{{environment}}}{{{caption}}}{{\\asemfit{{%\n{tabular}}}{below}}}")
            if len(floats) % MAX_WAITING_FLOATS == 0:
                floats[-1] += "\n\\asembreak"
    return "\n".join([DEFINITIONS, *floats, ""])


def _parts(table: Table) -> Iterator[tuple[str, str]]:
    """Yield the name of the float and the tabular, for each part of a table."""
    body = [[_wrap(cell, MAX_CELL_WIDTH) for cell in row] for row in table.rows]
    header, widths = [], []
    for column, heading in enumerate(table.header):
        width = max((len(line) for row in body for line in row[column]), default=0)
        longest_word = min(max(map(len, heading.split()), default=0), MAX_CELL_WIDTH)
        header.append(_wrap(heading, max(width, longest_word, MIN_HEADING_WIDTH)))
        widths.append(max(width, *map(len, header[-1])) + GAP_WIDTH)
    environment = "table" if sum(widths) - GAP_WIDTH <= COLUMN_WIDTH else "table*"
    sides = ["l" if column < table.text_columns else "r" for column in range(len(header))]
    for columns, rows in product(_column_blocks(widths, table.text_columns), _row_blocks(body)):
        headings = (_set_cell(header[column], f"[b]{{@{{}}{sides[column]}@{{}}}}") for column in columns)
        lines = [r"\toprule", " & ".join(headings) + r" \\", r"\midrule"]
        for row in rows:
            cells = (
                _set_cell(body[row][column], f"[t]{{@{{}}{sides[column]}@{{}}}}", (row, column) in table.best)
                for column in columns
            )
            lines.append(" & ".join(cells) + r" \\")
        opening = rf"\begin{{tabular}}{{@{{}}{''.join(sides[column] for column in columns)}@{{}}}}"
        yield environment, "\n".join([opening, *lines, r"\bottomrule", r"\end{tabular}"])


def _wrap(text: str, width: int) -> Cell:
    line = one_line(text)
    return [line] if len(line) <= width else textwrap.wrap(line, width, break_on_hyphens=False)


def _column_blocks(widths: list[int], n_text_columns: int) -> list[list[int]]:
    """Split the columns into blocks that fit a page. Each repeats the text columns, which name the rows."""
    n_repeated = n_text_columns if sum(widths[:n_text_columns]) <= PAGE_WIDTH * 3 // 4 else 1
    n_blocks = len(_fill_blocks(widths, n_repeated, PAGE_WIDTH))
    # The narrowest blocks that are no more in number leave no column alone in the last.
    candidates = (_fill_blocks(widths, n_repeated, width) for width in range(COLUMN_WIDTH, PAGE_WIDTH + 1))
    return next(blocks for blocks in candidates if len(blocks) <= n_blocks)


def _fill_blocks(widths: list[int], n_repeated: int, max_width: int) -> list[list[int]]:
    blocks = [list(range(min(n_repeated, len(widths))))]
    for column in range(n_repeated, len(widths)):
        is_full = sum(widths[index] for index in blocks[-1]) + widths[column] > max_width
        if is_full and len(blocks[-1]) > n_repeated:
            blocks.append(list(range(n_repeated)))
        blocks[-1].append(column)
    return blocks


def _row_blocks(body: list[list[Cell]]) -> list[list[int]]:
    """Split the rows into blocks that fit a page. A row with no name stays with the one above, if it can."""
    heights = [max(map(len, row)) for row in body]
    blocks: list[list[int]] = [[]]
    for row in range(len(body)):
        block = blocks[-1]
        block.append(row)
        if len(block) > 1 and sum(heights[index] for index in block) > MAX_BODY_LINES:
            named = [position for position, index in enumerate(block) if position and any(body[index][0])]
            cut = max(named, default=len(block) - 1)
            blocks[-1:] = block[:cut], block[cut:]
    return blocks


def _set_cell(cell: Cell, stack_options: str, is_bold: bool = False) -> str:
    """Return a cell as LaTeX. Several lines are stacked in a tabular with these options."""
    text = r"\\".join(map(escape_latex, cell))
    if len(cell) > 1:
        text = rf"\begin{{tabular}}{stack_options}{text}\end{{tabular}}"
    return rf"\textbf{{{text}}}" if is_bold else text
