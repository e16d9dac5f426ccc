"""This module computes 95% percentile bootstrap intervals for statistics over runs.

The source is Efron and Tibshirani, "An Introduction to the Bootstrap", 1993. A resample is drawn as
multinomial counts, from a fixed seed, so that a report is the same each time it is made.
"""

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.runner.reports.scores import without_repeats
from asem_cli.runner.runs.run import RunRecord

N_RESAMPLES = 2_000
PERCENTILES = (2.5, 97.5)


def bootstrap_mean_interval(records: list[RunRecord], values: Vector) -> Vector | None:
    """Return the interval for the mean of `values` over the runs.

    `values` is (runs,) or (runs, k), and the result is (2,) or (2, k). Whole instances are resampled, or
    whole seeds where there is one instance. If the runs differ in neither, the result is None.
    """
    instances = [record.options.get("instance", 0) for record in records]
    has_seeds_only = len(set(instances)) == 1
    if has_seeds_only and len(without_repeats(records)) < len(records):
        return None
    clusters = np.array([record.seed for record in records] if has_seeds_only else instances)
    membership = clusters == np.unique(clusters)[:, None]
    n_clusters = len(membership)
    if n_clusters < 2:
        return None
    counts = np.random.default_rng(0).multinomial(n_clusters, [1 / n_clusters] * n_clusters, N_RESAMPLES)
    cluster_sums, cluster_sizes = membership @ values, membership.sum(axis=1)
    means = (counts @ cluster_sums).T / (counts @ cluster_sizes)
    interval: Vector = np.percentile(means, PERCENTILES, axis=-1)
    return interval


def bootstrap_ratio_interval(numerators: Vector, denominators: Vector) -> Vector | None:
    """Return the interval for Σ numerators / Σ denominators, which have an element for each run.

    An end may be infinite. With fewer than two runs the result is None.
    """
    n_runs = len(numerators)
    if n_runs < 2:
        return None
    # Equal runs are merged, so that the cost grows only with the number of distinct ones.
    pairs, multiplicities = np.unique(np.column_stack([numerators, denominators]), axis=0, return_counts=True)
    counts = np.random.default_rng(0).multinomial(n_runs, multiplicities / n_runs, N_RESAMPLES)
    sums = counts @ pairs
    ratios = np.divide(sums[:, 0], sums[:, 1], out=np.full(N_RESAMPLES, np.inf), where=sums[:, 1] > 0)
    return np.asarray(np.percentile(ratios, PERCENTILES, method="nearest"))
