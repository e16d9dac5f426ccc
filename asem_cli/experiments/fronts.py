"""Runs on several objectives, as runs on one: the hypervolume of their fronts, which is maximised."""

import numpy as np

from asem_cli.engine.core.pareto import MARGIN, Extent, hypervolume, is_on_front
from asem_cli.experiments.running.run import Points, Record


def with_hypervolumes(records: list[Record]) -> list[Record]:
    """As shares of a box that all runs on a problem have in common, so it may move when runs are added."""
    arrivals: dict[str, list[list[float]]] = {}
    for record in records:
        arrivals.setdefault(record.label, []).extend(record.front)
    found = {label: np.array(rows)[:, 1:] for label, rows in arrivals.items() if rows}
    extents = {label: Extent.of(each[is_on_front(each)]) for label, each in found.items()}
    return [
        _with_hypervolume(each, extents[each.label]) if each.label in extents else each for each in records
    ]


def _with_hypervolume(record: Record, extent: Extent) -> Record:
    box, points = (1 + MARGIN) ** len(extent.ideal), list[tuple[int, int, float]]()
    front = np.zeros((0, len(extent.ideal)))
    for number, *objectives in record.front:
        front = np.vstack([front[(front < objectives).any(axis=1)], objectives])
        points.append((int(number), 0, -hypervolume(front, extent) / box))
    f = -points[-1][2] if points else np.nan
    return record.model_copy(update={"f": f, "maximize": True, "curve": Points(points), "start_value": 0.0})
