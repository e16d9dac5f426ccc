"""This module reports the fraction of COCO's targets that each solver reaches within a budget.

That fraction is COCO's empirical distribution of run times, read off at the budget. Solvers may have run
different cases with different budgets, so they are compared in cohorts that ran the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from asem_cli.display.table import MISSING, Report, Table, highest_cells
from asem_cli.engine.core.space import Vector
from asem_cli.runner.problems.coco import SUITES
from asem_cli.runner.reports.bootstrap import bootstrap_mean_interval
from asem_cli.runner.reports.scores import (
    ExperimentScores,
    case_key,
    group_records,
    label_without_instance,
    scored_curve,
    values_at,
)
from asem_cli.runner.runs.convergence import TARGET_PRECISIONS
from asem_cli.runner.runs.run import RunRecord

# A longer run is also read off at this many evaluations for each variable.
CHECKPOINT_BUDGET_PER_VARIABLE = 100
NOT_SIGNIFICANT_MARK = "≈"
# These are the two multimodal groups of COCO's 24 functions.
MULTIMODAL_FUNCTIONS = range(15, 25)


def mean_target_fraction(records: list[RunRecord], budget: float) -> float:
    return float(target_fractions(records, budget).mean())


def target_fractions(records: list[RunRecord], budgets: float | Vector) -> Vector:
    """Return the fraction of the targets that each run's incumbent meets, as (runs,) or (runs, budgets)."""
    fractions = []
    for record in records:
        targets = (np.nan if record.minimum is None else record.minimum) + np.array(TARGET_PRECISIONS)
        fractions.append((values_at(scored_curve(record), budgets)[..., None] <= targets).mean(axis=-1))
    return np.array(fractions)


@dataclass(frozen=True, eq=False)
class SolverCohort:
    """A cohort holds configurations that all ran the same cases of one dimension, with at least this budget.

    `runs` has each configuration's runs, with the cases in the same order.
    """

    dimension: int
    budget: int
    runs: dict[str, list[RunRecord]]

    @property
    def first_solver_runs(self) -> list[RunRecord]:
        return next(iter(self.runs.values()))

    @property
    def instances(self) -> list[int]:
        """Return COCO's instance numbers, where 0 stands for a problem that has no instances."""
        return sorted({int(record.options.get("instance", 0)) for record in self.first_solver_runs})

    def mean_target_fractions(self) -> dict[str, float]:
        return {name: mean_target_fraction(records, self.budget) for name, records in self.runs.items()}

    def format_instances(self) -> str:
        instances = self.instances
        if instances == [0]:
            return MISSING
        is_range = len(instances) > 1 and instances[-1] - instances[0] == len(instances) - 1
        return f"{instances[0]}–{instances[-1]}" if is_range else ",".join(map(str, instances))

    def title(self) -> str:
        """Describe the cohort, and say so if it covers only some of its suites' functions."""
        title = f"{self.dimension} variables, {self.budget:,} evaluations"
        if self.instances != [0]:
            title += f", {self.instances_label()}"
        coco_runs = [run for run in self.first_solver_runs if "function" in run.options]
        n_functions = len({label_without_instance(run) for run in coco_runs})
        n_suite_functions = sum(len(SUITES[name].functions) for name in {run.problem for run in coco_runs})
        if 0 < n_functions < n_suite_functions:
            title += f", {n_functions} of {n_suite_functions} functions"
        return title

    def instances_label(self) -> str:
        listed = self.format_instances()
        return f"instance {listed}" if listed.isdigit() else f"instances {listed}"


def solver_cohorts(scores: ExperimentScores) -> Iterator[SolverCohort]:
    """Yield the cohorts of each dimension and budget. The best value found stands for an unknown minimum."""

    def with_minimum(run: RunRecord) -> RunRecord:
        if run.minimum is not None:
            return run
        return run.model_copy(update={"minimum": scores.reference_value(run.label)})

    runs_by_dimension = group_records(map(with_minimum, scores.results.records), lambda run: run.n + run.m)
    for dimension, records in sorted(runs_by_dimension.items()):
        budgets = set(map(_budget, records))
        checkpoint = min(CHECKPOINT_BUDGET_PER_VARIABLE * dimension, max(budgets))
        for budget in sorted(budgets | {checkpoint}):
            yield from _cohorts_at_budget(scores, records, dimension, budget)


def _cohorts_at_budget(
    scores: ExperimentScores, records: list[RunRecord], dimension: int, budget: int
) -> Iterator[SolverCohort]:
    """Yield a cohort for each set of cases that some configuration ran, the largest set first.

    The start of a long run stands for a shorter one, unless the solver has a run nearer to that budget.
    """
    long_enough = [run for run in records if _budget(run) >= budget]
    # Of several runs on one case, that with the smallest budget comes last, and so is kept.
    runs_by_case = {
        name: {case_key(run): run for run in sorted(runs, key=_budget, reverse=True)}
        for name, runs in group_records(long_enough, scores.configuration_name).items()
    }
    case_sets = dict.fromkeys(tuple(sorted(runs)) for runs in runs_by_case.values())
    for cases in sorted(case_sets, key=len, reverse=True):
        members = {
            name: [runs[case] for case in cases]
            for name, runs in runs_by_case.items()
            if set(cases) <= set(runs)
        }
        yield SolverCohort(dimension, budget, members)


def _budget(record: RunRecord) -> int:
    return record.budget or 0


def targets_report(scores: ExperimentScores) -> Report | None:
    """Return the report of the `targets` layout, or None if some run has no budget."""
    if not all(record.budget for record in scores.results.records):
        return None
    cohorts = list(solver_cohorts(scores))
    notes = [
        f"The 51 targets lie 1e2 to 1e-8 away from the {scores.optimum_name}. The solvers in one table ran "
        "the same problems from the same starts. The intervals are from a bootstrap over instances, or else "
        "over seeds that give different runs.",
        f"{NOT_SIGNIFICANT_MARK} marks a lead that is within the intervals, and those that it is over.",
    ]
    if not scores.are_minima_known:
        notes.append(f"Where no {scores.optimum_name} is known, the best value found stands for it.")
    tables = [_ranking_table(cohort) for cohort in cohorts]
    if not scores.results.grid_axes:
        tables += map(_by_function_table, largest_cohorts(cohorts))
    return Report(scores.results.title, tables, notes)


def _ranking_table(cohort: SolverCohort) -> Table:
    """Rank a cohort by its fractions of targets, and mark a lead that is within the intervals."""
    fractions = cohort.mean_target_fractions()
    intervals = {
        name: bootstrap_mean_interval(runs, target_fractions(runs, cohort.budget))
        for name, runs in cohort.runs.items()
    }
    best, *others = sorted(fractions, key=lambda name: -fractions[name])
    overlapping = [name for name in others if _may_overlap(intervals[name], intervals[best])]
    marked = [best, *overlapping] if overlapping else []
    rows = []
    for name in (best, *others):
        label = f"{name} {NOT_SIGNIFICANT_MARK}" if name in marked else name
        interval = intervals[name]
        interval_cell = MISSING if interval is None else f"{interval[0]:.3f}–{interval[1]:.3f}"
        rows.append([label, f"{fractions[name]:.3f}", interval_cell])
    leaders = highest_cells({(row, 1): fractions[name] for row, name in enumerate((best, *others))})
    header = ["solver", "share", "95% interval"]
    return Table(f"Share of targets reached: {cohort.title()}", header, rows, best=leaders)


def _may_overlap(lower: Vector | None, higher: Vector | None) -> bool:
    """Return whether the interval of a lower mean reaches that of a higher one, or either is unknown."""
    return lower is None or higher is None or bool(lower[1] >= higher[0])


def largest_cohorts(cohorts: list[SolverCohort]) -> list[SolverCohort]:
    """Keep the cohort with the most cases for each dimension and budget. Fewer cases may flatter a solver."""
    smallest_first = sorted(cohorts, key=lambda cohort: (len(cohort.first_solver_runs), len(cohort.runs)))
    largest = {(cohort.dimension, cohort.budget): cohort for cohort in smallest_first}
    return sorted(largest.values(), key=cohorts.index)


def _by_function_table(cohort: SolverCohort) -> Table:
    """Tabulate the fractions of targets for each function, and for the multimodal functions together."""
    suites = {record.problem for record in cohort.first_solver_runs}

    def function_name(record: RunRecord) -> str:
        is_single_suite = "function" in record.options and len(suites) == 1
        return f"f{record.options['function']}" if is_single_suite else label_without_instance(record)

    runs = {name: group_records(records, function_name) for name, records in cohort.runs.items()}
    names = sorted(group_records(cohort.first_solver_runs, function_name), key=lambda name: (len(name), name))
    function_groups = {name: [name] for name in names}
    multimodal = [f"f{number}" for number in MULTIMODAL_FUNCTIONS]
    # The constrained suite numbers its functions differently.
    if set(multimodal) <= set(names) and "bbob-constrained" not in suites:
        function_groups["f15–24"] = multimodal
    rows, leaders = [], set[tuple[int, int]]()
    for row, (label, members) in enumerate(function_groups.items()):
        fractions = [
            mean_target_fraction([run for name in members for run in groups[name]], cohort.budget)
            for groups in runs.values()
        ]
        leaders |= highest_cells({(row, column): value for column, value in enumerate(fractions, 1)})
        rows.append([label, *(f"{value:.2f}" for value in fractions)])
    return Table(f"By function: {cohort.title()}", ["function", *runs], rows, best=leaders)
