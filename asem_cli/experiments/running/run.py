"""A planned run, and the record that it leaves."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field

from asem_cli.engine.core.parameters import Setting
from asem_cli.engine.core.result import Stage, Status
from asem_cli.experiments.running.solvers import Solver
from asem_cli.files.line_log import Line
from asem_cli.testbed.problem import Spec

# One number for every variable, one for each, or {"range": [low, high]} to draw from.
Start = float | list[float] | dict[str, list[float]] | None
# Evaluations, iterations and the best feasible value.
CurvePoint = tuple[int, int, float]


class Record(Line):
    """One line of records.jsonl.

    `f` is the plain objective. `minimum` and `curve` have the sign that is minimised.
    """

    id: str
    problem: str
    n: int
    m: int
    options: dict[str, Any]
    label: str
    start: Start
    solver: str
    parameters: dict[str, Setting]
    seed: int
    budget: int | None
    status: str
    message: str
    # What a report must say of how the run was set up.
    note: str = Field("", exclude_if=lambda note: not note)
    f: float = math.nan
    minimum: float | None = None
    maximize: bool = False
    violation: float = math.nan
    ne: int = 0
    ni: int = 0
    x: list[float] = []
    stages: list[Stage] = []
    curve: list[CurvePoint] = []

    @property
    def failed(self) -> bool:
        return self.status == Status.FAILED

    @property
    def error(self) -> float:
        return math.nan if self.minimum is None else (-self.f if self.maximize else self.f) - self.minimum


@dataclass(frozen=True)
class Run:
    """`id` is a digest of all that decides the outcome, except the product's code."""

    id: str
    spec: Spec
    label: str
    start: Start
    solver: Solver
    parameters: dict[str, Setting]
    seed: int
    budget: int | None
    file: Path | None = None

    def record(self, **outcome: Any) -> Record:
        spec = self.spec
        settings = {name: value for name, value in vars(self).items() if name not in ("spec", "file")}
        settings["solver"] = self.solver.name
        return Record(problem=spec.name, n=spec.n, m=spec.m, options=spec.options, **settings, **outcome)

    def failure(self, cause: str) -> Record:
        return self.record(status=Status.FAILED.value, message=cause)
