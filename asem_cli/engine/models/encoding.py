"""This module encodes designs as the input columns of a model.

A numeric variable is one column. A catalogue, which is an integer that picks a row of a table, has a column
for each property in that table. A categorical variable is one-hot encoded.

Physical quantities often act through their powers, so a positive column is also offered as its logarithm (to
the global surrogate) or under a Box–Cox transform (to the local model).
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.problem import GreyBoxProblem
from asem_cli.engine.core.space import Mask, Space, Vector

# A column whose range starts at 0 is shifted by this fraction of that range before its logarithm is taken.
LOG_SHIFT_FRACTION = 0.02


class EncodedInputs(NamedTuple):
    """Encoded inputs are two arrays of (points, columns). A column with no logarithm is the same in both."""

    linear: Vector
    logarithmic: Vector

    def blend(self, blends: Vector) -> Vector:
        """Interpolate each column between its linear form, at a blend of 0, and its logarithm, at 1."""
        blended: Vector = self.linear + blends * (self.logarithmic - self.linear)
        return blended

    def with_indicator(self, is_set: Mask) -> "EncodedInputs":
        """Append a column that is ½ where the indicator is set, and −½ elsewhere."""
        return EncodedInputs(*(np.column_stack([columns, is_set - 0.5]) for columns in self))

    def take(self, rows: np.ndarray) -> "EncodedInputs":
        return EncodedInputs(self.linear[rows], self.logarithmic[rows])


class InputEncoding:
    """An input encoding maps variables to columns: first the numeric ones, then those that have a table."""

    def __init__(self, space: Space, problem: GreyBoxProblem) -> None:
        categoricals = np.flatnonzero(space.categorical).tolist()
        one_hot_tables = {index: np.eye(int(space.upper[index]) + 1) for index in categoricals}
        self._tables = tables = problem.catalogues | one_hot_tables
        self._numeric_variables = numeric = np.setdiff1d(np.arange(space.size), list(tables))
        # A column is measured from the coordinate at which its quantity is 0. That is NaN for a variable that
        # is a logarithm already, whose bounds below are then NaN too, and fail every test for positivity.
        origins = np.array([info.zero for info in problem.coordinates] or np.zeros(space.size))[numeric]
        self._origins = np.nan_to_num(origins)

        # Each of the following arrays has an element for each column, beginning with its variable's index.
        table_variables = [np.full(table.shape[1], index) for index, table in tables.items()]
        self.column_variables = variables = np.concatenate([numeric, *table_variables])
        self.is_categorical = space.categorical[variables]
        self._is_numeric = np.isin(variables, numeric)
        self._is_logarithmic = np.isin(variables, problem.logarithmic)
        table_lows = [table.min(axis=0) for table in tables.values()]
        table_highs = [table.max(axis=0) for table in tables.values()]
        self._low = low = np.concatenate([space.lower[numeric] - origins, *table_lows])
        self._high = np.concatenate([space.upper[numeric] - origins, *table_highs])
        is_bounded = space.bounded[variables]
        # Positive columns are lengths, rates and the like, which may act through a power.
        self.is_positive = (low > 0) & is_bounded
        self._has_logarithm = (low > 0) | ((low == 0) & is_bounded & ~self.is_categorical)
        self._log_shifts = np.where(low == 0, LOG_SHIFT_FRACTION * self._high, 0.0)
        # The steps from a catalogue's first row to its last are a distance that its columns share.
        self._steps_per_range = ((space.upper - space.lower) / np.sqrt(np.bincount(variables)))[variables]

    def with_indicator(self) -> "InputEncoding":
        """Return the encoding that describes to a kernel the columns of `EncodedInputs.with_indicator`."""
        extended = copy(self)
        extended.column_variables = np.append(self.column_variables, self.column_variables.max() + 1)
        extended.is_categorical = np.append(self.is_categorical, False)
        extended.is_positive = np.append(self.is_positive, False)
        return extended

    def linear_columns(self, points: Vector) -> Vector:
        """Return (points, columns). A fractional index interpolates between two rows of its table."""
        blocks = [points[:, self._numeric_variables] - self._origins]
        for index, table in self._tables.items():
            rows = points[:, index].astype(int).clip(0, len(table) - 2)
            fractions = (points[:, index] - rows)[:, None]
            blocks.append((1 - fractions) * table[rows] + fractions * table[rows + 1])
        return np.hstack(blocks)

    def encode(self, points: Vector) -> EncodedInputs:
        linear = self.linear_columns(points)
        logarithms = np.log(abs(linear) + self._log_shifts + 1e-300)
        return EncodedInputs(linear, np.where(self._has_logarithm, logarithms, linear))

    def fit_scaler(self, sample: Vector, box: Vector) -> "InputScaler":
        """Return the scaler under which each column of the sample has the mean 0 and the range 1.

        A column that does not vary in the sample is scaled by its range over `box`, (2, variables).
        """
        n_table_rows = max(map(len, self._tables.values()), default=2)
        box_diagonal = np.linspace(box[0], box[1], n_table_rows)
        centres, ranges = [], []
        for sample_columns, box_columns in zip(self.encode(sample), self.encode(box_diagonal), strict=True):
            sample_ranges = np.ptp(sample_columns, axis=0)
            spans = np.where(sample_ranges > 0, sample_ranges, np.ptp(box_columns, axis=0) + 1e-300)
            centres.append(sample_columns.mean(axis=0))
            # Two categories differ in two columns, so √2 puts them as far apart as the ends of a range.
            ranges.append(np.where(self.is_categorical, 2**0.5, spans))
        return InputScaler(self, EncodedInputs(*centres), EncodedInputs(*ranges))

    def offsets(self, points: Vector, anchor: Vector, unit_step: Vector, power: float) -> Vector:
        """Return the offsets from the anchor as (points, columns), in which `unit_step` is about 1 long.

        Positive columns get the Box–Cox transform of this power, scaled to the derivative 1 at the anchor.
        A category other than the anchor's is an offset of 1 in its own column.
        """
        columns, (base,) = self.linear_columns(points), self.linear_columns(anchor[None])
        steps, spans = columns - base, self._high - self._low
        powers = np.where(self.is_positive, power, 1.0)
        powers[self._is_logarithmic] = 0.0
        for exponent in set(powers.tolist()) - {1.0}:
            has_exponent = powers == exponent
            low, high, transformed = (
                base[has_exponent] * _box_cox(values[..., has_exponent] / base[has_exponent], exponent)
                for values in (self._low, self._high, columns)
            )
            steps[:, has_exponent] = transformed
            spans[has_exponent] = high - low
        # One row of a catalogue is on average one step from the next.
        steps_per_unit = np.where(self._is_numeric, 1.0, self._steps_per_range / (spans + 1e-300))
        scales = steps_per_unit / unit_step[self.column_variables]
        offsets: Vector = np.where(self.is_categorical, np.maximum(steps, 0), steps * scales)
        return offsets


class InputScaler(NamedTuple):
    """An input scaler encodes designs, and then centres and scales each column."""

    encoding: InputEncoding
    centre: EncodedInputs
    ranges: EncodedInputs

    def __call__(self, points: Vector) -> EncodedInputs:
        linear, logarithmic = self.encoding.encode(points)
        return EncodedInputs(
            (linear - self.centre.linear) / self.ranges.linear,
            (logarithmic - self.centre.logarithmic) / self.ranges.logarithmic,
        )


def _box_cox(values: Vector, power: float) -> Vector:
    """Return the Box–Cox transform, which has the value 0 and the derivative 1 at 1."""
    return np.log(values) if power == 0 else (values**power - 1) / power
