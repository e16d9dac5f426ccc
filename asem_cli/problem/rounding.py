"""How coarsely a model's results are printed. A step must change them by more than that."""

import math

import numpy as np

from asem_cli.engine.core.digits import MOST_PRINTED_DIGITS, digits_and_exponent
from asem_cli.simulator.outcome import Measured, Results

# Single precision has about so many that mean anything.
SINGLE_DIGITS = 7
LOOKED_AT = 12


class Rounding:
    def __init__(self) -> None:
        # For each result, the most significant digits seen, and the power of ten of the finest last one.
        self._seen: dict[str, tuple[int, float]] = {}

    def moved(self, results: Results) -> Results | None:
        """Each value moved up or down as rounding may have. None if none is rounded."""
        steps = {name: self._step(name, value) for name, value in results.items()}
        if not any(np.any(step) for step in steps.values()):
            return None
        return {name: value + steps[name] for name, value in results.items()}

    def _step(self, name: str, value: Measured) -> Measured:
        digits, last_place = self._seen.get(name, (0, math.inf))
        if digits > MOST_PRINTED_DIGITS:
            return 0.0
        values = np.atleast_1d(value)
        for each in values[:: len(values) // LOOKED_AT + 1].tolist():
            if 0 < abs(each) < 1e38:
                count, exponent = digits_and_exponent(each)
                count = min(count, SINGLE_DIGITS) if float(np.float32(each)) == each else count
                digits, last_place = max(digits, count), min(last_place, exponent + 1 - count)
        self._seen[name] = digits, last_place
        if not 0 < digits <= MOST_PRINTED_DIGITS:
            return 0.0
        # A fixed number of digits, or of decimals.
        with np.errstate(all="ignore"):
            unit = 10.0 ** np.maximum(np.floor(np.log10(abs(values))) + 1 - digits, last_place)
        step = np.nan_to_num(unit, posinf=0.0) / 3 * (-1.0) ** np.arange(len(values))
        return step if isinstance(value, np.ndarray) else float(step[0])
