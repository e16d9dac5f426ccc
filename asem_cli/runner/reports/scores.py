"""This module groups the runs of an experiment, and decides which of them solved their problems and when."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from asem_cli.display.table import format_number
from asem_cli.engine.core.parameters import ParameterValue
from asem_cli.engine.core.space import Vector
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.store import ExperimentResults

# The minimum of a penalised problem lies slightly outside its constraints.
MAX_PENALISED_VIOLATION = 0.01
K = TypeVar("K", bound=Hashable)


class Case(NamedTuple):
    """A case is a problem, a start and a seed, on which configurations are compared."""

    label: str
    start: str
    seed: int


# Two runs are compared only if both their case and their budget are the same.
BudgetedCase = tuple[Case, int | None]


def group_records(records: Iterable[RunRecord], key: Callable[[RunRecord], K]) -> dict[K, list[RunRecord]]:
    groups: dict[K, list[RunRecord]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def is_feasible(record: RunRecord) -> bool:
    """Return whether a run's last incumbent is feasible and has a value, even if the solver then failed."""
    is_tolerated = record.is_penalised and record.violation < MAX_PENALISED_VIOLATION
    return (record.violation == 0 or is_tolerated) and minimised_value(record) < math.inf


def reaches_minimum(gap: float, tolerance: float) -> bool:
    """Return whether f − minimum is within the tolerance. A penalised run can miss from below."""
    return abs(gap) <= tolerance


def minimised_value(record: RunRecord) -> float:
    return -record.f if record.maximize else record.f


def best_feasible_value(record: RunRecord) -> float:
    """Return the minimised value by which a run is scored, or infinity if it is not feasible."""
    return float(_mirrored(record, minimised_value(record))) if is_feasible(record) else math.inf


def incumbent_curve(record: RunRecord) -> Vector:
    """Return rows of the evaluations and the incumbent's minimised value. The values may rise."""
    curve = record.curve.array
    return np.column_stack([curve[:, 0], _mirrored(record, curve[:, 2])])


def scored_curve(record: RunRecord) -> Vector:
    """Return the incumbent's curve as it counts for targets and profiles.

    A penalised run's violation is known only at its end, so it earns nothing that it does not keep till then.
    """
    curve = incumbent_curve(record)
    if record.is_penalised:
        curve = np.vstack([curve[curve[:, 0] < record.ne], [record.ne, best_feasible_value(record)]])
        curve[:, 1] = _worst_from_here_on(curve[:, 1])
    return curve


def values_at(curve: Vector, budgets: float | Vector, initial: float = math.inf) -> Vector:
    """Return a step function's value at each budget. Before its first row, that is `initial`."""
    return np.asarray(np.append(initial, curve[:, 1])[np.searchsorted(curve[:, 0], budgets, side="right")])


def settling_times(record: RunRecord, targets: Sequence[float] | Vector) -> Vector:
    """Return, for each target, the evaluation from which a run stays at or below it, or infinity."""
    evaluations, values = scored_curve(record).T
    rows = np.searchsorted(-_worst_from_here_on(values), -np.asarray(targets))
    return np.asarray(np.append(evaluations, np.inf)[rows])


def _worst_from_here_on(values: Vector) -> Vector:
    return np.maximum.accumulate(values[::-1])[::-1]


def _mirrored(record: RunRecord, values: float | Vector) -> float | Vector:
    """Mirror a penalised run's values in the minimum, since one below it is a miss and no merit."""
    if not record.is_penalised or record.minimum is None:
        return values
    return record.minimum + np.abs(values - record.minimum)


def case_key(record: RunRecord) -> Case:
    return Case(record.label, str(record.start), record.seed)


def without_repeats(
    records: list[RunRecord], outcome: Callable[[RunRecord], Hashable] | None = None
) -> list[RunRecord]:
    """Return one configuration's runs, or only those of its lowest seed if no outcome depends on the seed.

    By default, a run's outcome is its whole curve and its last incumbent.
    """
    groups = group_records(records, lambda run: (run.label, str(run.start), run.budget)).values()
    if any(len(set(map(outcome or _outcome, runs))) > 1 for runs in groups):
        return records
    return [min(runs, key=lambda run: run.seed) for runs in groups]


def _outcome(record: RunRecord) -> Hashable:
    # As bytes, NaN is equal to itself.
    return record.ne, record.curve, np.array([record.f, record.violation, *record.x]).tobytes()


def label_without_instance(record: RunRecord) -> str:
    return re.sub(r" i\d+", "", record.label) if "instance" in record.options else record.label


def geometric_mean(values: Sequence[float]) -> float:
    """Return the geometric mean, or NaN unless there are values and all are positive."""
    return math.exp(sum(map(math.log, values)) / len(values)) if values and min(values) > 0 else math.nan


def format_parameter(value: ParameterValue) -> str:
    return format_number(value) if isinstance(value, float) else str(value).lower()


class ExperimentScores:
    """The scores judge each run of an experiment against the target of its problem.

    The target lies the config's tolerance above the problem's reference value.
    """

    def __init__(self, results: ExperimentResults) -> None:
        self.results = results
        self.runs_by_problem = group_records(results.records, lambda record: record.label)
        self._has_several_solvers = len({record.solver_display_name for record in results.records}) > 1
        self._reference_values = {
            label: self._best_known_value(records) for label, records in self.runs_by_problem.items()
        }
        self._longest_runs = {
            label: max(record.ne for record in records) for label, records in self.runs_by_problem.items()
        }
        self._tolerances = {
            label: results.tolerance * self._tolerance_scale(label) for label in self.runs_by_problem
        }

    @property
    def are_minima_known(self) -> bool:
        """Return whether every problem has a known minimum. A failed run may lack it, and does not count."""
        return all(record.minimum is not None or record.failed for record in self.results.records)

    @property
    def optimum_name(self) -> str:
        """Return the word for the problems' best values, which fits whether or not any is maximised."""
        return "optimum" if any(record.maximize for record in self.results.records) else "minimum"

    def reference_value(self, label: str) -> float:
        """Return a problem's known minimum, or else the best feasible value of any run, or else NaN."""
        return self._reference_values[label]

    def is_solved(self, record: RunRecord) -> bool:
        gap = best_feasible_value(record) - self._reference_values[record.label]
        if record.minimum is None or "minimum" in record.options:
            gap = max(gap, 0)  # The reference is, or may be, only the best value known.
        return reaches_minimum(gap, self._tolerances[record.label])

    def evaluations_spent(self, record: RunRecord) -> int:
        """Return a run's evaluations. One that failed and left no count must not look cheap.

        It counts with its whole budget, or with no budget as much as the longest run on its problem.
        """
        if record.ne or not record.failed:
            return record.ne
        return record.budget or self._longest_runs[record.label]

    def evaluations_to_target(self, record: RunRecord) -> float:
        """Return the evaluations a run took to reach its target, or infinity if it did not end solved."""
        target = self._reference_values[record.label] + self._tolerances[record.label]
        (settling_time,) = settling_times(record, [target])
        return float(min(settling_time, record.ne)) if self.is_solved(record) else math.inf

    @cached_property
    def runs_by_configuration(self) -> dict[str, list[RunRecord]]:
        return group_records(self.results.records, self.configuration_name)

    @cached_property
    def runs_by_case(self) -> dict[BudgetedCase, dict[str, RunRecord]]:
        """Return the runs that are compared, which are one for each configuration on each case.

        Of several, that with the budget that most configurations share is taken, and then the longest.
        """
        cases: dict[BudgetedCase, dict[str, RunRecord]] = {}
        for case, records in group_records(self.results.records, case_key).items():
            by_budget = group_records(records, lambda run: run.budget)
            n_sharing = {
                budget: len(set(map(self.configuration_name, runs))) for budget, runs in by_budget.items()
            }
            preferred_first = sorted(
                records, key=lambda run: (-n_sharing[run.budget], -(run.budget or math.inf))
            )
            for name, (run, *_) in group_records(preferred_first, self.configuration_name).items():
                cases.setdefault((case, run.budget), {})[name] = run
        return cases

    @cached_property
    def compared_runs(self) -> list[RunRecord]:
        return [run for runs in self.runs_by_case.values() for run in runs.values()]

    @cached_property
    def runs_by_function(self) -> dict[str, list[RunRecord]]:
        """Group the runs by problem, with all instances of one of COCO's functions as one problem."""
        return group_records(self.results.records, label_without_instance)

    def configuration_name(self, record: RunRecord, names: Sequence[str] | None = None) -> str:
        """Name a run's configuration by its solver and the given parameters, by default those of the grid.

        The solver is left out if it is the only one and there are parameters to show.
        """
        names = self.results.grid_axes if names is None else names
        parts = [
            f"{name}={format_parameter(record.parameters[name])}"
            for name in names
            if name in record.parameters
        ]
        if self._has_several_solvers or not parts:
            parts.insert(0, record.solver_display_name)
        return " ".join(parts)

    def varying_parameters(self) -> list[str]:
        """Return the parameters that differ between two runs of one solver."""
        seen: dict[tuple[str, str], set[ParameterValue]] = {}
        for record in self.results.records:
            for name, value in record.parameters.items():
                seen.setdefault((name, record.solver_display_name), set()).add(value)
        return list(dict.fromkeys(name for (name, _), values in seen.items() if len(values) > 1))

    def _tolerance_scale(self, label: str) -> float:
        """Return the factor on a problem's tolerance: the largest |f| at a start or on a curve, up to 1.

        A user's objective may be so small throughout that every run would end within the tolerance.
        """
        records = self.runs_by_problem[label]
        is_built_in = any(record.minimum is not None and "files" not in record.options for record in records)
        if is_built_in:
            return 1.0
        curves = (abs(run.curve.array[:, 2]) for run in records)
        on_curves = [finite.max() for values in curves if (finite := values[np.isfinite(values)]).size]
        at_starts = [
            abs(run.infeasible_start_value) for run in records if run.infeasible_start_value is not None
        ]
        return float(min(1.0, max([*on_curves, *at_starts], default=1.0)))

    @staticmethod
    def _best_known_value(records: list[RunRecord]) -> float:
        known = [record.minimum for record in records if record.minimum is not None]
        feasible_values = filter(math.isfinite, map(best_feasible_value, records))
        return min(known or feasible_values, default=math.nan)
