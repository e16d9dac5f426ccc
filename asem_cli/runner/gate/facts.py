"""This layer of the gate checks what the paper states exactly, and so must hold exactly."""

import math
from collections.abc import Iterator
from fractions import Fraction

from asem_cli.runner.gate.finding import GateFinding
from asem_cli.runner.problems.vessel import vessel_cost, vessel_variant
from asem_cli.runner.published import read_published_table
from asem_cli.runner.reports.paper_comparison import pair_with_paper
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.store import ExperimentResults

# The paper gives this as the best value on the first simplex of Table 4's run, on fc[5+10].
INITIAL_SIMPLEX_BEST_F = 1462
# The optimal costs are keyed by the unit of thickness and the bound on the length.
VESSEL_OPTIMA = {(1, 240): 8796.8622, (1 / 16, 200): 6059.7143, (1 / 16, 240): 5850.3831}


def check_facts(results: ExperimentResults) -> Iterator[GateFinding]:
    """Check the problems' minima, the stages of Table 4, and the vessel's cost function against Table 5."""
    if results.layout in ("table2", "table3", "table4"):
        for comparison in pair_with_paper(ExperimentScores(results)):
            # Tables 2 and 4 have no such column, and their minimum is 0. An empty cell gives no minimum.
            if optimum := comparison.paper_row.get("optimum", "0"):
                quantity = f"the minimum of {comparison.name}"
                yield _check_equal(quantity, comparison.record.minimum, float(Fraction(optimum)))
            if results.layout == "table4":
                yield from _check_stages(comparison.record)
    if results.layout == "table5":
        yield from map(_check_published_cost, read_published_table("table5"))
        for record in results.records:
            if record.problem != "vessel":
                continue
            if cost := VESSEL_OPTIMA.get(vessel_variant(record.options)):
                yield _check_equal(f"the minimum of {record.label}", round(record.minimum or 0, 4), cost)


def _check_equal(quantity: str, actual: float | None, expected: float) -> GateFinding:
    passed = actual is not None and math.isclose(actual, expected, rel_tol=1e-12)
    return GateFinding(passed, f"{quantity} is {actual}, and should be {expected}")


def _check_stages(record: RunRecord) -> Iterator[GateFinding]:
    """Check the first simplex, and each stage's threshold κ and step Δr, against Table 4."""
    initial_best = min((f for _, iteration, f in record.curve if iteration == 0), default=None)
    yield _check_equal("the best f of the first simplex", initial_best, INITIAL_SIMPLEX_BEST_F)
    for index, row in enumerate(read_published_table("table4")):
        stage = vars(record.stages[index]) if index < len(record.stages) else {}
        yield _check_equal(f"κ in stage {row['stage']}", stage.get("kappa"), float(row["kappa"]))
        yield _check_equal(f"Δr in stage {row['stage']}", stage.get("step"), float(row["step"]))


def _check_published_cost(row: dict[str, str]) -> GateFinding:
    """Check that our cost function gives a published design its published cost, up to their rounding.

    The cost rises with every dimension, so the smallest and largest designs that print alike bracket it.
    """
    intervals = [_rounding_interval(row[key]) for key in ("radius", "length", "shell", "head")]
    smallest, largest = zip(*intervals, strict=True)
    low, high = vessel_cost(*smallest), vessel_cost(*largest)
    printed_low, printed_high = _rounding_interval(row["cost"])
    text = f"{row['algorithm']}'s design costs {low:.2f} to {high:.2f}, and the paper prints {row['cost']}"
    return GateFinding(low <= printed_high and printed_low <= high, text)


def _rounding_interval(printed: str) -> tuple[float, float]:
    """Return the interval of the numbers that round to a printed one. An integer is taken as exact."""
    _, point, decimals = printed.partition(".")
    half_unit = 0.5 * 10.0 ** -len(decimals) if point else 0.0
    return float(printed) - half_unit, float(printed) + half_unit
