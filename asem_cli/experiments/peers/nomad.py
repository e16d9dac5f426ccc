"""NOMAD 4, with integer input types and the progressive barrier."""

import math
from typing import Any

import numpy as np
import PyNomad

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.experiments.peers.attempts import Attempts, Bounds, Constraints, Objective


def search(
    fun: Objective,
    x0: Vector,
    *,
    bounds: Bounds,
    integrality: Mask,
    constraints: Constraints,
    max_evaluations: int,
    seed: int,
    first_step: float = 0.1,
    direction_type: str = "ORTHO N+1 QUAD",
) -> None:
    """`first_step` is the first frame as a share of each range. Both defaults are NOMAD's own."""
    attempts = Attempts(fun, x0, bounds, integrality, constraints, seed)

    def attempt(start: Vector) -> None:
        raised: list[BaseException] = []

        def black_box(point: Any) -> int:
            x = [point.get_coord(index) for index in range(point.size())]
            try:
                values = [math.inf] if raised else [attempts.objective(x), *attempts.limits(x)]
            except BaseException as error:  # it cannot cross NOMAD's C++ frames
                raised.append(error)
                return 0
            point.setBBO(" ".join(map(repr, values)).encode())
            return int(math.isfinite(values[0]))

        # NOMAD ignores a SEED that equals this process's last one, and ours is never 0.
        PyNomad.setSeed(0)
        left = max(max_evaluations - len(attempts.seen), 0) + 1
        PyNomad.optimize(
            black_box, start.tolist(), [], [], settings(attempts, left, first_step, direction_type)
        )
        if raised:
            raise raised[0]

    attempts.repeat(attempt)


def settings(attempts: Attempts, budget: int, first_step: float, direction_type: str) -> list[str]:
    def vector(values: Vector) -> str:
        return f"( {' '.join(repr(each) if math.isfinite(each) else '-' for each in values.tolist())} )"

    frame = first_step * (attempts.high - attempts.low)
    sides = {"LOWER": attempts.lower, "UPPER": attempts.upper}
    return [
        f"DIMENSION {len(frame)}",
        f"BB_INPUT_TYPE ( {' '.join('I' if integer else 'R' for integer in attempts.integer)} )",
        f"BB_OUTPUT_TYPE OBJ{' PB' * attempts.constraint_count}",
        *(f"{side}_BOUND {vector(bound)}" for side, bound in sides.items() if np.isfinite(bound).any()),
        f"INITIAL_FRAME_SIZE {vector(np.where(attempts.integer, np.maximum(np.rint(frame), 1), frame))}",
        f"DIRECTION_TYPE {direction_type}",
        f"MAX_BB_EVAL {budget}",
        f"SEED {attempts.small_seed()}",
        "DISPLAY_DEGREE 0",
    ]
