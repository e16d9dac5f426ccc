"""These tests cover the names of the elements of vectors."""

import json

import pytest

MODEL = "def network(pipe):\n    return {'head': [40 * pipe[0], 30 * pipe[0] * pipe[1], 50 + pipe[1]]}"
UNNAMED = """
variables:
  pipe: {bounds: [0.5, 2], size: 2}
objective: model.py:network
formulas: {spare: head - 30, backwards: "head[::-1]"}
minimize: sum(pipe)
subject_to: [spare >= 0, backwards <= 90]
max_evaluations: 12
"""
NAMED = UNNAMED.replace("size: 2", "size: 2, names: [main, <b>spur]")
NAMED += "results: {head: {names: [node 2, node 13, 31]}}"


def test_names_are_shown_and_change_no_stored_search(here):
    here.write("model.py", MODEL)
    unnamed = here.solve(UNNAMED)
    search_id = json.loads(here.read("out/manifest.json"))["search_id"]
    assert here.solve(NAMED)["x"] == unnamed["x"] and len(here.rows("out/evaluations.csv")) == unnamed["nfev"]
    assert json.loads(here.read("out/manifest.json"))["search_id"] == search_id
    page = here.invoke("report", "out", "--format", "markdown").stdout.replace("\\", "")
    assert "worst of 3 at node 13" in page and "pipe[main]" in page and "spare[node 13]" in page
    # A reversed vector has other elements, so it must not inherit the names.
    assert "worst of 3 at [0]" in page and "backwards[node" not in page
    assert "<b>" not in here.read("out/report.html")
    assert "pipe[0]" in json.loads(here.invoke("explain", "out", "--json").stdout)["slopes"]["head[1]"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[main, <b>spur]", "[main]", "1 are given, but the variable has a size of 2"),
        ("[main, <b>spur]", "[main, main]", "a name of its own"),
        ("{names: [node 2", "{size: 2, names: [node 2", "3 are given, but the output has a size of 2"),
    ],
)
def test_names_must_be_one_for_each_element(here, old, new, message):
    here.write("model.py", MODEL)
    assert message in here.solve(NAMED.replace(old, new), status=2)["stderr"]
