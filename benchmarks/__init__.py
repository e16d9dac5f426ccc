"""These scripts measure asem itself. `python -m benchmarks.NAME` runs one, and `make benchmarks` all.

Each prints its figures, and says whether they meet any target. README.md quotes the main ones.
A script with several sections runs those that its command line names, or else all.

- asem's own time and memory: `overhead`, `scaling`, `replay`, `reporting`, `vectors`.
- The search on black boxes: `held_out`, `parallel`, `roughness`, `tunings`, and for the worth of its steps,
  `ablation`.
- The search on grey-box problems: `mixed`, `conditional`, `failures`, `sizing`, `fits`, `labels`, `rules`,
  `fronts`, `settings`.
- The search on random simulations: `simulations`.
- The truth of what asem reports: `explaining`, `honest_explanations`, `real_explanations`, `triples`.
- The configurations of the peers, which are the other solvers that we compare with: `tune_peers`.

The problems are in `suites`.
"""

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


def print_verdict(label: str, value: float, target: float, *, at_least: bool = False) -> None:
    """Print a figure and whether it meets its target, which is an upper limit unless `at_least` is set."""
    is_met = value >= target if at_least else value <= target
    print(f"{label}: {value:.3g} (target {target:g}: {'met' if is_met else 'MISSED'})", flush=True)


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections whose function names are on the command line, or all if it has no arguments."""
    for section in sections:
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
