"""What the paper states exactly, and so must hold exactly."""

import math
from collections.abc import Iterator
from fractions import Fraction

from asem_cli.experiments.running.run import Record
from asem_cli.experiments.store import Results
from asem_cli.reports.check.finding import Finding
from asem_cli.reports.comparison import compare
from asem_cli.reports.published import published
from asem_cli.testbed.vessel import cost, variant

FIRST_SIMPLEX_BEST = 1462
# By the unit of thickness and the bound on the length.
VESSEL_OPTIMA = {(1, 240): 8796.8622, (1 / 16, 200): 6059.7143, (1 / 16, 240): 5850.3831}


def check_facts(results: Results) -> Iterator[Finding]:
    if results.table in ("table2", "table3", "table4"):
        for each in compare(results):
            if optimum := each.row.get("optimum", "0"):
                yield _same(f"the minimum of {each.name}", each.record.minimum, float(Fraction(optimum)))
            if results.table == "table4":
                yield from _stages(each.record)
    if results.table == "table5":
        yield from map(_printed_cost, published("table5"))
        for record in results.records:
            if record.problem == "vessel" and (optimum_cost := VESSEL_OPTIMA.get(variant(record.options))):
                yield _same(f"the minimum of {record.label}", round(record.minimum or 0, 4), optimum_cost)


def _same(what: str, ours: float | None, theirs: float) -> Finding:
    passed = ours is not None and math.isclose(ours, theirs, rel_tol=1e-12)
    return Finding(passed, f"{what} is {ours}, and should be {theirs}")


def _stages(record: Record) -> Iterator[Finding]:
    before_iterating = [f for _, iteration, f in record.curve if iteration == 0]
    yield _same("the best f of the first simplex", min(before_iterating, default=None), FIRST_SIMPLEX_BEST)
    for index, row in enumerate(published("table4")):
        stage = vars(record.stages[index]) if index < len(record.stages) else {}
        yield _same(f"κ in stage {row['stage']}", stage.get("kappa"), float(row["kappa"]))
        yield _same(f"Δr in stage {row['stage']}", stage.get("step"), float(row["step"]))


def _printed_cost(row: dict[str, str]) -> Finding:
    """The cost rises with every dimension, so the design's rounding bounds it from both sides."""

    def ends(text: str) -> tuple[float, float]:
        half = 0.5 * 10.0 ** -len(text.partition(".")[2]) if "." in text else 0.0
        return float(text) - half, float(text) + half

    thinnest, thickest = zip(*(ends(row[key]) for key in ("radius", "length", "shell", "head")), strict=True)
    low, high = cost(*thinnest), cost(*thickest)
    printed_low, printed_high = ends(row["cost"])
    text = f"{row['algorithm']}'s design costs {low:.2f} to {high:.2f}, and the paper prints {row['cost']}"
    return Finding(low <= printed_high and printed_low <= high, text)
