"""What all moves of one search share: the problem, the calls so far, and how to compare them."""

from typing import Any, TypeVar

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.moves.state.precision import NoisyPrecision, Precision
from asem_cli.engine.moves.state.record import NoisyRecord, Record
from asem_cli.engine.moves.state.scales import Scales
from asem_cli.engine.moves.state.variables import Variables

Memory = TypeVar("Memory")


class Terrain:
    def __init__(self, gateway: Gateway, tolerance: float, without: str, seed: int | None) -> None:
        self.space, self.variables = gateway.space, Variables(gateway.space)
        self.question, self.allowed = gateway.question, gateway.allowed
        self.scales = Scales(self.variables, tolerance)
        self.log, self.has_budget, self.rng = (
            gateway.log,
            gateway.budget is not None,
            np.random.default_rng(seed),
        )
        self._without, self._memories = without, dict[type, Any]()
        has_reals, widths = len(self.variables.reals) > 0, self.scales.widths
        self.precision: Precision
        self.record: Record
        if gateway.tallies:
            self.precision = NoisyPrecision(has_reals, gateway.tallies)
            self.record = NoisyRecord(
                self.space, widths, self.precision, self.allowed, gateway.tallies, self.log
            )
        else:
            self.precision = Precision(has_reals)
            self.record = Record(self.space, widths, self.precision, self.allowed)
        self.log.listener = self.record.add

    def uses(self, part: str) -> bool:
        return part != self._without

    def memory(self, kind: type[Memory]) -> Memory:
        """What one move keeps from each of its turns to the next. Its own module defines the class."""
        if kind not in self._memories:
            self._memories[kind] = kind()
        found: Memory = self._memories[kind]
        return found
