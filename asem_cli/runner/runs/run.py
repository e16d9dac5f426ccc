"""This module defines a planned run, and the record that it leaves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from asem_cli.engine.core.parameters import ParameterValue
from asem_cli.engine.core.result import Stage, Status
from asem_cli.engine.core.space import Vector
from asem_cli.files.json_lines import JsonLine
from asem_cli.runner.problems.problem import ProblemSpec
from asem_cli.runner.runs.solvers import PAPER_SOLVER, BenchmarkSolver

# A start is one number for all variables, one for each, or {"range": [low, high]} to draw from. None stands
# for the problem's own start.
StartSpec = float | list[float] | dict[str, list[float]] | None
# A point of a curve holds the evaluations and the iterations so far, and the best feasible value.
CurvePoint = tuple[int, int, float]
BYTES_PER_CURVE_POINT = 3 * np.dtype(float).itemsize


class WorkerSlot(NamedTuple):
    """A slot tells a run of a user's problem what it must know to keep clear of the other runs."""

    # No other run that is under way has this number.
    worker: int = 0
    # If no other run is under way, this one may work in the problem's own folder.
    is_serial: bool = True
    # The problem is known to write these files.
    output_files: Sequence[str] = ()


class ConvergenceCurve(Sequence[CurvePoint]):
    """A convergence curve is packed into bytes, so that a report can hold a hundred thousand curves."""

    __slots__ = ("_packed",)

    def __init__(self, points: Any = ()) -> None:
        try:
            self._packed = np.array(list(points), dtype=float).reshape(len(points), 3).tobytes()
        except TypeError as error:
            # Pydantic turns only a ValueError into a validation error.
            raise ValueError(str(error)) from None

    @property
    def array(self) -> Vector:
        """Return the curve as a read-only array of shape (points, 3)."""
        return np.frombuffer(self._packed).reshape(-1, 3)

    def __len__(self) -> int:
        return len(self._packed) // BYTES_PER_CURVE_POINT

    def __iter__(self) -> Iterator[CurvePoint]:
        return ((int(ne), int(ni), f) for ne, ni, f in self.array.tolist())

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConvergenceCurve) and self._packed == other._packed

    def __hash__(self) -> int:
        return hash(self._packed)


CurveField = Annotated[
    Any, PlainValidator(ConvergenceCurve), PlainSerializer(list, return_type=list[CurvePoint])
]


class RunRecord(JsonLine):
    """One line of records.jsonl.

    `f` is the plain objective. `minimum` and `curve` have the sign that is minimised. Under noise, both `f`
    and `curve` are the incumbent's noise-free values if the problem has them, and the curve may then rise.
    It is infinite while the incumbent is in truth infeasible.
    A run whose solver raised has all that it had evaluated by then.
    """

    id: str
    problem: str
    n: int
    m: int
    options: dict[str, Any]
    label: str
    start: StartSpec
    solver: str
    parameters: dict[str, ParameterValue]
    seed: int
    budget: int | None
    status: str
    message: str
    # A report must say this about how the run was set up.
    note: str = Field(default="", exclude_if=lambda note: not note)
    f: float = math.nan
    minimum: float | None = None
    maximize: bool = False
    violation: float = math.nan
    ne: int = 0
    ni: int = 0
    x: list[float] = []
    stages: list[Stage] = []
    curve: CurveField = ConvergenceCurve()
    # On bbob-noisy and bbob-constrained, COCO's observer logs this curve, whose criterion is not ours.
    coco_curve: CurveField = Field(default=ConvergenceCurve(), exclude_if=lambda curve: not curve)
    # This is the objective at the start, with the sign that is minimised, if it is known and feasible.
    start_value: float | None = Field(default=None, exclude_if=lambda value: value is None)
    # On CUTEst's problems, this is the objective at a start that is infeasible.
    infeasible_start_value: float | None = Field(default=None, exclude_if=lambda value: value is None)
    # Read `is_noisy` instead, since earlier releases did not store this.
    noisy: bool = Field(default=False, exclude_if=lambda noisy: not noisy)
    # Under noise with no noise-free value, `f` is the mean of replications at the solver's "own"
    # recommendation, or else at its "best" observation. In any other run this is empty.
    answer: str = Field(default="", exclude_if=lambda answer: not answer)
    # With several objectives, a row [number, *objectives] is an evaluation that no earlier one dominates.
    front: Sequence[list[float]] = Field(default=(), exclude_if=lambda front: not front)
    # The manifest holds the solver's label, so that a run is reused under any.
    solver_label: str = Field(default="", exclude=True)
    # This is the solver's own time. It differs each time, so the line leaves it out.
    seconds: float = Field(default=0.0, exclude=True)
    # The run's evaluations wrote these files of the user's.
    written: Sequence[str] = Field(default=(), exclude=True)

    @property
    def failed(self) -> bool:
        return self.status == Status.FAILED

    @property
    def solver_display_name(self) -> str:
        """Return what reports call the solver. It tells apart two entries of one solver."""
        return self.solver_label or self.solver

    @property
    def is_noisy(self) -> bool:
        """Return whether the solver saw noise. Unless `is_estimated`, the record's values are noise-free."""
        return self.noisy or self.is_estimated or self.problem == "bbob-noisy"

    @property
    def is_estimated(self) -> bool:
        """Return whether `f` is a mean of replications, for want of a noise-free value."""
        return bool(self.answer)

    @property
    def is_penalised(self) -> bool:
        """Return whether the curve holds the paper's penalised objective. A user's `penalty` is not that."""
        return self.solver == PAPER_SOLVER and "penalty" in self.parameters

    @property
    def error(self) -> float:
        """Return the optimality gap, or NaN if the minimum is not known."""
        minimised = -self.f if self.maximize else self.f
        return math.nan if self.minimum is None else minimised - self.minimum


@dataclass(frozen=True)
class PlannedRun:
    """A planned run is one solver configuration on one problem with one seed.

    `id` digests all that decides the outcome, except asem's code. `file` is None for a built-in problem.
    """

    id: str
    spec: ProblemSpec
    label: str
    start: StartSpec
    solver: BenchmarkSolver
    parameters: dict[str, ParameterValue]
    seed: int
    budget: int | None
    file: Path | None = None

    def make_record(self, **outcome: Any) -> RunRecord:
        spec = self.spec
        run_fields = {name: value for name, value in vars(self).items() if name not in ("spec", "file")}
        run_fields["solver"] = self.solver.name
        if self.solver.module:
            run_fields["parameters"] = self.solver.defaults() | self.parameters
        return RunRecord(problem=spec.name, n=spec.n, m=spec.m, options=spec.options, **run_fields, **outcome)

    def make_failed_record(self, cause: str) -> RunRecord:
        return self.make_record(status=Status.FAILED.value, message=cause)
