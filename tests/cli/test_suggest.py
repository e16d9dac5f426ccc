"""These tests cover experiments by hand, whose results are in a spreadsheet."""

import csv
import io
import json
import zipfile
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart, Reference
from scipy.spatial.distance import pdist

import asem_cli
from benchmarks.batch_errors import measure

PROBLEM = """
variables:
  solvent: {choices: [water, ethanol, '=thf']}
  share: {bounds: [0, 1], size: 2}
  heat: {type: integer, bounds: [20, 90], when: solvent != "water"}
maximize: yield
subject_to: [sum(share) == 1, purity >= 50]
known: runs.csv
"""


@pytest.mark.slow
def test_batches_meet_a_priori_constraints_and_lead_to_the_best_design(here):
    here.write("p.yaml", PROBLEM)
    rows = []
    for _ in range(6):
        printed = here.invoke("suggest", "p.yaml", "--count", 4).stdout
        for row in csv.DictReader(printed.splitlines()):
            share, heat = float(row["share[0]"]), float(row["heat"] or 20)
            assert abs(share + float(row["share[1]"]) - 1) < 1e-9
            assert (row["heat"] == "") == (row["solvent"] == "water")
            value = 90 - 50 * (share - 0.7) ** 2 - (heat - 60) ** 2 / 100 - 10 * (row["solvent"] != "ethanol")
            rows.append(row | {"yield": value, "purity": 100 - 60 * share})
        with (here.path / "runs.csv").open("w") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
    assert len({tuple(row.values()) for row in rows}) == 24
    assert max(row["yield"] for row in rows if row["purity"] >= 50) > 89
    assert here.invoke("suggest", "p.yaml").stdout == here.invoke("suggest", "p.yaml").stdout


def test_a_file_with_no_rows_and_a_space_that_runs_out(here):
    here.write("p.yaml", "variables: {a: {values: [1, 2, 3]}}\nknown: runs.csv")
    here.write("runs.csv", "a,objective\n")
    assert here.invoke("suggest", "p.yaml").stdout == "a,objective\n2,\n"
    here.write("runs.csv", "a,objective\n1,5\n2,\n")
    result = here.invoke("suggest", "p.yaml", "--count", 2)
    assert result.stdout == "a,objective\n3,\n" and "1 design left" in result.stderr
    assert "give either `objective` or `command`" in here.invoke("solve", "p.yaml", status=2).stderr


LAB = """
variables: {solvent: {choices: [water, ethanol]}, heat: {bounds: [20, 90]}}
maximize: yield
known: runs.csv"""
RESULTS = [
    ("water", 30, 21),
    ("ethanol", 35.5, 52),
    ("water", 80, 33),
    ("ethanol", 85, 55),
    ("ethanol", 55, 79),
]


def batch(here, *flags, status=0):
    result = here.invoke("suggest", "p.yaml", *flags, status=status)
    return list(csv.DictReader(result.stdout.splitlines())), " ".join(result.stderr.split())


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8-sig", ";"), ("utf-16", "\t"), ("cp1252", ";")])
def test_append_keeps_the_sheets_bytes_separator_and_columns(here, encoding, separator):
    here.write("p.yaml", LAB)
    rows = [["no", "Yield (%)", "heat", "Solvent", "note"]]
    rows += [
        [f"#{n}", f"{y}%", str(heat).replace(".", ","), name, "é"]
        for n, (name, heat, y) in enumerate(RESULTS)
    ]
    before = "\r\n".join(separator.join(row) for row in rows).encode(encoding)
    (sheet := here.path / "runs.csv").write_bytes(before)
    first, stderr = batch(here, "--count", 3, "--append")
    assert "gives 5 evaluations" in stderr and "best so far: solvent = ethanol, heat = 55" in stderr
    assert "±" in stderr
    assert sheet.read_bytes().startswith(before) and list(first[0]) == rows[0]
    added = sheet.read_bytes().decode(encoding).split("\r\n")[6:-1]
    assert added == [
        separator.join(["", "", row["heat"].replace(".", ","), row["Solvent"], ""]) for row in first
    ]
    second, stderr = batch(here, "--count", 3, "--append")
    assert "5 evaluations, and 3 planned rows" in stderr
    assert all(len(row["heat"]) <= 4 for row in first + second)
    heats = sorted(float(row["heat"]) for row in first + second if row["Solvent"] == "ethanol")
    assert len(heats) >= 3 and min(b - a for a, b in pairwise(heats)) > 1.2


def test_append_changes_nothing_else_in_a_workbook(here):
    here.write("p.yaml", LAB.replace("runs.csv", "runs.xlsx").replace("water", "'=water'"))
    book = openpyxl.Workbook()
    book.active.append(["a sheet of notes"])
    sheet = book.create_sheet("runs")
    for row in [
        ("solvent", "heat", "yield"),
        *((name, heat, y / 100) for name, heat, y in RESULTS if name != "water"),
    ]:
        sheet.append(row)
        sheet.cell(sheet.max_row, 3).number_format = "0%"
    sheet.append(("ethanol", 20, "failed"))
    (chart := BarChart()).add_data(Reference(sheet, 3, 1, 3, 4))
    sheet.add_chart(chart)
    book.save("runs.xlsx")
    parts = {
        name: zipfile.ZipFile("runs.xlsx").read(name) for name in zipfile.ZipFile("runs.xlsx").namelist()
    }
    rows, stderr = batch(here, "--count", 4, "--append")
    assert "yield = 79" in stderr and "gives 4 evaluations" in stderr
    assert [name for name, part in parts.items() if zipfile.ZipFile("runs.xlsx").read(name) != part] == [
        "xl/worksheets/sheet2.xml"
    ]
    cells = list(openpyxl.load_workbook("runs.xlsx")["runs"].iter_rows(min_row=6))
    assert [row[1].value for row in cells] == [float(row["heat"]) for row in rows]
    assert {(row[0].value, row[0].data_type) for row in cells} >= {("=water", "s")}
    assert "4 planned" in batch(here)[1]


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_the_first_batch_makes_the_file(here, name):
    here.write("p.yaml", LAB.replace("runs.csv", name))
    assert "does not exist" in batch(here, "--count", 2, "--append")[1] and "2 planned rows" in batch(here)[1]


def test_typos_are_named(here):
    here.write("p.yaml", LAB)
    here.write("run.csv", "")
    assert "Did you mean run.csv?" in batch(here, status=2)[1]
    here.write("runs.csv", "solvent,heat,yield\nwater,30,5\nethanl,40,7\n")
    assert "line 3: solvent: unknown label 'ethanl'; did you mean 'ethanol'" in batch(here, status=2)[1]
    for cell in ("n.d.", "<5"):
        here.write("runs.csv", f"solvent,heat,yield\nwater,30,5\nethanol,40,{cell}\n")
        assert f"line 3: yield: '{cell}' is not a number" in batch(here, status=2)[1]


def test_rows_that_slightly_violate_an_a_priori_constraint_are_still_modelled(here):
    here.write(
        "p.yaml",
        "variables: {a: {bounds: [0, 1]}, b: {bounds: [0, 1]}}\n"
        "maximize: y\nsubject_to: a + b == 1\nknown: runs.csv",
    )
    rows = [f"{a},{1.001 - a},{50 - 100 * (a - 0.57) ** 2}" for a in (0, 0.15, 0.3, 0.45, 0.7, 0.85, 1)]
    here.write("runs.csv", "\n".join(["a,b,y", *rows]))
    frame = asem_cli.suggest("p.yaml", count=2)
    assert frame.a[0] == pytest.approx(0.57, abs=0.03) and (abs(frame.a + frame.b - 1) < 1e-12).all()
    assert frame.predicted_y[0] == pytest.approx(50, abs=1) and frame.a[0] == round(frame.a[0], 3)


def test_near_the_end_it_says_so_repeats_under_noise_and_explains(here):
    here.write("p.yaml", LAB + "\nnoisy: true")
    rows = [
        f"{name},{heat},{80 - (heat - 60) ** 2 / 50 - 30 * (name == 'water')}"
        for heat in range(20, 91, 5)
        for name in ("water", "ethanol")
    ]
    here.write("runs.csv", "\n".join(["solvent,heat,yield", *rows]))
    designs, stderr = batch(here, "--count", 2)
    assert "Little is left to gain" in stderr
    assert designs[-1] == {"solvent": "ethanol", "heat": "60.0", "yield": ""}
    explained = json.loads(here.invoke("explain", "p.yaml", "--json").stdout)
    assert explained["influence"]["yield"]["solvent"] > 0.6 and explained["runners_up"][0]["fun"] == 50
    assert "Total-effect Sobol indices" in here.invoke("report", "p.yaml").stdout
    assert (here.path / "p-report.html").exists()


UNIT = {"bounds": [0, 1]}
SQUARE = {"variables": {"a": UNIT, "b": UNIT}, "maximize": "y"}
CORNER = np.random.default_rng(0).uniform(0, 0.2, (8, 2)).round(2).tolist()
SCATTERED = np.random.default_rng(1).random((14, 2)).round(2).tolist()


def suggested(here, problem, header, rows, count=4):
    """Give the batch as a frame, and the words about it."""
    here.write("p.yaml", json.dumps(problem | {"known": "runs.csv"}))
    here.write("runs.csv", "\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    result = here.invoke("suggest", "p.yaml", "--count", count)
    return pd.read_csv(io.StringIO(result.stdout)), " ".join(result.stderr.split())


def hill(a, b):
    return round(90 - 80 * ((a - 0.6) ** 2 + (b - 0.6) ** 2), 2)


@pytest.mark.parametrize(
    ("keys", "results"),
    [
        ({}, [0] * 8),
        ({"noisy": True}, [7.5] * 8),
        ({}, [5.01, 4.99, 5.0, 5.02, 4.98, 5.0, 5.01, 4.99]),
        ({}, [0, 0, 0.1, 0, 0, 0, 0, 0]),
        ({"maximize": "y - a - b"}, [3] * 8),
        ({"maximize": ["y", "2 * y"]}, [3] * 8),
        ({"maximize": "-a", "subject_to": ["y >= 9"]}, [5.01, 4.99, 5.0, 5.02, 4.98, 5.0, 5.01, 4.99]),
    ],
)
def test_a_batch_leaves_a_corner_whose_results_show_nothing(here, keys, results):
    rows = [(*x, y) for x, y in zip(CORNER, results, strict=True)]
    frame, words = suggested(here, SQUARE | keys, "a,b,y", rows)
    points = frame[["a", "b"]].to_numpy()
    assert points.max(axis=1).min() > 0.4 and pdist(points).min() > 0.25
    assert "this batch only spreads out" in words and "Little is left" not in words and "±" not in words


def test_a_clear_slope_in_a_corner_is_followed_but_not_predicted_far_away(here):
    frame, words = suggested(here, SQUARE, "a,b,y", [(a, b, a + 2 * b) for a, b in CORNER], count=1)
    assert frame.b[0] > 0.8 and "spreads out" not in words and "±" not in words


def test_a_lone_rise_from_a_plateau_is_looked_into(here):
    frame, words = suggested(here, SQUARE, "a,b,y", [(0.5, 0.7, 40), *((*x, 0) for x in SCATTERED)])
    assert np.hypot(frame.a - 0.5, frame.b - 0.7).min() < 0.15 and "Little is left" not in words


def test_a_pass_fail_output_has_no_error_of_zero_and_a_constant_one_no_prediction(here):
    problem = SQUARE | {"subject_to": ["ok >= 1", "dirt <= 1"]}
    suggested(here, problem, "a,b,y,ok,dirt", [(a, b, hill(a, b), int(a < 0.8), 0) for a, b in SCATTERED], 1)
    frame = asem_cli.suggest("p.yaml", count=2)
    assert (frame.predicted_ok_sd > 0).all() and "predicted_dirt" not in frame


def test_planned_rows_do_not_stand_in_for_results(here):
    planned = [(0.9, 0.1, 0.1, ""), (0.2, 0.2, 0.9, ""), (0.8, 0.8, 0.8, ""), (0.1, 0.1, 0.3, "")]
    cube = {"variables": dict.fromkeys("abc", UNIT), "maximize": "y"}
    frame, words = suggested(here, cube, "a,b,c,y", [(0.5, 0.5, 0.5, 1), (0.1, 0.9, 0.2, 2), *planned], 6)
    points = frame[["a", "b", "c"]].to_numpy()
    assert "only spreads out" in words and np.ptp(points, axis=0).min() > 0.6 and pdist(points).min() > 0.35


def test_much_is_left_to_gain_while_the_best_design_is_only_planned(here):
    rows = [(a, 50 - 100 * (a - 0.57) ** 2) for a in (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 0.9, 1)]
    line = {"variables": {"a": UNIT}, "maximize": "y"}
    assert "Little is left" not in suggested(here, line, "a,y", [*rows, (0.57, "")], 1)[1]
    assert "Little is left" in suggested(here, line, "a,y", [*rows, (0.57, 50)], 1)[1]


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({"subject_to": ["damp == 70"]}, "heat = 30, damp = 70."),
        ({"subject_to": ["damp >= 69 or heat > 89"], "noisy": True}, "heat = 55, damp = 85."),
        ({"subject_to": ["damp == 70.3"]}, "heat = 30, damp = 70."),
        ({"subject_to": ["damp >= 68.1"]}, "heat = 55, damp = 85."),
        ({"subject_to": ["damp == 73"]}, "No finished experiment meets"),
        (
            {"variables": {"heat": {"bounds": [20, 90]}, "damp": {"bounds": [69, 90]}}},
            "heat = 55, damp = 85.",
        ),
    ],
)
def test_the_best_so_far_keeps_the_rules(here, keys, best):
    designs = zip(range(20, 90, 5), [22, 80, 70, 40, 90, 60, 30, 85, 35, 55, 68, 45, 70, 25], strict=True)
    rows = [(heat, damp, 100 - damp - (heat - 50) ** 2 / 20) for heat, damp in designs]

    problem = {"variables": {name: {"bounds": [20, 90]} for name in ("heat", "damp")}, "maximize": "y"}
    frame, words = suggested(here, problem | keys, "heat,damp,y", rows, 1)
    assert best in words and "Little is left" not in words and frame.heat[0] == pytest.approx(50, abs=5)


def test_a_row_with_another_value_of_a_fixed_variable_is_left_out(here):
    problem = {"variables": {"a": UNIT, "b": {"bounds": [70, 70]}}, "maximize": "y"}
    _, words = suggested(here, problem, "a,b,y", [(0.1, 22, 9), (0.5, 70.1, 3)], 1)
    assert "line 2: b is 22" in words and "y = 3" in words


@pytest.mark.parametrize(
    ("keys", "n_complete"),
    [({"subject_to": ["p >= 50"]}, 4), ({"subject_to": ["p >= 50"]}, 0), ({"maximize": "y + p / 99"}, 4)],
)
def test_each_output_learns_from_the_rows_that_have_it(here, keys, n_complete):
    rows = [(a, b, hill(a, b), 100 - 60 * a if n < n_complete else "") for n, (a, b) in enumerate(SCATTERED)]
    _, words = suggested(here, SQUARE | keys, "a,b,y,p", rows, 1)
    assert f"{n_complete} evaluations, and {14 - n_complete} rows with only some" in words
    (row,) = asem_cli.suggest("p.yaml").itertuples()
    assert hill(row.a, row.b) > 89 and abs(row.predicted_y - hill(row.a, row.b)) < 2 * row.predicted_y_sd < 4
    assert hasattr(row, "predicted_p") == bool(n_complete)


def test_a_row_may_also_lack_a_constraint_that_has_no_name(here):
    rows = [(a, b, -hill(a, b), a - 0.5 if n < 5 else "") for n, (a, b) in enumerate(SCATTERED)]
    problem = {"variables": SQUARE["variables"], "constraints": 1}
    frame, words = suggested(here, problem, "a,b,objective,constraint_1", rows, 1)
    assert "9 rows with only some" in words and (frame.a[0], frame.b[0]) == pytest.approx(
        (0.5, 0.6), abs=0.08
    )


def test_predictions_lie_within_two_stated_errors():
    stated = measure(range(200, 207), n_rounds=3).dropna()
    assert len(stated) > 40 and (stated.error > 0).all()
    # Errors that are merely huge would pass the first test.
    assert (stated.z <= 2).mean() >= 0.9 and stated.z.median() > 0.1


@pytest.mark.parametrize(
    ("sense", "cell"), [("maximize", "inf"), ("minimize", "-inf"), ("maximize", "1e999")]
)
def test_an_infinite_result_counts_as_a_failure(here, sense, cell):
    def answers(result):
        rows = [(0.1, 3), (0.3, 2), (0.5, result), (0.8, 4)]
        frame, words = suggested(here, {"variables": {"a": UNIT}, sense: "y"}, "a,y", rows, 1)
        return frame.a[0], words, here.invoke("explain", "p.yaml").stdout

    assert answers(cell) == answers("failed")


@pytest.mark.parametrize("is_predictable", [True, False])
def test_little_is_left_to_gain_only_if_the_constraints_model_is_validated(here, is_predictable):
    problem = {"variables": {"a": UNIT}, "minimize": "a", "subject_to": ["y >= 1"]}
    results = range(2, 13) if is_predictable else [5, 9, 2, 7, 8, 3, 6, 2, 9, 4, 6]
    _, words = suggested(here, problem, "a,y", [(index / 10, y) for index, y in enumerate(results)], 1)
    assert ("Little is left" in words) == is_predictable
