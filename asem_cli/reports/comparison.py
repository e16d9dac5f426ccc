"""Each run beside the published row that it repeats."""

from dataclasses import dataclass

from asem_cli.experiments.running.run import Record
from asem_cli.experiments.running.solvers import PAPER_SOLVER
from asem_cli.experiments.store import Results
from asem_cli.reports.published import published
from asem_cli.reports.scores import geometric_mean, is_feasible
from asem_cli.reports.table import number
from asem_cli.testbed.vessel import PAPER_VARIANT, variant

FACTOR = 3.0


@dataclass(frozen=True)
class Comparison:
    name: str
    record: Record
    row: dict[str, str]
    reached: bool
    ratio: float

    def differences(self, slack: float = 1.0) -> set[str]:
        """In "minimum" if we miss it, and in "ne" if our count is outside a band `slack` times as wide.

        The paper's method should come within 3× of the published count. Any other should not exceed it.
        """
        low, high = (1 / FACTOR, FACTOR) if self.record.solver == PAPER_SOLVER else (0.0, 1.0)
        missed = {"minimum": not self.reached, "ne": not low / slack <= self.ratio <= high * slack}
        return {kind for kind, differs in missed.items() if differs}


def published_row(table: str, record: Record) -> dict[str, str] | None:
    if variant(record.options) != PAPER_VARIANT if record.problem == "vessel" else record.options:
        return None
    size, rows = (record.problem, record.n, record.m), published(table)
    if table == "table2":
        ours = (*size, record.parameters.get("rho"), record.parameters.get("step"))
        keys = [("fc", int(row["d"]), int(row["d"]), float(row["rho"]), float(row["step"])) for row in rows]
        return rows[keys.index(ours)] if ours in keys else None
    if table == "table3":
        return next((row for row in rows if (row["problem"], int(row["n"]), int(row["m"])) == size), None)
    if table == "table4":
        totals = {key: str(sum(int(row[key]) for row in rows)) for key in ("ne", "ni")}
        return rows[-1] | totals if size == ("fc", 5, 10) else None
    return rows[-1] if record.problem == "vessel" else None


def compare(results: Results) -> list[Comparison]:
    """Leaves out runs with no published row, and Table 2's misprinted cells."""
    found = []
    for record in results.records:
        row = published_row(results.table, record)
        if row is None or (results.table == "table2" and row["note"]):
            continue
        goal = float(row["f"]) if row.get("optimum") == "" else record.minimum
        reached = goal is not None and is_feasible(record) and record.f <= goal + results.tolerance
        found.append(
            Comparison(row_name(results.table, record), record, row, reached, record.ne / int(row["ne"]))
        )
    return found


def row_name(table: str, record: Record) -> str:
    shown = {"table2": ("rho", "step"), "table5": ("penalty",)}.get(table, ())
    settings = [f"{name}={record.parameters[name]:g}" for name in shown if name in record.parameters]
    settings += [str(record.parameters["penalty_form"])] if "penalty_form" in record.parameters else []
    solver = [] if record.solver == PAPER_SOLVER else [record.solver]
    return " ".join([record.label, *solver, *settings])


def summarise(comparisons: list[Comparison]) -> list[str]:
    if not comparisons:
        return []
    reached = sum(each.reached for each in comparisons)
    close = sum("ne" not in each.differences() for each in comparisons)
    is_paper = all(each.record.solver == PAPER_SOLVER for each in comparisons)
    mean = number(geometric_mean([each.ratio for each in comparisons]), 2)
    return [
        f"Reached the minimum in {reached} of {len(comparisons)}. NE is {mean}× the published "
        f"(geometric mean), and {'within 3× of it' if is_paper else 'no more than it'} in {close}."
    ]
