"""What passes between a method and the gateway.

A method is a generator: `value = yield point`. It returns the reason why it stopped.
"""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

from asem_cli.engine.result import Stage, Status
from asem_cli.engine.space import Vector


class Value(NamedTuple):
    """An evaluation. Tuples order by violation first, so no penalty weight is needed."""

    violation: float
    f: float
    constraints: tuple[float, ...] = ()


FAILURE = Value(math.inf, math.inf)

T = TypeVar("T")
Steps = Generator[Vector, Value, T]
Method = Steps[Status]


class Log:
    """The counts of a search. The gateway writes evaluations, and the method iterations and stages."""

    def __init__(self) -> None:
        self.evaluations = 0
        self.iterations = 0
        self.best = FAILURE
        # Set by a method that has converged and goes on only to look for something better.
        self.has_converged = False
        self._ended: list[Stage] = []
        self._open: tuple[float, float, int, int] | None = None

    def begin_stage(self, step: float, kappa: float = math.nan) -> None:
        self._open = (step, kappa, self.iterations, self.evaluations)

    def end_stage(self, diameter: float = math.nan) -> None:
        self._ended.extend(self._open_stage(diameter))
        self._open = None

    def stages(self) -> tuple[Stage, ...]:
        """Every stage, one that was cut short included."""
        return (*self._ended, *self._open_stage(math.nan))

    def _open_stage(self, diameter: float) -> list[Stage]:
        if self._open is None:
            return []
        step, kappa, iterations, evaluations = self._open
        ni, ne = self.iterations - iterations, self.evaluations - evaluations
        return [Stage(len(self._ended) + 1, diameter, kappa, step, self.best.f, ni, ne)]
