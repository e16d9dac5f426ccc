"""How coarsely a model's results are printed. A step must change them by more than that."""

from collections import defaultdict

import numpy as np

from asem_cli.engine.core.digits import Digits
from asem_cli.simulator.outcome import Measured, Results

LOOKED_AT = 12


class Rounding:
    def __init__(self) -> None:
        self._digits = defaultdict[str, Digits](Digits)

    def moved(self, results: Results) -> Results | None:
        """Each value moved up or down as rounding may have. None if none is rounded."""
        steps = {name: self._step(self._digits[name], value) for name, value in results.items()}
        if not any(np.any(step) for step in steps.values()):
            return None
        return {name: value + steps[name] for name, value in results.items()}

    @staticmethod
    def _step(digits: Digits, value: Measured) -> Measured:
        if not digits.may_be_rounded:
            return 0.0
        values = np.atleast_1d(value)
        for each in values[:: len(values) // LOOKED_AT + 1].tolist():
            digits.note(each)
        step = digits.errors(values) * (-1.0) ** np.arange(len(values))
        return step if isinstance(value, np.ndarray) else float(step[0])
