"""A question whose calls are designs in settings: a scenario, a fidelity, and perhaps a draw.

A place holds all that the model is given in one call, as numbers. To the surrogate it is one point.
A chance is handled as its index, which is Φ⁻¹ of it, and does not flatten where nearly all draws fail.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Mask, Space, Vector


class Setting(NamedTuple):
    scenario: int
    # The fidelity's number, from the cheapest.
    level: int
    # A standard normal score for each tolerance and uncertain input. None for their nominal values.
    draw: Vector | None = None


class Bar(NamedTuple):
    """A limit on one chance alone. It holds where side × (wanted − its index) ≤ 0."""

    chance: int
    side: float
    wanted: float


class SettingsQuestion(Question, ABC):
    # Of the places. `meanings` has only the coordinates that are modelled, whose last may be the level.
    space: Space
    modelled: Mask
    count_scenarios: int
    count_draws: int
    count_chances: int
    costs: Sequence[float]
    bars: Sequence[Bar]
    # Whether a formula joins all scenarios. Rows then come in whole runs of them.
    needs_all: bool
    # Whether the objectives or the other limits need a call at the nominal values.
    needs_nominal: bool

    @abstractmethod
    def places(
        self, points: Vector, scenarios: np.ndarray, level: int, draws: Vector | None = None
    ) -> Vector:
        """A row for each row of the arguments."""

    def place(self, x: Vector, setting: Setting) -> Vector:
        draws = None if setting.draw is None else setting.draw[None]
        found: Vector = self.places(x[None], np.array([setting.scenario]), setting.level, draws)[0]
        return found

    @abstractmethod
    def judged(self, places: Vector, outputs: Vector, indices: Vector) -> tuple[Vector, Vector]:
        """The objectives, in the signs that are minimised, and the limits but for the bars."""

    @abstractmethod
    def excesses(self, chance: int, places: Vector, outputs: Vector) -> Vector:
        """A draw passes where all are ≤ 0."""
