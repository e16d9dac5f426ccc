"""A plane between the calls that worked and those that failed or tripped a flag."""

from typing import NamedTuple

import daqp
import numpy as np

from asem_cli.engine.core.space import Vector

NEWTON_STEPS = 30
# Fewer points are tried until a plane parts them, since a border may be curved.
SHRINK, FEWEST = 0.7, 3


class Border(NamedTuple):
    centre: Vector
    units: Vector
    # Its normal, and its level at the centre.
    plane: Vector

    def __call__(self, points: Vector) -> Vector:
        """Above 0 on the bad side."""
        excess: Vector = (points - self.centre) / self.units @ self.plane[:-1] + self.plane[-1]
        return excess[:, None]


def fit_border(points: Vector, is_bad: np.ndarray, centre: Vector, units: Vector) -> Border | None:
    """The analytic centre of the planes that part the nearest points. A call on it rules out about half."""
    offsets = (points - centre) / units
    order = np.argsort(np.einsum("ij,ij->i", offsets, offsets), kind="stable")
    rows = np.column_stack([offsets, np.ones(len(points))]) * np.where(is_bad, 1.0, -1.0)[:, None]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    while len(order) >= FEWEST and is_bad[order].any():
        size, near = rows.shape[1], np.ascontiguousarray(rows[order])
        plane, _, flag, _ = daqp.solve(
            np.eye(size), np.zeros(size), near, np.full(len(near), 1e30), np.ones(len(near))
        )
        if flag > 0 and (near @ plane).min() > 0.5:
            return Border(centre, units, _centred(near, plane / np.linalg.norm(plane)))
        order = order[: int(SHRINK * len(order))]
    return None


def _centred(rows: Vector, plane: Vector) -> Vector:
    """Damped Newton steps on −Σ log(rows·plane) + ½·count·|plane|²."""
    count = len(rows)
    for _ in range(NEWTON_STEPS):
        scaled = rows / (rows @ plane)[:, None]
        gradient = count * plane - scaled.sum(axis=0)
        step = np.linalg.solve(scaled.T @ scaled + count * np.eye(len(plane)), -gradient)
        decrement = float(np.sqrt(max(-gradient @ step, 0.0)))
        plane = plane + step / (1 + decrement)
        if decrement < 1e-2:
            break
    return plane
