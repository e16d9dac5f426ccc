"""Measurements of the product itself: `python -m benchmarks.NAME`, or `make benchmarks` for all."""

import os

# Other threads would blur the times, and change round-off between machines.
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def verdict(what: str, value: float, limit: float) -> None:
    print(f"{what}: {value:.3g} (target {limit:g}: {'met' if value <= limit else 'MISSED'})", flush=True)
