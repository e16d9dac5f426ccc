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
    """A case is what configurations are compared on. `entry` counts up if a config lists it again."""

    label: str
    start: str
    seed: int
    entry: int = 1


def group_records(records: Iterable[RunRecord], key: Callable[[RunRecord], K]) -> dict[K, list[RunRecord]]:
    groups: dict[K, list[RunRecord]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def is_feasible(record: RunRecord) -> bool:
    is_penalised = "penalty" in record.parameters
    return record.violation == 0 or (is_penalised and record.violation < MAX_PENALISED_VIOLATION)


def reaches_minimum(gap: float, tolerance: float) -> bool:
    """Return whether f − minimum is within the tolerance. A penalised run can miss from below."""
    return abs(gap) <= tolerance


def minimised_value(record: RunRecord) -> float:
    return -record.f if record.maximize else record.f


def ended_feasible(record: RunRecord) -> bool:
    """Return whether a run ended without failing, at a feasible point that has a value."""
    return not record.failed and is_feasible(record) and minimised_value(record) < math.inf


def best_feasible_value(record: RunRecord) -> float:
    """Return the minimised value that a run reached, even if it failed later, or infinity if it has none."""
    if record.failed and record.curve:
        return float(record.curve.array[-1, 2])
    return minimised_value(record) if ended_feasible(record) else math.inf


def first_hitting_times(record: RunRecord, targets: Sequence[float] | Vector) -> Vector:
    """Return, for each target, the evaluation at which a feasible value first reached it, or infinity.

    Under noise a curve may rise again. A target is then reached only once the curve stays at or below it.
    """
    curve = record.curve.array.copy()
    curve[::-1, 2] = np.maximum.accumulate(curve[::-1, 2])
    hits: Vector = np.append(curve[:, 0], np.inf)[np.searchsorted(-curve[:, 2], -np.asarray(targets))]
    return hits


def case_key(record: RunRecord) -> Case:
    """Return a run's case: its problem, start and seed. Solvers are compared on equal cases."""
    return Case(record.label, str(record.start), record.seed)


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

        It is charged its budget, or with no budget as much as the longest run on its problem.
        """
        if record.ne or not record.failed:
            return record.ne
        return record.budget or self._longest_runs[record.label]

    def evaluations_to_target(self, record: RunRecord) -> float:
        """Return the evaluations a run took to reach its target, or infinity if it did not end solved."""
        target = self._reference_values[record.label] + self._tolerances[record.label]
        (hitting_time,) = first_hitting_times(record, [target])
        return float(min(hitting_time, record.ne)) if self.is_solved(record) else math.inf

    @cached_property
    def runs_by_configuration(self) -> dict[str, list[RunRecord]]:
        return group_records(self.results.records, self.configuration_name)

    @cached_property
    def runs_by_case(self) -> dict[Case, dict[str, RunRecord]]:
        """Return each configuration's run on each case. A further run, as with another budget, is kept."""
        cases: dict[Case, dict[str, RunRecord]] = {}
        for name, records in self.runs_by_configuration.items():
            for case, runs in group_records(records, case_key).items():
                for entry, run in enumerate(runs, 1):
                    cases.setdefault(case._replace(entry=entry), {})[name] = run
        return cases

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
        on_curves = [abs(run.curve.array[:, 2]).max() for run in records if run.curve]
        at_starts = [
            abs(run.infeasible_start_value) for run in records if run.infeasible_start_value is not None
        ]
        return float(min(1.0, max([*on_curves, *at_starts], default=1.0)))

    @staticmethod
    def _best_known_value(records: list[RunRecord]) -> float:
        known = [record.minimum for record in records if record.minimum is not None]
        feasible_values = filter(math.isfinite, map(best_feasible_value, records))
        return min(known or feasible_values, default=math.nan)
