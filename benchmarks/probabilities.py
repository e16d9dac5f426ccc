"""This benchmark measures whether the intervals of probabilities hold the truth, on generated problems.

The widths were set on the first half of the problems, and the second half is the one to report.
"""

import argparse
from collections.abc import Sequence

import numpy as np
from joblib import Parallel, delayed

from benchmarks import print_verdict
from benchmarks.suites.reliability import FAMILIES, Verdict, run_case

HALVES = {"development": range(250), "held-out": range(3000, 3250)}
TARGET_COVERAGE = 0.93
# No design may be claimed to hold if it fails this many times more often than is allowed.
GROSS_FAILURE_RATIO = 3


def print_row(name: str, verdicts: Sequence[Verdict]) -> None:
    claimed = [each for each in verdicts if each.is_claimed]
    cells = [
        f"{np.mean([each.is_covered for each in verdicts]):.0%}",
        f"{len(claimed) / len(verdicts):.0%}",
        f"{max((each.truth / each.allowed for each in claimed), default=0):.2g}",
        f"{np.median([each.excess for each in verdicts]):.1%}",
    ]
    print(f"| {name} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", nargs="?", choices=HALVES, default="held-out")
    parser.add_argument("--jobs", type=int, default=-1, help="problems at a time")
    options = parser.parse_args()
    verdicts = Parallel(options.jobs)(map(delayed(run_case), HALVES[options.half]))
    print("| family | interval holds | confirmed | worst failure over the allowed | median excess capacity |")
    for family in FAMILIES:
        print_row(family.__name__, [each for each in verdicts if each.family == family.__name__])
    print_row("all", verdicts)
    coverage = float(np.mean([each.is_covered for each in verdicts]))
    print_verdict("intervals that hold the truth", coverage, TARGET_COVERAGE, at_least=True)
    worst = max(each.truth / each.allowed for each in verdicts if each.is_claimed)
    print_verdict("the worst confirmed design's failures, over the allowed", worst, GROSS_FAILURE_RATIO)


if __name__ == "__main__":
    main()
