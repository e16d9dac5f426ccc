"""Judging and grouping the runs of an experiment."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from asem_cli.engine.core.parameters import Setting
from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.run import Record
from asem_cli.experiments.store import Results
from asem_cli.reports.table import number

# The minimum of a penalised problem lies slightly outside its constraints.
PENALISED_VIOLATION = 0.01
K = TypeVar("K", bound=Hashable)


def group(records: Iterable[Record], key: Callable[[Record], K]) -> dict[K, list[Record]]:
    groups: dict[K, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def is_feasible(record: Record) -> bool:
    return record.violation == 0 or (
        "penalty" in record.parameters and record.violation < PENALISED_VIOLATION
    )


def minimised(record: Record) -> float:
    return -record.f if record.maximize else record.f


def first_hits(record: Record, values: Sequence[float] | Vector) -> Vector:
    """The evaluation at which a feasible point was first as low as each value, or infinity."""
    curve = record.curve.array
    hits: Vector = np.append(curve[:, 0], np.inf)[np.searchsorted(-curve[:, 2], -np.asarray(values))]
    return hits


def case_of(record: Record) -> tuple[str, str, int]:
    """What two solvers' runs have in common, if they are to be compared."""
    return record.label, str(record.start), record.seed


def kind_of(record: Record) -> str:
    return re.sub(r" i\d+", "", record.label) if "instance" in record.options else record.label


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values)) if values and min(values) > 0 else math.nan


def show(value: Setting) -> str:
    return number(value) if isinstance(value, float) else str(value).lower()


class Scores:
    def __init__(self, results: Results) -> None:
        self.results = results
        self.problems = group(results.records, lambda record: record.label)
        self._many_solvers = len({record.solver for record in results.records}) > 1
        self._minima = {label: self._minimum(records) for label, records in self.problems.items()}
        self._scales = {label: self._scale(label) for label in self.problems}

    def reference(self, label: str) -> float:
        """The known minimum, or else the best feasible value that any run found."""
        return self._minima[label]

    def solved(self, record: Record) -> bool:
        gap = minimised(record) - self._minima[record.label]
        return is_feasible(record) and gap <= self.results.tolerance * self._scales[record.label]

    def to_target(self, record: Record) -> float:
        """The evaluations after which it had solved its problem, or infinity."""
        goal = self._minima[record.label] + self.results.tolerance * self._scales[record.label]
        (reached,) = first_hits(record, [goal])
        return float(min(reached, record.ne)) if self.solved(record) else math.inf

    @cached_property
    def settings(self) -> dict[str, list[Record]]:
        return group(self.results.records, self.setting)

    @cached_property
    def kinds(self) -> dict[str, list[Record]]:
        """The runs by problem, where the instances of one of COCO's functions are one problem."""
        return group(self.results.records, kind_of)

    def setting(self, record: Record, names: Sequence[str] | None = None) -> str:
        """The solver and the named parameters, by default those of the grid."""
        names = self.results.axes if names is None else names
        parts = [f"{name}={show(record.parameters[name])}" for name in names if name in record.parameters]
        return " ".join(
            [self.results.labels.get(record.solver, record.solver), *parts]
            if self._many_solvers or not parts
            else parts
        )

    def varying(self) -> list[str]:
        """The parameters that differ between two runs of one solver."""
        seen: dict[tuple[str, str], set[Setting]] = {}
        for record in self.results.records:
            for name, value in record.parameters.items():
                seen.setdefault((name, record.solver), set()).add(value)
        return list(dict.fromkeys(name for (name, _), values in seen.items() if len(values) > 1))

    def _scale(self, label: str) -> float:
        """A user's objective may be so small throughout that every run would end within the tolerance."""
        records = self.problems[label]
        if any(record.minimum is not None and "files" not in record.options for record in records):
            return 1.0
        return min(
            1.0, max((abs(each.curve.array[:, 2]).max() for each in records if each.curve), default=1.0)
        )

    @staticmethod
    def _minimum(records: list[Record]) -> float:
        known = [record.minimum for record in records if record.minimum is not None]
        found = [minimised(record) for record in records if is_feasible(record) and math.isfinite(record.f)]
        return min(known or found, default=math.nan)
