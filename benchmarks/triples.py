"""Every triple of features, on problems whose truth is known: the cases with a fault, for each check.

A number as its argument gives other problems.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed

from benchmarks import verdict
from benchmarks.suites.truth.checks import Fault, find_faults
from benchmarks.suites.truth.features import Case, covering_design
from benchmarks.suites.truth.problems import generate
from benchmarks.suites.truth.runs import run


def faults_of(case: Case) -> list[Fault]:
    with tempfile.TemporaryDirectory() as folder:
        return find_faults(run(generate(case), Path(folder)))


def main() -> None:
    cases = covering_design(3, *map(int, sys.argv[1:]))
    counts, wrong = Counter[tuple[str, bool]](), 0
    found = Parallel(-1, return_as="generator")(map(delayed(faults_of), cases))
    for case, faults in zip(cases, found, strict=True):
        for fault in faults:
            print(f"{case}: {fault}", flush=True)
        counts.update((fault.check, fault.is_certain) for fault in faults)
        wrong += any(fault.is_certain for fault in faults)
    for (check, is_certain), count in counts.most_common():
        print(f"| {check} | {'certain' if is_certain else 'statistical'} | {count} |")
    verdict(f"cases with a certain fault, of {len(cases)}", wrong, 0)


if __name__ == "__main__":
    main()
