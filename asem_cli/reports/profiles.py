"""Performance profiles (Dolan and Moré), data profiles (Moré and Wild) and expected run times.

A run has solved a case to the tolerance τ once a feasible point has f ≤ f_L + τ·(f₀ − f_L). There f₀ is the
value at the start, and f_L the lowest that any solver found on that case.
"""

import math
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.run import Record
from asem_cli.reports.bootstrap import ratio_interval
from asem_cli.reports.exports import to_csv
from asem_cli.reports.scores import Scores, case_of, first_hits, group
from asem_cli.reports.significance import LEVEL, duels
from asem_cli.reports.table import MISSING, Report, Table, number

TOLERANCES = (1e-1, 1e-3, 1e-5, 1e-7)
# Where the tables read the data profiles off, in units of n + 1 evaluations.
GRADIENTS = (10, 100)
NEVER = "∞"


class Work(NamedTuple):
    settings: list[str]
    # By tolerance, case and setting: the evaluations that it took, or infinity.
    evaluations: Vector
    # Of each case.
    sizes: Vector
    # The cases that some setting did not run.
    left_out: int

    @property
    def ratios(self) -> Vector:
        """To the fewest that any setting took."""
        fewest = self.evaluations.min(axis=2, keepdims=True)
        return np.asarray(self.evaluations / np.where(np.isfinite(fewest), fewest, 1.0))

    @property
    def gradients(self) -> Vector:
        """In units of n + 1, which is what one gradient costs."""
        return np.asarray(self.evaluations / (self.sizes[:, None] + 1))


def work_of(scores: Scores) -> Work:
    by_setting = [{case_of(each): each for each in runs} for runs in scores.settings.values()]
    every = dict.fromkeys(case for each in by_setting for case in each)
    cases = [
        [each[case] for each in by_setting] for case in every if all(case in each for each in by_setting)
    ]
    evaluations = np.full((len(TOLERANCES), len(cases), len(by_setting)), np.inf)
    for row, runs in enumerate(cases):
        if curves := [each.curve.array[:, 2] for each in runs if each.curve]:
            # With no feasible start, the worst of the first feasible values stands for it.
            starts = [each.start_value for each in runs if each.start_value is not None]
            start = (
                float(np.mean(starts))
                if starts and runs[0].answer
                else max(starts or [each[0] for each in curves])
            )
            lowest = min(start, *(each[-1] for each in curves))
            goals = lowest + np.array(TOLERANCES) * (start - lowest)
            evaluations[:, row] = np.transpose([first_hits(each, goals) for each in runs])
    sizes = np.array([runs[0].n + runs[0].m for runs in cases], dtype=float)
    return Work(list(scores.settings), evaluations, sizes, len(every) - len(cases))


def spelt_tolerance(tolerance: float) -> str:
    return f"1e{round(math.log10(tolerance))}"


def steps(costs: Vector) -> tuple[Vector, Vector]:
    """A profile: each cost at which it rises, and the share of the cases that cost no more."""
    places, counts = np.unique(costs[np.isfinite(costs)], return_counts=True)
    return places, np.cumsum(counts) / len(costs)


def profiles_csv(work: Work) -> str:
    rows = (
        [kind, tolerance, name, *point]
        for kind, costs in (("performance", work.ratios), ("data", work.gradients))
        for tolerance, table in zip(TOLERANCES, costs, strict=True)
        for name, own in zip(work.settings, table.T, strict=True)
        for point in np.transpose(steps(own)).tolist()
    )
    return to_csv(["profile", "tolerance", "solver", "cost", "share"], rows)


def expected_run_time(scores: Scores, records: list[Record]) -> tuple[float, Vector | None]:
    """As in COCO: all evaluations up to the target or a run's end, over the runs that reached it."""
    hits = np.array(list(map(scores.to_target, records)))
    spent, reached = np.minimum(hits, [each.ne for each in records]), np.isfinite(hits)
    if not reached.any():
        return math.inf, None
    return float(spent.sum() / reached.sum()), ratio_interval(spent, reached * 1.0)


def profiles_report(scores: Scores) -> Report | None:
    work = work_of(scores)
    if not len(work.sizes):
        return None
    fastest = {"fastest": work.ratios <= 1, "solved": np.isfinite(work.evaluations)}
    within = {f"{each} (n + 1)": work.gradients <= each for each in GRADIENTS}
    tables = [
        _shares("Performance profiles: the share of cases solved fastest, and at all", work, fastest),
        _shares("Data profiles: the share of cases solved within so many evaluations", work, within),
        _run_times(scores),
        *[_duels(scores)] * (len(work.settings) > 1),
    ]
    known = all(each.minimum is not None or each.failed for each in scores.results.records)
    notes = [
        f"A case is a problem, a start and a seed, and there are {len(work.sizes):,}. It is solved to τ by a "
        "feasible point that is left with that share of the way from the start to the best value found.",
        f"The target is {number(scores.results.tolerance)} above the minimum"
        + ("." if known else ", or above the best value found where none is known.")
        + " Intervals are from a bootstrap over runs, at 95%.",
        "A run beats its pair by reaching the target sooner, or else by a lower value. Wins and losses are "
        f"sign tests at {LEVEL:.0%}, with Holm's correction for the table. A tie may mean too few runs.",
    ]
    notes += [f"{work.left_out:,} cases that not every solver ran are left out of the profiles."] * bool(
        work.left_out
    )
    return Report(scores.results.title, tables, notes)


def _shares(title: str, work: Work, measures: dict[str, np.ndarray]) -> Table:
    rows = [
        [name if not place else "", measure, *(f"{each:.2f}" for each in found[:, :, column].mean(axis=1))]
        for column, name in enumerate(work.settings)
        for place, (measure, found) in enumerate(measures.items())
    ]
    return Table(title, ["solver", "", *(f"τ = {spelt_tolerance(each)}" for each in TOLERANCES)], rows, 2)


def _run_times(scores: Scores) -> Table:
    def cell(records: list[Record] | None) -> str:
        if not records:
            return MISSING
        evaluations, ends = expected_run_time(scores, records)
        shown = [
            NEVER if each == math.inf else f"{each:.0f}"
            for each in (evaluations, *(() if ends is None else ends))
        ]
        return shown[0] if ends is None else "{} ({}–{})".format(*shown)

    by_kind = {kind: group(records, scores.setting) for kind, records in scores.kinds.items()}
    rows = [[kind, *(cell(runs.get(name)) for name in scores.settings)] for kind, runs in by_kind.items()]
    return Table("Expected evaluations to the target", ["problem", *scores.settings], rows)


def _duels(scores: Scores) -> Table:
    rows = []
    for each in duels(scores):
        better = each.first if each.runs_won > each.runs_lost else each.second
        counts = [*map(str, (each.wins, each.ties, each.losses)), f"{each.runs_won}–{each.runs_lost}"]
        rows.append([each.first, each.second, *counts, better if each.is_decided else "a tie"])
    header = ["solver", "against", "wins", "ties", "losses", "paired runs", "over all"]
    return Table("Wins, ties and losses by problem", header, rows, 2)
