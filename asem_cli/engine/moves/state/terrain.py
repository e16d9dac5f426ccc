"""What all moves of one search share: the problem, its history, and the way to evaluate a point."""

import math
from typing import Any, TypeVar

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import FAILURE, Steps, Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.steps import Step, Strategy
from asem_cli.engine.core.values import is_usable
from asem_cli.engine.moves.state.scales import Scales
from asem_cli.engine.moves.state.variables import Variables
from asem_cli.engine.surrogate.roughness import Roughness
from asem_cli.engine.surrogate.window import Window

Memory = TypeVar("Memory")
# Under noise a walker's point is called up to this many times, which halves its noise.
MAX_REFRESHES = 4


class Terrain:
    def __init__(self, gateway: Gateway, tolerance: float, strategy: Strategy, seed: int | None) -> None:
        self.space, self.variables = gateway.space, Variables(gateway.space)
        self.question, self.allowed = gateway.question, gateway.allowed
        self.history, self.log = gateway.history, gateway.log
        self.strategy, self.rng = strategy, np.random.default_rng(seed)
        self.roughness = Roughness(self.history, has_reals=len(self.variables.reals) > 0)
        self.scales = Scales(self.variables, tolerance, self.roughness)
        # For regressions: the best point in each small cell, and the latest draws as they came.
        self.cells, self.draws = Window(self.space, self.scales.widths), Window(self.space, None)
        # Whether the Bayesian step is taking turns with the local search.
        self.has_surrogate = False
        self._memories = dict[type, Any]()
        self.history.keeps_calls = True
        self.history.listeners.append(self._note)

    def uses(self, step: Step) -> bool:
        return step in self.strategy

    def memory(self, kind: type[Memory]) -> Memory:
        """What one move keeps from each of its turns to the next. Its own module defines the class."""
        if kind not in self._memories:
            self._memories[kind] = kind()
        found: Memory = self._memories[kind]
        return found

    def pending(self) -> Vector:
        """The points that are under way, a row for each."""
        return np.reshape([each.point for each in self.log.pending], (len(self.log.pending), self.space.size))

    def mended(self, x: Vector) -> Vector | None:
        """The point that stands for this one: it keeps the rules, and is no twin of a call but for jitter."""
        if math.isnan(x @ x):  # a model overflowed
            return None
        mended = self.allowed.mended(self.space.clip(x)) if self.allowed else x
        if mended is None or not self.roughness.spacing:
            return mended
        points, spacing = self.history.points, self.scales.spacing(mended)
        twins = points[(abs(points - mended) <= spacing).all(axis=1)]
        return twins[abs(twins - mended).sum(axis=1).argmin()] if len(twins) else mended

    def call_at(self, x: Vector) -> Call | None:
        """None unless it worked."""
        mended = self.mended(x)
        call = None if mended is None else self.history.find(mended)
        return call if call and is_usable(call.value) else None

    def evaluate(self, x: Vector) -> Steps[Value]:
        """A point gets a new call only if it has none, also under noise."""
        if (mended := self.mended(x)) is None:
            return FAILURE
        if self.history.is_noisy and (call := self.history.find(mended)):
            return call.value
        value: Value = yield mended
        return value

    def repeat(self, x: Vector) -> Steps[Value]:
        """Under noise. Give the mean of the point's calls."""
        value: Value = yield x
        call = self.call_at(x)
        return call.value if call else value

    def refresh(self, x: Vector) -> Steps[Value | None]:
        """A surer value for a point that was chosen for its value. An exact one needs none."""
        call = self.call_at(x) if self.history.is_noisy else None
        return (yield from self.repeat(x)) if call and call.count < MAX_REFRESHES else None

    def _note(self, call: Call, draw: Value) -> None:
        if draw.violation < math.inf:
            self.cells.add(call.x, draw)
            self.roughness.note(draw)
            if self.roughness.may_be_limited:
                self.draws.add(call.x, draw)
