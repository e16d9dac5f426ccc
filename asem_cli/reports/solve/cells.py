"""Designs and results as the cells of a CSV file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from asem_cli.files.text import spell
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice

MAX_ELEMENTS = 1_000


def design_cells(goal: Goal, values: Sequence[Choice]) -> list[Any]:
    """Empty for a variable that is switched off."""
    return [spell(value) if isinstance(value, bool) else value for value in goal.shown_values(values)]


def result_cells(results: dict[str, Any]) -> dict[str, Any]:
    """A column for each element of a vector. A long one would make the file too large to open."""
    cells = {}
    for name, value in results.items():
        if not isinstance(value, np.ndarray | list):
            cells[name] = value
        elif len(value) <= MAX_ELEMENTS:
            cells |= {f"{name}[{index}]": each for index, each in enumerate(np.asarray(value).tolist())}
        elif not isinstance(value[0], str):
            numbers = np.asarray(value, dtype=float)
            cells |= {f"min({name})": float(numbers.min()), f"max({name})": float(numbers.max())}
    return cells
