"""A user's text stays text in LaTeX, and tables fit the pages of a paper."""

import re
import shutil
import subprocess

import pytest

from asem_cli.display.latex import UNSUPPORTED, escape_latex
from asem_cli.display.latex_table import PACKAGES, latex_floats
from asem_cli.display.table import Table


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Ж中😀", "(U+0416)(U+4E2D)(U+1F600)"),
        ("e\u0301", r"\'e"),
        ("*[1]", "{*}{[}1{]}"),
        ("--- ,, ''", "-{}-{}- ,{}, '{}'"),
        ("±x", r"\ensuremath{\pm}x"),
        ("ßx", r"{\ss}x"),
    ],
)
def test_text_stays_text(text, latex):
    assert escape_latex(text) == latex


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["", r"\usepackage[T1]{fontenc}"])
def test_every_character_compiles(tmp_path, packages):
    supported = UNSUPPORTED.sub("", "".join(map(chr, range(0x3000))))
    characters = [each for each in supported if not "\x7f" <= each <= "\x9f"] + list("Ж中⅓ℒ\u0301")
    body = "\n\n".join(escape_latex(f"a{each}b") for each in characters)
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}{packages}\usepackage{{amssymb}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert not done.returncode, done.stdout[-1500:]
    assert b"Missing character" not in (tmp_path / "all.log").read_bytes()


def numbered_table(n_rows, n_columns):
    rows = [[f"row {row}", *(f"c{row}x{column}" for column in range(n_columns))] for row in range(n_rows)]
    return Table("Title", ["name", *(f"the heading of column {column}" for column in range(n_columns))], rows)


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "floats"),
    [
        (0, 2, ["table"]),
        (30, 3, ["table"]),
        (30, 9, ["table*"]),
        (80, 3, ["table"] * 3),
        (40, 20, ["table*"] * 4),
    ],
)
def test_a_table_is_split_to_fit_and_keeps_each_cell_once(n_rows, n_columns, floats):
    table = numbered_table(n_rows, n_columns)
    latex = latex_floats([table], "")
    assert re.findall(r"\\asemfloat{(.*?)}", latex) == floats
    assert sorted(re.findall(r"c\d+x\d+", latex)) == sorted(cell for row in table.rows for cell in row[1:])


def test_a_row_with_no_name_stays_under_its_own():
    rows = [[name, "1"] for _ in range(20) for name in ("name", "", "", "", "")]
    assert set(re.findall(r"midrule\n(.*)&", latex_floats([Table("", ["a", "b"], rows)], ""))) == {"name "}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("options", ["twocolumn", "twocolumn,12pt", "onecolumn"])
def test_long_and_wide_tables_fit_the_page(tmp_path, options):
    wordy = Table("", ["W" * 90, "b"], [["word " * 90, "W" * 200]] * 9, text_columns=2)
    tables = [numbered_table(2_000, 2), numbered_table(50, 40), wordy]
    own_float = rf"\begin{{table}}\caption{{Mine}}{latex_floats([numbered_table(3, 9)], '')}\end{{table}}"
    body = own_float + "".join(latex_floats([table], "Title") for table in tables)
    (tmp_path / "all.tex").write_text(
        rf"\documentclass[{options}]{{article}}\usepackage{{{PACKAGES}}}"
        rf"\begin{{document}}Text. {body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert not done.returncode, done.stdout[-1500:]
    assert b"Overfull" not in done.stdout and b"too large" not in done.stdout
    assert set(re.findall(r"numberline {(\d+)}", (tmp_path / "all.aux").read_text())) == set("1234")
