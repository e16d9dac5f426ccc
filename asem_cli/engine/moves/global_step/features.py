"""The numbers that a design is modelled on: each variable as it is and, if it is a size, as its logarithm."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.surrogate.coordinates import MAX_COLUMNS

# A size whose range starts at 0 gets the logarithm of its distance from this share of the range below that.
BELOW_ZERO = 0.02


class Places(NamedTuple):
    """A row for each design."""

    plain: Vector
    logarithmic: Vector

    def blend(self, bends: Vector) -> Vector:
        blended: Vector = self.plain + bends * (self.logarithmic - self.plain)
        return blended

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.plain[rows], self.logarithmic[rows])


class Features:
    """A number is one feature, a catalogue one for each of its columns, and a label one for each choice."""

    def __init__(self, space: Space, question: Question) -> None:
        self._tables = {index: rows[:, :MAX_COLUMNS] for index, rows in question.catalogues.items()}
        for index in np.flatnonzero(space.unordered).tolist():
            self._tables[index] = np.eye(int(space.upper[index]) + 1)
        self._numbers = np.array(
            [index for index in range(space.size) if index not in self._tables], dtype=int
        )
        # The variable behind each feature.
        self.owners = np.concatenate(
            [self._numbers, *(np.full(table.shape[1], index) for index, table in self._tables.items())]
        )
        self._is_label = space.unordered[self.owners]
        low = np.concatenate(
            [space.lower[self._numbers], *(each.min(axis=0) for each in self._tables.values())]
        )
        high = np.concatenate(
            [space.upper[self._numbers], *(each.max(axis=0) for each in self._tables.values())]
        )
        self._is_size = (low >= 0) & ~self._is_label & ((low > 0) | space.bounded[self.owners])
        self._shifts = np.where(low > 0, 0.0, BELOW_ZERO * high + 1e-300)
        # How far each is expected to act through its logarithm.
        self.bends = np.where(low > 0, 0.5, 0.0)

    def __call__(self, points: Vector) -> Places:
        columns = [table[points[:, index].astype(int)] for index, table in self._tables.items()]
        plain = np.hstack([points[:, self._numbers], *columns])
        return Places(plain, np.where(self._is_size, np.log(abs(plain) + self._shifts + 1e-300), plain))

    def frame(self, sample: Vector, steps: Vector) -> "Frame":
        """In which the sample spans 1. `steps` stand in where it does not vary."""
        places, around = self(sample), self(steps)
        ranges = (
            np.where(
                self._is_label,
                2**0.5,
                np.where(np.ptp(own, axis=0) > 0, np.ptp(own, axis=0), np.ptp(other, axis=0) + 1e-300),
            )
            for own, other in zip(places, around, strict=True)
        )
        return Frame(self, Places(*(each.mean(axis=0) for each in places)), Places(*ranges))


class Frame(NamedTuple):
    features: Features
    centre: Places
    ranges: Places

    def __call__(self, points: Vector) -> Places:
        parts = zip(self.features(points), self.centre, self.ranges, strict=True)
        return Places(*((places - centre) / ranges for places, centre, ranges in parts))
