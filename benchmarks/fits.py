"""Least-squares fits, beside SciPy and DFO-LS.

With a folder of NIST's .dat files as its argument, also on those.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from asem_cli import solve
from benchmarks import verdict
from benchmarks.suites.fits import Fit, more_wild, nist
from benchmarks.suites.specialists import calls_to_fit, dfo_ls, least_squares
from benchmarks.suites.stated import trace

# In units of n + 1 calls.
BUDGETS = (10, 25, 100)
WORKERS = 8


def budget(fit: Fit) -> int:
    return BUDGETS[-1] * (len(fit.start) + 1)


def ours(fit: Fit, without: str = "none", workers: int = 1) -> float:
    goal, stated = fit.goal, fit.stated(as_one_number=without == "outputs")
    return trace(stated, budget(fit), workers, until=lambda best: best <= goal).rounds_to(goal)


SOLVERS: dict[str, Callable[[Fit], float]] = {
    "asem-plus": ours,
    "asem-plus on one number": lambda fit: ours(fit, "outputs"),
    "SciPy least_squares": lambda fit: calls_to_fit(fit, least_squares, budget(fit)),
    "DFO-LS": lambda fit: calls_to_fit(fit, dfo_ls, budget(fit)),
}


def row(name: str, fits: list[Fit], solver: Callable[[Fit], float]) -> np.ndarray:
    calls: np.ndarray = np.array(Parallel(-1)(map(delayed(solver), fits))) / [
        len(each.start) + 1 for each in fits
    ]
    solved = ", ".join(str((calls <= each).sum()) for each in BUDGETS)
    print(f"| {name} | {solved} of {len(fits)} | median {np.median(calls):.1f} |", flush=True)
    return calls


def error_of_standard_errors(fit: Fit) -> float:
    """Against NIST's certified ones. NaN if the search ends elsewhere."""
    assert fit.errors is not None
    assert fit.solution is not None
    result = solve(fit.stated() | {"options": {"without": "restarts"}, "max_evaluations": budget(fit)})
    if not np.allclose(result.x, fit.solution, rtol=1e-3):
        return np.nan
    return float(abs(np.array(list(result.uncertainty.values()) or np.inf) / fit.errors - 1).max())


def main() -> None:
    for name, solver in SOLVERS.items():
        row(f"Moré–Wild | {name}", list(more_wild()), solver)
    for folder in sys.argv[1:]:
        fits = list(nist(Path(folder)))
        calls = {name: row(f"NIST | {name}", fits, solver) for name, solver in SOLVERS.items()}
        for kind, change in (("partly whole", Fit.partly_whole), ("five digits", Fit.rounded)):
            for name in list(SOLVERS)[:2]:
                row(f"NIST, {kind} | {name}", list(map(change, fits)), SOLVERS[name])
        rounds = row(f"NIST | rounds of {WORKERS} workers", fits, lambda fit: ours(fit, workers=WORKERS))
        verdict("rounds over one worker's", float(np.median(rounds) / np.median(calls["asem-plus"])), 1 / 3)
        # Lanczos1 fits to round-off, so its errors are round-off too.
        errors = np.array(
            Parallel(-1)(delayed(error_of_standard_errors)(each) for each in fits if each.least > 1e-20)
        )
        print(
            "standard errors within 5%: "
            f"{(errors <= 0.05).sum()} of the {(errors >= 0).sum()} at the certified point"
        )


if __name__ == "__main__":
    main()
