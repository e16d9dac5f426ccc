"""Black boxes over labels alone: tables of measured yields from a folder, and made-up ones like them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from asem_cli.engine.core.space import Vector


class Yields(NamedTuple):
    """An axis for each variable. NaN is a failed experiment."""

    name: str
    table: Vector

    def shuffled(self, seed: int) -> Vector:
        rng = np.random.default_rng(seed)
        return self.table[np.ix_(*map(rng.permutation, self.table.shape))]

    def stated(self, seed: int) -> dict[str, Any]:
        table = self.shuffled(seed)
        variables = {f"v{axis}": {"choices": range(count)} for axis, count in enumerate(table.shape)}
        return {
            "variables": variables,
            "objective": lambda **labels: table[tuple(labels.values())],
            "maximize": True,
            "seed": seed,
        }


def measured(folder: Path) -> Iterator[Yields]:
    for path in sorted(folder.glob("*.csv")):
        frame = pd.read_csv(path)
        codes = tuple(pd.factorize(frame[name])[0] for name in frame.columns[:-1])
        table = np.full([each.max() + 1 for each in codes], np.nan)
        table[codes] = frame.iloc[:, -1]
        yield Yields(path.stem, table)


def made_up(shape: tuple[int, ...] = (8, 6, 5, 12), seed: int = 0) -> Yields:
    """Effects of single labels, weaker ones of pairs, and noise, squeezed into 0 to 100."""
    rng, total = np.random.default_rng(seed), np.zeros(shape)
    for first in range(len(shape)):
        for second in range(first, len(shape)):
            sizes = [count if axis in (first, second) else 1 for axis, count in enumerate(shape)]
            total = total + rng.normal(size=sizes) * (0.7 if first == second else 0.3)
    return Yields("made up", 100 / (1 + np.exp(2 - total - 0.2 * rng.normal(size=shape))))
