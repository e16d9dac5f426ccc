"""Newton steps on the models, to where a result equals its limit. Chance alone never hits so thin a band."""

import numpy as np

from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.global_step.forecast import Forecaster
from asem_cli.engine.moves.global_step.record import Record

ITERATIONS = 4
# Of a difference, as a share of the variable's range.
STEP = 1e-4
# A corrected call is corrected again while that leaves no more than this share of its violation.
PROGRESS = 0.3


class Equalities:
    def __init__(self, record: Record, space: Space, widths: Vector, tolerance: float) -> None:
        self._record, self._space, self._tolerance = record, space, tolerance
        self._steps = np.diag(STEP * widths)[~space.integer]
        # The calls that have been looked at, and for each correction the violation that it must beat.
        self._looked_at, self._bars = 0, dict[bytes, float]()

    def projected(self, forecaster: Forecaster, points: Vector, errors: Vector | float = 0.0) -> Vector:
        """`errors` are by how much the models are known to miss each limit there."""
        for _ in range(ITERATIONS if len(points) and len(self._steps) else 0):
            around = points + np.vstack([np.zeros(self._space.size), self._steps])[:, None]
            found = forecaster(around.reshape(-1, self._space.size)).limits.reshape(*around.shape[:2], -1)
            is_broken = found[0] + errors > 0
            slopes = np.moveaxis((found[1:] - found[0]) * is_broken, 0, 2)
            excesses = (found[0] + errors + self._tolerance) * is_broken
            points = self._space.clip(
                points - (np.linalg.pinv(slopes) @ excesses[..., None])[..., 0] @ self._steps
            )
        return points

    def correction(self, forecaster: Forecaster) -> Vector | None:
        """For a call that would be on the front if it had not missed a limit."""
        record = self._record
        while (row := self._looked_at) < len(record):
            self._looked_at += 1
            x, outputs, violation = record.points[[row]], record.outputs[row], record.violations[row]
            is_dominated = (record.objectives[record.front] <= record.objectives[row]).all(axis=1).any()
            if outputs is None or is_dominated or not 0 < violation < self._bars.pop(x.tobytes(), np.inf):
                continue
            errors = record.terms(x, outputs[None])[1] - forecaster(x).limits
            corrected: Vector = self.projected(forecaster, x, errors)[0] + 0.0
            self._bars[corrected.tobytes()] = PROGRESS * violation
            return corrected
        return None
