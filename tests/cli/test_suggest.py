"""Experiments by hand, from a spreadsheet."""

import csv

PROBLEM = """
variables:
  solvent: {choices: [water, ethanol, '=thf']}
  share: {bounds: [0, 1], size: 2}
  heat: {type: integer, bounds: [20, 90], when: solvent != "water"}
maximize: yield
subject_to: [sum(share) == 1, purity >= 50]
known: runs.csv
"""


def test_batches_keep_the_rules_and_lead_to_the_best_design(here):
    here.write("p.yaml", PROBLEM)
    rows = []
    for _ in range(6):
        printed = here.invoke("suggest", "p.yaml", "--count", 4).stdout
        for row in csv.DictReader(printed.splitlines()):
            share, heat = float(row["share[0]"]), float(row["heat"] or 20)
            assert abs(share + float(row["share[1]"]) - 1) < 1e-9 and (row["heat"] == "") == (
                row["solvent"] == "water"
            )
            found = 90 - 50 * (share - 0.7) ** 2 - (heat - 60) ** 2 / 100 - 10 * (row["solvent"] != "ethanol")
            rows.append(row | {"yield": found, "purity": 100 - 60 * share})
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
