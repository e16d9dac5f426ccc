"""Measurements of the product itself: `python -m benchmarks.NAME`, or `make benchmarks` for all."""

import os
import subprocess
import sys
from collections.abc import Callable

# Other threads would blur the times, and change round-off between machines.
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def asem_command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "asem_cli", *map(str, arguments)]


def run_asem(*arguments: object) -> None:
    subprocess.run(asem_command(*arguments), check=True, capture_output=True)


def verdict(what: str, value: float, limit: float, *, at_least: bool = False) -> None:
    is_met = value >= limit if at_least else value <= limit
    print(f"{what}: {value:.3g} (target {limit:g}: {'met' if is_met else 'MISSED'})", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    for section in sections:
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
