"""The numbers that a design is modelled on.

A number is one column, a catalogue has one for each of its properties, and a label one for each choice.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector

# A size whose range starts at 0 gets the logarithm of its distance from this share of the range below that.
BELOW_ZERO = 0.02


class Places(NamedTuple):
    """A row for each design: each column as it is and, if it is a size, as its logarithm."""

    plain: Vector
    logarithmic: Vector

    def blend(self, bends: Vector) -> Vector:
        blended: Vector = self.plain + bends * (self.logarithmic - self.plain)
        return blended

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.plain[rows], self.logarithmic[rows])


class Encoding:
    def __init__(self, space: Space, question: Question) -> None:
        labels = {
            index: np.eye(int(space.upper[index]) + 1) for index in np.flatnonzero(space.unordered).tolist()
        }
        self._tables = question.catalogues | labels
        self._numbers = np.setdiff1d(np.arange(space.size), list(self._tables))
        zeros = np.array([each.zero for each in question.meanings] or np.zeros(space.size))[self._numbers]
        self._zeros = np.nan_to_num(zeros)
        # The variable behind each column.
        self.owners = np.concatenate(
            [self._numbers, *(np.full(table.shape[1], index) for index, table in self._tables.items())]
        )
        self.is_label, self._is_number = space.unordered[self.owners], np.isin(self.owners, self._numbers)
        self._is_logarithmic = np.isin(self.owners, question.logarithmic)
        tables = self._tables.values()
        low = np.concatenate([space.lower[self._numbers] - zeros, *(each.min(axis=0) for each in tables)])
        high = np.concatenate([space.upper[self._numbers] - zeros, *(each.max(axis=0) for each in tables)])
        # Lengths, rates and the like, of which a power may be simpler than the thing itself.
        self.is_size = (low > 0) & space.bounded[self.owners]
        self._has_logarithm = (low > 0) | ((low == 0) & space.bounded[self.owners] & ~self.is_label)
        self._shifts = np.where(low == 0, BELOW_ZERO * high, 0.0)
        self._ends = low, high
        # Steps from a catalogue's first row to its last, shared among its columns.
        self._steps = ((space.upper - space.lower) / np.sqrt(np.bincount(self.owners)))[self.owners]

    def columns(self, points: Vector) -> Vector:
        """A point may lie between two rows of a catalogue."""
        found = [points[:, self._numbers] - self._zeros]
        for index, table in self._tables.items():
            rows = points[:, index].astype(int).clip(0, len(table) - 2)
            shares = (points[:, index] - rows)[:, None]
            found.append((1 - shares) * table[rows] + shares * table[rows + 1])
        return np.hstack(found)

    def places(self, points: Vector) -> Places:
        plain = self.columns(points)
        return Places(plain, np.where(self._has_logarithm, np.log(abs(plain) + self._shifts + 1e-300), plain))

    def frame(self, sample: Vector, corners: Vector) -> "Frame":
        """In which the sample spans 1. The box between the corners stands in where it does not vary."""
        rows = np.linspace(corners[0], corners[1], max(map(len, self._tables.values()), default=2))
        centres, ranges = [], []
        for own, whole in zip(self.places(sample), self.places(rows), strict=True):
            spans = np.where(np.ptp(own, axis=0) > 0, np.ptp(own, axis=0), np.ptp(whole, axis=0) + 1e-300)
            centres.append(own.mean(axis=0))
            # Two labels are as far apart as the two ends of a range.
            ranges.append(np.where(self.is_label, 2**0.5, spans))
        return Frame(self, Places(*centres), Places(*ranges))

    def offsets(self, points: Vector, anchor: Vector, reach: Vector, power: float) -> Vector:
        """From the anchor, and 1 for a step of about `reach`. Sizes get the power, or for 0 the logarithm."""
        columns, (base,) = self.columns(points), self.columns(anchor[None])
        steps, spans = columns - base, self._ends[1] - self._ends[0]
        powers = np.where(self._is_logarithmic, 0.0, np.where(self.is_size, power, 1.0))
        for each in set(powers.tolist()) - {1.0}:
            chosen = powers == each
            low, high, own = (
                base[chosen] * _raised(values[..., chosen] / base[chosen], each)
                for values in (*self._ends, columns)
            )
            steps[:, chosen], spans[chosen] = own, high - low
        # One row of a catalogue is on average one step from the next.
        scales = np.where(self._is_number, 1.0, self._steps / (spans + 1e-300)) / reach[self.owners]
        offsets: Vector = np.where(self.is_label, np.maximum(steps, 0), steps * scales)
        return offsets


class Frame(NamedTuple):
    encoding: Encoding
    centre: Places
    ranges: Places

    def __call__(self, points: Vector) -> Places:
        parts = zip(self.encoding.places(points), self.centre, self.ranges, strict=True)
        return Places(*((places - centre) / ranges for places, centre, ranges in parts))


def _raised(values: Vector, power: float) -> Vector:
    """Box and Cox's family, which has the slope 1 at 1."""
    return np.log(values) if power == 0 else (values**power - 1) / power
