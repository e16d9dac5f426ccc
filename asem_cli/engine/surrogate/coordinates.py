"""The coordinates in which outputs are modelled: what each variable stands for, perhaps as a power of it."""

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector

# More columns of a table than this mostly say the same again.
MAX_COLUMNS = 4


class Coordinates:
    def __init__(self, space: Space, question: Question) -> None:
        self._space, self._catalogues = (
            space,
            {index: rows[:, :MAX_COLUMNS] for index, rows in question.catalogues.items()},
        )
        self.is_logarithmic = np.isin(np.arange(space.size), question.logarithmic)
        self._numbers = np.flatnonzero(
            ~space.unordered & ~np.isin(np.arange(space.size), list(self._catalogues))
        )
        # Sizes, rates and the like, of which a power may be simpler than the thing itself.
        self._is_size = ((space.lower > 0) & space.bounded)[self._numbers]
        self.has_sizes = bool(self._is_size.any()) or any(
            (rows > 0).all(axis=0).any() for rows in self._catalogues.values()
        )
        self._tables: dict[float, dict[int, Vector]] = {}

    def offsets(self, points: Vector, anchor: Vector, reach: Vector, power: float) -> Vector:
        """From the anchor, and 1 for a step of about `reach`. A power of 0 stands for the logarithm."""
        numbers, space = self._numbers, self._space
        steps = points[:, numbers] - anchor[numbers]
        powers = np.where(self.is_logarithmic[numbers], 0.0, np.where(self._is_size, power, 1.0))
        for each in set(powers.tolist()) - {1.0}:
            base = anchor[numbers][powers == each]
            steps[:, powers == each] = base * _raised(points[:, numbers[powers == each]] / base, each)
        columns = [steps / reach[numbers]]
        for index, table in self._table(power).items():
            rows = np.arange(len(table))
            for column in table.T:
                change = np.interp(points[:, index], rows, column) - column[int(anchor[index])]
                columns.append(change[:, None] / reach[index])
        for index in np.flatnonzero(space.unordered).tolist():
            labels = np.arange(space.upper[index] + 1)
            columns.append(np.equal.outer(np.rint(points[:, index]), labels[labels != anchor[index]]) * 1.0)
        return np.hstack(columns)

    def _table(self, power: float) -> dict[int, Vector]:
        """Each catalogue, scaled so that one row is on average one step from the next."""
        if power not in self._tables:
            self._tables[power] = {}
            for index, rows in self._catalogues.items():
                raised = np.where((rows > 0).all(axis=0), _raised(abs(rows) + 1e-300, power), rows)
                self._tables[power][index] = (
                    raised * (len(rows) - 1) / (np.ptp(raised, axis=0) + 1e-300) / rows.shape[1] ** 0.5
                )
        return self._tables[power]


def _raised(values: Vector, power: float) -> Vector:
    """Box and Cox's family, which has the slope 1 at 1."""
    return np.log(values) if power == 0 else (values**power - 1) / power
