"""A window on the history, as arrays for quick regressions: recent points, at most one in each cell."""

import numpy as np

from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.core.values import is_usable

# One point is kept in each cell, or the clump at a minimum would crowd out all others.
CELLS_PER_SCALE = 50
LEAST_POINTS, POINTS_PER_VARIABLE, MOST_POINTS = 300, 60, 4_000
# Two constraints are an equality if the room between them is below this share of how they vary.
THIN_BAND = 1e-3


class Window:
    """Its size is fixed, so that a step costs no more late in a run than early."""

    def __init__(self, space: Space, scale: Vector | None) -> None:
        """With no scale it has no cells, and keeps every point."""
        self.capacity = min(LEAST_POINTS + POINTS_PER_VARIABLE * space.size, MOST_POINTS)
        self.count = 0
        self.points = np.empty((self.capacity, space.size))
        # The objective, then the constraints.
        self.outputs = np.empty((self.capacity, 0))
        self._values: list[Value] = []
        self._keys: list[bytes] = []
        self._integer = space.integer
        self._cells: Vector | None = None
        if scale is not None:
            self.rescale(scale)
        self._serial = 0
        self._rows: dict[bytes, int] = {}
        self._oldest = 0
        self._unordered = space.unordered

    def _key(self, x: Vector) -> bytes:
        if self._cells is None:
            self._serial += 1
            return self._serial.to_bytes(8)
        return (np.rint(x * self._cells) + 0.0).tobytes()

    def __contains__(self, x: Vector) -> bool:
        return self._key(x) in self._rows

    def around(self, x: Vector) -> tuple[Vector, Vector]:
        """The points with the labels of x, as offsets in the ordered variables, and their outputs."""
        offsets, outputs = self.points[: self.count] - x, self.outputs[: self.count]
        if not self._unordered.any():
            return offsets, outputs
        rows = ~offsets[:, self._unordered].any(axis=1)
        return offsets[rows][:, ~self._unordered], outputs[rows]

    def has_equalities(self) -> bool:
        """Whether two constraints face each other so closely that no single step stays between them."""
        limits = self.outputs[: min(self.count, 100), 1:]
        if len(limits) < 3 or limits.shape[1] < 2:
            return False
        spreads = limits.std(axis=0) + 1e-300
        middles, shapes = limits.mean(axis=0) / spreads, (limits - limits.mean(axis=0)) / spreads
        are_opposed = shapes.T @ shapes / len(limits) < -1 + 1e-9
        return bool((are_opposed & (-np.add.outer(middles, middles) < THIN_BAND)).any())

    def rescale(self, scale: Vector) -> None:
        """For the points to come."""
        self._cells = np.where(self._integer, 1.0, CELLS_PER_SCALE / (scale + 1e-150))

    def add(self, x: Vector, value: Value) -> None:
        if not is_usable(value):
            return
        if not self.count:
            self.outputs = np.empty((self.capacity, 1 + len(value.constraints)))
        key = self._key(x)
        row = self._rows.get(key)
        if row is None and self.count < self.capacity:
            row, self.count = self.count, self.count + 1
            self._keys.append(key)
            self._values.append(value)
        elif row is None:
            row, self._oldest = self._oldest, (self._oldest + 1) % self.capacity
            del self._rows[self._keys[row]]
        elif not value < self._values[row]:
            return
        self._rows[key], self._keys[row], self._values[row] = row, key, value
        self.points[row], self.outputs[row] = x, (value.f, *value.constraints)
