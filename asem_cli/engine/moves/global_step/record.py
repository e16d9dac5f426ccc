"""The one record of the calls, which every part of the search for a front reads."""

import math

import numpy as np
from numpy.typing import NDArray

from asem_cli.engine.core.pareto import is_on_front
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.question import Learnt, Question
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.moves.state.calls import is_round_and_huge

Rows = NDArray[np.intp]
# With more outputs than this, the objectives and the constraints are modelled in their place.
MAX_OUTPUTS = 300


class Record:
    """A row for each design. Under noise it holds the means of its calls."""

    def __init__(self, question: Question, size: int) -> None:
        self.question, self.front = question, np.zeros(0, dtype=np.intp)
        self._rows: dict[bytes, int] = {}
        self._points, self._objectives = np.zeros((0, size)), np.zeros((0, question.count_objectives))
        self._violations = np.zeros(0)
        self.counts = list[int]()
        # None where the call failed.
        self.outputs = list[Vector | None]()
        self._constraints = list[Vector]()
        # Whether the outputs are the question's own.
        self.is_plain = False

    def __len__(self) -> int:
        return len(self.counts)

    def __contains__(self, x: Vector) -> bool:
        return (x + 0.0).tobytes() in self._rows

    @property
    def points(self) -> Vector:
        return self._points[: len(self)]

    @property
    def objectives(self) -> Vector:
        """NaN where the call failed."""
        return self._objectives[: len(self)]

    @property
    def violations(self) -> Vector:
        return self._violations[: len(self)]

    @property
    def has_worked(self) -> Mask:
        return ~np.isnan(self.objectives[:, 0])

    def is_on_front(self, x: Vector) -> bool:
        return self._rows[(x + 0.0).tobytes()] in self.front

    def terms(self, points: Vector, outputs: Vector) -> tuple[Vector, Vector]:
        """The objectives, and the limits."""
        if self.is_plain:
            count = self.question.count_objectives
            return outputs[:, :count], outputs[:, count:]
        terms = self.question.terms(points, outputs)
        return terms.rest, terms.limits

    def add(self, x: Vector, value: Value, learnt: Learnt | None) -> None:
        row = self._rows.setdefault((x + 0.0).tobytes(), len(self))
        if row == len(self):
            self._append(x)
        self.counts[row] += 1
        if learnt is None or learnt.objectives is None or any(map(is_round_and_huge, learnt.objectives)):
            return
        self.is_plain |= len(learnt.outputs) > MAX_OUTPUTS
        objectives, constraints = learnt.objectives, np.array(value.constraints)
        outputs = np.concatenate([objectives, constraints]) if self.is_plain else learnt.outputs
        if (before := self.outputs[row]) is not None:
            share = 1 / self.counts[row]
            outputs = before + share * (outputs - before)
            objectives = self._objectives[row] + share * (objectives - self._objectives[row])
            constraints = self._constraints[row] + share * (constraints - self._constraints[row])
        self.outputs[row], self._objectives[row], self._constraints[row] = outputs, objectives, constraints
        # One that today's rules forbid only teaches the models.
        self._violations[row] = math.inf if value.violation == math.inf else constraints.max(initial=0.0)
        self._update_front(row, is_new=before is None)

    def _append(self, x: Vector) -> None:
        row = len(self)
        if row == len(self._points):
            self._points, self._objectives, self._violations = (
                np.concatenate([each, np.zeros((row + 64, *each.shape[1:]))])
                for each in (self._points, self._objectives, self._violations)
            )
        self._points[row], self._objectives[row], self._violations[row] = x, np.nan, np.inf
        self.counts.append(0)
        self.outputs.append(None)
        self._constraints.append(np.zeros(0))

    def _update_front(self, row: int, *, is_new: bool) -> None:
        """Of designs that tie, one is enough to search from."""
        if not is_new:
            feasible = np.flatnonzero(self.violations == 0)
            self.front = feasible[is_on_front(self.objectives[feasible])]
        elif self._violations[row] == 0:
            own, others = self._objectives[row], self._objectives[self.front]
            if not (others <= own).all(axis=1).any():
                self.front = np.append(self.front[(others < own).any(axis=1)], row)
