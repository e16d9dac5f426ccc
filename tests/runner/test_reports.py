"""Reports are redrawn from stored records in every format, and keep a user's text as text."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from markdown_it import MarkdownIt

from asem_cli.display import render
from asem_cli.display.table import Report, Table
from asem_cli.engine.core.protocol import SearchLog, Value
from asem_cli.files.folder import lock_output_folder
from asem_cli.runner.reports.layouts import build_report
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.runs.convergence import MAX_UNTHINNED_POINTS, TARGET_PRECISIONS, ConvergenceRecorder
from asem_cli.runner.store import read_results
from asem_cli.study.store.format import VERSION

HOSTILE = ["=1+1", "<b>a</b>", "a_b & 5%", "a|b", "a\\|b", "[a](b) *c* `d` $e$ &amp; #"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.texts, self.sources = [], []
        self.feed(html)

    def handle_data(self, data):
        self.texts.append(data)

    def handle_starttag(self, tag, attributes):
        self.sources += [value for name, value in attributes if name in ("src", "href")]


@pytest.mark.parametrize("text", HOSTILE)
def test_text_stays_text_in_markdown_and_html(text):
    report = Report(text, [Table(text, [text, "b"], [[text, "1"]])], [text])
    markdown = MarkdownIt("commonmark").enable("table").render(render.to_markdown(report, {}))
    assert Page(markdown).texts.count(text) == 5
    assert Page(render.to_html(report, {})).texts.count(text) == 6


def test_the_best_is_bold_in_latex_and_html():
    report = Report("", [Table("", ["a", "b"], [["x", "1"], ["y", "2"]], best={(1, 1)})])
    assert re.findall(r"\\textbf{(.*?)}", render.to_latex(report)) == ["2"]
    assert re.findall("<b>(.*?)</b>", render.to_html(report, {})) == ["2"]


@pytest.mark.plots
@pytest.mark.parametrize("feasible_seeds", [[0], []])
def test_runs_that_mostly_stay_infeasible_give_a_plot(here, feasible_seeds):
    here.write("m.py", "def f(x): return {'f': x * x, 'g': x}")
    here.write(
        "p.yaml",
        "variables: {x: {bounds: [-5, 5], start: 3}}\nobjective: m.py:f\nminimize: f\nsubject_to: g <= 0",
    )
    here.write("s.py", f"def s(fun, x0, *, seed, **_): fun(-x0 if seed in {feasible_seeds} else x0)")
    here.write("c.yaml", "problems: p.yaml\nsolvers: s.py:s\nseeds: 0..2\nmax_evaluations: 5")
    assert f" {len(feasible_seeds)}/3 " in here.invoke("run", "c.yaml", "--out", "out").stdout
    assert (here.path / "out/convergence.png").read_bytes().startswith(b"\x89PNG")


def test_text_stays_text_in_latex():
    latex = render.to_latex(Report(r"a_b & 5% \input{x} <ρ> --", [Table("", ["[a"], [["#"]])]))
    assert r"a\_b \& 5\% {\textbackslash}input\{x\} " in latex
    assert r"\ensuremath{<}\ensuremath{\rho}\ensuremath{>} -{}-" in latex
    assert "\\toprule\n{[}a \\\\" in latex


def test_every_format_is_redrawn_from_what_is_stored(here):
    here.write("m.py", "def f(x): return float('-inf')")
    here.write("=1+1 $x^$.yaml", "variables: {x: {}}\nobjective: m.py:f")
    here.write("c.yaml", "problems: [fc, '=1+1 $x^$.yaml']\ngrid: {rho: [0.7, 0.8], step: [1, 2]}")
    here.invoke("run", "c.yaml", "--out", "out")
    table = here.read("out/table.md")
    for name in ("m.py", "c.yaml", "out/table.md", "out/heat_map.png"):
        (here.path / name).unlink()

    def report(form):
        return here.invoke("report", "out", "--format", form).stdout

    assert report("markdown") == table == here.read("out/table.md")
    assert "unbounded (!)" in table and (here.path / "out/heat_map.png").exists()
    runs = json.loads(report("json"), parse_constant=pytest.fail)["runs"]
    assert (runs[2]["ne"], runs[-1]["f"]) == (203, None)
    assert report("csv").splitlines()[-1].startswith("'=1+1 ")
    assert r"\bottomrule" in report("latex")
    assert [source[:22] for source in Page(report("html")).sources] == ["data:image/png;base64,"] * 2


def test_replicates_give_the_success_rate_and_the_quartiles(here):
    here.write("c.yaml", "problems: {name: fgm, start: {range: [-9, 9]}}\nseeds: 0..4")
    table = here.invoke("run", "c.yaml", "--out", "out").stdout
    rows = here.rows("out/runs.csv")
    _, low, median, high, _ = sorted(int(row["ne"]) for row in rows)
    solved = sum(float(row["error"]) <= 0.01 for row in rows)
    assert re.search(rf" {solved}/5 .* {median} +{low}–{high}\n", table)


def test_every_stored_table_fits_100_columns(root):
    folders = [path.parent for path in (root / "results").glob("*/manifest.json")]
    assert len(folders) >= 4
    for folder in folders:
        assert (
            max(map(len, render.to_text(build_report(ExperimentScores(read_results(folder)))).splitlines()))
            <= 100
        ), folder


def test_a_curve_is_short_and_keeps_the_first_hit_of_every_target():
    curve, log = ConvergenceRecorder(0.0), SearchLog()
    values = [1e3 * 0.9997**count for count in range(100_000)]
    for log.evaluations, f in enumerate(values):
        log.best = Value(0, f)
        curve.record_improvement(log)
    assert len(curve.points) < MAX_UNTHINNED_POINTS + 600 and curve.points[-1][2] == values[-1]
    assert {next(f for f in values if f <= target) for target in TARGET_PRECISIONS} <= {
        f for *_, f in curve.points
    }


@pytest.mark.parametrize("size", [1, 1e-6])
def test_a_small_objective_does_not_make_every_run_a_success(here, size):
    here.write("m.py", f"def f(x): return {size} * (x - 3) ** 2")
    here.write("p.yaml", "variables: {x: {bounds: [-9, 9]}}\nobjective: m.py:f")
    here.write(
        "c.yaml",
        """
        problems:
          - {name: p.yaml, solvers: asem, max_evaluations: 2}
          - {name: p.yaml, solvers: asem-plus}
        """,
    )
    totals = here.invoke("run", "c.yaml").stdout.partition("Over all problems")[2]
    assert [line.split()[1] for line in totals.splitlines() if line.startswith("asem")] == ["0/1", "1/1"]


def test_the_page_of_a_running_solve_stands_alone_and_keeps_text_as_text(here):
    here.write(
        "m.py", "def f(**design):\n    raise_if = 1 / design['n']\n    return {'<i>$r^$': design['n']}"
    )
    variables = "{n: {type: integer, bounds: [0, 3]}, '<b>a</b>': {choices: ['<script>', '$x^$']}}"
    here.solve(
        f"title: <b>t</b>\nvariables: {variables}\nobjective: m.py:f\nminimize: '<i>$r^$'\nmax_evaluations: 8"
    )
    (here.path / "out/result.json").unlink()
    with lock_output_folder(here.path / "out", "asem solve", VERSION):
        here.invoke("report", "out")
    page = Page(here.read("out/report.html"))
    assert {"<b>t</b>", "<b>a</b>", "<i>$r^$", "Failures by cause"} <= set(page.texts)
    assert "The search has not ended. It has stored 8 evaluations." in page.texts
    assert [source[:10] for source in page.sources] == ["data:image"] * 5


def test_a_lead_within_the_intervals_is_marked(root):
    results = read_results(root / "results/peers-quick")
    ours = [record for record in results.records if record.solver == "asem-plus"]
    twin = [record.model_copy(update={"solver": "twin"}) for record in ours]
    paper = [record for record in results.records if record.solver == "asem"]
    for others, marked in ((paper, []), (twin + paper, ["asem-plus ≈", "twin ≈"])):
        rows = build_report(ExperimentScores(replace(results, records=ours + others))).tables[0].rows
        assert [name for name, *_ in rows if "≈" in name] == marked
        low, high = rows[0][2].split("–")
        assert low < rows[0][1] < high
