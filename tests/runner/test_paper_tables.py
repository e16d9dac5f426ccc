"""The paper's tables and their plots say how far we reproduce it, and no further."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from asem_cli.runner.reports import paper_plots
from asem_cli.runner.reports.layouts import build_report
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.store import read_results


@pytest.fixture
def stored(root):
    def scores(name, label=None, **changes):
        results = read_results(root / "results" / name)
        records = [run.model_copy(update=changes) if run.label == label else run for run in results.records]
        return ExperimentScores(replace(results, records=records))

    return scores


def rows_of(table):
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


def ours_and_published(report, problem):
    rows = rows_of(report.tables[0])
    index = [row["problem"] for row in rows].index(problem)
    return rows[index : index + 2]


def draw(plot, name):
    axes = Figure().add_subplot()
    next(panel for panel in plot.panels if panel.name == name).draw(axes)
    return axes


@pytest.mark.parametrize(
    ("f", "reached"), [(-14.085, False), (-14.009, True), (-13.991, True), (-13.9, False)]
)
def test_one_rule_holds_on_both_sides_of_the_minimum_in_every_layout(stored, f, reached):
    scores = stored("table3", "fad[2+1]", f=f)
    report = build_report(scores)
    assert ours_and_published(report, "FADℝℤ[2+1]")[0]["reached"] == ("yes" if reached else "≠ no")
    assert f"We reach the minimum in {13 + reached} of 17, and the paper in 14." in report.notes
    plain = build_report(ExperimentScores(replace(scores.results, layout="plain")), with_verdict=True)
    assert f"solved {14 + reached} of 18" in plain.notes[-1]


def test_a_run_may_beat_the_minimum_that_a_user_states(here):
    here.write("p.yaml", "variables: {x: {bounds: [0, 9]}}\nobjective: m.py:f\nminimum: 3")
    here.write("m.py", "def f(x): return x + 1")
    assert "solved 1 of 1" in here.invoke("sweep", "--problem", "p.yaml").stdout


@pytest.mark.parametrize(
    ("label", "moves"), [("fr[10+10]", False), ("fgm[5+10]", False), ("fcd[5+10]", False), ("fc[5+10]", True)]
)
def test_a_ratio_covers_only_rows_where_both_runs_reached_the_minimum(stored, label, moves):
    changed = build_report(stored("table3", label, ne=10**6, ni=10**6))
    assert (changed.notes != build_report(stored("table3")).notes) == moves


def test_table_3_prints_fractions_and_marks_each_count(stored):
    report = build_report(stored("table3"))
    assert [row["minimum"] for row in ours_and_published(report, "FCDℝℤ[10+10]")] == ["7/9", "7/9"]
    ours, _ = ours_and_published(report, "FPMℝℤ[10+10]")
    assert (ours["evaluations"], ours["iterations"]) == ("4552", "≠ 2846")


def test_one_tolerance_judges_our_runs_and_the_papers(stored):
    tight = ExperimentScores(replace(stored("table3-plus").results, tolerance=1e-6))
    assert "We reach the minimum in 17 of 17, and the paper in 8." in build_report(tight).notes


def test_asem_under_two_labels_is_still_the_papers_method(here):
    solvers = "[{name: asem, label: a}, {name: asem, label: b, parameters: {rho: 0.85}}]"
    here.write("c.yaml", f"table: table3\nproblems: {{name: fad, start: 10}}\nsolvers: {solvers}")
    assert "a count of asem more than 3×" in " ".join(
        here.invoke("run", "c.yaml", "--out", "out").stdout.split()
    )
    assert "FADℝℤ[2+1]: our point" in here.read("out/table.md")


def test_table_4_marks_a_missed_minimum_in_its_total(stored):
    report = build_report(stored("table4", "fc[5+10]", f=3.0))
    assert rows_of(report.tables[0])[-2]["best f"] == "≠ 3"


def test_table_4_marks_each_stage_that_differs(stored):
    report = build_report(stored("table4"))
    ours = rows_of(report.tables[0])[:-2:2]
    assert [row["stage"] for row in ours] == ["≠ 1", "≠ 2", "≠ 3", "≠ 4", "5", "≠ 6"]
    assert ours[2]["best f"] == "≠ 403.3709" and report.notes[-1].startswith("5 of 6 stages differ")


def test_nearby_starts_place_the_published_count_among_the_runs_that_reach(here):
    near = "start: {range: [9.5, 10.5]}"
    here.write(
        "c.yaml",
        f"table: table3\nseeds: 0..3\nproblems: [{{name: fpm, dim: 5, {near}}}, {{name: fad, {near}}}]",
    )
    here.invoke("run", "c.yaml", "--out", "out")
    results = read_results(here.path / "out")
    assert len({run.start_value for run in results.records}) > 4

    def first_row(*counts):
        outcomes = [{"ne": ne, "f": 0.0} for ne in counts] + [{"ne": 1, "f": 5.0}]
        records = [run.model_copy(update=new) for run, new in zip(results.records, outcomes, strict=False)]
        return build_report(ExperimentScores(replace(results, records=records))).tables[0].rows[0][1:]

    assert first_row(900, 1000, 2000) == ["3 of 4", "900", "1000", "2000", "1276", "within", "2 of 3"]
    assert first_row(7, 8, 9)[-2:] == ["above", "3 of 3"]
    assert first_row(2000, 3000, 4000)[-2:] == ["below", "0 of 3"]


def test_the_heat_map_has_a_scale_on_which_a_missed_cell_has_no_colour(stored):
    axes = draw(paper_plots.heat_map(stored("table2")), "fc[18+18]")
    (image,) = axes.images
    assert np.argwhere(image.get_array().mask).tolist() == [[2, 0]] and image.colorbar


def test_each_penalty_has_its_own_convergence_curve(stored):
    plot = paper_plots.convergence(stored("table5"))
    assert len(plot.styles) == 4 and not plot.caption


def test_a_curve_that_ends_below_the_minimum_is_not_drawn_as_exact(stored):
    line = draw(paper_plots.convergence(stored("table3")), "fad[2+1]").lines[0]
    assert line.get_ydata()[-1] > 0.01
