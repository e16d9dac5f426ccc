"""This module reports performance profiles, data profiles and expected run times.

The sources are Dolan and Moré, "Benchmarking optimization software with performance profiles", 2002, and Moré
and Wild, "Benchmarking derivative-free optimization algorithms", 2009.

A case is a problem, a start and a seed. A run has solved its case to the tolerance τ once a feasible point
has f ≤ f_L + τ·|f₀ − f_L|, where f₀ is the value at the start, and f_L the lowest that any solver found on
the case. Under noise an incumbent can worsen, so a data profile may fall, and a performance profile counts
from the evaluation after which the case stays solved.

In this module n is the number of all variables, as in those sources.
"""

import math
from typing import NamedTuple

import numpy as np

from asem_cli.display.formats import to_csv
from asem_cli.display.table import MISSING, Report, Table, format_number, highest_cells, lowest_cells
from asem_cli.engine.core.space import Vector
from asem_cli.files.text import format_count
from asem_cli.runner.reports.bootstrap import bootstrap_ratio_interval
from asem_cli.runner.reports.scores import (
    ExperimentScores,
    group_records,
    label_without_instance,
    scored_curve,
    settling_times,
    values_at,
    without_repeats,
)
from asem_cli.runner.reports.statistics import ExperimentStatistics
from asem_cli.runner.runs.run import RunRecord

TOLERANCES = (1e-1, 1e-3, 1e-5, 1e-7)
# The tables read the data profiles off at these budgets, in units of n + 1 evaluations.
SIMPLEX_GRADIENT_BUDGETS = (5, 10, 25, 100)
# An infeasible start may have the optimal value by chance, and then max(1, |f_L|) stands for the gap. A gap
# below this fraction of that is no more than a violation within the tolerance can gain.
MIN_RELATIVE_GAP = 1e-4
INFINITY_SYMBOL = "∞"
# With more configurations than this, and than problems, the expected run times have a row for each.
MAX_CONFIGURATION_COLUMNS = 10
PERFORMANCE_PROFILE_NOTE = (
    "A solver is “fastest” on a case if none solved it in fewer evaluations, and solves it “at all” if it "
    "does so within the budget."
)
DATA_PROFILE_NOTE = "In (n + 1), n counts all variables, whereas a config's n counts only the real ones."
RUN_TIME_NOTE = (
    f"An expected run time is {INFINITY_SYMBOL} if no run reached the target. An interval ends at "
    f"{INFINITY_SYMBOL} if too few did to bound it."
)


class ProfileCosts(NamedTuple):
    """The costs are the evaluations that each configuration took to solve each case to each tolerance.

    `evaluations` is (tolerances, cases, configurations), with infinity for a case that was not solved, and
    `dimensions` is (cases,). A case is excluded unless every configuration ran it. `budgets` is (cases,),
    with each case's budget in units of n + 1, or infinity. `data_profiles` has a profile for each tolerance
    and configuration.
    """

    configurations: list[str]
    evaluations: Vector
    dimensions: Vector
    budgets: Vector
    data_profiles: list[list[Vector]]
    n_excluded_cases: int
    n_infeasible_cases: int
    # In these cases, the worst first feasible value stands for f₀.
    n_cases_without_start_value: int

    @property
    def performance_ratios(self) -> Vector:
        """Return the evaluations divided by the fewest that any configuration took."""
        fewest = self.evaluations.min(axis=2, keepdims=True)
        return np.asarray(self.evaluations / np.where(np.isfinite(fewest), fewest, 1.0))

    @property
    def performance_profiles(self) -> list[list[Vector]]:
        """Return a profile for each tolerance and configuration."""
        return [
            [_profile([np.column_stack([ratios, np.isfinite(ratios)])], len(ratios)) for ratios in table.T]
            for table in self.performance_ratios
        ]


def compute_profile_costs(scores: ExperimentScores) -> ProfileCosts:
    """Find when each run solved its case, for the cases that every configuration ran."""
    configurations = list(scores.runs_by_configuration)
    shared_cases = [runs for runs in scores.runs_by_case.values() if len(runs) == len(configurations)]
    n_cases = len(shared_cases)
    evaluations = np.full((len(TOLERANCES), n_cases, len(configurations)), np.inf)
    dimensions, budgets = np.zeros((2, n_cases))
    steps: list[list[list[Vector]]] = [[[] for _ in configurations] for _ in TOLERANCES]
    n_infeasible = n_without_start = 0
    for index, runs in enumerate(shared_cases):
        case_runs = [runs[name] for name in configurations]
        dimensions[index] = case_runs[0].n + case_runs[0].m
        budgets[index] = (case_runs[0].budget or math.inf) / (dimensions[index] + 1)
        lowest = min(float(values_at(scored_curve(run), math.inf)) for run in case_runs)
        if lowest == math.inf:
            n_infeasible += 1
            continue
        n_without_start += all(
            run.start_value is None and run.infeasible_start_value is None for run in case_runs
        )
        thresholds = _convergence_thresholds(case_runs, lowest)
        for column, run in enumerate(case_runs):
            evaluations[:, index, column] = settling_times(run, thresholds)
            costs, values = scored_curve(run).T
            for row, changes in enumerate(np.diff(values <= thresholds[:, None], prepend=False)):
                # The changes alternate between solving the case and losing it again.
                signs = (-1) ** np.arange(changes.sum())
                steps[row][column].append(np.column_stack([costs[changes] / (dimensions[index] + 1), signs]))
    data_profiles = [[_profile(each, n_cases) for each in row] for row in steps]
    n_excluded = len(scores.runs_by_case) - n_cases
    return ProfileCosts(
        configurations,
        evaluations,
        dimensions,
        budgets,
        data_profiles,
        n_excluded,
        n_infeasible,
        n_without_start,
    )


def _profile(steps: list[Vector], n_cases: int) -> Vector:
    """Return rows of a cost and the fraction of cases solved there, from rows of a cost and a change."""
    rows = np.vstack([np.zeros((0, 2)), *steps])
    costs, changes = rows[rows[:, 1] != 0].T
    breakpoints, positions = np.unique(costs, return_inverse=True)
    return np.column_stack([breakpoints, np.bincount(positions, changes).cumsum() / n_cases])


def _convergence_thresholds(runs: list[RunRecord], lowest: float) -> Vector:
    """Return f_L + τ·|f₀ − f_L| for each τ, from one case's runs and the lowest value at which one ended."""
    start_values = [run.start_value for run in runs if run.start_value is not None]
    infeasible = [run.infeasible_start_value for run in runs if run.infeasible_start_value is not None]
    if infeasible:
        return _thresholds_from_infeasible_start(infeasible[0], lowest)
    if not start_values:
        # With no feasible start, the worst of the first feasible values stands for it.
        feasible_values = (filter(math.isfinite, scored_curve(run)[:, 1]) for run in runs)
        f0 = max(next(values, -math.inf) for values in feasible_values)
    elif runs[0].is_estimated:
        # Under noise each run has observed its own value at the start.
        f0 = float(np.mean(start_values))
    else:
        f0 = max(start_values)
    lowest = min(f0, lowest)
    thresholds: Vector = lowest + np.array(TOLERANCES) * (f0 - lowest)
    return thresholds


def _thresholds_from_infeasible_start(f0: float, lowest: float) -> Vector:
    """Return the thresholds where the objective at the start is known, and may lie below f_L.

    The first feasible values would not do for f₀: with equalities, they are often all but optimal.
    """
    gap, magnitude = abs(f0 - lowest), max(1.0, abs(lowest))
    thresholds: Vector = lowest + np.array(TOLERANCES) * (
        gap if gap > MIN_RELATIVE_GAP * magnitude else magnitude
    )
    return thresholds


def format_tolerance(tolerance: float) -> str:
    return f"1e{round(math.log10(tolerance))}"


def profiles_csv(profile_costs: ProfileCosts) -> str:
    """Return a row for each step of each profile."""
    by_kind = {"performance": profile_costs.performance_profiles, "data": profile_costs.data_profiles}
    rows = (
        [kind, tolerance, name, *point]
        for kind, by_tolerance in by_kind.items()
        for tolerance, profiles in zip(TOLERANCES, by_tolerance, strict=True)
        for name, profile in zip(profile_costs.configurations, profiles, strict=True)
        for point in profile.tolist()
    )
    return to_csv(["profile", "tolerance", "solver", "cost", "share"], rows)


def expected_run_time(scores: ExperimentScores, records: list[RunRecord]) -> tuple[float, Vector | None]:
    """Return COCO's expected run time (ERT) to the target, and its bootstrap interval if there is one.

    The ERT is all runs' evaluations, up to the target or their end, over the number that reached it.
    """
    records = without_repeats(records)
    runtimes = np.array(list(map(scores.evaluations_to_target, records)))
    spent = np.minimum(runtimes, list(map(scores.evaluations_spent, records)))
    reached = np.isfinite(runtimes)
    if not reached.any():
        return math.inf, None
    return float(spent.sum() / reached.sum()), bootstrap_ratio_interval(spent, reached.astype(float))


def profiles_report(scores: ExperimentScores) -> Report | None:
    """Return the report of the `profiles` layout, or None if no case was run by every configuration."""
    costs = compute_profile_costs(scores)
    n_cases = len(costs.dimensions)
    if not n_cases:
        return None
    performance = {
        "fastest": (costs.performance_ratios <= 1).mean(axis=1),
        "at all": np.isfinite(costs.evaluations).mean(axis=1),
    }
    data = {
        f"{format_number(budget)} (n + 1)": np.array(
            [[values_at(profile, budget, initial=0) for profile in row] for row in costs.data_profiles]
        )
        for budget in _tabulated_budgets(costs.budgets.min())
    }
    statistics = ExperimentStatistics(scores)
    tables = [
        _profile_table("Performance", "solved", costs, performance, PERFORMANCE_PROFILE_NOTE),
        _profile_table("Data", "within evaluations", costs, data, DATA_PROFILE_NOTE),
        _expected_run_time_table(scores),
        *statistics.tables(),
    ]
    fallback = "" if scores.are_minima_known else ", or of the best value found where none is known"
    definition = (
        f"A case is a problem, a start and a seed, and there are {n_cases:,}. It is solved to τ once a "
        "feasible point has closed all but that fraction of the gap from the start to the best value found."
    )
    if n_without_start := costs.n_cases_without_start_value:
        definition += (
            f" In {n_without_start:,} of the cases the start is infeasible or has no known value, so the gap "
            "is from the worst of the solvers' first feasible values."
        )
    notes = [
        definition,
        f"{PERFORMANCE_PROFILE_NOTE} {DATA_PROFILE_NOTE}",
        f"The target is to be within {format_number(scores.results.tolerance)} of the {scores.optimum_name}"
        f"{fallback}. Intervals are from a bootstrap over runs that differ, at 95%. {RUN_TIME_NOTE}",
    ]
    if n_infeasible := costs.n_infeasible_cases:
        notes.append(
            f"No solver ended at a feasible point in {n_infeasible:,} of the cases, which count as unsolved."
        )
    if n_worse := int(np.isinf(costs.evaluations[0]).all(axis=1).sum()) - n_infeasible:
        notes.append(
            f"In {n_worse:,} of the cases every solver ended worse than the start, so none is solved."
        )
    if n_repeated := len(scores.results.records) - len(scores.compared_runs):
        notes.append(
            "A solver counts once on each case, with the largest budget that most solvers share. "
            f"That leaves out {format_count(n_repeated, 'run')}."
        )
    if n_excluded := costs.n_excluded_cases:
        notes.append(f"{n_excluded:,} cases that not every solver ran are left out of the profiles.")
    if any(run.failed and not run.ne for run in scores.results.records):
        notes.append("A failed run that left no count of its evaluations counts with its whole budget.")
    return Report(scores.results.title, tables, [*notes, *statistics.notes()])


def _tabulated_budgets(smallest_budget: float) -> list[float]:
    """Return where to read the data profiles off. Past a case's budget, nobody knows what would be solved."""
    last = math.floor(smallest_budget) if 1 <= smallest_budget < math.inf else smallest_budget
    return sorted({min(budget, last) for budget in SIMPLEX_GRADIENT_BUDGETS})


def _profile_table(
    kind: str, heading: str, costs: ProfileCosts, criteria: dict[str, Vector], note: str
) -> Table:
    """Tabulate the fraction of cases that meet each criterion, given as (tolerances, configurations)."""
    rows: list[list[str]] = []
    best = set[tuple[int, int]]()
    fractions = list(criteria.values())
    for column, name in enumerate(costs.configurations):
        for position, criterion in enumerate(criteria):
            cells = (f"{value:.2f}" for value in fractions[position][:, column])
            rows.append([name if position == 0 else "", criterion, *cells])
    for position, by_tolerance in enumerate(fractions):
        rivals = range(position, len(rows), len(criteria))
        for column, values in enumerate(by_tolerance, 2):
            best |= highest_cells({(row, column): value for row, value in zip(rivals, values, strict=True)})
    header = ["solver", heading, *(f"τ = {format_tolerance(tolerance)}" for tolerance in TOLERANCES)]
    title = f"{kind} profiles: the share of cases solved to τ"
    return Table(title, header, rows, text_columns=2, best=best, legend=[note])


def _expected_run_time_table(scores: ExperimentScores) -> Table:
    runs_by_function = group_records(scores.compared_runs, label_without_instance)
    names, labels = list(scores.runs_by_configuration), list(runs_by_function)
    is_transposed = len(names) > max(MAX_CONFIGURATION_COLUMNS, len(labels))
    header = ["solver", *labels] if is_transposed else ["problem", *names]
    rows = [[name, *[MISSING] * (len(header) - 1)] for name in (names if is_transposed else labels)]
    best = set[tuple[int, int]]()
    for problem, records in enumerate(runs_by_function.values()):
        runs, run_times = group_records(records, scores.configuration_name), {}
        for configuration, name in enumerate(names):
            if name in runs:
                row, column = (configuration, problem + 1) if is_transposed else (problem, configuration + 1)
                run_times[row, column], interval = expected_run_time(scores, runs[name])
                rows[row][column] = _expected_run_time_cell(run_times[row, column], interval)
        best |= lowest_cells(run_times)
    title = "Expected run time to the target, in evaluations, with 95% intervals"
    return Table(title, header, rows, best=best, legend=[RUN_TIME_NOTE])


def _expected_run_time_cell(evaluations: float, interval: Vector | None) -> str:
    if interval is None:
        return _format_count(evaluations)
    return f"{_format_count(evaluations)} ({_format_count(interval[0])}–{_format_count(interval[1])})"


def _format_count(count: float) -> str:
    return INFINITY_SYMBOL if count == math.inf else f"{count:.0f}"
