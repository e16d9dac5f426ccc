"""How far a mean over runs would move with other instances of the same problems."""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.run import Record

RESAMPLES = 2_000
PERCENTILES = (2.5, 97.5)


def interval(records: list[Record], values: Vector) -> Vector | None:
    """The 95% percentile interval for the mean of `values`, which has a row for each record.

    Whole instances are resampled, or seeds where there is one instance. With only one of both, there is none.
    """
    instances = [record.options.get("instance", 0) for record in records]
    units = np.array(instances if len(set(instances)) > 1 else [record.seed for record in records])
    members = units == np.unique(units)[:, None]
    if len(members) < 2:
        return None
    # A fixed seed, so that a report is the same each time it is drawn.
    counts = np.random.default_rng(0).multinomial(len(members), [1 / len(members)] * len(members), RESAMPLES)
    means = (counts @ (members @ values)).T / (counts @ members.sum(axis=1))
    ends: Vector = np.percentile(means, PERCENTILES, axis=-1)
    return ends


def ratio_interval(above: Vector, below: Vector) -> Vector | None:
    """The same for the ratio of two sums, with an element of each for every run. An end may be infinite."""
    if len(above) < 2:
        return None
    # Runs that are alike are drawn as one kind, so that very many cost no more than their kinds.
    kinds, counts = np.unique(np.column_stack([above, below]), axis=0, return_counts=True)
    sums = np.random.default_rng(0).multinomial(len(above), counts / len(above), RESAMPLES) @ kinds
    ratios = np.divide(sums[:, 0], sums[:, 1], out=np.full(RESAMPLES, np.inf), where=sums[:, 1] > 0)
    return np.asarray(np.percentile(ratios, PERCENTILES, method="nearest"))
