"""This module pairs each run with the published row that it repeats, for the tables and the gate."""

from dataclasses import dataclass
from enum import StrEnum
from itertools import zip_longest

from asem_cli.runner.problems.vessel import PAPER_VARIANT, vessel_variant
from asem_cli.runner.published import read_published_table
from asem_cli.runner.reports.scores import ExperimentScores, geometric_mean, reaches_minimum
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.runs.solvers import PAPER_SOLVER
from asem_cli.runner.store import ExperimentResults

MAX_COUNT_RATIO = 3.0


class Difference(StrEnum):
    """A difference is a way in which a run or a stage departs from the published one."""

    # The run misses the minimum.
    MINIMUM = "minimum"
    # A count lies outside its band.
    NE = "ne"
    NI = "ni"
    # A stage ends at another value, or only one side has it.
    F = "f"
    STAGE = "stage"


COUNT_NAMES = {Difference.NE: "evaluations", Difference.NI: "iterations"}


@dataclass(frozen=True)
class PaperComparison:
    """A comparison holds a run and its row in the paper, and whether each reached the minimum."""

    name: str
    record: RunRecord
    paper_row: dict[str, str]
    reached_minimum: bool
    paper_reached_minimum: bool
    # The published figures belong to another row, so they are shown, and counted nowhere.
    is_misprint: bool

    @property
    def count_ratios(self) -> dict[Difference, float]:
        """Return our NE and NI over the published ones. Another solver's iterations are not comparable."""
        counts = COUNT_NAMES if self.record.solver == PAPER_SOLVER else [Difference.NE]
        return {
            count: getattr(self.record, count) / int(self.paper_row[count])
            for count in counts
            if count in self.paper_row and not self.is_misprint
        }

    def differences(self, band_scale: float = 1.0) -> set[Difference]:
        """Return how the run differs: in a missed minimum, and in each count outside its band.

        The paper's method should come within `MAX_COUNT_RATIO` of a published count, and any other should not
        exceed it. A `band_scale` above 1 widens the band at both ends, and one below 1 narrows it.
        """
        is_paper = self.record.solver == PAPER_SOLVER
        low, high = (1 / MAX_COUNT_RATIO, MAX_COUNT_RATIO) if is_paper else (0.0, 1.0)
        ratios = self.count_ratios
        differences = {
            count for count in ratios if not low / band_scale <= ratios[count] <= high * band_scale
        }
        return differences if self.reached_minimum else differences | {Difference.MINIMUM}


@dataclass(frozen=True)
class StageComparison:
    """A comparison holds a stage of Table 4 as we ran it and as published. An absent stage is empty."""

    number: int
    ours: dict[str, float]
    published: dict[str, float]
    tolerance: float

    def differences(self, band_scale: float = 1.0) -> set[Difference]:
        """Return how the stage differs. `band_scale` multiplies the ratio that a count may have."""
        if not (self.ours and self.published):
            return {Difference.STAGE}
        ratios = {count: self.ours[count] / self.published[count] for count in COUNT_NAMES}
        factor = MAX_COUNT_RATIO * band_scale
        counts = {count for count in ratios if not 1 / factor <= ratios[count] <= factor}
        return (
            counts if abs(self.ours["f"] - self.published["f"]) <= self.tolerance else counts | {Difference.F}
        )


def find_published_row(table: str, record: RunRecord) -> dict[str, str] | None:
    """Return the row of a published table that a run repeats, or None if there is none.

    For Table 4 that is the last stage, with the NE and NI of all stages together.
    """
    if not _has_published_options(record):
        return None
    size = (record.problem, record.n, record.m)
    rows = read_published_table(table)
    if table == "table2":
        ours = (*size, record.parameters.get("rho"), record.parameters.get("step"))
        keys = [("fc", int(row["d"]), int(row["d"]), float(row["rho"]), float(row["step"])) for row in rows]
        return rows[keys.index(ours)] if ours in keys else None
    if table == "table3":
        return next((row for row in rows if (row["problem"], int(row["n"]), int(row["m"])) == size), None)
    if table == "table4":
        totals = {key: str(sum(int(row[key]) for row in rows)) for key in ("ne", "ni")}
        return rows[-1] | totals if size == ("fc", 5, 10) else None
    # The last row of Table 5 is the paper's own. The others are quoted from other authors.
    return rows[-1] if record.problem == "vessel" else None


def _has_published_options(record: RunRecord) -> bool:
    if record.problem == "vessel":
        return vessel_variant(record.options) == PAPER_VARIANT
    return not record.options


def has_random_starts(results: ExperimentResults) -> bool:
    return any(isinstance(record.start, dict) for record in results.records)


def pair_with_paper(scores: ExperimentScores) -> list[PaperComparison]:
    """Pair each run that has a published row with that row, even if it is a misprint."""
    results, comparisons = scores.results, []
    for record in results.records:
        row = find_published_row(results.layout, record)
        if row is None:
            continue
        paper_gap = float(row.get("f") or row["cost"]) - scores.reference_value(record.label)
        reached = scores.is_solved(record), reaches_minimum(paper_gap, results.tolerance)
        # The notes of Tables 4 and 5 concern single cells, which are not compared.
        is_misprint = results.layout in ("table2", "table3") and bool(row["note"])
        name = row_name(results.layout, record)
        comparisons.append(PaperComparison(name, record, row, *reached, is_misprint))
    return comparisons


def compare_with_paper(scores: ExperimentScores) -> list[PaperComparison]:
    """Return the comparisons that totals and the gate cover, which are all but the misprints."""
    return [comparison for comparison in pair_with_paper(scores) if not comparison.is_misprint]


def compare_stages(record: RunRecord, tolerance: float) -> list[StageComparison]:
    """Pair a run's stages with those of Table 4, or with none if the run is on another problem."""
    rows = read_published_table("table4") if find_published_row("table4", record) else []
    published = [{key: float(value) for key, value in row.items() if key != "note"} for row in rows]
    pairs = zip_longest(map(vars, record.stages), published)
    return [
        StageComparison(number, ours or {}, theirs or {}, tolerance)
        for number, (ours, theirs) in enumerate(pairs, 1)
    ]


def row_name(table: str, record: RunRecord) -> str:
    """Return the name by which `expectations.yaml` and the gate's findings refer to a run."""
    parts = [record.label] if record.solver == PAPER_SOLVER else [record.label, record.solver]
    shown = {"table2": ("rho", "step"), "table5": ("penalty",)}.get(table, ())
    parts += [f"{name}={record.parameters[name]:g}" for name in shown if name in record.parameters]
    if "penalty_form" in record.parameters:
        parts.append(str(record.parameters["penalty_form"]))
    return " ".join(parts)


def where_both_reached(comparisons: list[PaperComparison], count: Difference) -> list[PaperComparison]:
    """Return the comparisons that a summary of a count covers, since a run that misses may stop anywhere."""
    return [
        comparison
        for comparison in comparisons
        if comparison.reached_minimum
        and comparison.paper_reached_minimum
        and count in comparison.count_ratios
    ]


def summarise_comparisons(comparisons: list[PaperComparison]) -> list[str]:
    """Return notes on how well the runs agree with the paper, or none if no run was compared."""
    comparisons = [comparison for comparison in comparisons if not comparison.is_misprint]
    if not comparisons:
        return []
    n_reached = sum(comparison.reached_minimum for comparison in comparisons)
    n_paper_reached = sum(comparison.paper_reached_minimum for comparison in comparisons)
    notes = [
        f"We reach the minimum in {n_reached} of {len(comparisons)}, and the paper in {n_paper_reached}."
    ]
    for count, name in COUNT_NAMES.items():
        if not (covered := where_both_reached(comparisons, count)):
            continue
        ratios = [comparison.count_ratios[count] for comparison in covered]
        low, high, mean = (f"{summary(ratios):.2f}" for summary in (min, max, geometric_mean))
        n_agreeing = sum(count not in comparison.differences() for comparison in covered)
        is_paper = all(comparison.record.solver == PAPER_SOLVER for comparison in covered)
        band = (
            f"within {MAX_COUNT_RATIO:g}× of the published count" if is_paper else "not marked as differing"
        )
        notes.append(
            f"In the {len(covered)} where both do, our {name} are {low} to {high} times the published, "
            f"with a geometric mean of {mean}. {n_agreeing} of the {len(covered)} are {band}."
        )
    return notes
