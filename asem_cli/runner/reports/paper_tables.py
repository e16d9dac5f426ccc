"""This module lays out the paper's Tables 2–5, with our numbers beside the published ones.

The function of a table returns None if the runs do not fit its layout.
"""

import math
from fractions import Fraction

from asem_cli.display.table import MISSING, Report, Table, format_number
from asem_cli.runner.problems.families import FAMILIES
from asem_cli.runner.problems.vessel import PAPER_VARIANT, describe_variant, surface_area, vessel_variant
from asem_cli.runner.published import read_published_table
from asem_cli.runner.reports.exports import describe_start
from asem_cli.runner.reports.paper_comparison import (
    COUNT_NAMES,
    MAX_COUNT_RATIO,
    Difference,
    PaperComparison,
    compare_stages,
    pair_with_paper,
    summarise_comparisons,
)
from asem_cli.runner.reports.scores import (
    MAX_PENALISED_VIOLATION,
    ExperimentScores,
    group_records,
)
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.runs.solvers import PAPER_SOLVER
from asem_cli.runner.store import ExperimentResults

DIFFERENCE_MARK = "≠"
MISPRINT_MARK = "†"
PAPER_START = "10"
YES_OR_NO = {True: "yes", False: "no"}
# The minima of the shifted quadratic are sums of ninths.
MAX_DENOMINATOR = 9


def table2(scores: ExperimentScores) -> Report | None:
    """Lay out Table 2: NE and f on the quadratic over a grid of ρ and Δr, with a table for each size."""
    results, records, comparisons = scores.results, scores.results.records, pair_with_paper(scores)
    if any(record.solver != PAPER_SOLVER for record in records):
        return None
    cells = {(run.label, run.parameters["rho"], run.parameters["step"]): run for run in records}
    if len(cells) < len(records):
        return None
    differences = _differences_by_run(comparisons)
    by_run = {comparison.record.id: comparison for comparison in comparisons}
    rhos = sorted({float(rho) for _, rho, _ in cells})
    steps = sorted({float(step) for _, _, step in cells})
    header = ["ρ", "run", *(f"Δr = {format_number(step)}" for step in steps)]

    def our_cell(run: RunRecord | None) -> str:
        if not run:
            return ""
        count = _marked(run.ne, bool(differences.get(run.id)))
        return _table2_cell(count, format_number(run.f, 2 if run.f < 1 else 4), scores.is_solved(run))

    def published_cell(run: RunRecord | None) -> str:
        if not (comparison := run and by_run.get(run.id)):
            return MISSING
        row = comparison.paper_row
        count = f"{MISPRINT_MARK} {row['ne']}" if comparison.is_misprint else row["ne"]
        return _table2_cell(count, format_number(float(row["f"]), 4), comparison.paper_reached_minimum)

    tables = []
    for label, (first, *_) in group_records(records, lambda record: record.label).items():
        rows = []
        for rho in rhos:
            runs = [cells.get((label, rho, step)) for step in steps]
            rows.append([format_number(rho), "ours", *map(our_cell, runs)])
            rows.append(["", "paper", *map(published_cell, runs)])
        problem = f"d = {first.n}" if label == f"fc[{first.n}+{first.n}]" else label
        tables.append(Table(f"{problem}: evaluations (final f)", header, rows, text_columns=2))
    notes = [
        "The paper prints 0 for an f below 1e-6.",
        *misprint_notes(comparisons),
        *_legend(results),
        *summarise_comparisons(comparisons),
    ]
    return Report(results.title, tables, notes)


def _table2_cell(count: str, f: str, reached: bool) -> str:
    return f"{count} ({f})" if reached else f"{count} ({f}, missed)"


def table3(scores: ExperimentScores) -> Report | None:
    """Lay out Table 3: one solver on the test functions, with the published row under each of ours."""
    results, comparisons = scores.results, pair_with_paper(scores)
    if len({record.solver for record in results.records}) > 1:
        return None
    by_run = {comparison.record.id: comparison for comparison in comparisons}
    rows, notes = [], []
    for record in results.records:
        label, comparison = paper_label(record), by_run.get(record.id)
        differences = comparison.differences() if comparison else set()
        cells = _our_table3_cells(record, scores.is_solved(record), differences)
        rows.append([label, record.solver_label or "ours", *cells])
        if comparison:
            source = f"paper{MISPRINT_MARK}" if comparison.is_misprint else "paper"
            rows.append(["", source, *_published_table3_cells(comparison)])
        notes += _start_notes(record, comparison)
        if record.violation > 0:
            notes.append(f"{label}: our point violates a constraint by {format_number(record.violation, 2)}.")
    header = ["problem", "run", "ρ", "final f", "minimum", "error", "reached"]
    notes.append(f"Both runs start at {PAPER_START} in every variable, unless noted. Errors are rounded up.")
    notes += [*table3_notes(comparisons), *_legend(results), *summarise_comparisons(comparisons)]
    return Report(results.title, [Table("", [*header, *COUNT_NAMES.values()], rows, text_columns=2)], notes)


def _start_notes(record: RunRecord, comparison: PaperComparison | None) -> list[str]:
    """Return a note on the starts of a row, unless both are the usual one."""
    ours, theirs = describe_start(record.start), comparison.paper_row["start"] if comparison else None
    if {ours, theirs} <= {PAPER_START, "default", None}:
        return []
    if ours == theirs:
        return [f"{paper_label(record)}: both runs start at {ours}."]
    published = f", and the paper's is {theirs}" if theirs else ""
    return [f"{paper_label(record)}: our start is {ours}{published}."]


def misprint_notes(comparisons: list[PaperComparison]) -> list[str]:
    causes = dict.fromkeys(each.paper_row["note"] for each in comparisons if each.is_misprint)
    return [f"{MISPRINT_MARK} marks a misprint, which no total counts: {cause}." for cause in causes]


def table3_notes(comparisons: list[PaperComparison]) -> list[str]:
    """Return what a reader must know of the published rows of Table 3."""
    notes = misprint_notes(comparisons)
    if not all(comparison.paper_row["optimum"] for comparison in comparisons):
        notes.append("Where the paper gives no minimum, its f is judged by the minimum of our formula.")
    return notes


def _our_table3_cells(record: RunRecord, reached: bool, differences: set[Difference]) -> list[str]:
    rho = record.parameters.get("rho")
    shown_rho = format_number(float(rho)) if rho else MISSING
    values = [format_number(record.f, 7), _as_fraction(record.minimum), _order_of_magnitude(record.error)]
    counts = [_marked(getattr(record, count), count in differences) for count in COUNT_NAMES]
    return [shown_rho, *values, _marked(YES_OR_NO[reached], Difference.MINIMUM in differences), *counts]


def _published_table3_cells(comparison: PaperComparison) -> list[str]:
    row = comparison.paper_row
    values = [format_number(float(row["f"]), 7), row["optimum"] or MISSING, row["error_order"] or MISSING]
    reached = YES_OR_NO[comparison.paper_reached_minimum]
    return [row["rho"], *values, reached, row["ne"], row["ni"]]


def table4(scores: ExperimentScores) -> Report | None:
    """Lay out Table 4: the stages of a single run, with the published stage under each of ours."""
    results = scores.results
    if len(results.records) != 1:
        return None
    record, comparisons = results.records[0], pair_with_paper(scores)
    stages = compare_stages(record, results.tolerance)
    rows = []
    for stage in stages:
        differences = stage.differences() if comparisons else set()
        rows.append(
            [_marked(stage.number, bool(differences)), "ours", *_stage_cells(stage.ours, differences)]
        )
        if comparisons:
            rows.append(["", "paper", *_stage_cells(stage.published, set())])
    header = ["stage", "run", "threshold κ", "step Δr", "diameter", "best f", *COUNT_NAMES.values()]
    totals = {"f": record.f, "ne": record.ne, "ni": record.ni}
    if not comparisons:
        rows.append(["all", "ours", *_stage_cells(totals, set())])
        return Report(results.title, [Table("", header, rows, text_columns=2)])
    (whole,) = comparisons
    differences = whole.differences() | (set() if whole.reached_minimum else {Difference.F})
    rows.append(["all", "ours", *_stage_cells(totals, differences)])
    rows.append(["", "paper", *_stage_cells({key: float(whole.paper_row[key]) for key in totals}, set())])
    published = read_published_table("table4")
    n_differing = sum(bool(stage.differences()) for stage in stages)
    notes = [
        *(f"Stage {row['stage']}: {row['note']}." for row in published if row["note"]),
        f"{DIFFERENCE_MARK} marks an f more than {format_number(results.tolerance)} from the published one, "
        f"a count more than {MAX_COUNT_RATIO:g}× from it, a stage that has either or that only one run has, "
        "and a final f that misses the minimum.",
        f"{n_differing} of {len(stages)} stages differ from the paper's. "
        f"Our run takes {len(record.stages)} stages and {'reaches' if whole.reached_minimum else 'misses'} "
        f"the minimum, and the paper's takes {len(published)}.",
    ]
    return Report(results.title, [Table("", header, rows, text_columns=2)], notes)


def _stage_cells(stage: dict[str, float], differences: set[Difference]) -> list[str]:
    digits = {"kappa": 6, "step": 6, "diameter": 5, "f": 7, "ne": 12, "ni": 12}
    return [_marked(format_number(stage.get(key), digits[key]), key in differences) for key in digits]


def table5(scores: ExperimentScores) -> Report | None:
    """Lay out Table 5: the published designs of the pressure vessel, followed by ours."""
    results = scores.results
    if any(record.problem != "vessel" or record.failed for record in results.records):
        return None
    comparisons = pair_with_paper(scores)
    differences, published = _differences_by_run(comparisons), read_published_table("table5")
    designs = [*map(_published_design, published), *map(_our_design, results.records)]
    searches = [
        _our_search(run, scores.is_solved(run), differences.get(run.id, set())) for run in results.records
    ]
    if comparisons:
        searches.insert(0, _published_search(comparisons[0]))
    tables = [
        Table("The designs", ["method", "cost", "surface", "radius", "length", "shell", "head"], designs),
        Table(
            "The searches",
            ["method", "minimum", "cost − minimum", "violation", "reached", "evaluations"],
            searches,
        ),
    ]
    notes = [
        "Lengths are in inches. The paper quotes the first four rows from other authors. The rows after its "
        "own are ours, with penalty weight w. Thicknesses are multiples of u, which is 1 unless it is given.",
        "A penalty is w times the squared violations, or for rel. the violations over their bounds' sizes. "
        "The paper's own is lost. We chose rel. and w=1e5 because they reach the minimum.",
        *(f"{row['algorithm']}: {row['note']}." for row in published),
        *_legend(results),
    ]
    return Report(results.title, tables, notes)


def _published_design(row: dict[str, str]) -> list[str]:
    source = "paper" if row["ne"] else "quoted"
    design = [row[key] for key in ("radius", "length", "shell", "head")]
    return [f"{row['algorithm']} ({source})", row["cost"], f"{float(row['surface']):.0f}", *design]


def _published_search(comparison: PaperComparison) -> list[str]:
    row, minimum = comparison.paper_row, comparison.record.minimum or math.nan
    values = [f"{minimum:.2f}", f"{float(row['cost']) - minimum:z.2f}", MISSING]
    return [f"{row['algorithm']} (paper)", *values, YES_OR_NO[comparison.paper_reached_minimum], row["ne"]]


def _vessel_run_name(record: RunRecord) -> str:
    """Name a run by its solver, its penalty and any variant of the vessel but the paper's."""
    name = record.solver_display_name
    if penalty := record.parameters.get("penalty"):
        name += f" w={format_number(float(penalty), 1)}"
    if record.parameters.get("penalty_form") == "relative":
        name += " rel."
    if vessel_variant(record.options) != PAPER_VARIANT:
        name += f" {describe_variant(record.options)}"
    return name


def _our_design(record: RunRecord) -> list[str]:
    radius, length, *thicknesses = record.x
    design = [f"{radius:.3f}", f"{length:.3f}"]
    design += [format_number(thickness * record.options["unit"]) for thickness in thicknesses]
    return [_vessel_run_name(record), f"{record.f:.2f}", f"{surface_area(radius, length):.0f}", *design]


def _our_search(record: RunRecord, reached: bool, differences: set[Difference]) -> list[str]:
    values = [f"{record.minimum:.2f}", f"{record.error:z.2f}", format_number(record.violation, 2)]
    outcome = [
        _marked(YES_OR_NO[reached], Difference.MINIMUM in differences),
        _marked(record.ne, Difference.NE in differences),
    ]
    return [_vessel_run_name(record), *values, *outcome]


def _differences_by_run(comparisons: list[PaperComparison]) -> dict[str, set[Difference]]:
    return {comparison.record.id: comparison.differences() for comparison in comparisons}


def _marked(value: object, differs: bool) -> str:
    return f"{DIFFERENCE_MARK} {value}" if differs else str(value)


def describe_reached(results: ExperimentResults) -> str:
    """State the rule by which our runs and the paper's reach the minimum."""
    rule = f"Reached: the final f is within {format_number(results.tolerance)} of the minimum, above or below"
    if any(record.is_penalised for record in results.records):
        rule += f", and no constraint is violated by {MAX_PENALISED_VIOLATION} or more"
    return f"{rule}."


def _legend(results: ExperimentResults) -> list[str]:
    """Return the notes that say what reaches the minimum, and what is marked as differing."""
    solvers = {record.solver for record in results.records}
    criteria = ["a missed minimum"]
    if PAPER_SOLVER in solvers:
        criteria.append(f"a count of {PAPER_SOLVER} more than {MAX_COUNT_RATIO:g}× from the published one")
    if solvers - {PAPER_SOLVER}:
        criteria.append("more evaluations than the paper's by a solver other than asem")
    return [describe_reached(results), f"{DIFFERENCE_MARK} marks: {'; '.join(criteria)}."]


def _as_fraction(value: float | None) -> str:
    """Format a number as a fraction such as 7/9, if it is one up to round-off."""
    if value is None:
        return MISSING
    fraction = Fraction(value).limit_denominator(MAX_DENOMINATOR)
    return str(fraction) if math.isclose(fraction, value, rel_tol=1e-12) else format_number(value)


def paper_label(record: RunRecord) -> str:
    """Return a run's label with the paper's symbol for its problem, as in FCℝℤ[5+10]."""
    family = FAMILIES.get(record.problem)
    return record.label.replace(record.problem, family.symbol, 1) if family else record.label


def _order_of_magnitude(error: float) -> str:
    """Round the size of an error up to a power of ten."""
    if error == 0 or not math.isfinite(error):
        return format_number(error)
    return f"1e{math.ceil(math.log10(abs(error)))}"
