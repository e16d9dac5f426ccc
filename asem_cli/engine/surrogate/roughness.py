"""How rough a model is, whether the cause is noise, rounding or a repeatable jitter."""

import math

import numpy as np

from asem_cli.engine.core.digits import Digits
from asem_cli.engine.core.history import Call, History
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.engine.core.values import lead

# So many short values in a row are no coincidence.
VALUES_TO_SEE_ROUNDING = 12
# Gains below this many deviations are not sought.
NOISE_FLOOR = 3
# The noise is pooled over at least this many degrees of freedom, from the latest repeats: it changes with f.
NOISE_FREEDOM, RECENT_REPEATS = 5, 60
# The differences of a smooth function fall by more than this factor from each order to the next.
LEVELLING = 3


class Roughness:
    def __init__(self, history: History, *, has_reals: bool) -> None:
        self._history, self.is_noisy = history, history.is_noisy
        # Integers alone may well give short values that are exact.
        self._digits = Digits() if has_reals else None
        # What a probe has measured: the deviation of the objective, and of each output.
        self._of_objective, self._of_outputs = 0.0, np.zeros(1)
        # Calls nearer than this share of each real's size differ by little but their jitter.
        self.spacing = 0.0
        # The spacings at which a probe has looked.
        self.probed = set[float]()

    def note(self, value: Value) -> None:
        if self._digits:
            self._digits.note(value.f)

    def note_jitter(self, of_objective: float, of_outputs: Vector, spacing: float) -> None:
        self._of_objective, self._of_outputs, self.spacing = of_objective, of_outputs, spacing

    @property
    def is_rounded(self) -> bool:
        digits = self._digits
        return digits is not None and digits.may_be_rounded and digits.count_seen >= VALUES_TO_SEE_ROUNDING

    @property
    def is_limited(self) -> bool:
        return self.is_noisy or self.is_rounded

    @property
    def may_be_limited(self) -> bool:
        return self.is_noisy or bool(self._digits and self._digits.may_be_rounded)

    def errors(self, call: Call) -> Vector:
        """About how far rounding or jitter has moved each output."""
        rounding = call.learnt.errors if call.learnt else None
        return self._of_outputs if rounding is None else np.maximum(rounding, self._of_outputs)

    def deviation(self, value: Value) -> float:
        """Of the objective, near this value."""
        return float(self.deviations(value)[0]) if self.may_be_limited or self._of_objective else 0.0

    def deviations(self, value: Value) -> Vector:
        """Of the objective, then of each constraint."""
        if not abs(value.f) < math.inf:
            return np.zeros(1)
        deviations = self._scatter(value)
        rounding = self._digits.errors(np.array([value.f]))[0] if self._digits and self.is_rounded else 0.0
        deviations[0] = max(deviations[0], self._of_objective, rounding)
        return deviations

    def luck(self, value: Value) -> float:
        """By how much one draw may beat another by chance alone."""
        return self.deviation(value) if self.is_noisy else 0.0

    def is_clear_gain(self, value: Value, before: Value) -> bool:
        """For a step that was taken because it seemed to gain."""
        return not self.is_noisy or lead(value, before) > self.luck(value)

    def least_gain(self, value: Value) -> float:
        """One that is worth seeking from here."""
        if not value.violation:
            return NOISE_FLOOR * self.deviation(value)
        # A limit's noise is known only near the best points, and may be far larger where the limit is broken.
        return (
            math.inf
            if self.is_noisy and self.deviations(value)[1:] @ np.greater(value.constraints, 0)
            else 0.0
        )

    def _scatter(self, value: Value) -> Vector:
        """Pooled over the repeated designs nearest in f, since noise may grow with f."""
        repeated = self._history.repeated[-RECENT_REPEATS:]
        squares, freedom = np.zeros(1 + len(value.constraints)), 0
        for call in sorted(repeated, key=lambda each: abs(each.value.f - value.f)):
            # Beyond what is needed, only those whose values are alike within the noise, if it has any.
            if freedom >= NOISE_FREEDOM and 0 < 9 * squares[0] / freedom < (call.value.f - value.f) ** 2:
                break
            squares, freedom = squares + call.squares, freedom + call.count - 1
        scatter: Vector = np.sqrt(squares / max(freedom, 1))
        return scatter


def jitter_along(line: Vector) -> Vector:
    """The deviation of each column, from six or more evenly spaced calls, as in Moré and Wild's ECnoise.

    The k-th differences of jitter have C(2k, k) times its variance. Those of a smooth function die away.
    """
    third, fourth, fifth = (
        np.sqrt((np.diff(line, order, axis=0) ** 2).mean(axis=0) / math.comb(2 * order, order))
        for order in (3, 4, 5)
    )
    is_rough: Mask = (LEVELLING * fourth > third) | (LEVELLING * fifth > fourth)
    return np.where(is_rough & (fourth > 1e-12 * abs(line).max(axis=0)), fourth, 0.0)
